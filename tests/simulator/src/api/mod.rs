//! The C entry points, under the names that CUDA 13.0 gives them.
//!
//! Every call finishes its work before it returns, unless a graph captures it, so streams and events
//! matter only to the check of collectives. A failure is printed to stderr and returned as the library's own code.
//!
//! # Safety
//! Each function asks of its pointers what NVIDIA's function of the same name does.
#![allow(non_snake_case, clippy::missing_safety_doc, clippy::too_many_arguments)]

mod absent;
mod blas;
mod context;
mod launch;
mod nccl;
mod status;
mod stream;
mod transfer;

use std::ffi::{CString, c_char, c_void};

use serde_json::json;

pub use blas::*;
pub use context::*;
pub use launch::*;
pub use nccl::*;
pub use status::{Status, cuGetErrorName, cuGetErrorString};
pub use stream::*;
pub use transfer::*;

pub use crate::communicator::Communicator;
use crate::device::Device;
pub use crate::graph::{Graph, GraphExec};
use crate::launch::{DECLARED, Declared};
pub use crate::stream::Stream;
use crate::{Error, events, memory};

/// A context, event, pool or generator handle.
pub type Handle = *mut c_void;
/// The value of every handle that has no state.
const STATELESS: Handle = std::ptr::without_provenance_mut(0x100);

/// Where a call puts a result. It has the ABI of a pointer that may be null.
pub type Out<'a, T> = Option<&'a mut std::mem::MaybeUninit<T>>;

fn give<T>(out: Out<T>, value: T) -> Result<(), Error> {
    out.ok_or_else(null)?.write(value);
    Ok(())
}

fn null() -> Error {
    Error::Invalid("a null pointer".to_owned())
}

/// Passes `sink` each event on this thread since the previous call, as JSON, and records from now on.
/// It also marks the place in the log.
#[unsafe(no_mangle)]
pub extern "C" fn ptx_simulator_record(
    sink: extern "C" fn(*mut c_void, *const c_char),
    context: *mut c_void,
) {
    status::driver(|| events::log(&json!({"event": "record", "peak_bytes": memory::peak()}).to_string()));
    // JSON escapes the one byte that a C string cannot hold.
    for event in events::take().into_iter().flat_map(CString::new) {
        sink(context, event.as_ptr());
    }
}

/// Says what this thread's next launch does, for a device that will not run it to find out.
#[unsafe(no_mangle)]
pub extern "C" fn ptx_simulator_declare(flops: f64, bytes: f64) {
    DECLARED.set(Some(Declared { flops: flops as u64, bytes: bytes as u64 }));
}

/// Whether launches and GEMMs run, or are only recorded.
#[unsafe(no_mangle)]
pub extern "C" fn ptx_simulator_executes() -> bool {
    Device::get().is_ok_and(|device| device.executes)
}
