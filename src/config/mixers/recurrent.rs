//! Mixers whose state has a fixed size.

use super::{MAX_HEADS, read_heads};
use crate::backend::{Activation, Decay, MAX_CONV_SIZE, MAX_HEAD_DIM, Objective, Rule, Write};
use crate::config::model::read_normalise;
use crate::config::{MAX_LENGTH, Table};

const MAX_MEMORIES: usize = 1024;
/// For the Omega rule's window, and for its chunk.
const MAX_SPAN: usize = 256;
const MAX_FEATURES: usize = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RuleConfig {
    pub rule: Rule,
    pub heads: usize,
    pub head_dim: usize,
    pub value_heads: usize,
    pub value_dim: usize,
    /// 0 for no convolution.
    pub conv_size: usize,
    pub output_gate: Option<Activation>,
    /// Lets `beta` reach 2, so that a step's eigenvalues reach -1.
    pub negative_eigenvalues: bool,
    /// Whether the output gate and a decay per channel are each one projection, and not two of low rank.
    pub full_rank_gates: bool,
    /// Makes the log decay this times a sigmoid.
    pub decay_lower_bound: Option<f64>,
    /// Of the output norm, in place of the model's.
    pub norm_eps: Option<f64>,
}

impl RuleConfig {
    pub(super) fn read(table: &mut Table, rule: Rule, hidden_size: usize) -> Self {
        let (heads, head_dim) = read_heads(table, "head_dim", hidden_size);
        let value_heads = table.size("value_heads", heads, 1..=MAX_HEADS);
        let complaint = format!("is {value_heads}, but must be a multiple of the {heads} `heads`");
        table.require(value_heads.is_multiple_of(heads), "value_heads", complaint);
        let gates =
            [("sigmoid", Some(Activation::Sigmoid)), ("swish", Some(Activation::Silu)), ("none", None)];
        let config = Self {
            rule,
            heads,
            head_dim,
            value_heads,
            value_dim: table.size("value_dim", head_dim, 1..=MAX_HEAD_DIM),
            conv_size: table.size("conv_size", 4, 0..=MAX_CONV_SIZE),
            output_gate: table.choice("output_gate", "sigmoid", &gates),
            negative_eigenvalues: table.flag("negative_eigenvalues", false),
            full_rank_gates: table.flag("full_rank_gates", false),
            decay_lower_bound: table
                .optional("decay_lower_bound", |table, key| table.number(key, -5.0, -100.0..0.0)),
            norm_eps: table.optional("norm_eps", |table, key| table.number(key, 1e-5, 1e-30..=1.0)),
        };
        table.warn_if(rule.decay == Decay::None, "decay_lower_bound", "without a decay");
        let possible = !config.negative_eigenvalues || rule.write == Write::Delta;
        table.require(possible, "negative_eigenvalues", "needs a delta rule: delta, gated_delta or kda");
        config
    }
}

#[derive(Clone, Copy, Debug)]
pub struct MomConfig {
    /// Of each memory.
    pub memory: RuleConfig,
    pub memories: usize,
    pub top_k: usize,
    /// Whether one more memory sees every token.
    pub shared: bool,
    pub balance_loss: f64,
    /// Whether the probabilities of a token's choices are made to sum to one.
    pub normalise: bool,
}

