//! The calls of NCCL that chunkwise makes, for sums of f32 and bf16.

use std::cell::RefCell;
use std::ffi::{CStr, c_int};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::SystemTime;

use super::status::{Status, nccl};
use super::{Out, Stream, give, null};
use crate::Error;
use crate::communicator::{Call, Communicator, Kind};
use crate::gemm::Element;

const SUM: u32 = 0;

/// An `ncclUniqueId`. Ours is the name of a folder.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct UniqueId([u8; 128]);

thread_local! {
    /// How deep this thread is in groups, and the calls that wait for the outermost to end.
    static GROUP: RefCell<(usize, Vec<(*mut Communicator, Call)>)> = const { RefCell::new((0, Vec::new())) };
}

/// A name that no other communicator has.
#[unsafe(no_mangle)]
pub extern "C" fn ncclGetUniqueId(id: Out<UniqueId>) -> Status {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
    let name = format!("ptx-simulator-nccl-{}-{time}-{}", std::process::id(), NEXT.fetch_add(1, Relaxed));
    nccl(|| give(id, UniqueId(std::array::from_fn(|at| name.as_bytes().get(at).copied().unwrap_or(0)))))
}

/// Returns when all ranks have called it.
#[unsafe(no_mangle)]
pub extern "C" fn ncclCommInitRank(
    comm: Out<*mut Communicator>,
    size: c_int,
    id: UniqueId,
    rank: c_int,
) -> Status {
    nccl(|| {
        let name = CStr::from_bytes_until_nul(&id.0).ok().and_then(|name| name.to_str().ok());
        let Some(name) =
            name.filter(|name| name.starts_with("ptx-simulator-nccl-") && (0..size).contains(&rank))
        else {
            return Err(Error::Invalid(format!(
                "rank {rank} of {size}, or an id that ncclGetUniqueId did not make"
            )));
        };
        give(comm, Box::into_raw(Box::new(Communicator::join(name, rank as usize, size as usize)?)))
    })
}

/// Fails if another rank makes a collective in its place.
#[unsafe(no_mangle)]
pub extern "C" fn ncclCommDestroy(comm: Option<Box<Communicator>>) -> Status {
    nccl(|| comm.ok_or_else(null)?.finish())
}

/// Waits for no one.
#[unsafe(no_mangle)]
pub extern "C" fn ncclCommAbort(comm: Option<Box<Communicator>>) -> Status {
    nccl(|| comm.map(drop).ok_or_else(null))
}

/// Holds back this thread's collectives.
#[unsafe(no_mangle)]
pub extern "C" fn ncclGroupStart() -> Status {
    GROUP.with_borrow_mut(|(depth, _)| *depth += 1);
    0
}

/// The end of the outermost group makes them, in order.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ncclGroupEnd() -> Status {
    nccl(|| {
        GROUP.with_borrow_mut(|(depth, calls)| {
            *depth =
                depth.checked_sub(1).ok_or_else(|| Error::Invalid("no group has been started".to_owned()))?;
            let due = if *depth == 0 { std::mem::take(calls) } else { Vec::new() };
            // SAFETY: a communicator outlives its calls, and one thread uses it at a time.
            due.iter().try_for_each(|(comm, call)| unsafe { comm.as_mut() }.ok_or_else(null)?.run(call))
        })
    })
}

macro_rules! collectives {
    ($($name:ident($($op:ident)?; $($root:ident)?) = $kind:expr;)*) => {$(
        /// As NCCL's.
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name(
            send: u64,
            receive: u64,
            count: usize,
            datatype: u32,
            $($op: u32,)?
            $($root: c_int,)?
            comm: *mut Communicator,
            stream: Stream,
        ) -> Status {
            let element = match datatype {
                7 $(if $op == SUM)? => Element::F32,
                9 $(if $op == SUM)? => Element::Bf16,
                _ => return nccl(|| Err(Error::Unsupported("any collective but a sum of f32 or bf16".to_owned()))),
            };
            ncclGroupStart();
            let call = Call { kind: $kind, send, receive, count, element, stream };
            GROUP.with_borrow_mut(|(_, calls)| calls.push((comm, call)));
            // SAFETY: the caller's promise.
            unsafe { ncclGroupEnd() }
        }
    )*};
}

collectives! {
    ncclAllReduce(op;) = Kind::AllReduce;
    ncclReduceScatter(op;) = Kind::ReduceScatter;
    ncclAllGather(;) = Kind::AllGather;
    ncclReduce(op; root) = Kind::Reduce(root as usize);
    ncclBroadcast(; root) = Kind::Broadcast(root as usize);
}
