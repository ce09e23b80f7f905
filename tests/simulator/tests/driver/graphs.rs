//! Stream capture, and the replay of graphs.

use std::mem::MaybeUninit;
use std::thread;

use ptx_simulator::api::{self, GraphExec, Status, Stream};
use ptx_simulator::memory;

use crate::support::{download, events, in_process_with, launch_on, out, square_on, upload_f32};

const GLOBAL: u32 = 0;
const THREAD_LOCAL: u32 = 1;
const AUTO_FREE: u64 = 1;
const INCREMENT: &str = "ld.global.f32 %r0, [%mine]; add.f32 %r0, %r0, 1.0; st.global.f32 [%mine], %r0;";

fn stream() -> Stream {
    out(|stream| api::cuStreamCreate(stream, 1))
}

fn allocate(bytes: usize, stream: Stream) -> u64 {
    out(|address| api::cuMemAllocAsync(address, bytes, stream))
}

fn capture(stream: Stream, flags: u64, work: impl FnOnce()) -> Box<GraphExec> {
    assert_eq!(api::cuStreamBeginCapture_v2(stream, THREAD_LOCAL), 0);
    work();
    let graph = out(|graph| api::cuStreamEndCapture(stream, graph));
    let exec = out(|exec| api::cuGraphInstantiateWithFlags(exec, graph.as_deref(), flags));
    assert_eq!(api::cuGraphDestroy(graph), 0);
    exec
}

fn end(stream: Stream) -> Status {
    api::cuStreamEndCapture(stream, Some(&mut MaybeUninit::uninit()))
}

fn first(address: u64) -> f32 {
    f32::from_bits(download(address, 1)[0])
}

#[test]
fn a_capture_runs_nothing_and_each_replay_runs_it_all() {
    let (stream, x) = (stream(), upload_f32(&[1.0; 32]));
    events();
    let graph = capture(stream, 0, || {
        let square = allocate(4, stream);
        assert_eq!(api::cuMemsetD8Async(square, 0, 4, stream), 0);
        assert_eq!(launch_on(stream, INCREMENT, x), 0);
        assert_eq!(square_on(stream, 1, x, square), 0);
        assert_eq!(api::cuMemcpyDtoDAsync_v2(x, square, 4, stream), 0);
        assert_eq!(api::cuMemFreeAsync(square, stream), 0);
    });
    assert_eq!((first(x), events().len()), (1.0, 0));
    for expected in [4.0, 25.0] {
        assert_eq!(api::cuGraphLaunch(Some(&graph), stream), 0);
        assert_eq!(first(x), expected);
        let kinds: Vec<_> = events().iter().map(|event| event["event"].clone()).collect();
        assert_eq!(kinds, ["graph_launch", "memset", "launch", "gemm", "copy"]);
    }
}

#[test]
fn a_graphs_memory_is_nan_at_each_replay() {
    let (stream, seen) = (stream(), upload_f32(&[0.0]));
    let graph = capture(stream, 0, || {
        let scratch = allocate(4, stream);
        api::cuMemcpyDtoDAsync_v2(seen, scratch, 4, stream);
        api::cuMemsetD8Async(scratch, 0, 4, stream);
        api::cuMemFreeAsync(scratch, stream);
    });
    for _ in 0..2 {
        assert_eq!(api::cuGraphLaunch(Some(&graph), stream), 0);
        assert!(first(seen).is_nan());
    }
}

#[test]
fn what_a_graph_leaves_allocated_must_be_freed_before_a_relaunch() {
    let (stream, mut kept) = (stream(), 0);
    let graph = capture(stream, 0, || kept = allocate(4, stream));
    let launch = |graph: &GraphExec| api::cuGraphLaunch(Some(graph), stream);
    assert_eq!(
        [launch(&graph), launch(&graph), api::cuMemFreeAsync(kept, stream), launch(&graph)],
        [0, 1, 0, 0]
    );
    let graph = capture(stream, AUTO_FREE, || kept = allocate(4, stream));
    assert_eq!([launch(&graph), launch(&graph)], [0, 0]);
}

#[test]
fn a_replay_on_freed_memory_is_a_use_after_free() {
    let (stream, x) = (stream(), upload_f32(&[1.0; 32]));
    let graph = capture(stream, 0, || assert_eq!(launch_on(stream, INCREMENT, x), 0));
    memory::free(x).unwrap();
    assert_eq!(api::cuGraphLaunch(Some(&graph), stream), 700);
}

#[test]
fn what_a_graph_cannot_hold_invalidates_the_capture() {
    let (stream, x) = (stream(), upload_f32(&[1.0]));
    // SAFETY: the host has four bytes there.
    let send = || unsafe { api::cuMemcpyHtoDAsync_v2(x, [0u32].as_ptr().cast(), 4, stream) };
    // SAFETY: the same.
    let fetch = || unsafe { api::cuMemcpyDtoHAsync_v2([0u32].as_mut_ptr().cast(), x, 4, stream) };
    let calls: [(&dyn Fn() -> Status, Status); 7] = [
        (&|| api::cuStreamSynchronize(stream), 900),
        (&|| api::cuCtxSynchronize(), 900),
        (&|| api::cuEventSynchronize(std::ptr::null_mut()), 900),
        (&|| api::cuMemAlloc_v2(Some(&mut MaybeUninit::uninit()), 4), 900),
        (&send, 900),
        (&fetch, 900),
        (&|| api::cuMemFreeAsync(x, stream), 1),
    ];
    let status = || out(|status| api::cuStreamIsCapturing(stream, status));
    for (call, refusal) in calls {
        assert_eq!([api::cuStreamBeginCapture_v2(stream, THREAD_LOCAL), status()], [0, 1]);
        assert_eq!([call(), status()], [refusal, 2]);
        assert_eq!([api::cuMemsetD8Async(x, 0, 4, stream), end(stream), status()], [901, 901, 0]);
        assert_eq!(call(), 0);
    }
}

#[test]
fn captures_begin_and_end_in_pairs() {
    let (stream, begin) = (stream(), |stream| api::cuStreamBeginCapture_v2(stream, THREAD_LOCAL));
    assert_eq!([end(stream), begin(stream), begin(stream), end(stream)], [401, 0, 401, 0]);
    assert_eq!(begin(Stream::LEGACY), 900);
}

#[test]
fn a_thread_local_capture_leaves_other_threads_and_streams_alone() {
    let (captured, x) = (stream(), upload_f32(&[1.0; 32]));
    capture(captured, 0, || {
        let other = thread::spawn(move || [launch_on(captured, INCREMENT, x), api::cuCtxSynchronize()]);
        assert_eq!(other.join().unwrap(), [0, 0]);
        assert_eq!(launch_on(stream(), INCREMENT, x), 0);
    });
    assert_eq!(first(x), 3.0);
}

#[test]
fn a_global_capture_binds_every_thread() {
    in_process_with(&[], || {
        let stream = stream();
        let elsewhere = |call: fn(Stream) -> Status| thread::spawn(move || call(stream)).join().unwrap();
        assert_eq!(api::cuStreamBeginCapture_v2(stream, GLOBAL), 0);
        assert_eq!([elsewhere(|stream| api::cuStreamSynchronize(stream)), end(stream)], [900, 901]);
        assert_eq!([api::cuStreamBeginCapture_v2(stream, GLOBAL), elsewhere(end)], [0, 908]);
    });
}
