//! What a sweep has found: the content of `sweep.json`.

use serde::{Deserialize, Serialize};

use crate::eval::Part;

pub const FILE: &str = "sweep.json";

#[derive(Clone, Serialize, Deserialize)]
pub struct Results {
    pub name: String,
    pub axes: Vec<Axis>,
    pub cells: Vec<Cell>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Axis {
    pub name: String,
    /// Whether it changes the data and leaves the model.
    pub is_data: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Cell {
    /// One for each axis.
    pub labels: Vec<String>,
    pub seq_len: usize,
    pub hidden_size: usize,
    pub parameters: usize,
    pub state_bytes: usize,
    /// The kind of its mixers, in words.
    #[serde(default)]
    pub family: String,
    /// The kind, if it is a count-based model and no network.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub baseline: Option<String>,
    /// A recall task is judged by its accuracy, and other data by its loss.
    pub by_loss: bool,
    /// The learning rates whose every seed has ended.
    pub trials: Vec<Trial>,
}

/// One learning rate of one cell.
#[derive(Clone, Serialize, Deserialize)]
pub struct Trial {
    pub lr: f64,
    pub runs: Vec<Run>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Run {
    /// Relative to the sweep's directory.
    pub directory: String,
    pub seed: u64,
    /// Why it diverged, if it did. It then has no scores.
    pub diverged: Option<String>,
    pub scores: Option<Scores>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Scores {
    pub steps: usize,
    pub reached_target: bool,
    pub val_loss: f64,
    pub val_accuracy: f64,
    pub test_loss: f64,
    pub test_accuracy: f64,
    pub slices: Vec<Part>,
    /// For a `context_tree`: the true source's losses on the same tokens.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub val_best_loss: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub test_best_loss: Option<f64>,
}

impl Results {
    /// The axis that has a line in a plot for each of its values.
    pub fn line_axis(&self) -> Option<usize> {
        self.axes.iter().position(|axis| !axis.is_data)
    }
}

impl Trial {
    pub fn scores(&self) -> impl Iterator<Item = &Scores> + Clone {
        self.runs.iter().filter_map(|run| run.scores.as_ref())
    }

    /// Over the seeds that did not diverge.
    #[cfg(feature = "reports")]
    pub fn mean(&self, measure: impl Fn(&Scores) -> Option<f64>) -> Option<f64> {
        let values: Vec<f64> = self.scores().filter_map(measure).collect();
        (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
    }
}

impl Cell {
    /// The trial with the fewest divergences, and among those the best on validation data. Test data has no say.
    #[cfg(feature = "reports")]
    pub fn best(&self) -> Option<&Trial> {
        let merit = |trial: &Trial| {
            let accuracy = trial.mean(|scores| Some(scores.val_accuracy).filter(|_| !self.by_loss));
            [
                trial.scores().count() as f64,
                accuracy.unwrap_or(0.0),
                -trial.mean(|scores| Some(scores.val_loss)).unwrap_or(0.0),
            ]
        };
        self.trials
            .iter()
            .rev()
            .max_by(|a, b| merit(a).partial_cmp(&merit(b)).unwrap_or(std::cmp::Ordering::Equal))
    }
}
