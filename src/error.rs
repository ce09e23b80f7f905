//! The one error type.

use std::cell::Cell;
use std::panic;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Something that the caller supplied is wrong. [`Error::kind`] says what; it is kept at the start of the text, as
    /// in `[config] `, which printing the error leaves out.
    #[error("{}", ErrorKind::split(.0).1)]
    Input(String),
    /// A result could not be stored.
    #[error("cannot write {}: {source}", path.display())]
    #[non_exhaustive]
    Write {
        /// The file or directory.
        path: PathBuf,
        /// What the operating system said.
        source: std::io::Error,
    },
    /// The numbers stopped being finite.
    #[error("{0}")]
    Diverged(String),
    /// The caller broke off.
    #[error("interrupted, so nothing was written")]
    Interrupted,
    /// The tensor library or the device failed.
    #[error(transparent)]
    Device(Box<dyn std::error::Error + Send + Sync>),
}

/// What an [`Error`] is about.
///
/// ```
/// use chunkwise::{Config, ErrorKind};
///
/// let error = "model: {hidden_size: 0}".parse::<Config>().unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Config);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A config's syntax, one of its keys or one of its values.
    Config,
    /// A corpus, token shards or a tokenizer.
    Data,
    /// A stored run or model that is missing, damaged or does not fit its config.
    Checkpoint,
    /// Tensors whose shapes, types or devices do not fit an op.
    Shape,
    /// A size above a stated limit, or work that would not fit in memory.
    Limit,
    /// Any other argument.
    Usage,
    /// [`Error::Write`].
    Write,
    /// [`Error::Diverged`].
    Diverged,
    /// [`Error::Interrupted`].
    Interrupted,
    /// [`Error::Device`].
    Device,
}

impl ErrorKind {
    /// Programs match on `Error::Input(String)`, so the kind has to travel in that text.
    const TAGS: [(Self, &str); 5] = [
        (Self::Config, "[config] "),
        (Self::Data, "[data] "),
        (Self::Checkpoint, "[checkpoint] "),
        (Self::Shape, "[shape] "),
        (Self::Limit, "[limit] "),
    ];

    fn split(text: &str) -> (Self, &str) {
        let tagged = Self::TAGS.iter().find_map(|&(kind, tag)| Some((kind, text.strip_prefix(tag)?)));
        tagged.unwrap_or((Self::Usage, text))
    }

    /// An [`Error::Input`] of this kind.
    pub(crate) fn error(self, message: impl std::fmt::Display) -> Error {
        let tag = Self::TAGS.iter().find(|(kind, _)| *kind == self).map_or("", |(_, tag)| tag);
        Error::Input(format!("{tag}{message}"))
    }

    /// Gives this kind to bad input from `work` that has none yet. Code that reads any file cannot know what it is for.
    pub(crate) fn within<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        work().map_err(|error| if error.kind() == Self::Usage { self.error(error) } else { error })
    }
}

/// A result with this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// What it is about, for a program that handles some errors and not others.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Input(text) => ErrorKind::split(text).0,
            Self::Write { .. } => ErrorKind::Write,
            Self::Diverged(_) => ErrorKind::Diverged,
            Self::Interrupted => ErrorKind::Interrupted,
            Self::Device(_) => ErrorKind::Device,
        }
    }

    /// For `map_err` on reading `path`. What we read was named by the user, so it counts as input.
    pub(crate) fn reading<E: std::fmt::Display>(path: &Path) -> impl Fn(E) -> Self {
        move |cause| Self::Input(format!("cannot read {}: {cause}", path.display()))
    }

    /// For `map_err` on writing `path`.
    pub(crate) fn writing(path: &Path) -> impl Fn(std::io::Error) -> Self {
        move |source| Self::Write { path: path.to_owned(), source }
    }
}

/// What to do when memory is short.
pub(crate) const TO_USE_LESS: &str = "Use shorter sequences, a smaller model, `train.activation_checkpointing`, or smaller batches (`train.grad_accumulation` keeps a step's size).";

impl From<candle_core::Error> for Error {
    fn from(error: candle_core::Error) -> Self {
        if let candle_core::Error::Msg(text) = &error
            && ErrorKind::split(text).0 != ErrorKind::Usage
        {
            return Self::Input(text.clone());
        }
        let message = error.to_string();
        if ["CUDA_ERROR_OUT_OF_MEMORY", "CUBLAS_STATUS_ALLOC_FAILED"]
            .iter()
            .any(|sign| message.contains(sign))
        {
            return Self::Device(format!("the GPU ran out of memory. {TO_USE_LESS}").into());
        }
        Self::Device(error.into())
    }
}

/// So that `?` works in functions that return candle's errors. The way back keeps the kind of bad input.
impl From<Error> for candle_core::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Input(text) => Self::Msg(text),
            other => Self::wrap(other),
        }
    }
}

/// Returns an [`Error::Input`] with a formatted message, which an [`ErrorKind`] may precede.
macro_rules! refuse {
    ($kind:ident, $($message:tt)+) => {
        return Err($crate::ErrorKind::$kind.error(format_args!($($message)+)))
    };
    ($($message:tt)+) => {
        return Err($crate::Error::Input(format!($($message)+)))
    };
}

/// Refuses unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {{
        let holds: bool = $condition;
        if !holds {
            $crate::error::refuse!($($message)+);
        }
    }};
}

pub(crate) use {refuse, require};

/// The result of `work`, or nothing if it panics, as some libraries do on damaged files. Such a panic prints nothing.
pub(crate) fn without_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    thread_local!(static EXPECTED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !EXPECTED.get() {
                usual(info);
            }
        }));
    });
    let before = EXPECTED.replace(true);
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(work));
    EXPECTED.set(before);
    outcome.ok()
}

/// A panic in another thread leaves none of our locked data half changed, so it is no reason for a second one.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
