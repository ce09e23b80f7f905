//! Collectives between GPUs, on a second stream.
//!
//! That stream waits for an event of the first before each collective, and the first waits for one of its own before it uses
//! the result. Tensors are allocated and freed in the order of the first stream, so both buffers are held until then.
//!
//! NCCL's reduce-scatter and all-gather need equal parts. Unequal ones are a group of a reduce or a broadcast for each rank.

use std::ffi::{c_char, c_int, c_void};
use std::sync::{Arc, Mutex};

use candle_core::{CudaDevice, DType, Tensor};
use cudarc::driver::{CudaEvent, CudaStream};
use cudarc::nccl::result::{self as nccl, NcclError};
use cudarc::nccl::sys::ncclRedOp_t::ncclSum;
use cudarc::nccl::sys::{ncclComm_t, ncclDataType_t, ncclUniqueId};

use super::Cuda;
use super::launch::{defect, int};
use crate::backend::{Collective, Pending, ranges};
use crate::error::lock;
use crate::{Error, Result};

/// What one rank makes up, and all the ranks of a communicator meet under.
pub type UniqueId = [c_char; 128];

struct Handle(ncclComm_t);

// SAFETY: any thread may use a communicator, as long as only one does at a time.
unsafe impl Send for Handle {}

pub struct Nccl {
    cuda: &'static Cuda,
    /// Until it is destroyed.
    handle: Mutex<Option<Handle>>,
    stream: Arc<CudaStream>,
    rank: usize,
}

impl From<NcclError> for Error {
    fn from(NcclError(code): NcclError) -> Self {
        defect(format!("NCCL failed with {code:?}; set NCCL_DEBUG=WARN for its reasons"))
    }
}

/// A collective that the first stream has not waited for yet.
struct InFlight {
    cuda: &'static Cuda,
    done: CudaEvent,
    _buffers: [Tensor; 2],
}

impl InFlight {
    fn wait(&self) -> Result<()> {
        Ok(self.cuda.raw.cuda_stream().wait(&self.done)?)
    }
}

impl Drop for InFlight {
    /// Also when an error drops it unused, the buffers outlive the collective.
    fn drop(&mut self) {
        self.wait().ok();
    }
}

impl Nccl {
    pub fn unique_id() -> Result<UniqueId> {
        Ok(nccl::get_uniqueid()?.internal)
    }

    /// Returns once all `size` ranks have called it. With `earlier`, it shares that communicator's stream, as the collectives
    /// of two that ran side by side could deadlock.
    pub fn new(
        device: &CudaDevice,
        id: UniqueId,
        [rank, size]: [usize; 2],
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let context = device.cuda_stream().context().clone();
        let stream = earlier.map_or_else(|| context.new_stream(), |earlier| Ok(earlier.stream.clone()))?;
        context.bind_to_thread()?;
        let mut handle = std::ptr::null_mut();
        // SAFETY: `handle` may be written, and the device that NCCL takes is the one just bound.
        unsafe {
            nccl::comm_init_rank(&raw mut handle, int(size)?, ncclUniqueId { internal: id }, int(rank)?)
        }?;
        Ok(Self { cuda: Cuda::of(device)?, handle: Mutex::new(Some(Handle(handle))), stream, rank })
    }

    pub fn start(&self, collective: &Collective, x: Tensor) -> Result<Pending> {
        let whole = match collective {
            Collective::AllGather(counts) => self.cuda.uninit(counts.iter().sum::<usize>(), x.dtype())?,
            Collective::AllReduce | Collective::ReduceScatter(_) => x.clone(),
        };
        self.stream.wait(&self.cuda.raw.cuda_stream().record_event(None)?)?;
        let queued = self.enqueue(collective, &x, &whole);
        let done = self.stream.record_event(None)?;
        let in_flight = InFlight { cuda: self.cuda, done, _buffers: [x, whole.clone()] };
        let result = match collective {
            Collective::ReduceScatter(counts) => {
                whole.narrow(0, counts[..self.rank].iter().sum(), counts[self.rank])?
            }
            Collective::AllReduce | Collective::AllGather(_) => whole,
        };
        queued?;
        Ok(Box::new(move || in_flight.wait().map(|()| result)))
    }

