//! The `train` section.

use std::ops::Bound::{Excluded, Included};
use std::path::PathBuf;

use super::{AnyMixerConfig, MAX_STEPS, ModelConfig, POSITIVE, Table};

/// The key that ends a resolved config in every release, which shows that a stored one is whole.
pub const LAST_KEY: &str = "max_skipped_steps";
pub const MAX_RANKS: usize = 1 << 16;

#[derive(Clone, Debug)]
pub struct TrainConfig {
    pub steps: usize,
    pub batch_size: usize,
    /// How many batches make one step.
    pub grad_accumulation: usize,
    pub optimizer: OptimizerConfig,
    pub schedule: ScheduleConfig,
    pub grad_clip: Option<f64>,
    pub eval_every: usize,
    pub checkpoint_every: usize,
    pub keep_checkpoints: Option<usize>,
    pub activation_checkpointing: bool,
    /// Each rank keeps the optimizer's state for its own share of the weights only.
    pub shard_optimizer: bool,
    /// How many ranks share each batch of sequences, token by token.
    pub context_parallel: usize,
    pub tensorboard: bool,
    pub target_accuracy: Option<f64>,
    /// This many validations in a row without a new lowest loss stop the run.
    pub patience: Option<usize>,
    /// This many non-finite steps in a row stop the run.
    pub max_skipped_steps: usize,
    /// A model whose weights this one starts from.
    pub init_from: Option<PathBuf>,
    /// Patterns of the names of weights that stay as they are, and of those that do not after all.
    pub freeze: Vec<String>,
    pub unfreeze: Vec<String>,
    /// Fit LoLA's feature maps to softmax attention, and nothing else.
    pub distil: bool,
    pub lora: Option<LoraConfig>,
}

#[derive(Clone, Debug)]
pub struct LoraConfig {
    pub rank: usize,
    /// An adapter's product is multiplied by this over the rank.
    pub alpha: f64,
    /// Patterns of the ends of the projections' names. With none, all are adapted.
    pub targets: Vec<String>,
}

impl LoraConfig {
    fn read(table: &mut Table) -> Self {
        let rank = table.size("rank", 16, 1..=1 << 12);
        let alpha = table.number("alpha", 2.0 * rank as f64, (Excluded(0.0), Included(1e6)));
        let mut targets = table.words("targets", &[]);
        // peft's word for the default.
        if targets.iter().any(|target| target == "all-linear") {
            targets.clear();
        }
        Self { rank, alpha, targets }
    }

    pub fn scale(&self) -> f64 {
        self.alpha / self.rank as f64
    }
}

#[derive(Clone, Copy, Debug)]
pub struct OptimizerConfig {
    pub lr: f64,
    pub betas: [f64; 2],
    pub eps: f64,
    pub weight_decay: f64,
    /// For the projections. AdamW takes the rest.
    pub muon: Option<MuonConfig>,
    /// The largest attention score that a step leaves standing.
    pub qk_clip: Option<f64>,
}

#[derive(Clone, Copy, Debug)]
pub struct MuonConfig {
    pub momentum: f64,
    /// The Newton-Schulz iteration's.
    pub steps: usize,
}

#[derive(Clone, Copy, Debug)]
pub enum Schedule {
    Cosine,
    Constant,
    WarmupStableDecay,
}

#[derive(Clone, Debug)]
pub struct ScheduleConfig {
    pub shape: Schedule,
    pub warmup_steps: usize,
    /// The length of the last phase of warmup-stable-decay.
    pub decay_steps: Option<usize>,
    pub final_lr_ratio: f64,
}

