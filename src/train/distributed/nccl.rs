//! Sums across GPUs, on the stream that all other work uses. This compiles in CI, and has never been run.

use candle_core::backend::BackendStorage;
use candle_core::{CpuStorage, CudaDevice, CudaStorage, CustomOp1, Layout, Shape, Tensor};
use cudarc::nccl::result::NcclError;
use cudarc::nccl::{Comm, Id, ReduceOp};
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, Root};

use crate::Result;

pub struct Nccl(Comm);

fn failed(cause: NcclError) -> candle_core::Error {
    candle_core::Error::msg(format!("NCCL failed: {cause:?}"))
}

impl Nccl {
    /// The first process makes the name of the group, and MPI tells the others.
    pub fn new(device: &CudaDevice, world: &SimpleCommunicator) -> Result<Self> {
        let mut name = if world.rank() == 0 { *Id::new().map_err(failed)?.internal() } else { [0; 128] };
        world.process_at_rank(0).broadcast_into(&mut name[..]);
        let group = Comm::from_rank(
            device.cuda_stream(),
            world.rank() as usize,
            world.size() as usize,
            Id::uninit(name),
        );
        Ok(Self(group.map_err(failed)?))
    }

    pub fn all_reduce(&self, bucket: &Tensor) -> Result<Tensor> {
        Ok(bucket.apply_op1_no_bwd(self)?)
    }
}

impl CustomOp1 for Nccl {
    fn name(&self) -> &'static str {
        "all-reduce"
    }

    fn cpu_fwd(&self, _: &CpuStorage, _: &Layout) -> candle_core::Result<(CpuStorage, Shape)> {
        candle_core::bail!("NCCL needs tensors on a GPU")
    }

    fn cuda_fwd(&self, storage: &CudaStorage, layout: &Layout) -> candle_core::Result<(CudaStorage, Shape)> {
        let Some((start, end)) = layout.contiguous_offsets() else {
            candle_core::bail!("a bucket must be contiguous")
        };
        let mut sum = storage.device().alloc_zeros::<f32>(end - start)?;
        self.0
            .all_reduce(&storage.as_cuda_slice::<f32>()?.slice(start..end), &mut sum, &ReduceOp::Sum)
            .map_err(failed)?;
        Ok((CudaStorage::wrap_cuda_slice(sum, storage.device().clone()), layout.shape().clone()))
    }
}
