//! MPI as the engine. Gradients on a GPU go through NCCL if the build has it, and through the host if not.

use std::mem::ManuallyDrop;

use candle_core::{Device, Tensor};
use mpi::collective::SystemOperation;
use mpi::environment::Universe;
use mpi::traits::{Communicator as _, CommunicatorCollectives};

use super::{Communicator, ProcessGroup};
use crate::Result;
use crate::error::refuse;

struct Mpi {
    /// Dropping it waits for the others, who after a failure here would be waiting for us.
    universe: ManuallyDrop<Universe>,
    #[cfg(feature = "nccl")]
    nccl: Option<super::nccl::Nccl>,
}

pub fn join() -> Result<ProcessGroup> {
    let Some((universe, _)) = mpi::initialize_with_threading(mpi::Threading::Funneled) else {
        refuse!("MPI has been started in this process before");
    };
    let (rank, size) = (universe.world().rank(), universe.world().size());
    let local_rank = universe.world().split_shared(rank).rank() as usize;
    let communicator = Mpi {
        universe: ManuallyDrop::new(universe),
        #[cfg(feature = "nccl")]
        nccl: None,
    };
    Ok(ProcessGroup {
        rank: rank as usize,
        local_rank,
        others: size as usize - 1,
        communicator: Some(Box::new(communicator)),
    })
}

impl Communicator for Mpi {
    fn all_gather(&self, numbers: &[f64]) -> Vec<f64> {
        let world = self.universe.world();
        let mut all = vec![0.0; numbers.len() * world.size() as usize];
        if !all.is_empty() {
            world.all_gather_into(numbers, &mut all[..]);
        }
        all
    }

    fn all_reduce(&mut self, bucket: &Tensor) -> Result<Tensor> {
        #[cfg(feature = "nccl")]
        if let Device::Cuda(device) = bucket.device() {
            let nccl = self
                .nccl
                .take()
                .map_or_else(|| super::nccl::Nccl::new(device, &self.universe.world()), Ok)?;
            return self.nccl.insert(nccl).all_reduce(bucket);
        }
        let own: Vec<f32> = bucket.to_vec1()?;
        let mut sum = vec![0.0_f32; own.len()];
        self.universe.world().all_reduce_into(&own[..], &mut sum[..], SystemOperation::sum());
        Ok(Tensor::from_vec(sum, own.len(), &Device::Cpu)?.to_device(bucket.device())?)
    }

    fn leave(self: Box<Self>) {
        drop(ManuallyDrop::into_inner(self.universe));
    }
}
