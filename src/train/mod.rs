//! The training loop. [`Trainer::run`] reads top to bottom; the other modules are its parts.

mod optimizer;
mod run_directory;
mod schedule;
mod selection;
mod state;

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use candle_core::Tensor;
use serde::Serialize;

use crate::config::Config;
use crate::data::{self, Dataset};
use crate::layers::Purpose;
use crate::model::{Lesson, Network, checkpoint};
use crate::{Error, Result, Runtime, backend, eval, memory};
pub use run_directory::{Destination, METRICS};
use run_directory::{Metrics, RunDirectory};
use selection::Selection;
use state::State;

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
    /// Without start-up, the first step, validation and checkpoints. A simulated device has no pace.
    pub tokens_per_s: Option<f64>,
    /// Of the whole process, on the host. Known on Linux only.
    pub peak_memory_bytes: Option<u64>,
}

fn lossy<S: serde::Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&path.display())
}

/// A run that is ready to start or continue.
pub struct Trainer {
    config: Config,
    network: Network,
    trained: Selection,
    dataset: Box<dyn Dataset>,
    state: State,
    directory: RunDirectory,
    metrics: Metrics,
}

impl Trainer {
    /// Checks the memory and the data, claims the run directory, and makes or loads the weights.
    ///
    /// # Errors
    /// If any of those is unfit. No file of an existing run has been changed then.
    pub fn new(config: Config, destination: &Destination, runtime: &Runtime) -> Result<Self> {
        let network = Network::new(&config.model, runtime);
        check_memory(&config, &network)?;
        let mut dataset = data::open(&config, &data::tokenizer(&config))?;
        // A task with too few examples to hold any out fails here, and not at the first validation.
        dataset.training_example(0)?;
        dataset.validation().next().transpose()?;

        let (trained, resuming) =
            (Selection::new(&config.train, &network.specs)?, matches!(destination, Destination::Resume(_)));
        let fresh = (!resuming).then(|| State::fresh(&config, &network, &trained)).transpose()?;

        let directory = RunDirectory::claim(destination)?;
        let state = match (fresh, checkpoint::newest(&directory.path)) {
            (Some(fresh), _) => fresh,
            (None, Some(newest)) => State::load(&newest, &config, &network, &trained, &*dataset)?,
            (None, None) => {
                if directory.path.join(checkpoint::CONFIG).exists() {
                    state::check_same_recipe(&config, &directory.path)?;
                }
                State::fresh(&config, &network, &trained)?
            }
        };
        let metrics = directory.begin(&config, state.progress.step)?;
        Ok(Self { config, network, trained, dataset, state, directory, metrics })
    }

    /// The run directory.
    pub fn directory(&self) -> &Path {
        &self.directory.path
    }

    /// The model's size.
    pub fn parameters(&self) -> usize {
        self.network.parameters()
    }

    /// The steps that are left, counting from 1.
    pub fn steps(&self) -> std::ops::RangeInclusive<usize> {
        self.state.progress.step + 1..=self.config.train.steps
    }

    /// Trains to the end, and shows each step to `observer`, which may break to save and stop.
    ///
    /// # Errors
    /// If the run diverges, or a file cannot be written. The checkpoints that exist stay usable.
    pub fn run(mut self, mut observer: impl FnMut(&Step) -> ControlFlow<()>) -> Result<Summary> {
        let (train, mut pace, mut interrupted) = (self.config.train.clone(), Pace::default(), false);
        while self.ending().is_none() && !interrupted {
            let (start, before) = (Instant::now(), self.state.progress.tokens);
            let mut step = self.step()?;
            self.network.runtime.device.synchronize()?;
            pace.add(step.tokens - before, start.elapsed());
            if step.step % train.eval_every == 0 || step.step == train.steps {
                (step.val_loss, step.val_accuracy) = Some(self.validate()?).unzip();
            }
            self.metrics.append(&step)?;
            interrupted = observer(&step).is_break();
            let skipped = self.state.progress.skipped_in_a_row;
            if skipped >= train.max_skipped_steps {
                let cause = format!("the loss or gradient was not finite for {skipped} steps in a row");
                return Err(self.diverged(&cause));
            }
            if step.step % train.checkpoint_every == 0 || interrupted || self.ending().is_some() {
                self.save()?;
            }
        }
        if self.ending().is_some()
            && self.state.progress.val_loss.is_none()
            && !self.validate()?.0.is_finite()
        {
            return Err(self.diverged("the validation loss is not finite"));
        }
        let (outcome, progress) = (self.ending().unwrap_or(Outcome::Interrupted), &self.state.progress);
        Ok(Summary {
            outcome,
            out: self.directory.path.clone(),
            steps: progress.step,
            skipped_steps: progress.skipped_steps,
            parameters: self.parameters(),
            state_bytes: self.network.state_bytes(self.config.data.seq_len),
            train_loss: progress.train_loss,
            val_loss: progress.val_loss,
            val_accuracy: progress.val_accuracy,
            tokens_per_s: pace.tokens_per_s().and_then(|pace| self.network.runtime.pace(pace)),
            peak_memory_bytes: memory::peak(),
        })
    }

    fn ending(&self) -> Option<Outcome> {
        let (progress, train) = (&self.state.progress, &self.config.train);
        match progress.val_accuracy.zip(train.target_accuracy) {
            Some((accuracy, target)) if accuracy >= target => Some(Outcome::TargetReached),
            _ if progress.step >= train.steps => Some(Outcome::Finished),
            _ => train
                .patience
                .filter(|&patience| progress.validations_since_best >= patience)
                .map(|_| Outcome::Stalled),
        }
    }

