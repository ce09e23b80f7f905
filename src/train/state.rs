//! All that changes during training, and so all that a checkpoint must bring back.

use std::fs;
use std::path::Path;

use candle_core::Tensor;

use super::optimizer::Optimizer;
use crate::Result;
use crate::config::{Config, Document};
use crate::data::Dataset;
use crate::error::{refuse, require};
use crate::files::{self, Tokenizer};
use crate::layers::{WeightSpec, as_stored};
use crate::model::checkpoint::{self, Manifest, Progress};
use crate::model::{self, Network, WeightFile};

/// The keys that a resumed run may change. The corpus may move, as long as its content is the same.
const MAY_CHANGE: [&str; 13] = [
    "train.keep_checkpoints",
    "train.activation_checkpointing",
    "train.tensorboard",
    "train.patience",
    "train.steps",
    "train.eval_every",
    "train.checkpoint_every",
    "train.target_accuracy",
    "train.max_skipped_steps",
    "data.validation_examples",
    "data.files",
    "data.path",
    "data.tokenizer",
];

pub struct State {
    pub weights: Vec<Tensor>,
    pub optimizer: Optimizer,
    pub progress: Progress,
}

/// Refuses to continue what was started with the config in `folder` under a different one. Returns
/// the earlier config.
pub fn check_same_recipe(config: &Config, folder: &Path) -> Result<Config> {
    let before = Config::resolve(&Document::read_stored(&folder.join(checkpoint::CONFIG))?)?;
    match before.differences(config, &MAY_CHANGE).first() {
        Some((key, [before, now])) => {
            refuse!(
                "cannot resume: the config does not match {}: `{key}` was {before}, and is now {now}",
                folder.display()
            )
        }
        None => Ok(before),
    }
}

impl State {
    pub fn fresh(
        config: &Config,
        network: &Network,
        trained: Vec<WeightSpec>,
        tokenizer: &Tokenizer,
    ) -> Result<Self> {
        let mut weights = network.initialise(config.seed)?;
        if let Some(source) = &config.train.init_from {
            let (path, own) = model::parts_of(source)?;
            own.require_same(&source.display().to_string(), tokenizer, "the data")?;
            WeightFile::transplant(&path, &network.specs, &mut weights, &network.runtime)?;
        }
        let optimizer = Optimizer::new(&config.train.optimizer, trained, &network.runtime)?;
        Ok(Self { weights, optimizer, progress: Progress::default() })
    }

    pub fn load(
        folder: &Path,
        config: &Config,
        network: &Network,
        trained: Vec<WeightSpec>,
        dataset: &dyn Dataset,
        tokenizer: &Tokenizer,
    ) -> Result<Self> {
        let manifest = Manifest::read(folder)?;
        [checkpoint::WEIGHTS, checkpoint::OPTIMIZER]
            .iter()
            .try_for_each(|name| manifest.check_belongs(&folder.join(name)))?;
        manifest.tokenizer(folder)?.require_same(&folder.display().to_string(), tokenizer, "the data")?;
        let Manifest { data_fingerprint, mut progress, .. } = manifest;
        if check_same_recipe(config, folder)?.data.validation_examples != config.data.validation_examples {
            (progress.val_loss, progress.val_accuracy) = (None, None);
            (progress.best_val_loss, progress.validations_since_best) = (None, 0);
        }
        if progress.tokens == 0 {
            progress.tokens = progress.examples.saturating_mul(config.data.seq_len as u64);
        }
        let step = progress.step;
        require!(
            folder.ends_with(checkpoint::path(Path::new(""), step)),
            "cannot resume: {} holds step {step}",
            folder.display()
        );
        let (shown, steps, runtime) = (folder.display(), config.train.steps, &network.runtime);
        require!(
            data_fingerprint == dataset.fingerprint(),
            "cannot resume: the corpus has changed since {shown} was saved"
        );
        require!(progress.step <= steps, "cannot resume: {shown} is already past a `train.steps` of {steps}");
        Ok(Self {
            weights: WeightFile::open(&folder.join(checkpoint::WEIGHTS), &network.specs)?.read(runtime)?,
            optimizer: Optimizer::load(
                &config.train.optimizer,
                trained,
                &folder.join(checkpoint::OPTIMIZER),
                runtime,
            )?,
            progress,
        })
    }

    pub fn save(
        &self,
        folder: &Path,
        config: &Config,
        network: &Network,
        dataset: &dyn Dataset,
        tokenizer: &Tokenizer,
    ) -> Result<()> {
        let manifest = Manifest {
            format_version: checkpoint::FORMAT_VERSION,
            tokenizer: tokenizer.name().to_owned(),
            tokenizer_digest: Some(tokenizer.digest()),
            end_tokens: tokenizer.end_tokens.clone(),
            data_fingerprint: dataset.fingerprint(),
            progress: self.progress.clone(),
        };
        let yaml = config.to_yaml()?;
        files::publish(folder, |aside| {
            fs::create_dir(aside)?;
            let weights = as_stored(&network.specs, &self.weights).map_err(std::io::Error::other)?;
            files::write_tensors(
                &aside.join(checkpoint::WEIGHTS),
                weights.iter().map(|(part, weight)| (part.name.clone(), weight)),
                Some((checkpoint::STEP, self.progress.step.to_string())),
            )?;
            drop(weights);
            self.optimizer.save(&aside.join(checkpoint::OPTIMIZER), self.progress.step)?;
            fs::write(aside.join(checkpoint::CONFIG), yaml)?;
            tokenizer.store(aside)?;
            files::write_json(&aside.join(checkpoint::MANIFEST), &manifest)
        })
    }
}