impl MomConfig {
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Self {
        let rule = table.choice("rule", "gated_delta", &Rule::NAMED);
        let memories = table.size("memories", 4, 1..=MAX_MEMORIES);
        let top_k = table.size("top_k", memories.min(2), 1..=MAX_MEMORIES);
        table.require(
            top_k <= memories,
            "top_k",
            format!("is {top_k}, but there are only {memories} `memories`"),
        );
        table.warn_if(top_k == memories, "balance_loss", "when every token goes to all `memories`");
        Self {
            memories,
            top_k,
            normalise: read_normalise(table, top_k, memories),
            shared: table.flag("shared", true),
            balance_loss: table.number("balance_loss", 0.01, 0.0..=1e3),
            memory: RuleConfig::read(table, rule, hidden_size),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryKind {
    Matrix,
    Mlp,
    GatedMlp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InnerOptimizer {
    Descent,
    Momentum,
    NewtonSchulz,
}

#[derive(Clone, Copy, Debug)]
pub struct OmegaConfig {
    /// The projections around the memory, which are those of `delta` or `gated_delta`.
    pub projections: RuleConfig,
    pub window: usize,
    pub chunk: usize,
    pub objective: Objective,
    /// Of the polynomial features.
    pub degree: Option<usize>,
    pub memory: MemoryKind,
    /// The inner width of an MLP memory.
    pub memory_size: usize,
    pub optimizer: InnerOptimizer,
    pub newton_schulz_steps: usize,
    /// The window of the attention that the memory gates.
    pub gated_attention: Option<usize>,
}

impl OmegaConfig {
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Self {
        let decay = if table.flag("decay", true) { Decay::Head } else { Decay::None };
        let projections = RuleConfig::read(table, Rule { decay, write: Write::Delta }, hidden_size);
        let memories =
            [("matrix", MemoryKind::Matrix), ("mlp", MemoryKind::Mlp), ("gated_mlp", MemoryKind::GatedMlp)];
        let optimizers = [
            ("descent", InnerOptimizer::Descent),
            ("momentum", InnerOptimizer::Momentum),
            ("newton_schulz", InnerOptimizer::NewtonSchulz),
        ];
        let config = Self {
            window: table.size("window", 4, 1..=MAX_SPAN),
            chunk: table.size("chunk", 16, 1..=MAX_SPAN),
            objective: table.choice(
                "objective",
                "squared",
                &[("squared", Objective::Squared), ("dot", Objective::Dot)],
            ),
            degree: table.optional("degree", |table, key| table.size(key, None, 1..=8)),
            memory: table.choice("memory", "matrix", &memories),
            memory_size: table.size("memory_size", 2 * projections.value_dim, 1..=MAX_FEATURES),
            optimizer: table.choice("optimizer", "descent", &optimizers),
            newton_schulz_steps: table.size("newton_schulz_steps", 5, 1..=32),
            gated_attention: table
                .optional("gated_attention", |table, key| table.size(key, None, 1..=MAX_LENGTH)),
            projections,
        };
        let RuleConfig { heads, head_dim, value_heads, value_dim, .. } = config.projections;
        let features = config.features();
        table.require(value_heads == heads, "value_heads", "must equal `heads` in the Omega rule");
        let complaint = format!(
            "makes a feature map too large for memory: {features} features from a `head_dim` of {head_dim}, and the limit is {MAX_FEATURES}"
        );
        table.require(features <= MAX_FEATURES, "degree", complaint);
        let residual = config.memory == MemoryKind::Matrix || value_dim == head_dim;
        table.require(
            residual,
            "value_dim",
            "must equal `head_dim` for an MLP memory, which adds its input to its output",
        );
        let rotates = config.gated_attention.is_none() || head_dim.is_multiple_of(2);
        table.require(rotates, "head_dim", format!("is {head_dim}, but must be even for `gated_attention`"));
        table.warn_if(config.memory == MemoryKind::Matrix, "memory_size", "while the `memory` is a matrix");
        let orthogonalises = config.optimizer == InnerOptimizer::NewtonSchulz;
        table.warn_if(!orthogonalises, "newton_schulz_steps", "unless the `optimizer` is newton_schulz");
        config
    }

    /// The width of a key as the memory sees it: the number of monomials up to the degree.
    pub fn features(&self) -> usize {
        let width = self.projections.head_dim;
        self.degree.map_or(width, |degree| (1..=degree).fold(1, |count, i| count * (width + i) / i))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct RsaConfig {
    /// The projections around the memory, which are those of `linear`.
    pub projections: RuleConfig,
    pub levels: usize,
    pub slots: usize,
    pub chunk: usize,
    /// Multiplies every product of a slot with a key or a query.
    pub sharpness: f64,
    /// RSA-q.
    pub query_read: bool,
}

impl RsaConfig {
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Self {
        let projections =
            RuleConfig::read(table, Rule { decay: Decay::None, write: Write::Additive }, hidden_size);
        table.require(
            projections.value_heads == projections.heads,
            "value_heads",
            "must equal `heads` in RSA",
        );
        Self {
            projections,
            levels: table.size("levels", 2, 1..=16),
            slots: table.size("slots", 32, 2..=MAX_HEAD_DIM),
            chunk: table.size("chunk", 32, 1..=MAX_SPAN),
            sharpness: table.number("sharpness", 2.0 * (projections.head_dim as f64).sqrt(), 1e-3..=1e3),
            query_read: table.flag("query_read", false),
        }
    }
}
