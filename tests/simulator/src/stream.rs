//! Streams. One runs its work at once, unless it is being captured: then the work goes into a graph.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use crate::graph::{Graph, Node};
use crate::{CaptureError, Error, order};

/// A `CUstream`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Stream(usize);

/// Which threads a capture forbids to make calls that wait for the device.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Global,
    ThreadLocal,
    Relaxed,
}

struct Capture {
    stream: Stream,
    thread: ThreadId,
    mode: Mode,
    /// `None` once an error has invalidated the capture.
    graph: Option<Graph>,
}

impl Capture {
    fn began_here(&self) -> bool {
        self.thread == thread::current().id()
    }

    /// Whether it takes what this thread gives to `stream`.
    fn takes(&self, stream: Stream) -> bool {
        self.stream == stream && (self.mode != Mode::ThreadLocal || self.began_here())
    }
}

fn captures() -> MutexGuard<'static, Vec<Capture>> {
    static CAPTURES: Mutex<Vec<Capture>> = Mutex::new(Vec::new());
    CAPTURES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Fails if `call` upsets any captures, and invalidates those.
fn forbid(call: &'static str, upsets: impl Fn(&Capture) -> bool) -> Result<(), Error> {
    let mut result = Ok(());
    for capture in captures().iter_mut().filter(|capture| upsets(capture)) {
        capture.graph = None;
        result = Err(CaptureError::Forbidden(call).into());
    }
    result
}

/// Admits a call that names no stream and may wait for the device.
pub fn blocking(call: &'static str) -> Result<(), Error> {
    forbid(call, |capture| match capture.mode {
        Mode::Global => true,
        Mode::ThreadLocal => capture.began_here(),
        Mode::Relaxed => false,
    })
}

/// Admits a wait for every stream.
pub fn synchronize_all() -> Result<(), Error> {
    forbid("synchronising the context", |capture| capture.takes(capture.stream))
}

impl Stream {
    /// The stream of the calls that name none.
    pub const LEGACY: Self = Self(0);

    pub(crate) fn create() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0x100);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }

    pub(crate) fn submit(self, node: Node) -> Result<(), Error> {
        if let Some(capture) = captures().iter_mut().find(|capture| capture.takes(self)) {
            let mut graph = capture.graph.take().ok_or(CaptureError::Invalidated)?;
            graph.push(node)?;
            capture.graph = Some(graph);
            return Ok(());
        }
        order::on(self, false, || node.run())
    }

    /// Admits a call on this stream that a graph cannot hold.
    pub(crate) fn uncaptured(self, call: &'static str) -> Result<(), Error> {
        forbid(call, |capture| capture.takes(self))
    }

    /// Whether its capture is still valid, if it has one.
    pub(crate) fn capture_is_valid(self) -> Option<bool> {
        captures().iter().find(|capture| capture.takes(self)).map(|capture| capture.graph.is_some())
    }

    pub(crate) fn begin_capture(self, mode: Mode) -> Result<(), Error> {
        let mut captures = captures();
        if self == Self::LEGACY {
            return Err(CaptureError::Forbidden("the legacy stream").into());
        } else if captures.iter().any(|capture| capture.takes(self)) {
            return Err(CaptureError::State("already").into());
        }
        let (thread, graph) = (thread::current().id(), Some(Graph::default()));
        captures.push(Capture { stream: self, thread, mode, graph });
        Ok(())
    }

    pub(crate) fn end_capture(self) -> Result<Graph, Error> {
        let mut captures = captures();
        let index = captures.iter().position(|capture| capture.takes(self));
        let capture = captures.swap_remove(index.ok_or(CaptureError::State("not"))?);
        if capture.mode != Mode::Relaxed && !capture.began_here() {
            return Err(CaptureError::WrongThread.into());
        }
        Ok(capture.graph.ok_or(CaptureError::Invalidated)?)
    }
}
