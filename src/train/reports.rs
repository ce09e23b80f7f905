//! What a run says of each step, and of its end.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::OpTime;

/// What happened in one step: a line of `metrics.jsonl`. It holds no times, so equal runs log equal bytes.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Step {
    /// Counts from 1.
    pub step: usize,
    /// How many input tokens the run has read.
    pub tokens: u64,
    /// The learning rate.
    pub lr: f64,
    /// In nats a token, on this step's examples.
    pub train_loss: f64,
    /// On the same examples.
    pub train_accuracy: f64,
    /// What the layers add to the loss: for balance, or in distillation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aux_loss: Option<f64>,
    /// For each router, by the name of its weight, the share of choices that each memory or expert got.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub load: BTreeMap<String, Vec<f64>>,
    /// With QK clipping: the largest attention score.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_score: Option<f64>,
    /// Before clipping.
    pub grad_norm: f64,
    /// The loss or the gradient was not finite, so nothing was updated.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub skipped: bool,
    /// On the steps that validate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub val_loss: Option<f64>,
    /// On the steps that validate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub val_accuracy: Option<f64>,
    /// On the steps that validate on a `context_tree`: the loss of the true source on the same tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub best_loss: Option<f64>,
}

/// Why a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// It made all its steps.
    Finished,
    /// Validation reached `train.target_accuracy`.
    TargetReached,
    /// The validation loss did not fall for `train.patience` validations.
    Stalled,
    /// The caller stopped it.
    Interrupted,
}

/// How a run ended. Its last step is in a checkpoint.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// Why it ended.
    pub outcome: Outcome,
    /// The run directory.
    #[serde(serialize_with = "lossy")]
    pub out: PathBuf,
    /// Steps made, with those before a resume.
    pub steps: usize,
    /// How many of those were not applied.
    pub skipped_steps: usize,
    /// The model's size.
    pub parameters: usize,
    /// What decoding must remember of one sequence of the training length, in f32.
    pub state_bytes: usize,
    /// Of the last step that was applied.
    pub train_loss: Option<f64>,
    /// In nats a token. An interrupted run does not stop to validate.
    pub val_loss: Option<f64>,
    /// The share of scored validation tokens that were the model's first choice.
    pub val_accuracy: Option<f64>,
    /// For a `context_tree`: the loss of the true source on the validation tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub best_loss: Option<f64>,
    /// Without start-up, the first step, validation and checkpoints. A simulated device has no throughput.
    pub tokens_per_s: Option<f64>,
    /// Of the whole process, on the host. Known on Linux only.
    pub peak_memory_bytes: Option<u64>,
    /// With `train.patience`: the checkpoint that had the lowest validation loss.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "lossy_if_any")]
    pub best_checkpoint: Option<PathBuf>,
    /// If it was asked for: the time of each op, the costliest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub profile: Vec<OpTime>,
}

fn lossy<S: serde::Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&path.display())
}

fn lossy_if_any<S: serde::Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_deref().map(Path::to_string_lossy).serialize(serializer)
}
