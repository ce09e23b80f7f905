//! Training in several processes. docs/distributed.md describes it.
//!
//! Every rank holds the whole model. The [`ProcessGroup`] shares out each batch, among single ranks or among groups that then cut
//! its sequences. A [`Partition`] says which rank updates which weights, and [`buckets`] takes gradients there and weights back.

mod buckets;
mod context_cost;
#[cfg(feature = "mpi")]
mod mpi;
mod partition;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use candle_core::Device;

use crate::autograd::Score;
use crate::backend::Communicator;
use crate::config::Config;
use crate::error::require;
use crate::mixer::Ranks;
use crate::model::LossAndGradients;
use crate::{Result, Runtime};
pub use buckets::Exchange;
pub use context_cost::ContextCost;
pub use partition::Partition;

/// A communicator that can make others, and end.
trait Engine: Communicator {
    /// This rank's, of groups of `size` neighbours, for tensors on `device`.
    fn split(&self, size: usize, device: &Device) -> Result<Arc<dyn Engine>>;

    /// Ends in good order. A process that exits without this makes the launcher end all the others.
    fn leave(&self);
}

/// The processes that train one model together. By default, this one alone.
#[derive(Default)]
pub struct ProcessGroup {
    rank: usize,
    /// Among those on this machine.
    local_rank: usize,
    others: usize,
    /// The world, and then each that was split from the one before.
    engines: Vec<Arc<dyn Engine>>,
    /// Once they are connected.
    pub(crate) ranks: Ranks,
}

