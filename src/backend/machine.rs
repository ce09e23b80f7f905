//! What can be asked about the hardware behind a backend. The defaults are the host's.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::Result;

/// The moment at which a device finishes all that it has been given so far. Taking one does not make the host wait.
pub enum Timestamp {
    Host(Instant),
    #[cfg(feature = "cuda")]
    Cuda(cudarc::driver::CudaEvent),
}

impl Timestamp {
    /// Waits until both have passed. The simulator has no clock, and fails.
    pub fn since(&self, earlier: &Self) -> Result<Duration> {
        match (earlier, self) {
            (Self::Host(start), Self::Host(end)) => Ok(*end - *start),
            #[cfg(feature = "cuda")]
            (Self::Cuda(start), Self::Cuda(end)) => super::cuda::driver::elapsed(start, end),
            #[cfg(feature = "cuda")]
            _ => Err(candle_core::Error::msg("these times are from different clocks").into()),
        }
    }
}

pub trait Machine {
    fn describe(&self) -> String;

    /// In bytes, if it has memory of its own.
    fn free_memory(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    /// A simulator's throughput says nothing about any real device, so none is ever reported.
    fn is_simulated(&self) -> bool {
        false
    }

    /// A simulator may only log what it is asked to do. All its numbers are then zeros.
    fn executes(&self) -> bool {
        true
    }

    fn timestamp(&self) -> Result<Timestamp> {
        Ok(Timestamp::Host(Instant::now()))
    }

    /// How long each of `runs` runs of `work` takes there. They follow each other with no wait between
    /// them, as a model's layers do.
    fn time(&self, runs: usize, work: &dyn Fn() -> Result<()>) -> Result<Vec<Duration>> {
        let mut marks = vec![self.timestamp()?];
        for _ in 0..runs {
            work()?;
            marks.push(self.timestamp()?);
        }
        marks.windows(2).map(|pair| pair[1].since(&pair[0])).collect()
    }

    /// On a simulator, what each launch of `work` did.
    fn count(&self, work: &dyn Fn() -> Result<()>) -> Result<Vec<LaunchCounts>> {
        work().map(|()| Vec::new())
    }
}

/// What the simulator counted in one launch.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LaunchCounts {
    /// With its template arguments.
    pub kernel: String,
    /// The size of the grid.
    pub grid: [u32; 3],
    /// The size of a thread block.
    pub block: [u32; 3],
    /// For each thread block.
    pub shared_bytes: u64,
    /// Tensor-core instructions, each for a whole warp.
    pub mma: u64,
    /// Distinct bytes of global memory that were read or written.
    pub global_bytes: u64,
    /// Accesses to shared memory, with those that bank conflicts add.
    pub shared_transactions: u64,
    /// How many of those are due to bank conflicts.
    pub bank_conflicts: u64,
    /// The 32-byte sectors of global memory that warps asked for.
    pub global_sectors: u64,
    /// The fewest that could have held those bytes.
    pub global_sectors_ideal: u64,
}
