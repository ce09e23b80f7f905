//! What a resumed run takes over from the stored one, and what it may change.

use std::path::{Path, PathBuf};

use super::Destination;
use crate::config::{Config, Document};
use crate::error::refuse;
use crate::files::Tokenizer;
use crate::files::checkpoint::{self, Manifest};
use crate::{Error, ErrorKind, Result};

const SCHEDULE: &str = "train.schedule";

/// The corpus may move, and be read in another way, as long as its tokens are the same.
const MAY_CHANGE: [&str; 22] = [
    "train.shard_optimizer",
    "train.context_parallel",
    "train.keep_checkpoints",
    "train.activation_checkpointing",
    "train.tensorboard",
    "train.patience",
    "train.steps",
    SCHEDULE,
    "train.eval_every",
    "train.checkpoint_every",
    "train.target_accuracy",
    "train.max_skipped_steps",
    "data.validation_examples",
    "data.files",
    "data.path",
    "data.tokenizer",
    "data.template",
    "data.format",
    "data.encoding",
    "data.field",
    "data.documents",
    "data.skip_bad_rows",
];

pub fn stored_config(folder: &Path) -> Result<Config> {
    Config::resolve(&Document::read_stored(&folder.join(checkpoint::CONFIG))?)
}

/// Refuses to continue under `config` what was started in `folder` under the config `before`.
pub fn require_same_recipe(before: &Config, config: &Config, folder: &Path) -> Result<()> {
    // LoRA's base may move, as its digest is checked.
    let may_change =
        Vec::from_iter(MAY_CHANGE.into_iter().chain(config.train.lora.as_ref().map(|_| "train.init_from")));
    if let Some((key, [before, now])) = before.differences(config, &may_change).first() {
        refuse!(
            Config,
            "cannot resume: the config does not match {}: `{key}` was {before}, and is now {now}",
            folder.display()
        );
    }
    Ok(())
}

/// The refusal for a corpus that does not give the tokens that the checkpoint in `folder` was trained on.
pub fn other_corpus(folder: &Path, manifest: &Manifest) -> Error {
    // Checksums came with the reader that knows files by their content.
    let earlier = match manifest.checksums.is_empty() {
        true => {
            ", or is read differently now: an earlier release saved it, which misread some files and long documents"
        }
        false => "",
    };
    ErrorKind::Data.error(format!(
        "cannot resume: the corpus has changed since {0} was saved{earlier}. To go on from its weights, start a new run with `train.init_from: {0}`",
        folder.display()
    ))
}

/// The newest checkpoint of a run that is to be resumed.
pub struct Earlier {
    folder: PathBuf,
    manifest: Manifest,
    pub config: Config,
}

impl Earlier {
    pub fn find(destination: &Destination) -> Result<Option<Self>> {
        let Destination::Resume(run) = destination else { return Ok(None) };
        // Other tools have folders of that name too, which claiming the directory will refuse.
        let Some(folder) = checkpoint::newest(run)?.filter(|_| super::run_directory::is_ours(run)) else {
            return Ok(None);
        };
        Ok(Some(Self { manifest: Manifest::read(&folder)?, config: stored_config(&folder)?, folder }))
    }

    /// A run keeps its end token, whichever one the tokenizer's files name by now.
    pub fn tokenizer(&self, tokenizer: Tokenizer) -> Tokenizer {
        match &self.manifest.end_tokens[..] {
            ends if ends.iter().all(|&end| tokenizer.size().is_none_or(|size| (end as usize) < size)) => {
                tokenizer.ending_with(ends.iter().copied())
            }
            _ => tokenizer,
        }
    }

    /// Adds the way out to the refusal of a corpus that an earlier release took.
    pub fn explain(&self, error: Error) -> Error {
        match error {
            cause @ Error::Input(_)
                if self.manifest.checksums.is_empty() && self.manifest.data_fingerprint.is_some() =>
            {
                ErrorKind::Data.error(format!("{cause}\n{}", other_corpus(&self.folder, &self.manifest)))
            }
            other => other,
        }
    }

    /// Says so if the learning rates that `config` has in store differ from those that were planned.
    pub fn schedule_change(&self, config: &Config) -> Option<String> {
        let decays = !matches!(config.train.schedule.shape, crate::config::Schedule::Constant);
        let differences = self.config.differences(config, &[]).into_iter();
        let changes =
            differences.filter(|(key, _)| key.starts_with(SCHEDULE) || decays && key == "train.steps");
        let changes = Vec::from_iter(
            changes.map(|(key, [before, now])| format!("`{key}` was {before}, and is now {now}")),
        );
        let step = self.manifest.progress.step + 1;
        (!changes.is_empty())
            .then(|| format!("the schedule changes from step {step} on: {}", changes.join("; ")))
    }
}
