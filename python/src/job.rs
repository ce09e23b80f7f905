//! Long work, on threads of its own. Only Python's main thread can handle a signal, so the caller stays free to do that.

use std::num::NonZeroU16;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::errors::guarded;

/// How often the caller looks for a signal.
const POLL: Duration = Duration::from_millis(50);

/// At zero `threads` there is one for each core. Their stacks are as large as a main thread's.
pub fn pool(threads: usize) -> PyResult<ThreadPool> {
    let builder = ThreadPoolBuilder::new().num_threads(threads).stack_size(8 << 20);
    let builder = builder.thread_name(|index| format!("chunkwise-{index}"));
    builder.build().map_err(|cause| PyRuntimeError::new_err(format!("cannot start threads: {cause}")))
}

enum Message<T> {
    Event(&'static str, String),
    Done(PyResult<T>),
}

#[derive(Default)]
struct Flags {
    stop: AtomicBool,
    is_awaited: AtomicBool,
}

/// What the work sees of its caller.
pub struct Job<T> {
    sender: SyncSender<Message<T>>,
    flags: Arc<Flags>,
}

impl<T: Send + 'static> Job<T> {
    /// Runs `work`, and passes its events to `listener`. An exception from that or from a signal asks the work to stop, and
    /// is raised at once, unless the work [has something to save](Self::await_end).
    pub fn run(
        py: Python,
        threads: Option<NonZeroU16>,
        listener: Option<&Bound<PyAny>>,
        work: impl FnOnce(&Self) -> chunkwise::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let (sender, mut receiver) = sync_channel(0);
        let flags = Arc::<Flags>::default();
        let job = Self { sender, flags: Arc::clone(&flags) };
        let pool = pool(threads.map_or(0, |threads| threads.get().into()))?;
        pool.spawn(move || drop(job.sender.send(Message::Done(guarded(|| work(&job))))));

        let mut interruption = None;
        loop {
            let message;
            (message, receiver) = py.detach(move || (receiver.recv_timeout(POLL), receiver));
            let handled = match (message, listener) {
                (Ok(Message::Done(Ok(result))), _) => return interruption.map_or(Ok(result), Err),
                (Ok(Message::Done(Err(error))), _) => return Err(error),
                (Err(RecvTimeoutError::Disconnected), _) => {
                    return Err(PyRuntimeError::new_err("the work was lost"));
                }
                (Ok(Message::Event(kind, text)), Some(listener)) if interruption.is_none() => {
                    listener.call1((kind, text)).map(drop)
                }
                _ => Ok(()),
            };
            if let Err(error) = handled.and_then(|()| py.check_signals()) {
                let is_second = flags.stop.swap(true, SeqCst);
                if is_second || !flags.is_awaited.load(SeqCst) {
                    return Err(error);
                }
                interruption = Some(error);
            }
        }
    }

    /// Waits until the caller has taken the event, or has gone.
    pub fn emit(&self, kind: &'static str, text: String) {
        self.sender.send(Message::Event(kind, text)).ok();
    }

    /// From now on, a caller that is interrupted once waits for the work to end.
    pub fn await_end(&self) {
        self.flags.is_awaited.store(true, SeqCst);
    }

    pub fn carry_on(&self) -> ControlFlow<()> {
        if self.flags.stop.load(SeqCst) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// The same, for `?`.
    pub fn require_wanted(&self) -> chunkwise::Result<()> {
        if self.carry_on().is_break() { Err(chunkwise::Error::Interrupted) } else { Ok(()) }
    }
}