impl TrainConfig {
    pub(super) fn read(table: &mut Table, model: &ModelConfig) -> Self {
        let distil = table.flag("distil", false);
        let has_lola = model.layers.iter().any(|mixer| matches!(mixer, AnyMixerConfig::Lola(_)));
        table.require(!distil || has_lola, "distil", "needs a `lola` mixer in the pattern");
        let config = Self {
            steps: table.size("steps", 1000, 1..=MAX_STEPS),
            batch_size: table.size("batch_size", 8, 1..=1 << 20),
            grad_accumulation: table.size("grad_accumulation", 1, 1..=1 << 12),
            optimizer: table.table("optimizer", |table| OptimizerConfig::read(table, model)),
            schedule: table.table("schedule", ScheduleConfig::read),
            grad_clip: Some(table.number("grad_clip", 1.0, 0.0..)).filter(|&limit| limit > 0.0),
            eval_every: table.size("eval_every", 100, 1..=MAX_STEPS),
            checkpoint_every: table.size("checkpoint_every", 1000, 1..=MAX_STEPS),
            keep_checkpoints: table
                .optional("keep_checkpoints", |table, key| table.size(key, None, 1..=MAX_STEPS)),
            activation_checkpointing: table.flag("activation_checkpointing", false),
            shard_optimizer: table.flag("shard_optimizer", false),
            context_parallel: table.size("context_parallel", 1, 1..=MAX_RANKS),
            tensorboard: table.flag("tensorboard", true),
            target_accuracy: table.optional("target_accuracy", |table, key| {
                table.number(key, 1.0, (Excluded(0.0), Included(1.0)))
            }),
            patience: table.optional("patience", |table, key| table.size(key, None, 1..=MAX_STEPS)),
            init_from: table.optional("init_from", Table::path),
            freeze: table.words("freeze", &[]),
            unfreeze: table.words("unfreeze", &[]),
            distil,
            lora: table.optional("lora", |table, key| table.table(key, LoraConfig::read)),
            max_skipped_steps: table.size(LAST_KEY, 5, 1..=MAX_STEPS),
        };
        let rosa = model.rosa.iter().flatten().map(|_| "`rosa`");
        if let Some(name) =
            model.layers.iter().filter_map(AnyMixerConfig::needs_whole_sequences).chain(rosa).next()
        {
            let reason =
                format!("cannot split {name} over ranks; it takes the six rules, `attention` and `mla`");
            table.require(config.context_parallel == 1, "context_parallel", &reason);
        }
        let has_lora = config.lora.is_some();
        table.require(
            !has_lora || config.init_from.is_some(),
            "lora",
            "needs `train.init_from`, the model to adapt",
        );
        table.require(
            !has_lora || !distil,
            "lora",
            "cannot go with `train.distil`; distil first, and adapt that run",
        );
        table.warn_if(config.freeze.is_empty() && !has_lora, "unfreeze", "unless `freeze` names weights");
        table.warn_if(config.eval_every >= config.steps, "patience", "when only the last step is validated");
        config
    }
}

impl OptimizerConfig {
    fn read(table: &mut Table, model: &ModelConfig) -> Self {
        let muon = table.choice("type", "adamw", &[("adamw", false), ("muon", true)]);
        table.warn_if(
            !model.layers.iter().any(AnyMixerConfig::has_softmax),
            "qk_clip",
            "without softmax attention",
        );
        Self {
            lr: table.number("lr", 1e-3, POSITIVE),
            betas: table.pair("betas", [0.9, 0.95], 0.0..1.0),
            eps: table.number("eps", 1e-8, 1e-30..=1.0),
            weight_decay: table.number("weight_decay", 0.1, 0.0..=1e3),
            muon: muon.then(|| MuonConfig {
                momentum: table.number("momentum", 0.95, 0.0..1.0),
                steps: table.size("newton_schulz_steps", 5, 1..=100),
            }),
            qk_clip: muon.then(|| table.number("qk_clip", 100.0, 0.0..)).filter(|&limit| limit > 0.0),
        }
    }
}

impl ScheduleConfig {
    fn read(table: &mut Table) -> Self {
        let shapes = [
            ("cosine", Schedule::Cosine),
            ("constant", Schedule::Constant),
            ("wsd", Schedule::WarmupStableDecay),
            ("warmup_stable_decay", Schedule::WarmupStableDecay),
        ];
        let shape = table.choice("type", "cosine", &shapes);
        table.warn_if(
            !matches!(shape, Schedule::WarmupStableDecay),
            "decay_steps",
            "unless the `type` is wsd",
        );
        table.warn_if(matches!(shape, Schedule::Constant), "final_lr_ratio", "on a constant schedule");
        Self {
            shape,
            warmup_steps: table.size("warmup_steps", 0, 0..=MAX_STEPS),
            decay_steps: table.optional("decay_steps", |table, key| table.size(key, None, 1..=MAX_STEPS)),
            final_lr_ratio: table.number("final_lr_ratio", 0.1, 0.0..=1.0),
        }
    }
}
