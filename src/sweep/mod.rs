//! Training a grid of configs. docs/sweeps.md describes the file and the method.
//!
//! A run's directory is named after what was asked for, and gets a `result.json` when it has ended. So there is
//! no state to restore after a kill, and a grid that has grown trains only what is new.

mod baselines;
pub mod results;

use std::collections::BTreeSet;
use std::fs::File;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use xxhash_rust::xxh3::xxh3_64;

use crate::config::{CellConfig, Config, SweepConfig};
use crate::error::require;
use crate::files::checkpoint;
use crate::model::{Model, Network};
use crate::train::{Destination, Outcome, Plan, ProcessGroup, Trainer};
use crate::{Error, Result, Runtime, data, files};
use baselines::Baseline;
use results::{Axis, Cell, Results, Run, Scores, Trial};

const RESULT: &str = "result.json";

/// What a sweep tells its observer.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum SweepEvent<'a> {
    /// Some run has made a step.
    Step,
    /// This many runs need no training: they ended earlier, or a learning rate before them reached the target.
    Skipped(usize),
    /// A run has ended. The text says which, and how.
    Ended(&'a str),
}

type Observer<'a> = &'a (dyn Fn(SweepEvent) -> ControlFlow<()> + Sync);

/// A grid of runs, all checked, with a directory to itself.
pub struct Sweep {
    /// Each trains a network, or fits a count-based model.
    cells: Vec<(CellConfig, Option<Baseline>)>,
    results: Mutex<Results>,
    out: PathBuf,
    runtime: Runtime,
    stopping: AtomicBool,
    _lock: File,
}

impl Sweep {
    /// Reads the sweep file at `path`, with `overrides` for its base config, and claims `out`.
    ///
    /// # Errors
    /// If any run's config is invalid or too large for memory, or `out` is in use or holds a single run.
    pub fn new(path: &Path, overrides: &[String], out: &Path, runtime: &Runtime) -> Result<Self> {
        let SweepConfig { axes, mut cells, baselines } = SweepConfig::load(path, overrides)?;
        let describe = |cell: &CellConfig| {
            let config = &cell.runs[0][0].0;
            let network = Network::new(&config.model, runtime);
            Plan::require_fit(config, runtime, &ProcessGroup::default())?;
            Ok(Cell {
                labels: cell.labels.clone(),
                seq_len: config.data.seq_len,
                hidden_size: config.model.hidden_size,
                parameters: network.parameters(),
                state_bytes: network.state_bytes(config.data.seq_len),
                family: config.model.family().into(),
                baseline: None,
                by_loss: config.data.is_judged_by_loss(),
                trials: Vec::new(),
            })
        };
        let mut results = Results {
            name: path.file_stem().unwrap_or_default().to_string_lossy().into(),
            axes: axes.into_iter().map(|(name, is_data)| Axis { name, is_data }).collect(),
            cells: cells.iter().map(describe).collect::<Result<_>>()?,
        };
        for cell in &mut cells {
            let circumstances = circumstances(&cell.runs[0][0].0, runtime)?;
            cell.runs.iter_mut().flatten().for_each(|(_, digest)| *digest ^= circumstances);
        }
        let beside = baselines.iter().map(|baseline| baselines::cells(baseline, &cells, &results));
        let beside = beside.collect::<Result<Vec<_>>>()?;
        let mut cells = Vec::from_iter(cells.into_iter().map(|cell| (cell, None)));
        for (baseline, own) in baselines.iter().zip(beside) {
            for (cell, result) in own {
                cells.push((cell, Some(baseline.clone())));
                results.cells.push(result);
            }
        }
        let names: Vec<String> =
            cells.iter().map(|(cell, _)| directory(&cell.labels, &cell.runs[0][0])).collect();
        require!(
            names.iter().collect::<std::collections::HashSet<_>>().len() == names.len(),
            "{}: an axis repeats a value",
            path.display()
        );
        require!(
            !out.join(checkpoint::CONFIG).exists(),
            "{} holds a single run; choose another --out",
            out.display()
        );
        let old = out.join(results::FILE);
        require!(
            !old.exists() || files::read_results::<Results>(&old).is_ok(),
            "{} is not a sweep's; choose another --out",
            old.display()
        );
        let results = Mutex::new(results);
        let stopping = AtomicBool::new(false);
        Ok(Self {
            cells,
            results,
            out: out.to_owned(),
            runtime: runtime.clone(),
            stopping,
            _lock: files::lock(out)?,
        })
    }

    /// A line for each key that was set and has no effect in any run.
    pub fn warnings(&self) -> Vec<String> {
        let configs = || self.cells.iter().map(|(cell, _)| &cell.runs[0][0].0);
        let first = configs().take(1).flat_map(Config::warnings);
        let in_all = first.filter(|warning| configs().all(|config| config.warnings().contains(warning)));
        let baselines = BTreeSet::from_iter(self.cells.iter().flat_map(|(_, baseline)| baseline));
        in_all.cloned().chain(baselines.into_iter().flat_map(baselines::warnings)).collect()
    }

    /// How many runs the grid has, with every learning rate and seed.
    pub fn runs(&self) -> usize {
        self.cells.iter().flat_map(|(cell, _)| &cell.runs).map(Vec::len).sum()
    }

