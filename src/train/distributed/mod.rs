//! Data parallelism. Every process holds the whole model, learns from its share of each batch, and makes the same
//! update from the sum of all gradients.

#[cfg(feature = "mpi")]
mod mpi;
#[cfg(feature = "nccl")]
mod nccl;

use std::ops::Range;

use candle_core::Tensor;

use crate::autograd::Score;
use crate::error::require;
use crate::model::LossAndGradients;
use crate::{Result, Runtime, backend};

/// Gradients travel in buckets of at least this many numbers, but for the last.
const BUCKET: usize = 1 << 22;

/// The collectives that MPI or NCCL provides. Every process makes the same calls in the same order, and gets the same results.
trait Communicator {
    /// Everyone's `numbers`, in the order of their ranks.
    fn all_gather(&self, numbers: &[f64]) -> Vec<f64>;

    /// The sum of everyone's `bucket`, a vector of f32.
    fn all_reduce(&mut self, bucket: &Tensor) -> Result<Tensor>;

    /// Ends in good order. A process that exits without this makes the launcher end all the others.
    fn leave(self: Box<Self>);
}

/// The processes that train one model together. By default, this one alone.
#[derive(Default)]
pub struct ProcessGroup {
    rank: usize,
    /// Among those on this machine.
    local_rank: usize,
    others: usize,
    communicator: Option<Box<dyn Communicator>>,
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

    /// This process's part of `all`.
    pub(crate) fn share(&self, all: Range<u64>) -> Range<u64> {
        let cut = |rank: usize| all.start + (all.end - all.start) * rank as u64 / self.world_size() as u64;
        cut(self.rank)..cut(self.rank + 1)
    }

    /// The same, for a stream of unknown length.
    pub(crate) fn deal<T>(&self, all: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
        all.skip(self.rank).step_by(self.world_size())
    }

    fn all_gather<const N: usize>(&self, numbers: [f64; N]) -> Vec<[f64; N]> {
        self.communicator
            .as_ref()
            .map_or(vec![numbers], |communicator| communicator.all_gather(&numbers).as_chunks().0.to_vec())
    }

    pub(crate) fn any(&self, holds: bool) -> bool {
        self.all_gather([holds.into()]).contains(&[1.0])
    }

    /// Refuses to go on unless everyone has the same `digest` of `what`.
    pub(crate) fn agree(&self, what: &str, digest: u64) -> Result<()> {
        let all = self.all_gather([(digest >> 11) as f64]);
        require!(
            all.iter().all(|other| *other == all[0]),
            "the processes do not see the same {what}; they need one file system"
        );
        Ok(())
    }

    pub(crate) fn all_reduce_score(&self, Score { nats, hits, tokens }: Score) -> Score {
        let mut total = Score::default();
        for [nats, hits, tokens] in self.all_gather([nats, hits as f64, tokens as f64]) {
            total += Score { nats, hits: hits as usize, tokens: tokens as usize };
        }
        total
    }

    /// Makes `result`, and the count of the `tokens` that it came from, those of all ranks.
    pub(crate) fn all_reduce_step(&mut self, result: &mut LossAndGradients, tokens: &mut u64) -> Result<()> {
        let all = self.all_gather([*tokens as f64, result.aux_loss.unwrap_or(0.0)]);
        *tokens = all.iter().map(|[tokens, _]| *tokens as u64).sum();
        result.aux_loss = result.aux_loss.map(|_| all.iter().map(|[_, loss]| loss).sum());
        result.score = self.all_reduce_score(result.score);
        let Some(communicator) = &mut self.communicator else { return Ok(()) };

        let own = result.aux.numbers();
        for (rank, numbers) in communicator.all_gather(&own).chunks(own.len().max(1)).enumerate() {
            if rank != self.rank {
                result.aux.merge(numbers);
            }
        }
        let mut rest = &mut result.gradients[..];
        while !rest.is_empty() {
            let sizes = rest
                .iter()
                .scan(0, |size, gradient| Some(std::mem::replace(size, *size + gradient.elem_count())));
            let starts: Vec<usize> = sizes.take_while(|&start| start < BUCKET).collect();
            let bucket;
            (bucket, rest) = rest.split_at_mut(starts.len());
            let flat = bucket.iter().map(Tensor::flatten_all).collect::<Result<Vec<_>, _>>()?;
            let sum = communicator.all_reduce(&backend::of(&flat[0])?.concat(&flat, 0)?)?;
            for (gradient, start) in bucket.iter_mut().zip(starts) {
                *gradient = sum.narrow(0, start, gradient.elem_count())?.reshape(gradient.shape())?;
            }
        }
        Ok(())
    }

    /// Parts from the others in good order, which [`crate::Trainer::run`] does when it succeeds. A process that ends
    /// without this ends the whole job.
    pub fn leave(self) {
        self.communicator.into_iter().for_each(Communicator::leave);
    }
}

#[cfg(test)]
mod tests {
    use candle_core::Device;

    use super::*;

    /// A second process that has exactly what this one has.
    struct Twin;

    impl Communicator for Twin {
        fn all_gather(&self, numbers: &[f64]) -> Vec<f64> {
            numbers.repeat(2)
        }

        fn all_reduce(&mut self, bucket: &Tensor) -> Result<Tensor> {
            assert!(bucket.elem_count() < 2 * BUCKET);
            Ok((bucket * 2.0)?)
        }

        fn leave(self: Box<Self>) {}
    }

    #[test]
    fn gradients_come_back_from_their_buckets_in_their_places() -> Result<()> {
        let shapes = [[3, 1], [BUCKET / 2, 2], [7, 5], [BUCKET / 2, 1], [BUCKET / 2, 1], [1, 1]];
        let filled = |(value, shape): (u8, &[usize; 2])| {
            Tensor::from_vec(vec![f32::from(value); shape[0] * shape[1]], shape, &Device::Cpu)
        };
        let mut result = LossAndGradients {
            gradients: (1..).zip(&shapes).map(filled).collect::<Result<_, _>>()?,
            ..LossAndGradients::default()
        };
        ProcessGroup { others: 1, communicator: Some(Box::new(Twin)), ..ProcessGroup::default() }
            .all_reduce_step(&mut result, &mut 0)?;
        for ((value, shape), gradient) in (1_u8..).zip(shapes).zip(result.gradients) {
            assert_eq!(gradient.dims(), shape);
            assert!(gradient.flatten_all()?.to_vec1::<f32>()?.iter().all(|&sum| sum == f32::from(2 * value)));
        }
        Ok(())
    }
}