    /// Reductions work in place, so there `x` is the `whole`.
    fn enqueue(&self, collective: &Collective, x: &Tensor, whole: &Tensor) -> Result<()> {
        let handle = lock(&self.handle);
        let Some(Handle(comm)) = *handle else { return Err(defect("this rank has left its group".into())) };
        let dtype = match x.dtype() {
            DType::F32 => ncclDataType_t::ncclFloat32,
            DType::BF16 => ncclDataType_t::ncclBfloat16,
            other => return Err(defect(format!("no collective takes {other:?}"))),
        };
        let given = match collective {
            Collective::AllReduce => x.elem_count(),
            Collective::ReduceScatter(counts) => counts.iter().sum(),
            Collective::AllGather(counts) => counts[self.rank],
        };
        if x.dims() != [given] || !x.is_contiguous() {
            return Err(defect(format!("{collective:?} cannot take {x:?}")));
        }
        let (own, start) = (self.cuda.address(x)? as *const c_void, self.cuda.address(whole)?);
        let at = |index: usize| (start + (index * x.dtype().size_in_bytes()) as u64) as *mut c_void;
        let stream = self.stream.cu_stream().cast();
        let is_even = |counts: &[usize]| counts.iter().all(|count| *count == counts[0]);
        // SAFETY: every range lies within `x` or `whole`, which the caller holds until the collective is done.
        unsafe {
            match collective {
                Collective::AllReduce => nccl::all_reduce(own, at(0), given, dtype, ncclSum, comm, stream),
                Collective::ReduceScatter(counts) if is_even(counts) => nccl::reduce_scatter(
                    own,
                    at(self.rank * counts[0]),
                    counts[0],
                    dtype,
                    ncclSum,
                    comm,
                    stream,
                ),
                Collective::AllGather(counts) if is_even(counts) => {
                    nccl::all_gather(own, at(0), counts[0], dtype, comm, stream)
                }
                Collective::ReduceScatter(counts) => for_each_root(counts, |root, first, count| {
                    nccl::reduce(at(first), at(first), count, dtype, ncclSum, root, comm, stream)
                }),
                Collective::AllGather(counts) => for_each_root(counts, |root, first, count| {
                    let source = if root as usize == self.rank { own } else { at(first) };
                    nccl::broadcast(source, at(first), count, dtype, root, comm, stream)
                }),
            }
        }?;
        Ok(())
    }

    /// Ends in good order, which all ranks must do.
    pub fn destroy(&self) -> Result<()> {
        let Some(Handle(comm)) = lock(&self.handle).take() else { return Ok(()) };
        self.stream.synchronize()?;
        // SAFETY: its work is done, and the handle cannot be used again.
        unsafe { nccl::comm_destroy(comm) }?;
        Ok(())
    }
}

impl Drop for Nccl {
    /// After a failure the other ranks may never come, so this waits for nothing.
    fn drop(&mut self) {
        if let Some(Handle(comm)) = lock(&self.handle).take() {
            // SAFETY: the handle cannot be used again.
            unsafe { nccl::comm_abort(comm) }.ok();
        }
    }
}

type Status = Result<nccl::NcclStatus, NcclError>;

/// Makes one group of a `call` for each rank that has numbers, with where they start and how many they are.
fn for_each_root(counts: &[usize], call: impl Fn(c_int, usize, usize) -> Status) -> Status {
    nccl::group_start()?;
    let mut parts = (0..).zip(ranges(counts)).filter(|(_, part)| !part.is_empty());
    let called = parts.try_for_each(|(root, part)| call(root, part.start, part.len()).map(drop));
    let ended = nccl::group_end();
    called.and(ended)
}
