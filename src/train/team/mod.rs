//! Data parallelism. Every process holds the whole model, learns from its share of each batch, and makes the same
//! update from the sum of all gradients.

#[cfg(feature = "mpi")]
mod mpi;
#[cfg(feature = "nccl")]
mod nccl;

use std::ops::Range;

use candle_core::Tensor;

use crate::error::require;
use crate::model::Lesson;
use crate::ops::Score;
use crate::{Result, Runtime, backend};

/// Gradients travel in buckets of at least this many numbers, but for the last.
const BUCKET: usize = 1 << 22;

/// What an engine must do. Every process makes the same calls in the same order, and gets the same results.
trait Engine {
    /// Everyone's `numbers`, in the order of their ranks.
    fn gather(&self, numbers: &[f64]) -> Vec<f64>;

    /// The sum of everyone's `bucket`, a vector of f32.
    fn add_up(&mut self, bucket: &Tensor) -> Result<Tensor>;

    /// Ends in good order. A process that exits without this makes the launcher end all the others.
    fn leave(self: Box<Self>);
}

/// The processes that train one model together. By default, this one alone.
#[derive(Default)]
pub struct Team {
    rank: usize,
    /// Among those on this machine.
    local_rank: usize,
    others: usize,
    engine: Option<Box<dyn Engine>>,
}

impl Team {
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
    pub fn leads(&self) -> bool {
        self.rank == 0
    }

    /// How many processes there are.
    pub fn size(&self) -> usize {
        self.others + 1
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
        let cut = |rank: usize| all.start + (all.end - all.start) * rank as u64 / self.size() as u64;
        cut(self.rank)..cut(self.rank + 1)
    }

    /// The same, for a stream of unknown length.
    pub(crate) fn deal<T>(&self, all: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
        all.skip(self.rank).step_by(self.size())
    }

    fn gather<const N: usize>(&self, numbers: [f64; N]) -> Vec<[f64; N]> {
        self.engine.as_ref().map_or(vec![numbers], |engine| engine.gather(&numbers).as_chunks().0.to_vec())
    }

    pub(crate) fn any(&self, holds: bool) -> bool {
        self.gather([holds.into()]).contains(&[1.0])
    }

    /// Refuses to go on unless everyone has the same `digest` of `what`.
    pub(crate) fn agree(&self, what: &str, digest: u64) -> Result<()> {
        let all = self.gather([(digest >> 11) as f64]);
        require!(
            all.iter().all(|other| *other == all[0]),
            "the processes do not see the same {what}; they need one file system"
        );
        Ok(())
    }

    pub(crate) fn total(&self, Score { nats, hits, tokens }: Score) -> Score {
        let mut total = Score::default();
        for [nats, hits, tokens] in self.gather([nats, hits as f64, tokens as f64]) {
            total += Score { nats, hits: hits as usize, tokens: tokens as usize };
        }
        total
    }

    /// Makes `lesson`, and the count of the `tokens` that it came from, those of the whole team.
    pub(crate) fn pool(&mut self, lesson: &mut Lesson, tokens: &mut u64) -> Result<()> {
        let all = self.gather([*tokens as f64, lesson.own_loss.unwrap_or(0.0)]);
        *tokens = all.iter().map(|[tokens, _]| *tokens as u64).sum();
        lesson.own_loss = lesson.own_loss.map(|_| all.iter().map(|[_, loss]| loss).sum());
        lesson.score = self.total(lesson.score);
        let Some(engine) = &mut self.engine else { return Ok(()) };

        let own = lesson.notes.numbers();
        for (rank, numbers) in engine.gather(&own).chunks(own.len().max(1)).enumerate() {
            if rank != self.rank {
                lesson.notes.merge(numbers);
            }
        }
        let mut rest = &mut lesson.gradients[..];
        while !rest.is_empty() {
            let sizes = rest
                .iter()
                .scan(0, |size, gradient| Some(std::mem::replace(size, *size + gradient.elem_count())));
            let starts: Vec<usize> = sizes.take_while(|&start| start < BUCKET).collect();
            let bucket;
            (bucket, rest) = rest.split_at_mut(starts.len());
            let flat = bucket.iter().map(Tensor::flatten_all).collect::<Result<Vec<_>, _>>()?;
            let sum = engine.add_up(&backend::of(&flat[0])?.concat(&flat, 0)?)?;
            for (gradient, start) in bucket.iter_mut().zip(starts) {
                *gradient = sum.narrow(0, start, gradient.elem_count())?.reshape(gradient.shape())?;
            }
        }
        Ok(())
    }

    /// Parts from the others in good order, which [`crate::Trainer::run`] does when it succeeds. A process that ends
    /// without this ends the whole job.
    pub fn leave(self) {
        self.engine.into_iter().for_each(Engine::leave);
    }
}

#[cfg(test)]
mod tests {
    use candle_core::Device;

    use super::*;

    /// A second process that has exactly what this one has.
    struct Twin;

    impl Engine for Twin {
        fn gather(&self, numbers: &[f64]) -> Vec<f64> {
            numbers.repeat(2)
        }

        fn add_up(&mut self, bucket: &Tensor) -> Result<Tensor> {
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
        let mut lesson = Lesson {
            gradients: (1..).zip(&shapes).map(filled).collect::<Result<_, _>>()?,
            ..Lesson::default()
        };
        Team { others: 1, engine: Some(Box::new(Twin)), ..Team::default() }.pool(&mut lesson, &mut 0)?;
        for ((value, shape), gradient) in (1_u8..).zip(shapes).zip(lesson.gradients) {
            assert_eq!(gradient.dims(), shape);
            assert!(gradient.flatten_all()?.to_vec1::<f32>()?.iter().all(|&sum| sum == f32::from(2 * value)));
        }
        Ok(())
    }
}
