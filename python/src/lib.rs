//! `chunkwise._native`: the public library, as the Python package beside it needs it. `_native.pyi` has the signatures.
//!
//! No work holds the GIL. [`ops`] runs while its caller waits, and [`model`] and [`train`] as a [`job`] that Ctrl-C can stop.

#[path = "../../src/allocator.rs"]
mod allocator;
mod errors;
mod job;
mod model;
mod ops;
mod train;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        model::Model,
        ops::{backward, forward},
        train::train,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// Runs the `chunkwise` command, once in a process, and returns its exit status.
    #[pyfunction]
    fn main(py: Python, arguments: Vec<OsString>) -> PyResult<u8> {
        crate::allocator::keep_freed_memory();
        py.detach(|| crate::errors::guarded(|| Ok(chunkwise::cli::main_with(arguments))))
    }
}
