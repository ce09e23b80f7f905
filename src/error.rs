//! The one error type.

use std::cell::Cell;
use std::panic;
use std::path::{Path, PathBuf};
use std::sync::Once;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Something the caller supplied is wrong: a config, a file, a shape or a size.
    #[error("{0}")]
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

/// A result with this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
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

/// Returns an [`Error::Input`] with a formatted message.
macro_rules! refuse {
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
