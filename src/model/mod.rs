//! Models: their structure ([`Network`]), and the forms in which they are stored.

mod adapter_export;
mod batch;
mod block;
mod decoder;
mod export;
mod gradients;
mod lora;
mod network;
mod stored;
pub mod suite;
#[cfg(test)]
mod tests;
mod weight_file;

use std::path::{Path, PathBuf};

use candle_core::Tensor;

use crate::config::{Config, Document, ReadOptions, Stored};
use crate::error::require;
use crate::families::{self, Folder};
use crate::files::{TensorSet, Tokenizer, checkpoint};
use crate::{Result, Runtime};
pub use batch::{Batch, Share};
pub use decoder::Decoder;
pub use gradients::{GradientOptions, LossAndGradients};
pub use network::Network;
use stored::verified;
pub use stored::{Base, StoredWeights};
pub use suite::check_mixer;
pub use weight_file::{WeightFile, linked, named};

/// A trained model, ready for inference.
pub struct Model {
    pub(crate) config: Config,
    pub(crate) network: Network,
    pub(crate) weights: Vec<Tensor>,
    pub(crate) tokenizer: Tokenizer,
    /// Where the weights came from, and may still be.
    pub(crate) source: StoredWeights,
    /// Of the corpus that it was trained on, unless other data was asked for.
    pub(crate) data_fingerprint: Option<String>,
    pub(crate) read_options: ReadOptions,
    /// If that is what it was loaded from.
    hugging_face: Option<Folder>,
}

impl Model {
    /// Loads a run directory's newest checkpoint, one checkpoint, or a Hugging Face folder.
    /// `overrides` change its config, as in [`Config::load`].
    ///
    /// # Errors
    /// If the files are missing, damaged or do not fit each other, or the model does not fit in memory.
    pub fn load(path: &Path, overrides: &[String], runtime: &Runtime) -> Result<Self> {
        Self::open(path, None, overrides, runtime)
    }

    /// Like [`Self::load`], but with the `data` and `seed` of the config file `task`.
    ///
    /// # Errors
    /// As for [`Self::load`], or if `task` has no valid `data`.
    pub fn load_for_task(path: &Path, task: &Path, overrides: &[String], runtime: &Runtime) -> Result<Self> {
        Self::open(path, Some(task), overrides, runtime)
    }

    /// Reads text files as `options` say, where its config has them otherwise.
    #[must_use]
    pub fn reading(self, options: ReadOptions) -> Self {
        Self { read_options: options, ..self }
    }

    /// A line for each override that has no effect.
    pub fn warnings(&self) -> impl Iterator<Item = &String> {
        self.config.warnings().iter().filter(|warning| warning.starts_with("--set"))
    }

    /// The files that make up the model, whichever kind of folder it came from.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        use checkpoint::{CONFIG, MANIFEST, OPTIMIZER, WEIGHTS};
        let names =
            [WEIGHTS, CONFIG, MANIFEST, OPTIMIZER, families::CONFIG, Tokenizer::FILE, TensorSet::INDEX];
        let beside = |path: &PathBuf| {
            Vec::from_iter(names.iter().map(|name| path.with_file_name(name)).chain([path.clone()]))
        };
        self.source.paths().iter().flat_map(beside).collect()
    }

    fn open(path: &Path, task: Option<&Path>, overrides: &[String], runtime: &Runtime) -> Result<Self> {
        let stored = Stored::find(path)?;
        let (tokenizer, data_fingerprint) = verified(&stored)?;
        let mut document = stored.document.clone();
        let own = Config::resolve(&document);
        if let Some(task) = task {
            document = document.with_task(&Document::read(task)?)?;
        }
        let changed = document.with_overrides(overrides)?;
        // On other data too, documents start as they did in training.
        let config = own.iter().try_fold(Config::resolve(&changed)?, Config::continuing)?;

        for name in
            overrides.iter().filter_map(|key| key.strip_prefix("model.mixers.")?.split(['.', '=']).next())
        {
            require!(
                changed.may_use_mixer(name),
                "this model's pattern has no mixer called `{name}`, so setting its keys would change nothing"
            );
        }
        let network = Network::of(&config, runtime)?;
        let source = StoredWeights::open(&stored, &config, &network)?;
        let free = vec![false; network.specs.len()];
        // A checkpoint has its own copy of the template that it was trained with.
        let names_template = task.is_some() || overrides.iter().any(|text| text.starts_with("data.template"));
        let tokenizer = if names_template { config.data.with_template(tokenizer)? } else { tokenizer };
        tokenizer.require_within(config.model.vocab_size)?;
        let bytes = network.placed_bytes(&free, source.frozen_size(runtime)?);
        runtime.require_memory("this model", &[("its weights", bytes)])?;
        let names_data =
            |text: &String| ["data=", "data.files", "data.path"].iter().any(|key| text.starts_with(key));
        let data_fingerprint =
            data_fingerprint.filter(|_| task.is_none() && !overrides.iter().any(names_data));
        let weights = source.read(&network, &free)?;
        Ok(Self {
            config,
            network,
            weights,
            tokenizer,
            source,
            data_fingerprint,
            read_options: ReadOptions::default(),
            hugging_face: stored.hugging_face,
        })
    }
}

/// The config and the tokenizer of a run directory, a checkpoint, a Hugging Face folder or a config file.
#[cfg(feature = "baselines")]
pub fn config_of(path: &Path) -> Result<(Config, Tokenizer)> {
    if path.is_file() {
        let config = Config::load(path, &[])?;
        return config.data.tokenizer().map(|tokenizer| (config, tokenizer));
    }
    let stored = Stored::find(path)?;
    Ok((Config::resolve(&stored.document)?, verified(&stored)?.0))
}
