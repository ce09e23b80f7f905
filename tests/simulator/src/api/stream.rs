//! Streams, waits, and the graphs that are captured from streams.

use std::ffi::c_int;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::status::{Status, driver};
use super::{Handle, Out, give, null};
use crate::graph::{Graph, GraphExec};
use crate::stream::{self, Mode, Stream};
use crate::{Error, order};

const AUTO_FREE_ON_LAUNCH: u64 = 1;
const USE_NODE_PRIORITY: u64 = 8;

/// Makes a stream.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamCreate(stream: Out<Stream>, _flags: u32) -> Status {
    driver(|| give(stream, Stream::create()))
}

/// As [`cuStreamCreate`].
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamCreateWithPriority(stream: Out<Stream>, flags: u32, _priority: c_int) -> Status {
    cuStreamCreate(stream, flags)
}

/// Has nothing to wait for, but is an error during a capture.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamSynchronize(stream: Stream) -> Status {
    driver(|| stream.uncaptured("synchronising the stream").map(|()| order::synchronize(Some(stream))))
}

/// As [`cuStreamSynchronize`].
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamQuery(stream: Stream) -> Status {
    cuStreamSynchronize(stream)
}

/// As [`cuStreamSynchronize`], for every stream.
#[unsafe(no_mangle)]
pub extern "C" fn cuCtxSynchronize() -> Status {
    driver(|| stream::synchronize_all().map(|()| order::synchronize(None)))
}

/// Makes an event.
#[unsafe(no_mangle)]
pub extern "C" fn cuEventCreate(event: Out<Handle>, _flags: u32) -> Status {
    static NEXT: AtomicUsize = AtomicUsize::new(0x100);
    driver(|| give(event, std::ptr::without_provenance_mut(NEXT.fetch_add(1, Relaxed))))
}

/// Makes the event stand for the stream's work so far.
#[unsafe(no_mangle)]
pub extern "C" fn cuEventRecord(event: Handle, stream: Stream) -> Status {
    order::record(event.addr(), stream);
    0
}

/// Puts the stream's later work after that.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamWaitEvent(stream: Stream, event: Handle, _flags: u32) -> Status {
    order::wait(Some(stream), event.addr());
    0
}

/// Drops an event.
#[unsafe(no_mangle)]
pub extern "C" fn cuEventDestroy_v2(event: Handle) -> Status {
    order::destroy(event.addr());
    0
}

/// Has nothing to wait for, but is an error during a capture that is not relaxed.
#[unsafe(no_mangle)]
pub extern "C" fn cuEventSynchronize(event: Handle) -> Status {
    driver(|| stream::blocking("synchronising an event").map(|()| order::wait(None, event.addr())))
}

/// As [`cuEventSynchronize`].
#[unsafe(no_mangle)]
pub extern "C" fn cuEventQuery(event: Handle) -> Status {
    cuEventSynchronize(event)
}

/// From now on, the stream's work goes into a graph and does not run.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamBeginCapture_v2(stream: Stream, mode: u32) -> Status {
    driver(|| {
        let known = [Mode::Global, Mode::ThreadLocal, Mode::Relaxed].get(mode as usize);
        stream.begin_capture(*known.ok_or_else(|| Error::Invalid(format!("capture mode {mode}")))?)
    })
}

/// 0 without a capture, 1 during one, and 2 once that is invalidated.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamIsCapturing(stream: Stream, status: Out<u32>) -> Status {
    driver(|| give(status, stream.capture_is_valid().map_or(0, |valid| if valid { 1 } else { 2 })))
}

/// Ends the capture, and gives its graph unless it was invalidated.
#[unsafe(no_mangle)]
pub extern "C" fn cuStreamEndCapture(stream: Stream, graph: Out<Option<Box<Graph>>>) -> Status {
    driver(|| {
        let graph = graph.ok_or_else(null)?.write(None);
        *graph = Some(Box::new(stream.end_capture()?));
        Ok(())
    })
}

/// Makes a copy of the graph that can be launched.
#[unsafe(no_mangle)]
pub extern "C" fn cuGraphInstantiateWithFlags(
    exec: Out<Box<GraphExec>>,
    graph: Option<&Graph>,
    flags: u64,
) -> Status {
    driver(|| {
        if flags & !(AUTO_FREE_ON_LAUNCH | USE_NODE_PRIORITY) != 0 {
            return Err(Error::Unsupported(format!("instantiation flags {flags:#x}")));
        }
        let (graph, auto_free) = (graph.ok_or_else(null)?.clone(), flags & AUTO_FREE_ON_LAUNCH != 0);
        give(exec, Box::new(GraphExec { graph, auto_free }))
    })
}

/// Has nothing to upload.
#[unsafe(no_mangle)]
pub extern "C" fn cuGraphUpload(exec: Option<&GraphExec>, stream: Stream) -> Status {
    driver(|| exec.ok_or_else(null).and_then(|_| stream.uncaptured("uploading a graph")))
}

/// Runs the nodes in the order of their capture.
#[unsafe(no_mangle)]
pub extern "C" fn cuGraphLaunch(exec: Option<&GraphExec>, stream: Stream) -> Status {
    driver(|| {
        stream.uncaptured("launching a graph")?;
        exec.ok_or_else(null)?.launch()
    })
}

/// Drops a graph.
#[unsafe(no_mangle)]
pub extern "C" fn cuGraphDestroy(graph: Option<Box<Graph>>) -> Status {
    driver(|| graph.map(drop).ok_or_else(null))
}

/// Drops an instantiated graph. What it left allocated stays so.
#[unsafe(no_mangle)]
pub extern "C" fn cuGraphExecDestroy(exec: Option<Box<GraphExec>>) -> Status {
    driver(|| exec.map(drop).ok_or_else(null))
}
