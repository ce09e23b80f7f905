//! MPI as the engine. Tensors on a GPU go through NCCL if the build has it, and through the host if not.
//!
//! MPI moves data only during its own calls. So one thread makes them all, in the order in which they were asked for, while
//! the trainer goes on.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use candle_core::{DType, Device, Tensor};
use mpi::collective::SystemOperation;
use mpi::topology::{Color, SimpleCommunicator};
use mpi::traits::{Communicator as _, CommunicatorCollectives, Root};

use super::{Engine, ProcessGroup};
#[cfg(feature = "nccl")]
use crate::backend::cuda::Nccl;
use crate::backend::{Collective, Communicator, Pending, ranges};
use crate::error::refuse;
use crate::{Error, Result};

/// MPI counts in 32 bits, so a long vector goes in parts of this many numbers.
const PART: usize = 1 << 28;

/// Work with the communicators that have been made, of which the first is the world.
type Work = Box<dyn FnOnce(&mut Vec<SimpleCommunicator>) + Send>;

enum Request {
    Run(Work),
    Finalize(Sender<()>),
}

#[derive(Clone)]
struct Mpi {
    thread: Sender<Request>,
    /// Among the thread's communicators.
    index: usize,
    rank: usize,
    size: usize,
    #[cfg(feature = "nccl")]
    nccl: Option<Arc<Nccl>>,
}

pub fn join() -> Result<ProcessGroup> {
    let ((thread, requests), (started, places)) = (channel(), channel());
    let spawned = std::thread::Builder::new().name("mpi".into()).spawn(move || serve(&started, &requests));
    spawned.map_err(candle_core::Error::wrap)?;
    let Ok([rank, size, local_rank]) = places.recv() else {
        refuse!("MPI has been started in this process before");
    };
    let world = Mpi {
        thread,
        index: 0,
        rank,
        size,
        #[cfg(feature = "nccl")]
        nccl: None,
    };
    Ok(ProcessGroup {
        rank,
        local_rank,
        others: size - 1,
        engines: vec![Arc::new(world)],
        ..ProcessGroup::default()
    })
}

fn serve(started: &Sender<[usize; 3]>, requests: &Receiver<Request>) {
    let Some((universe, _)) = mpi::initialize_with_threading(mpi::Threading::Funneled) else { return };
    let world = universe.world();
    let places = [world.rank(), world.size(), world.split_shared(world.rank()).rank()];
    started.send(places.map(|number| number as usize)).ok();
    // Dropping these waits for the other ranks, who after a failure here would be waiting for us.
    let mut state = ManuallyDrop::new((vec![world], universe));
    for request in requests {
        match request {
            Request::Run(work) => work(&mut state.0),
            Request::Finalize(done) => {
                drop(ManuallyDrop::into_inner(state));
                done.send(()).ok();
                return;
            }
        }
    }
}

impl Mpi {
    /// Queues `work`, and returns what waits for its result.
    fn ask<T: Send + 'static, F>(&self, work: F) -> impl FnOnce() -> Result<T> + use<T, F>
    where
        F: FnOnce(&mut Vec<SimpleCommunicator>, usize) -> T + Send + 'static,
    {
        let ((answer, answered), index) = (channel(), self.index);
        self.thread.send(Request::Run(Box::new(move |all| drop(answer.send(work(all, index)))))).ok();
        move || answered.recv().map_err(|_| Error::from(candle_core::Error::msg("MPI has ended")))
    }

    /// The first rank makes up the communicator's name, and MPI tells the others.
    #[cfg(feature = "nccl")]
    fn with_nccl(self, device: &Device) -> Result<Self> {
        let Device::Cuda(device) = device else { return Ok(self) };
        let mut id = if self.rank == 0 { Nccl::unique_id()? } else { [0; 128] };
        let id = self.ask(move |all, index| {
            all[index].process_at_rank(0).broadcast_into(&mut id[..]);
            id
        })()?;
        let nccl = Nccl::new(device, id, [self.rank, self.size], self.nccl.as_deref())?;
        Ok(Self { nccl: Some(Arc::new(nccl)), ..self })
    }

