//! The training loop. [`Trainer::run`] reads top to bottom; the other modules are its parts.

mod corrections;
mod distributed;
mod optimizer;
mod plan;
mod profile;
mod rehearsal;
mod reports;
mod resume;
mod run_directory;
mod schedule;
mod selection;
mod state;
mod step;
mod tensorboard;

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::HumanCount;
use xxhash_rust::xxh3::xxh3_64;

use crate::config::Config;
use crate::data::{self, Dataset};
use crate::files::checkpoint;
use crate::files::{self, Tokenizer};
use crate::model::Network;
use crate::{Error, ErrorKind, Result, Runtime, eval, memory};
pub use distributed::ProcessGroup;
use distributed::{Exchange, Partition};
pub use plan::Plan;
pub use profile::OpTime;
use profile::Profile;
pub use reports::{Outcome, Step, Summary};
use resume::Earlier;
pub use run_directory::Destination;
#[cfg(feature = "reports")]
pub use run_directory::METRICS;
use run_directory::{Records, RunDirectory};
use selection::Selection;
use state::State;

/// A run that is ready to start or continue.
pub struct Trainer {
    config: Config,
    network: Network,
    selection: Selection,
    partition: Partition,
    tokenizer: Tokenizer,
    dataset: Box<dyn Dataset>,
    state: State,
    group: ProcessGroup,
    directory: PathBuf,
    /// Only rank 0 writes.
    records: Option<Records>,
    profile: Option<Profile>,
    notices: Vec<String>,
    /// A checkpoint that was saved only for being the best, and goes when a better one comes.
    provisional: Option<PathBuf>,
}

impl Trainer {
    /// Checks the memory and the data, claims the run directory, and makes or loads the weights.
    ///
    /// # Errors
    /// If any of those is unfit. No file of an existing run has been changed then.
    pub fn new(config: Config, destination: &Destination, runtime: &Runtime) -> Result<Self> {
        Self::distributed(config, destination, runtime, ProcessGroup::default())
    }

    /// The same, as one of several processes that all make this call. They share out each batch.
    ///
    /// # Errors
    /// As for [`Self::new`], or if the processes differ in their config, data or checkpoint.
    pub fn distributed(
        mut config: Config,
        destination: &Destination,
        runtime: &Runtime,
        mut group: ProcessGroup,
    ) -> Result<Self> {
        Plan::require_fit(&config, runtime, &group)?;
        let earlier = Earlier::find(destination)?;
        let mut tokenizer = config.data.tokenizer()?;
        if let Some(earlier) = &earlier {
            config = config.continuing(&earlier.config)?;
            tokenizer = earlier.tokenizer(tokenizer);
        }
        let network = Network::of(&config, runtime)?;
        let dataset = data::open(&config, &tokenizer)
            .map_err(|error| earlier.iter().fold(error, |error, earlier| earlier.explain(error)))?;
        let mut selection = Selection::new(&config.train, &network)?;
        let partition = Partition::new(&config.train, selection.specs(), group.rank(), group.world_size());
        let mut notices = data::notices(&config, &*dataset);
        notices.extend(network.lora.as_ref().map(|lora| {
            let count = HumanCount(selection.specs().iter().map(|spec| spec.len() as u64).sum());
            format!("LoRA of rank {} trains {count} parameters", lora.config.rank)
        }));
        notices.extend(earlier.and_then(|earlier| earlier.schedule_change(&config)));
        // A task with too few examples to hold any out fails here, and not at the first validation.
        dataset.training_example(0)?;
        dataset.validation().next().transpose()?;
        let start = || State::fresh(&config, &network, &selection, &partition, &tokenizer);
        let fresh = (!matches!(destination, Destination::Resume(_))).then(start).transpose()?;

        let claimed = group.is_main_process().then(|| RunDirectory::claim(destination)).transpose()?;
        let directory = claimed.as_ref().map_or(destination.path(), |claimed| &claimed.path).to_owned();
        let state = match (fresh, checkpoint::newest(&directory)?) {
            (Some(fresh), _) => fresh,
            (None, Some(newest)) => ErrorKind::Checkpoint.within(|| {
                State::load(&newest, &config, &network, (&selection, &partition), &*dataset, &tokenizer)
            })?,
            (None, None) => {
                if directory.join(checkpoint::CONFIG).exists() {
                    // With nothing saved, the defaults of an earlier release need not be kept.
                    let before = resume::stored_config(&directory)?;
                    resume::require_same_recipe(&before, &config.clone().continuing(&before)?, &directory)?;
                }
                start()?
            }
        };
        group.agree("config", config.digest())?;
        group.agree(
            "data and checkpoint",
            xxh3_64(format!("{:?} {}", dataset.fingerprint(), state.progress.step).as_bytes()),
        )?;
        let precision = format!("{} {}", runtime.device.is_cpu(), runtime.is_bf16());
        group.agree("kind of device and dtype", xxh3_64(precision.as_bytes()))?;
        group.connect(config.train.context_parallel, &runtime.device)?;
        selection.options.ranks = group.ranks.clone();
        let records = claimed.map(|claimed| claimed.begin(&config, state.progress.step)).transpose()?;
        Ok(Self {
            config,
            network,
            selection,
            partition,
            tokenizer,
            dataset,
            state,
            group,
            directory,
            records,
            profile: None,
            notices,
            provisional: None,
        })
    }