    /// Trains what has not ended yet, `jobs` cells at a time, which share the threads of rayon's current pool.
    /// Returns false if `observer` broke off; the runs under way are then saved.
    ///
    /// # Errors
    /// If data cannot be read or a file cannot be written. A run that diverges is a result, and no error.
    pub fn run(
        self,
        jobs: Option<usize>,
        observer: impl Fn(SweepEvent) -> ControlFlow<()> + Sync,
    ) -> Result<bool> {
        let threads = rayon::current_num_threads();
        let next = AtomicUsize::new(0);
        let jobs =
            jobs.unwrap_or(if self.runtime.device.is_cpu() { threads } else { 1 }).clamp(1, self.cells.len());
        self.record(|_| ())?;
        let work = || {
            let pool = rayon::ThreadPoolBuilder::new().num_threads((threads / jobs).max(1)).build();
            let cells = std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
                .take_while(|&index| index < self.cells.len());
            let outcome = pool
                .map_err(|cause| Error::Device(cause.into()))?
                .install(|| { cells }.try_for_each(|index| self.run_cell(index, &observer)));
            self.stopping.fetch_or(outcome.is_err(), Relaxed);
            outcome
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })?;
        Ok(!self.stopping.into_inner())
    }

    fn record(&self, change: impl FnOnce(&mut Results)) -> Result<()> {
        let mut results = self.results.lock().unwrap_or_else(PoisonError::into_inner);
        change(&mut results);
        files::publish_json(&self.out.join(results::FILE), &*results)
    }

    fn tell(&self, observer: Observer, event: SweepEvent) -> ControlFlow<()> {
        self.stopping.fetch_or(observer(event).is_break(), Relaxed);
        if self.stopping.load(Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn run_cell(&self, index: usize, observer: Observer) -> Result<()> {
        let (cell, baseline) = &self.cells[index];
        for (tried, seeds) in (1..).zip(&cell.runs) {
            let mut trial = Trial { lr: seeds[0].0.train.optimizer.lr, runs: Vec::new() };
            for run in seeds {
                let Some(run) = self.result_of(&cell.labels, run, baseline.as_ref(), observer)? else {
                    return Ok(());
                };
                trial.runs.push(run);
            }
            let solved = trial.scores().filter(|scores| scores.reached_target).count() == seeds.len();
            self.record(|results| results.cells[index].trials.push(trial))?;
            if solved {
                let _ = self.tell(observer, SweepEvent::Skipped((cell.runs.len() - tried) * seeds.len()));
                break;
            }
        }
        Ok(())
    }

    /// Nothing, if the sweep is stopping.
    fn result_of(
        &self,
        labels: &[String],
        run: &(Config, u64),
        baseline: Option<&Baseline>,
        observer: Observer,
    ) -> Result<Option<Run>> {
        let directory = directory(labels, run);
        let config = &run.0;
        let path = self.out.join(&directory);
        if path.join(RESULT).exists() {
            let _ = self.tell(observer, SweepEvent::Skipped(1));
            return files::read_results(&path.join(RESULT)).map(Some);
        }
        if self.stopping.load(Relaxed) {
            return Ok(None);
        }
        let outcome = match baseline {
            Some(baseline) => {
                std::fs::create_dir_all(&path).map_err(files::cannot_create(&path))?;
                baselines::scores(baseline, config).map(Some)
            }
            None => self.train(config, &path, observer),
        };
        let (scores, diverged) = match outcome {
            Ok(None) => return Ok(None),
            Ok(scores) => (scores, None),
            Err(Error::Diverged(cause)) => (None, Some(cause)),
            Err(other) => return Err(other),
        };
        let ending =
            scores.as_ref().map_or("diverged".into(), |Scores { steps, val_loss, val_accuracy, .. }| {
                format!("{steps} steps, validation loss {val_loss:.4}, accuracy {:.2}%", 100.0 * val_accuracy)
            });
        let result = Run { directory, seed: config.seed, diverged, scores };
        files::publish_json(&path.join(RESULT), &result)?;
        let _ = self.tell(observer, SweepEvent::Ended(&format!("{}: {ending}", result.directory)));
        Ok(Some(result))
    }

    fn train(&self, config: &Config, path: &Path, observer: Observer) -> Result<Option<Scores>> {
        let destination =
            if path.join(files::LOCK).exists() { Destination::Resume } else { Destination::New }(
                path.to_owned(),
            );
        let summary = Trainer::new(config.clone(), &destination, &self.runtime)?
            .run(|_| self.tell(observer, SweepEvent::Step))?;
        let Some((val_loss, val_accuracy)) =
            summary.val_loss.zip(summary.val_accuracy).filter(|_| summary.outcome != Outcome::Interrupted)
        else {
            return Ok(None);
        };
        let test = Model::load(path, &[], &self.runtime)?.test()?;
        Ok(Some(Scores {
            steps: summary.steps,
            reached_target: summary.outcome == Outcome::TargetReached,
            val_loss,
            val_accuracy,
            test_loss: test.loss,
            test_accuracy: test.accuracy,
            slices: test.slices,
            val_best_loss: summary.best_loss,
            test_best_loss: test.best_loss,
        }))
    }
}

/// Checks a cell's data, and digests what its results depend on besides the config: the corpus and the precision.
fn circumstances(config: &Config, runtime: &Runtime) -> Result<u64> {
    let dataset = data::open(config, &config.data.tokenizer()?)?;
    dataset.tests()?.iter_mut().try_for_each(|slice| slice.examples.next().transpose().map(drop))?;
    let corpus = dataset.fingerprint().map_or(0, |digest| xxh3_64(digest.as_bytes()));
    Ok(corpus ^ u64::from(runtime.dtype == candle_core::DType::BF16))
}

/// Readable as far as that is safe, and unique by its digest.
fn directory(labels: &[String], (config, digest): &(Config, u64)) -> String {
    let words = labels
        .iter()
        .flat_map(|label| label.split(|c: char| !c.is_ascii_alphanumeric() && c != '_'))
        .filter(|word| !word.is_empty());
    let name: String = words.flat_map(|word| word.chars().chain(['-'])).take(80).collect();
    format!("runs/{name}lr{:e}-seed{}-{:08x}", config.train.optimizer.lr, config.seed, *digest as u32)
}