    fn step(&mut self) -> Result<Step> {
        let Lesson { score, own_loss, loads, gradients } = self.accumulate()?;
        let (train, State { weights, optimizer, progress }) = (&self.config.train, &mut self.state);
        progress.step += 1;
        (progress.val_loss, progress.val_accuracy) = (None, None);
        let lr = train.optimizer.lr * schedule::factor(&train.schedule, progress.step, train.steps);
        // The gradients are sums over tokens. The optimizer takes their mean as it clips them.
        let grad_norm = norm(&gradients)? / score.tokens as f64;
        let skipped = !(score.nats.is_finite() && grad_norm.is_finite());
        if skipped {
            progress.skipped_steps += 1;
            progress.skipped_in_a_row += 1;
        } else {
            let clip = train.grad_clip.map_or(1.0, |limit| (limit / grad_norm).min(1.0));
            optimizer.update(
                progress.step - progress.skipped_steps,
                lr,
                &self.trained.of(weights),
                &gradients,
                clip / score.tokens as f64,
            )?;
            (progress.train_loss, progress.skipped_in_a_row) = (Some(score.loss()), 0);
        }
        Ok(Step {
            step: progress.step,
            tokens: progress.tokens,
            lr,
            train_loss: score.loss(),
            train_accuracy: score.accuracy(),
            aux_loss: own_loss.map(|total| total / score.tokens as f64),
            load: loads
                .into_iter()
                .map(|(router, counts)| {
                    let total: f64 = counts.iter().sum();
                    (
                        self.network.specs[router.index()].name.clone(),
                        counts.iter().map(|count| count / total).collect(),
                    )
                })
                .collect(),
            grad_norm,
            skipped,
            val_loss: None,
            val_accuracy: None,
        })
    }

    /// Adds up the lessons of one step's batches.
    fn accumulate(&mut self) -> Result<Lesson> {
        let (train, mut total) = (&self.config.train, Lesson::default());
        let purpose = if train.distil { Purpose::Distil } else { Purpose::Train };
        for _ in 0..train.grad_accumulation {
            let first = self.state.progress.examples;
            self.state.progress.examples += train.batch_size as u64;
            let batch = data::batch(
                (first..self.state.progress.examples).map(|index| self.dataset.training_example(index)),
            )?;
            self.state.progress.tokens += batch.ids.len() as u64;
            total = self.network.learn(&self.state.weights, &self.trained.0, &batch, purpose)?.plus(total)?;
        }
        Ok(total)
    }

    /// The validation loss and accuracy, which the progress keeps if they are finite.
    fn validate(&mut self) -> Result<(f64, f64)> {
        let score = eval::score(
            &self.network,
            &self.state.weights,
            self.config.data.seq_len,
            self.dataset.validation(),
            |_, _| Ok(()),
        )?;
        let (result, progress) = ((score.loss(), score.accuracy()), &mut self.state.progress);
        (progress.val_loss, progress.val_accuracy) = score.nats.is_finite().then_some(result).unzip();
        progress.validations_since_best += 1;
        if score.loss() < progress.best_val_loss.unwrap_or(f64::INFINITY) {
            (progress.best_val_loss, progress.validations_since_best) = (progress.val_loss, 0);
        }
        Ok(result)
    }

    fn save(&self) -> Result<()> {
        if !norm(&self.state.weights)?.is_finite() {
            return Err(self.diverged("the weights have overflowed, and were not saved"));
        }
        self.metrics.flush()?;
        let folder = checkpoint::path(&self.directory.path, self.state.progress.step);
        self.state.save(&folder, &self.config, &self.network, &*self.dataset)
    }

    fn diverged(&self, cause: &str) -> Error {
        let step = self.state.progress.step;
        Error::Diverged(format!(
            "training diverged at step {step}: {cause}; start a new run with a lower `train.optimizer.lr`"
        ))
    }
}

pub fn check_memory(config: &Config, network: &Network) -> Result<()> {
    let (train, seq_len) = (&config.train, config.data.seq_len);
    // The weights, their two moments, their gradients, and the sum of those when accumulating.
    // Below f32, the rounded weights too.
    let rounded = if network.runtime.dtype == candle_core::DType::BF16 { 0.5 } else { 0.0 };
    let copies = rounded + if train.grad_accumulation > 1 { 5.0 } else { 4.0 };
    let validation = network.inference_bytes(eval::batch_size(seq_len), seq_len);
    let activations = network.training_bytes(train.batch_size, seq_len).max(validation);
    network.runtime.require_memory(
        &format!(
            "training {} parameters on batches of {} x {seq_len} tokens",
            network.parameters(),
            train.batch_size
        ),
        &[
            ("weights, gradients and optimizer state", copies * network.weight_bytes()),
            ("activations", activations),
        ],
    )
}

fn norm(tensors: &[Tensor]) -> Result<f64> {
    Ok(backend::of(&tensors[0])?.squared_norm(tensors)?.sqrt())
}

/// Times the steps. The first warms caches and the allocator, so it counts only if it is the only one.
#[derive(Default)]
struct Pace {
    steps: usize,
    tokens: u64,
    time: Duration,
}

impl Pace {
    fn add(&mut self, tokens: u64, time: Duration) {
        self.steps += 1;
        (self.tokens, self.time) =
            if self.steps <= 2 { (tokens, time) } else { (self.tokens + tokens, self.time + time) };
    }

    fn tokens_per_s(&self) -> Option<f64> {
        (self.steps > 0).then(|| self.tokens as f64 / self.time.as_secs_f64())
    }
}