    /// The earlier name of [`Self::distributed`].
    #[doc(hidden)]
    pub fn in_team(
        config: Config,
        destination: &Destination,
        runtime: &Runtime,
        group: ProcessGroup,
    ) -> Result<Self> {
        Self::distributed(config, destination, runtime, group)
    }

    /// What to tell the user before the run: how each file was read, and any change of schedule.
    pub fn notices(&self) -> &[String] {
        &self.notices
    }

    /// Makes the run time each op, for [`Summary::profile`]. That changes no result.
    #[must_use]
    pub fn with_profile(self) -> Self {
        Self { profile: Some(Profile::default()), ..self }
    }

    /// The run directory.
    pub fn directory(&self) -> &Path {
        &self.directory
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
        let train = self.config.train.clone();
        let mut throughput = Throughput::default();
        let mut interrupted = false;
        let best_loss =
            self.dataset.source().map(|source| source.loss(self.dataset.validation())).transpose()?;
        while self.ending().is_none() && !interrupted {
            let start = Instant::now();
            let before = self.state.progress.tokens;
            let mut step = self.timed_step()?;
            self.network.runtime.device.synchronize()?;
            throughput.add(step.tokens - before, start.elapsed());
            if step.step % train.eval_every == 0 || step.step == train.steps {
                (step.val_loss, step.val_accuracy) = Some(self.validate()?).unzip();
                step.best_loss = best_loss;
            }
            self.records.iter_mut().try_for_each(|records| records.append(&step))?;
            interrupted = self.group.any(observer(&step).is_break())?;
            let skipped = self.state.progress.skipped_in_a_row;
            if skipped >= train.max_skipped_steps {
                let cause = format!("the loss or gradient was not finite for {skipped} steps in a row");
                return Err(self.diverged(&cause));
            }
            let is_due = step.step % train.checkpoint_every == 0 || interrupted || self.ending().is_some();
            if is_due || self.best_step() == Some(step.step) {
                self.save(is_due)?;
            }
        }
        if self.ending().is_some()
            && self.state.progress.val_loss.is_none()
            && !self.validate()?.0.is_finite()
        {
            return Err(self.diverged("the validation loss is not finite"));
        }
        let outcome = self.ending().unwrap_or(Outcome::Interrupted);
        let progress = &self.state.progress;
        let summary = Summary {
            outcome,
            out: self.directory.clone(),
            steps: progress.step,
            skipped_steps: progress.skipped_steps,
            parameters: self.parameters(),
            state_bytes: self.network.state_bytes(self.config.data.seq_len),
            train_loss: progress.train_loss,
            val_loss: progress.val_loss,
            val_accuracy: progress.val_accuracy,
            best_loss,
            tokens_per_s: throughput
                .tokens_per_s()
                .and_then(|throughput| self.network.runtime.throughput(throughput)),
            peak_memory_bytes: memory::peak(),
            best_checkpoint: self.best_checkpoint().filter(|folder| folder.exists()),
            profile: self.profile.as_ref().map(Profile::by_op).unwrap_or_default(),
        };
        self.group.leave();
        Ok(summary)
    }

