//! All that changes during training, and so all that a checkpoint must bring back.

use std::fs;
use std::path::Path;

use candle_core::Tensor;

use super::optimizer::Optimizer;
use super::resume;
use crate::config::Config;
use crate::data::Dataset;
use crate::error::require;
use crate::files::checkpoint::{self, Manifest, Progress};
use crate::files::{self, Checksums, TensorSet, Tokenizer};
use crate::mixer::{WeightSpec, as_stored};
use crate::model::{self, Network, WeightFile};
use crate::{Error, Result};

pub struct State {
    pub weights: Vec<Tensor>,
    pub optimizer: Optimizer,
    pub progress: Progress,
}

impl State {
    pub fn fresh(
        config: &Config,
        network: &Network,
        trained: Vec<WeightSpec>,
        tokenizer: &Tokenizer,
    ) -> Result<Self> {
        let weights = match &config.train.init_from {
            Some(source) => {
                let (file, own) = model::parts_of(source, &network.runtime)?;
                own.require_same(&source.display().to_string(), tokenizer, "the data")?;
                file.transplant(network, config.seed)?
            }
            None => network.initialise(config.seed)?,
        };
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
        let before = resume::stored_config(folder)?;
        resume::require_same_recipe(&before, config, folder)?;
        if manifest.data_fingerprint != dataset.fingerprint() {
            return Err(resume::other_corpus(folder, &manifest));
        }
        let mut progress = manifest.progress;
        if before.data.validation_examples != config.data.validation_examples {
            progress.val_loss = None;
            progress.val_accuracy = None;
            progress.best_val_loss = None;
            progress.best_step = None;
            progress.validations_since_best = 0;
        }
        if progress.tokens == 0 {
            progress.tokens = progress.examples.saturating_mul(config.data.seq_len as u64);
        }
        let step = progress.step;
        require!(
            folder.ends_with(checkpoint::path(Path::new(""), step)),
            Checkpoint,
            "cannot resume: {} holds step {step}",
            folder.display()
        );
        let shown = folder.display();
        let steps = config.train.steps;
        let runtime = &network.runtime;
        require!(
            progress.step <= steps,
            Checkpoint,
            "cannot resume: {shown} is already past a `train.steps` of {steps}"
        );
        Ok(Self {
            weights: WeightFile::open(TensorSet::open(folder)?, &network.specs, None)?.read(runtime)?,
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
        let yaml = config.to_yaml()?;
        let write = |aside: &Path| {
            let weights = as_stored(&network.specs, &self.weights).map_err(std::io::Error::other)?;
            files::write_tensors(
                &aside.join(checkpoint::WEIGHTS),
                weights.iter().map(|(part, weight)| (part.name.clone(), weight)),
                Some((checkpoint::STEP, self.progress.step.to_string())),
            )?;
            drop(weights);
            self.optimizer.save(&aside.join(checkpoint::OPTIMIZER), self.progress.step)?;
            tokenizer.store(aside)?;
            let manifest = Manifest {
                format_version: checkpoint::FORMAT_VERSION,
                tokenizer: tokenizer.name().to_owned(),
                tokenizer_digest: Some(tokenizer.digest()),
                end_tokens: tokenizer.end_tokens.clone(),
                data_fingerprint: dataset.fingerprint(),
                checksums: Checksums::of(aside)?,
                progress: self.progress.clone(),
            };
            fs::write(aside.join(checkpoint::CONFIG), yaml)?;
            files::write_json(&aside.join(checkpoint::MANIFEST), &manifest)
        };
        files::publish_folder(folder, |aside| write(aside).map_err(Error::writing(folder)))
    }
}
