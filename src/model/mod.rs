//! Models: their structure ([`Network`]), and the forms in which they are stored.

pub mod checkpoint;
mod decoder;
mod huggingface;
mod learning;
mod network;
#[cfg(test)]
mod tests;

mod weight_file;

use std::path::{Path, PathBuf};

use candle_core::Tensor;

use crate::config::{Config, Document};
use crate::error::{refuse, require};
use crate::files::Tokenizer;
use crate::{Result, Runtime};
pub use decoder::Decoder;
pub use learning::{Lesson, Method};
pub use network::{Batch, Network};

pub use weight_file::WeightFile;

/// A trained model, ready for inference.
pub struct Model {
    pub(crate) config: Config,
    pub(crate) network: Network,
    pub(crate) weights: Vec<Tensor>,
    pub(crate) tokenizer: Tokenizer,
    /// The file that the weights came from.
    pub(crate) file: WeightFile,
}

impl Model {
    /// Loads a run directory's newest checkpoint, one checkpoint, or a Hugging Face Kimi Linear folder.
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

    /// The files that make up the model, whichever kind of folder it came from.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        use checkpoint::{CONFIG, MANIFEST, OPTIMIZER, WEIGHTS};
        let names =
            [WEIGHTS, CONFIG, MANIFEST, OPTIMIZER, huggingface::CONFIG, Tokenizer::FILE, weight_file::INDEX];
        self.file
            .paths()
            .flat_map(|path| names.iter().map(|name| path.with_file_name(name)).chain([path.to_owned()]))
            .collect()
    }

    fn open(path: &Path, task: Option<&Path>, overrides: &[String], runtime: &Runtime) -> Result<Self> {
        let (folder, mut document, tokenizer) = describe(path)?;
        if let Some(task) = task {
            document = document.with_task(&Document::read(task)?)?;
        }
        let changed = document.with_overrides(overrides)?;
        let config = Config::resolve(&changed)?;

        for name in
            overrides.iter().filter_map(|key| key.strip_prefix("model.mixers.")?.split(['.', '=']).next())
        {
            require!(
                changed.may_use_mixer(name),
                "this model's pattern has no mixer called `{name}`, so setting its keys would change nothing"
            );
        }
        let network = Network::new(&config.model, runtime);
        let file = WeightFile::open(&weight_file::locate(&folder), &network.specs)?;
        tokenizer.require_within(config.model.vocab_size)?;
        runtime.require_memory("this model", &[("its weights", network.weight_bytes())])?;
        Ok(Self { config, network, weights: file.read(runtime)?, tokenizer, file })
    }
}

/// The weights and the tokenizer of a run directory, a checkpoint or a Hugging Face folder.
pub fn parts_of(path: &Path) -> Result<(PathBuf, Tokenizer)> {
    describe(path).map(|(folder, _, tokenizer)| (weight_file::locate(&folder), tokenizer))
}

/// The config and the tokenizer of any of those, or of a config file.
pub fn config_of(path: &Path) -> Result<(Config, Tokenizer)> {
    if path.is_file() {
        let config = Config::load(path, &[])?;
        return config.data.tokenizer().map(|tokenizer| (config, tokenizer));
    }
    let (_, document, tokenizer) = describe(path)?;
    Ok((Config::resolve(&document)?, tokenizer))
}

/// The folder that holds the weights, and the config and tokenizer that go with them.
fn describe(path: &Path) -> Result<(PathBuf, Document, Tokenizer)> {
    let shown = path.display();
    require!(path.exists(), "there is no model at {shown}: no such directory");
    require!(path.is_dir(), "{shown} is a file; name a run directory, a checkpoint or a Hugging Face folder");
    let ours = checkpoint::newest(path).is_some() || path.join(checkpoint::MANIFEST).exists();
    if !ours && path.join(huggingface::CONFIG).exists() {
        let (document, tokenizer) = huggingface::describe(path)?;
        return Ok((path.to_owned(), document, tokenizer));
    }
    let folder = match checkpoint::newest(path) {
        Some(newest) => newest,
        None if [checkpoint::MANIFEST, checkpoint::WEIGHTS].iter().any(|name| path.join(name).exists()) => {
            path.to_owned()
        }
        None => refuse!("{shown} holds no checkpoint, and is not a Hugging Face folder"),
    };
    let manifest = checkpoint::Manifest::read(&folder)?;
    manifest.check_belongs(&folder.join(checkpoint::WEIGHTS))?;
    let tokenizer = manifest.tokenizer(&folder)?;
    let document = Document::read_stored(&folder.join(checkpoint::CONFIG))?;
    Ok((folder, document, tokenizer))
}
