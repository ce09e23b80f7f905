//! All that changes during training, and so all that a checkpoint must bring back.

use std::fs;
use std::path::Path;

use candle_core::Tensor;

use super::optimizer::AdamW;
use super::selection::Selection;
use crate::config::{Config, Document};
use crate::data::{self, Dataset};
use crate::error::{refuse, require};
use crate::model::checkpoint::{self, Manifest, Progress};
use crate::model::{self, Network, WeightFile};
use crate::{Result, files};

/// The keys that a resumed run may change. The corpus may move, as long as its content is the same.
const MAY_CHANGE: [&str; 8] = [
    "train.patience",
    "train.steps",
    "train.eval_every",
    "train.checkpoint_every",
    "train.target_accuracy",
    "train.max_skipped_steps",
    "data.validation_examples",
    "data.files",
];

pub struct State {
    pub weights: Vec<Tensor>,
    pub optimizer: AdamW,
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
    pub fn fresh(config: &Config, network: &Network, trained: &Selection) -> Result<Self> {
        let mut weights = network.initialise(config.seed)?;
        if let Some(source) = &config.train.init_from {
            WeightFile::transplant(
                &model::weights_of(source)?,
                &network.specs,
                &mut weights,
                &network.runtime,
            )?;
        }
        let optimizer =
            AdamW::new(&config.train.optimizer, &trained.of(&network.specs), &trained.of(&weights))?;
        Ok(Self { weights, optimizer, progress: Progress::default() })
    }

    pub fn load(
        folder: &Path,
        config: &Config,
        network: &Network,
        trained: &Selection,
        dataset: &dyn Dataset,
    ) -> Result<Self> {
        let manifest = Manifest::read(folder)?;
        [checkpoint::WEIGHTS, checkpoint::OPTIMIZER]
            .iter()
            .try_for_each(|name| manifest.check_belongs(&folder.join(name)))?;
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
            optimizer: AdamW::load(
                &config.train.optimizer,
                &trained.of(&network.specs),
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
    ) -> Result<()> {
        let manifest = Manifest {
            format_version: checkpoint::FORMAT_VERSION,
            tokenizer: data::tokenizer(config).name().to_owned(),
            data_fingerprint: dataset.fingerprint(),
            progress: self.progress.clone(),
        };
        let (yaml, names) = (config.to_yaml()?, network.specs.iter().map(|spec| spec.name.clone()));
        files::publish(folder, |aside| {
            fs::create_dir(aside)?;
            files::write_tensors(
                &aside.join(checkpoint::WEIGHTS),
                names.zip(&self.weights),
                Some((checkpoint::STEP, self.progress.step.to_string())),
            )?;
            self.optimizer.save(&aside.join(checkpoint::OPTIMIZER), self.progress.step)?;
            fs::write(aside.join(checkpoint::CONFIG), yaml)?;
            fs::write(aside.join(checkpoint::MANIFEST), serde_json::to_string_pretty(&manifest)? + "\n")
        })
    }
}
