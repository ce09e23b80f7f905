//! All that changes during training, and so all that a checkpoint must bring back.

use std::fs;
use std::path::Path;

use candle_core::Tensor;

use super::distributed::{Exchange, Partition};
use super::optimizer::Optimizer;
use super::resume;
use super::selection::Selection;
use crate::config::{Config, Stored};
use crate::data::Dataset;
use crate::error::require;
use crate::files::checkpoint::{self, Manifest, Progress};
use crate::files::{self, Checksums, Tokenizer};
use crate::mixer::WeightSpec;
use crate::model::{Base, Network, StoredWeights, WeightFile};
use crate::{Error, Result};

pub struct State {
    pub weights: Vec<Tensor>,
    pub optimizer: Optimizer,
    pub progress: Progress,
    pub origin: Origin,
}

/// The files that the weights came from, in which the frozen ones may still be.
#[derive(Default)]
pub struct Origin {
    base: Option<Box<Base>>,
    /// Under LoRA, the base's.
    identity: Option<checkpoint::Base>,
    _checkpoint: Option<WeightFile>,
}

impl Origin {
    /// Whether checkpoints leave out a frozen weight.
    fn keeps(&self, spec: &WeightSpec) -> bool {
        self.identity.is_some() && self.base.as_ref().is_some_and(|base| base.has(spec))
    }
}

impl State {
    pub fn fresh(
        config: &Config,
        network: &Network,
        selection: &Selection,
        partition: &Partition,
        tokenizer: &Tokenizer,
    ) -> Result<Self> {
        let mut origin = Origin::default();
        let weights = match &config.train.init_from {
            Some(source) => {
                let base = origin.base.insert(Box::new(Base::open(source, &network.runtime)?));
                base.tokenizer()?.require_same(&source.display().to_string(), tokenizer, "the data")?;
                origin.identity = network.lora.is_some().then(|| base.identity()).transpose()?;
                base.transplant(network, &selection.free, config.seed)?
            }
            None => network.initialise(config.seed)?,
        };
        let optimizer = Optimizer::new(&config.train.optimizer, partition, &network.runtime)?;
        Ok(Self { weights, optimizer, progress: Progress::default(), origin })
    }

    pub fn load(
        folder: &Path,
        config: &Config,
        network: &Network,
        (selection, partition): (&Selection, &Partition),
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
        let stored = StoredWeights::open(&Stored::find(folder)?, config, network)?;
        Ok(Self {
            weights: stored.read(network, &selection.free)?,
            optimizer: Optimizer::load(
                &config.train.optimizer,
                partition,
                &folder.join(checkpoint::OPTIMIZER),
                runtime,
            )?,
            progress,
            origin: Origin { base: stored.base, identity: manifest.base, _checkpoint: Some(stored.file) },
        })
    }

    /// Rank 0 calls this, while the others [send their moments](Optimizer::gather).
    pub fn save(
        &self,
        folder: &Path,
        config: &Config,
        network: &Network,
        (selection, exchange): (&Selection, Exchange),
        dataset: &dyn Dataset,
        tokenizer: &Tokenizer,
    ) -> Result<()> {
        let yaml = config.to_yaml()?;
        let mut weights = Vec::new();
        for ((spec, weight), &free) in network.specs.iter().zip(&self.weights).zip(&selection.free) {
            if free || !self.origin.keeps(spec) {
                weights.extend(spec.split(&network.runtime.place_weight(weight)?)?);
            }
        }
        let base = self.origin.identity.clone();
        let failed = Error::writing(folder);
        let write_tensors = |aside: &Path| {
            let step = self.progress.step;
            let named = weights.iter().map(|(part, weight)| (part.name.clone(), weight));
            files::write_tensors(
                &aside.join(checkpoint::WEIGHTS),
                named,
                Some((checkpoint::STEP, step.to_string())),
            )
            .map_err(&failed)?;
            drop(weights);
            let mut file = self
                .optimizer
                .writer(exchange.partition, &aside.join(checkpoint::OPTIMIZER), step)
                .map_err(&failed)?;
            self.optimizer.gather(exchange, |moment| file.append(moment).map_err(&failed))?;
            file.finish().map_err(&failed)
        };
        let write_rest = |aside: &Path| {
            tokenizer.store(aside)?;
            tokenizer.chat.store(aside)?;
            let manifest = Manifest {
                format_version: if base.is_some() {
                    checkpoint::FORMAT_VERSION
                } else {
                    checkpoint::WHOLE_VERSION
                },
                base,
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
        files::publish_folder(folder, |aside| {
            write_tensors(aside).and_then(|()| write_rest(aside).map_err(&failed))
        })
    }
}
