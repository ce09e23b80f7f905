//! What several processes compute together. MPI and NCCL do the work, and this is all that the rest sees of them.

use std::fmt::Debug;
use std::ops::Range;

use candle_core::Tensor;

use crate::Result;

/// An operation on a vector from each rank. The counts say how many numbers of the whole are each rank's, and may differ.
#[derive(Clone, Debug, PartialEq)]
pub enum Collective {
    /// Each rank gets the sum.
    AllReduce,
    /// Each rank gets its own part of the sum.
    ReduceScatter(Vec<usize>),
    /// Each rank gives its own part, and gets the whole.
    AllGather(Vec<usize>),
}

/// The ranges that `counts` cut a vector into.
pub fn ranges(counts: &[usize]) -> impl Iterator<Item = Range<usize>> {
    counts.iter().scan(0, |end, count| Some(std::mem::replace(end, *end + count)..*end))
}

/// Gives the result of a collective that has been started. On a GPU it is the stream that waits, and not the host.
pub type Pending = Box<dyn FnOnce() -> Result<Tensor>>;

/// Some ranks. All of them make the same calls in the same order, and get the same bits.
pub trait Communicator: Debug + Send + Sync {
    fn rank(&self) -> usize;

    fn size(&self) -> usize;

    /// A few `numbers` from each, on the host, in the order of the ranks.
    fn gather_numbers(&self, numbers: &[f64]) -> Result<Vec<f64>>;

    /// Returns at once, and works beside the caller. A reduction may overwrite `x`, so nothing else may share its memory.
    fn start(&self, collective: Collective, x: Tensor) -> Result<Pending>;

    /// The sum over the ranks of each of a few `numbers`.
    fn sum_numbers(&self, numbers: &[f64]) -> Result<Vec<f64>> {
        let all = self.gather_numbers(numbers)?;
        Ok(Vec::from_iter((0..numbers.len()).map(|at| all.iter().skip(at).step_by(numbers.len()).sum())))
    }
}
