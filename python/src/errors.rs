//! Our errors as Python's exceptions.

use std::panic::{AssertUnwindSafe, catch_unwind};

use chunkwise::Error;
use pyo3::exceptions::{PyFloatingPointError, PyKeyboardInterrupt, PyOSError, PyRuntimeError, PyValueError};
use pyo3::{PyErr, PyResult};

pub fn exception(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::Input(_) => PyValueError::new_err(message),
        Error::Write { .. } => PyOSError::new_err(message),
        Error::Diverged(_) => PyFloatingPointError::new_err(message),
        Error::Interrupted => PyKeyboardInterrupt::new_err(message),
        _ => PyRuntimeError::new_err(message),
    }
}

/// The result of `work`. A panic becomes a `RuntimeError`, which unlike PyO3's own `except Exception` catches.
pub fn guarded<T>(work: impl FnOnce() -> chunkwise::Result<T>) -> PyResult<T> {
    let result = catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
        let cause = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        PyRuntimeError::new_err(format!("a bug in chunkwise: {}", cause.unwrap_or("a panic")))
    })?;
    result.map_err(exception)
}

pub fn json(value: &impl serde::Serialize) -> chunkwise::Result<String> {
    serde_json::to_string(value).map_err(|cause| Error::Device(cause.into()))
}