impl ProcessGroup {
    /// Joins the other processes that `mpirun` or a like launcher has started, if there are any.
    ///
    /// # Errors
    /// If there are, and this build lacks the `mpi` feature or has joined before.
    pub fn join() -> Result<Self> {
        let count = |name| std::env::var(name).ok()?.parse::<usize>().ok();
        let sizes = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];
        match sizes.into_iter().find_map(count) {
            None | Some(..=1) => Ok(Self::default()),
            #[cfg(feature = "mpi")]
            Some(_) => mpi::join(),
            #[cfg(not(feature = "mpi"))]
            Some(size) => crate::error::refuse!(
                "this is one of {size} processes, but the build has no MPI; build with `cargo build --release --features mpi`"
            ),
        }
    }

    /// Whether this process is the one that writes the run's files.
    pub fn is_main_process(&self) -> bool {
        self.rank == 0
    }

    /// How many processes there are.
    pub fn world_size(&self) -> usize {
        self.others + 1
    }

    /// The earlier name of [`Self::is_main_process`].
    #[doc(hidden)]
    pub fn leads(&self) -> bool {
        self.is_main_process()
    }

    /// The earlier name of [`Self::world_size`].
    #[doc(hidden)]
    pub fn size(&self) -> usize {
        self.world_size()
    }

    /// Like [`Runtime::new`], but where `device` names no particular GPU, each process on a machine gets its own.
    ///
    /// # Errors
    /// As for that.
    pub fn runtime(&self, device: &str, dtype: &str) -> Result<Runtime> {
        Runtime::nth(device, dtype, self.local_rank)
    }

    /// Makes the communicators for a run's tensors. Nothing but a few numbers can be sent before that.
    pub(crate) fn connect(&mut self, context_parallel: usize, device: &Device) -> Result<()> {
        let size = self.world_size();
        let mut split = |size: usize| -> Result<Option<Arc<dyn Communicator>>> {
            let Some(last) = self.engines.last().filter(|_| size > 1) else { return Ok(None) };
            let part = last.split(size, device)?;
            self.engines.push(Arc::clone(&part));
            Ok(Some(part))
        };
        self.ranks = Ranks { all: split(size)?, context: split(context_parallel)? };
        Ok(())
    }

    pub(crate) fn rank(&self) -> usize {
        self.rank
    }

    /// Of the groups that each take their own sequences: this rank's, and how many there are.
    fn data_parallel(&self) -> (usize, usize) {
        let together = self.ranks.context.as_ref().map_or(1, |context| context.size());
        (self.rank / together, self.world_size() / together)
    }

    /// This process's part of `all`, which is also that of any that share its sequences.
    pub(crate) fn share(&self, all: Range<u64>) -> Range<u64> {
        let (own, groups) = self.data_parallel();
        let cut = |group: usize| all.start + (all.end - all.start) * group as u64 / groups as u64;
        cut(own)..cut(own + 1)
    }

    /// The same, for a stream of unknown length.
    pub(crate) fn deal<T>(&self, all: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
        let (own, groups) = self.data_parallel();
        all.skip(own).step_by(groups)
    }

    fn gather(&self, numbers: &[f64]) -> Result<Vec<f64>> {
        self.engines.first().map_or(Ok(numbers.to_vec()), |world| world.gather_numbers(numbers))
    }

    fn sum(&self, numbers: &[f64]) -> Result<Vec<f64>> {
        self.engines.first().map_or(Ok(numbers.to_vec()), |world| world.sum_numbers(numbers))
    }

    pub(crate) fn any(&self, holds: bool) -> Result<bool> {
        Ok(self.gather(&[holds.into()])?.contains(&1.0))
    }

    /// Refuses to go on unless everyone has the same `digest` of `what`.
    pub(crate) fn agree(&self, what: &str, digest: u64) -> Result<()> {
        let all = self.gather(&[(digest >> 11) as f64])?;
        if let Some(other) = all.iter().position(|other| *other != all[0]) {
            crate::error::refuse!(
                "ranks 0 and {other} do not see the same {what}; all need one command and one file system"
            );
        }
        Ok(())
    }

    pub(crate) fn all_reduce_score(&self, Score { nats, hits, tokens }: Score) -> Result<Score> {
        let total = self.sum(&[nats, hits as f64, tokens as f64])?;
        Ok(Score { nats: total[0], hits: total[1] as usize, tokens: total[2] as usize })
    }

    /// Makes the losses and auxiliary outputs of `result`, and the count of the `tokens` of its batches, those of all ranks.
    pub(crate) fn all_reduce_step(&self, result: &mut LossAndGradients, tokens: &mut u64) -> Result<()> {
        let counts_them = self.ranks.context.as_ref().is_none_or(|context| context.rank() == 0);
        let total =
            self.sum(&[if counts_them { *tokens as f64 } else { 0.0 }, result.aux_loss.unwrap_or(0.0)])?;
        *tokens = total[0] as u64;
        result.aux_loss = result.aux_loss.map(|_| total[1]);
        result.score = self.all_reduce_score(result.score)?;
        let own = result.aux.numbers();
        for (rank, numbers) in self.gather(&own)?.chunks(own.len().max(1)).enumerate() {
            if rank != self.rank {
                result.aux.merge(numbers);
            }
        }
        Ok(())
    }

    /// Parts from the others in good order, which [`crate::Trainer::run`] does when it succeeds. A process that ends
    /// without this ends the whole job.
    pub fn leave(self) {
        self.engines.iter().rev().for_each(|engine| engine.leave());
    }
}

/// How many groups of `ranks` take sequences of their own, if `config` can be shared out among so many.
pub fn data_parallel_size(config: &Config, ranks: usize) -> Result<usize> {
    let (together, batch, length) =
        (config.train.context_parallel, config.train.batch_size, config.data.seq_len);
    require!(
        ranks.is_multiple_of(together),
        Config,
        "`train.context_parallel` is {together}, and needs a multiple of that many processes, but there are {ranks}"
    );
    require!(
        length >= together,
        Config,
        "`data.seq_len` is {length}, too few tokens to share among {together} processes"
    );
    let groups = ranks / together;
    let takers = if together > 1 { "groups of processes" } else { "processes" };
    require!(
        batch >= groups,
        "`train.batch_size` is {batch}, too few sequences to share among {groups} {takers}"
    );
    Ok(groups)
}