    fn ending(&self) -> Option<Outcome> {
        let progress = &self.state.progress;
        let train = &self.config.train;
        match progress.val_accuracy.zip(train.target_accuracy) {
            Some((accuracy, target)) if accuracy >= target => Some(Outcome::TargetReached),
            _ if progress.step >= train.steps => Some(Outcome::Finished),
            _ => train
                .patience
                .filter(|&patience| progress.validations_since_best >= patience)
                .map(|_| Outcome::Stalled),
        }
    }

    /// The validation loss and accuracy, which the progress keeps if they are finite.
    fn validate(&mut self) -> Result<(f64, f64)> {
        let own = Box::new(self.group.deal(self.dataset.validation()));
        let score = self.group.all_reduce_score(eval::score(
            &self.network,
            &self.state.weights,
            self.config.data.seq_len,
            &self.group.ranks,
            own,
            |_, _| Ok(()),
        )?)?;
        let result = (score.loss(), score.accuracy());
        let progress = &mut self.state.progress;
        (progress.val_loss, progress.val_accuracy) = score.nats.is_finite().then_some(result).unzip();
        progress.validations_since_best += 1;
        if score.loss() < progress.best_val_loss.unwrap_or(f64::INFINITY) {
            progress.best_val_loss = progress.val_loss;
            progress.validations_since_best = 0;
            progress.best_step = Some(progress.step);
        }
        Ok(result)
    }

    /// A run that waits for its validation loss to turn keeps the weights that had the lowest.
    fn best_step(&self) -> Option<usize> {
        self.config.train.patience.and(self.state.progress.best_step)
    }

    fn best_checkpoint(&self) -> Option<PathBuf> {
        self.best_step().map(|step| checkpoint::path(&self.directory, step))
    }

    /// A checkpoint that `is_due` stays, and one that is saved only for being the best stays while it is.
    fn save(&mut self, is_due: bool) -> Result<()> {
        let changed = self.state.weights.iter().zip(&self.selection.free).filter(|(_, free)| **free);
        let changed = Vec::from_iter(changed.map(|(weight, _)| weight.clone()));
        if !self.network.runtime.backend.squared_norm(&changed)?.is_finite() {
            return Err(self.diverged("the weights have overflowed, and were not saved"));
        }
        let exchange = Exchange::new(&self.partition, &self.group, &self.network.runtime);
        let Some(records) = &self.records else { return self.state.optimizer.gather(exchange, |_| Ok(())) };
        records.flush()?;
        let folder = checkpoint::path(&self.directory, self.state.progress.step);
        self.state.save(
            &folder,
            &self.config,
            &self.network,
            (&self.selection, exchange),
            &*self.dataset,
            &self.tokenizer,
        )?;
        let best = self.best_checkpoint();
        if best.as_ref() == Some(&folder) {
            let beaten = std::mem::replace(&mut self.provisional, (!is_due).then_some(folder));
            beaten.iter().try_for_each(|beaten| files::retract(beaten))?;
        }
        self.config.train.keep_checkpoints.map_or(Ok(()), |keep| records.prune(keep, best.as_deref()))
    }

    fn diverged(&self, cause: &str) -> Error {
        let step = self.state.progress.step;
        Error::Diverged(format!(
            "training diverged at step {step}: {cause}; start a new run with a lower `train.optimizer.lr`"
        ))
    }
}

/// Times the steps. The first warms caches and the allocator, so it counts only if it is the only one.
#[derive(Default)]
struct Throughput {
    steps: usize,
    tokens: u64,
    time: Duration,
}

impl Throughput {
    fn add(&mut self, tokens: u64, time: Duration) {
        self.steps += 1;
        (self.tokens, self.time) =
            if self.steps <= 2 { (tokens, time) } else { (self.tokens + tokens, self.time + time) };
    }

    fn tokens_per_s(&self) -> Option<f64> {
        (self.steps > 0).then(|| self.tokens as f64 / self.time.as_secs_f64())
    }
}
