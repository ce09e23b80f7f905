//! The stand-in for NCCL, with a thread for each of two ranks.

use std::mem::MaybeUninit;

use ptx_simulator::api::{self, Communicator, Status, Stream};
use ptx_simulator::memory;

const F32: u32 = 7;
const SUM: u32 = 0;
const INVALID_ARGUMENT: Status = 4;
const INVALID_USAGE: Status = 5;

/// What `call` puts in its first argument.
fn made<T>(call: impl FnOnce(api::Out<T>) -> Status) -> T {
    let mut out = MaybeUninit::uninit();
    assert_eq!(call(Some(&mut out)), 0);
    // SAFETY: a call that succeeds writes it.
    unsafe { out.assume_init() }
}

struct Rank {
    rank: usize,
    comm: *mut Communicator,
    /// It has filled `buffer` with four numbers.
    compute: Stream,
    side: Stream,
    buffer: u64,
}

impl Rank {
    fn order(&self, first: Stream, then: Stream) {
        let event = made(|event| api::cuEventCreate(event, 0));
        assert_eq!([api::cuEventRecord(event, first), api::cuStreamWaitEvent(then, event, 0)], [0, 0]);
    }

    fn all_reduce(&self, count: usize) -> Status {
        // SAFETY: the communicator is this thread's.
        unsafe { api::ncclAllReduce(self.buffer, self.buffer, count, F32, SUM, self.comm, self.side) }
    }

    fn read(&self) -> Result<[f32; 4], Status> {
        let mut numbers = [0.0; 4];
        // SAFETY: there is room for 16 bytes.
        match unsafe { api::cuMemcpyDtoHAsync_v2(numbers.as_mut_ptr().cast(), self.buffer, 16, self.compute) }
        {
            0 => Ok(numbers),
            status => Err(status),
        }
    }
}

/// Rank 0 starts with 1, 2, 3, 4, and rank 1 with ten times those.
fn on_two_ranks<T: Send>(work: impl Fn(&Rank) -> T + Sync) -> [T; 2] {
    let id = made(|id| api::ncclGetUniqueId(id));
    let run = |rank: usize| {
        let comm = made(|comm| api::ncclCommInitRank(comm, 2, id, rank as i32));
        let [compute, side] = [(); 2].map(|()| made(|stream| api::cuStreamCreate(stream, 0)));
        let buffer = memory::allocate(16).unwrap();
        let numbers = [1.0_f32, 2.0, 3.0, 4.0].map(|x| x * [1.0, 10.0][rank]);
        // SAFETY: those are 16 bytes.
        assert_eq!(unsafe { api::cuMemcpyHtoDAsync_v2(buffer, numbers.as_ptr().cast(), 16, compute) }, 0);
        let result = work(&Rank { rank, comm, compute, side, buffer });
        // SAFETY: it came from a box, and is not used again.
        assert_eq!(api::ncclCommDestroy(Some(unsafe { Box::from_raw(comm) })), 0);
        result
    };
    std::thread::scope(|scope| {
        [0, 1].map(|rank| scope.spawn(move || run(rank))).map(|rank| rank.join().unwrap())
    })
}

#[test]
fn each_collective_gives_what_nccl_documents() {
    let results = on_two_ranks(|own @ &Rank { rank, comm, side, buffer, .. }| {
        let after = |call: &dyn Fn() -> Status| {
            own.order(own.compute, side);
            assert_eq!(call(), 0);
            own.order(side, own.compute);
            own.read().unwrap()
        };
        let half = buffer + 8 * rank as u64;
        // SAFETY: the communicator is this thread's.
        unsafe {
            [
                after(&|| api::ncclReduceScatter(buffer, half, 2, F32, SUM, comm, side)),
                after(&|| api::ncclAllGather(half, buffer, 2, F32, comm, side)),
                after(&|| api::ncclReduce(buffer, buffer, 1, F32, SUM, 1, comm, side)),
                after(&|| api::ncclBroadcast(buffer, buffer, 4, F32, 1, comm, side)),
                after(&|| own.all_reduce(4)),
            ]
        }
    });
    let [sum, reduced, doubled] =
        [[11.0, 22.0, 33.0, 44.0], [22.0, 22.0, 33.0, 44.0], [44.0, 44.0, 66.0, 88.0]];
    assert_eq!(results[0], [[11.0, 22.0, 3.0, 4.0], sum, sum, reduced, doubled]);
    assert_eq!(results[1], [[10.0, 20.0, 33.0, 44.0], sum, reduced, reduced, doubled]);
}

#[test]
fn collectives_that_differ_fail_on_both_ranks() {
    let statuses = on_two_ranks(|own| {
        own.order(own.compute, own.side);
        // SAFETY: the communicator is this thread's.
        let broadcast =
            |root| unsafe { api::ncclBroadcast(own.buffer, own.buffer, 4, F32, root, own.comm, own.side) };
        let kinds = if own.rank == 0 { own.all_reduce(4) } else { broadcast(0) };
        [kinds, own.all_reduce(3 + own.rank), broadcast(own.rank as i32)]
    });
    assert_eq!(statuses, [[INVALID_USAGE; 3]; 2]);
}

#[test]
fn a_collective_must_wait_for_its_input() {
    assert_eq!(on_two_ranks(|own| own.all_reduce(4)), [INVALID_USAGE; 2]);
}

#[test]
fn its_buffer_is_neither_read_nor_freed_before_a_wait() {
    on_two_ranks(|own| {
        own.order(own.compute, own.side);
        assert_eq!(own.all_reduce(4), 0);
        assert!(own.read().is_err());
        assert_ne!(api::cuMemFreeAsync(own.buffer, own.compute), 0);
        assert_eq!(api::cuStreamSynchronize(own.side), 0);
        assert_eq!(own.read(), Ok([11.0, 22.0, 33.0, 44.0]));
    });
}

#[test]
fn buffers_may_overlap_only_in_place() {
    // SAFETY: the communicator is this thread's.
    let shifted =
        |own: &Rank| unsafe { api::ncclAllGather(own.buffer + 4, own.buffer, 2, F32, own.comm, own.side) };
    assert_eq!(on_two_ranks(shifted), [INVALID_ARGUMENT; 2]);
}
