//! Turns errors and panics into status codes.

use std::ffi::{CStr, c_char};
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{Out, give};
use crate::{CaptureError, Error, FaultKind};

/// A `CUresult`, `cublasStatus_t`, `ncclResult_t` or `curandStatus_t`. Zero is success.
pub type Status = u32;

const DRIVER_CODES: [(Status, &CStr, &CStr); 17] = [
    (0, c"CUDA_SUCCESS", c"no error"),
    (1, c"CUDA_ERROR_INVALID_VALUE", c"invalid argument"),
    (2, c"CUDA_ERROR_OUT_OF_MEMORY", c"out of memory"),
    (100, c"CUDA_ERROR_NO_DEVICE", c"the driver knows no device"),
    (218, c"CUDA_ERROR_INVALID_PTX", c"the simulator cannot load this PTX"),
    (222, c"CUDA_ERROR_UNSUPPORTED_PTX_VERSION", c"the PTX is newer than the driver"),
    (401, c"CUDA_ERROR_ILLEGAL_STATE", c"the stream is not in the state that the call needs"),
    (500, c"CUDA_ERROR_NOT_FOUND", c"no such kernel"),
    (700, c"CUDA_ERROR_ILLEGAL_ADDRESS", c"a kernel strayed from its memory"),
    (710, c"CUDA_ERROR_ASSERT", c"an assertion failed in a kernel"),
    (716, c"CUDA_ERROR_MISALIGNED_ADDRESS", c"a kernel used a misaligned address"),
    (719, c"CUDA_ERROR_LAUNCH_FAILED", c"the simulator found a fault in a kernel"),
    (801, c"CUDA_ERROR_NOT_SUPPORTED", c"the simulator does not support this"),
    (900, c"CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED", c"not permitted during a capture"),
    (901, c"CUDA_ERROR_STREAM_CAPTURE_INVALIDATED", c"an earlier error invalidated the capture"),
    (908, c"CUDA_ERROR_STREAM_CAPTURE_WRONG_THREAD", c"another thread began the capture"),
    (999, c"CUDA_ERROR_UNKNOWN", c"the simulator panicked"),
];

/// Runs a call to the driver.
pub fn driver(call: impl FnOnce() -> Result<(), Error>) -> Status {
    guard(call, 999, |error| match error {
        Error::Invalid(_) | Error::Access(_) | Error::Mismatch(_) => 1,
        Error::OutOfMemory(_) => 2,
        Error::NoDevice(_) => 100,
        Error::PtxVersion(_) => 222,
        Error::Ptx { .. } => 218,
        Error::NotFound(_) => 500,
        Error::Unsupported(_) => 801,
        Error::Capture(CaptureError::State(_)) => 401,
        Error::Capture(CaptureError::Forbidden(_)) => 900,
        Error::Capture(CaptureError::Invalidated) => 901,
        Error::Capture(CaptureError::WrongThread) => 908,
        Error::Fault(fault) => match fault.kind {
            FaultKind::OutOfBounds { .. } | FaultKind::Unallocated(_) | FaultKind::UseAfterFree(_) => 700,
            FaultKind::Assertion => 710,
            FaultKind::Misaligned { .. } => 716,
            _ => 719,
        },
    })
}

/// Runs a call to cuBLAS.
pub fn blas(call: impl FnOnce() -> Result<(), Error>) -> Status {
    const INVALID_VALUE: Status = 7;
    const EXECUTION_FAILED: Status = 13;
    const INTERNAL_ERROR: Status = 14;
    const NOT_SUPPORTED: Status = 15;
    guard(call, INTERNAL_ERROR, |error| match error {
        Error::Invalid(_) => INVALID_VALUE,
        Error::Unsupported(_) => NOT_SUPPORTED,
        _ => EXECUTION_FAILED,
    })
}

/// Runs a call to NCCL.
pub fn nccl(call: impl FnOnce() -> Result<(), Error>) -> Status {
    const INTERNAL_ERROR: Status = 3;
    const INVALID_ARGUMENT: Status = 4;
    const INVALID_USAGE: Status = 5;
    guard(call, INTERNAL_ERROR, |error| match error {
        Error::Invalid(_) | Error::Unsupported(_) => INVALID_ARGUMENT,
        _ => INVALID_USAGE,
    })
}

/// Runs a call to cuRAND.
pub fn random(call: impl FnOnce() -> Result<(), Error>) -> Status {
    const INTERNAL_ERROR: Status = 999;
    guard(call, INTERNAL_ERROR, |_| INTERNAL_ERROR)
}

fn guard(call: impl FnOnce() -> Result<(), Error>, panicked: Status, code: fn(&Error) -> Status) -> Status {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(())) => 0,
        Ok(Err(error)) => {
            // `eprintln!` would panic if stderr were closed.
            let _ = std::io::stderr().write_all(format!("PTX simulator: {error}\n").as_bytes());
            code(&error)
        }
        Err(_) => panicked,
    }
}

fn describe(status: Status) -> Result<(Status, &'static CStr, &'static CStr), Error> {
    let known = DRIVER_CODES.into_iter().find(|known| known.0 == status);
    known.ok_or_else(|| Error::Invalid(format!("status {status}")))
}

/// The name of a driver status.
#[unsafe(no_mangle)]
pub extern "C" fn cuGetErrorName(status: Status, name: Out<*const c_char>) -> Status {
    driver(|| give(name, describe(status)?.1.as_ptr()))
}

/// The meaning of a driver status.
#[unsafe(no_mangle)]
pub extern "C" fn cuGetErrorString(status: Status, meaning: Out<*const c_char>) -> Status {
    driver(|| give(meaning, describe(status)?.2.as_ptr()))
}
