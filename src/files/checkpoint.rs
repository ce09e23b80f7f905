//! Where a checkpoint's parts lie, and its manifest. docs/formats.md describes the format.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::require;
use crate::files::tokenizer::ChatTemplate;
use crate::files::{self, Checksums, Tokenizer};
use crate::{ErrorKind, Result};

/// Every later release must read every version up to this one.
pub const FORMAT_VERSION: u64 = 2;
/// That of a checkpoint without a [`Base`], so that earlier releases still open it.
pub const WHOLE_VERSION: u64 = 1;

pub const MANIFEST: &str = "checkpoint.json";
pub const CONFIG: &str = "config.yaml";
pub const WEIGHTS: &str = "model.safetensors";
pub const OPTIMIZER: &str = "optimizer.safetensors";
/// In the metadata of both files of tensors.
pub const STEP: &str = "step";
/// Within a run directory.
pub const CHECKPOINTS: &str = "checkpoints";

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub format_version: u64,
    pub tokenizer: String,
    #[serde(default)]
    pub tokenizer_digest: Option<String>,
    #[serde(default)]
    pub end_tokens: Vec<u32>,
    /// Tells whether the corpus is still the same.
    pub data_fingerprint: Option<String>,
    /// Of all files but this and the config, which people may edit.
    #[serde(default)]
    pub checksums: Checksums,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base: Option<Base>,
    #[serde(flatten)]
    pub progress: Progress,
}

/// The model in `train.init_from`, for a checkpoint that leaves its frozen weights there.
#[derive(Clone, Serialize, Deserialize)]
pub struct Base {
    /// Of its weights.
    pub digest: String,
    /// If it is a checkpoint. Its run may have later ones by now.
    pub step: Option<usize>,
}

/// How far training has come.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    pub step: usize,
    /// The data position: how many training examples have been drawn.
    pub examples: u64,
    /// How many tokens those had. Where it is absent, all examples had the same length.
    #[serde(default)]
    pub tokens: u64,
    /// The lowest validation loss so far, and how many validations have followed it.
    #[serde(default)]
    pub best_val_loss: Option<f64>,
    #[serde(default)]
    pub validations_since_best: usize,
    /// The step that had that loss.
    #[serde(default)]
    pub best_step: Option<usize>,
    /// How many steps were not applied, in all and most recently.
    pub skipped_steps: usize,
    pub skipped_in_a_row: usize,
    /// Of the last step that was applied.
    pub train_loss: Option<f64>,
    /// Of these very weights, if they were validated.
    pub val_loss: Option<f64>,
    pub val_accuracy: Option<f64>,
}

impl Manifest {
    pub fn read(checkpoint: &Path) -> Result<Self> {
        ErrorKind::Checkpoint.within(|| {
            let path = checkpoint.join(MANIFEST);
            let manifest: Self = files::read_versioned(&path, FORMAT_VERSION)?;
            let Progress { step, examples, skipped_steps, skipped_in_a_row, .. } = manifest.progress;
            let consistent = skipped_in_a_row <= skipped_steps && skipped_steps <= step && examples < 1 << 63;
            require!(
                consistent,
                Checkpoint,
                "{} is damaged: its counts contradict each other",
                path.display()
            );
            Ok(manifest)
        })
    }

    /// Refuses a file of tensors that was saved at another step, or has changed since.
    pub fn check_belongs(&self, path: &Path) -> Result<()> {
        let file = files::TensorFile::open(path)?;
        let step = self.progress.step.to_string();
        let saved = file.metadata(STEP).unwrap_or(&step);
        require!(
            saved == step,
            Checkpoint,
            "{} does not match its checkpoint: it is from step {saved}, not {step}",
            path.display()
        );
        self.checksums.verify(path)
    }

    pub fn tokenizer(&self, checkpoint: &Path) -> Result<Tokenizer> {
        let mut tokenizer = Tokenizer::stored(&self.tokenizer, checkpoint)?;
        require!(
            self.tokenizer_digest.as_ref().is_none_or(|digest| *digest == tokenizer.digest()),
            Checkpoint,
            "the tokenizer in {} does not match the one that the model was trained with",
            checkpoint.display()
        );
        self.checksums.verify(&checkpoint.join(Tokenizer::FILE))?;
        self.checksums.verify(&checkpoint.join(ChatTemplate::STORED))?;
        tokenizer.chat = ChatTemplate::read(checkpoint)?;
        Ok(tokenizer.ending_with(self.end_tokens.clone()))
    }
}

pub fn path(run: &Path, step: usize) -> PathBuf {
    run.join(CHECKPOINTS).join(format!("step-{step}"))
}

/// A run's checkpoints, the oldest first. Unfinished ones have other names, so they are never seen.
pub fn all(run: &Path) -> Result<Vec<PathBuf>> {
    let folder = run.join(CHECKPOINTS);
    // A link to a disk that is not mounted is there, and is no sign of a run without checkpoints.
    if !run.is_dir()
        || folder.symlink_metadata().is_err_and(|cause| cause.kind() == std::io::ErrorKind::NotFound)
    {
        return Ok(Vec::new());
    }
    let entries = std::fs::read_dir(&folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let entries = entries
        .map_err(|cause| ErrorKind::Checkpoint.error(format!("cannot list {}: {cause}", folder.display())))?;
    let step =
        |entry: &std::fs::DirEntry| entry.file_name().to_str()?.strip_prefix("step-")?.parse::<usize>().ok();
    let by_step: std::collections::BTreeMap<_, _> =
        entries.iter().filter_map(|entry| Some((step(entry)?, entry.path()))).collect();
    Ok(by_step.into_values().collect())
}

pub fn newest(run: &Path) -> Result<Option<PathBuf>> {
    Ok(all(run)?.pop())
}