    #[cfg(not(feature = "nccl"))]
    fn with_nccl(self, _: &Device) -> Result<Self> {
        Ok(self)
    }
}

impl std::fmt::Debug for Mpi {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "rank {} of {}", self.rank, self.size)
    }
}

impl Communicator for Mpi {
    fn rank(&self) -> usize {
        self.rank
    }

    fn size(&self) -> usize {
        self.size
    }

    fn gather_numbers(&self, numbers: &[f64]) -> Result<Vec<f64>> {
        let (own, mut gathered) = (numbers.to_vec(), vec![0.0; numbers.len() * self.size]);
        self.ask(move |all, index| {
            if !own.is_empty() {
                all[index].all_gather_into(&own[..], &mut gathered[..]);
            }
            gathered
        })()
    }

    fn start(&self, collective: Collective, x: Tensor) -> Result<Pending> {
        #[cfg(feature = "nccl")]
        if let Some(nccl) = &self.nccl {
            return nccl.start(&collective, x);
        }
        let (device, dtype) = (x.device().clone(), x.dtype());
        let own: Vec<f32> = x.to_device(&Device::Cpu)?.to_dtype(DType::F32)?.to_vec1()?;
        let result = self.ask(move |all, index| run(&all[index], &collective, &own));
        Ok(Box::new(move || {
            let numbers = result()?;
            let len = numbers.len();
            Ok(Tensor::from_vec(numbers, len, &Device::Cpu)?.to_dtype(dtype)?.to_device(&device)?)
        }))
    }
}

/// The parts of a vector may differ in length, so each is reduced to its owner, or broadcast from there.
fn run(group: &SimpleCommunicator, collective: &Collective, own: &[f32]) -> Vec<f32> {
    let (rank, sum) = (group.rank(), SystemOperation::sum());
    let mut result = match collective {
        Collective::AllReduce => vec![0.0; own.len()],
        Collective::ReduceScatter(counts) => vec![0.0; counts[rank as usize]],
        Collective::AllGather(counts) => vec![0.0; counts.iter().sum()],
    };
    match collective {
        Collective::AllReduce => {
            own.chunks(PART)
                .zip(result.chunks_mut(PART))
                .for_each(|(own, to)| group.all_reduce_into(own, to, sum));
        }
        Collective::ReduceScatter(counts) => {
            for (root, range) in (0..).zip(ranges(counts)) {
                let (owner, parts) = (group.process_at_rank(root), own[range].chunks(PART));
                if root == rank {
                    parts
                        .zip(result.chunks_mut(PART))
                        .for_each(|(own, to)| owner.reduce_into_root(own, to, sum));
                } else {
                    parts.for_each(|own| owner.reduce_into(own, sum));
                }
            }
        }
        Collective::AllGather(counts) => {
            for (root, range) in (0..).zip(ranges(counts)) {
                if root == rank {
                    result[range.clone()].copy_from_slice(own);
                }
                result[range]
                    .chunks_mut(PART)
                    .for_each(|part| group.process_at_rank(root).broadcast_into(part));
            }
        }
    }
    result
}

impl Engine for Mpi {
    fn split(&self, size: usize, device: &Device) -> Result<Arc<dyn Engine>> {
        let colour = Color::with_value((self.rank / size) as i32);
        let index = self.ask(move |all, index| {
            let part = all[index].split_by_color(colour);
            all.extend(part);
            all.len() - 1
        })()?;
        Ok(Arc::new(Self { index, rank: self.rank % size, size, ..self.clone() }.with_nccl(device)?))
    }

    fn leave(&self) {
        #[cfg(feature = "nccl")]
        if let Some(nccl) = &self.nccl {
            nccl.destroy().ok();
        }
        if self.index == 0 {
            let (done, finalized) = channel();
            self.thread.send(Request::Finalize(done)).ok();
            finalized.recv().ok();
        }
    }
}
