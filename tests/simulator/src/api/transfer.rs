//! Allocation, copies and fills.

use std::ffi::c_void;
use std::slice;

use serde_json::json;

use super::status::{Status, driver};
use super::{Handle, Out, give, null};
use crate::device::Device;
use crate::{Error, events, memory};

/// Free and total global memory.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemGetInfo_v2(free: Out<usize>, total: Out<usize>) -> Status {
    driver(|| {
        let capacity = Device::get()?.memory_bytes;
        give(free, capacity - memory::used())?;
        give(total, capacity)
    })
}

/// The one pool of memory.
#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceGetDefaultMemPool(pool: Out<usize>, _device: i32) -> Status {
    driver(|| give(pool, 1))
}

/// Accepts any setting: freed memory is never kept, so that a use of it is caught.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemPoolSetAttribute(_pool: Handle, _attribute: u32, value: *mut c_void) -> Status {
    driver(|| if value.is_null() { Err(null()) } else { Ok(()) })
}

/// Has nothing to give back.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemPoolTrimTo(_pool: Handle, _keep: usize) -> Status {
    driver(|| Ok(()))
}

/// Allocates memory that reads as NaN. Unlike [`cuMemAllocAsync`], it refuses zero bytes.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemAlloc_v2(address: Out<u64>, bytes: usize) -> Status {
    driver(|| match bytes {
        0 => Err(Error::Invalid("an allocation of no bytes".to_owned())),
        _ => give(address, memory::allocate(bytes)?),
    })
}

/// Allocates memory that reads as NaN, or gives null for zero bytes.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemAllocAsync(address: Out<u64>, bytes: usize, _stream: Handle) -> Status {
    driver(|| give(address, if bytes == 0 { 0 } else { memory::allocate(bytes)? }))
}

/// Frees memory, unless the address is null.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemFree_v2(address: u64) -> Status {
    driver(|| if address == 0 { Ok(()) } else { memory::free(address) })
}

/// Sets bytes.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemsetD8_v2(address: u64, value: u8, bytes: usize) -> Status {
    driver(|| {
        if bytes == 0 {
            return Ok(());
        }
        memory::fill(address, value, bytes)?;
        events::emit(|| json!({"event": "memset", "bytes": bytes}))
    })
}

fn copy(direction: &str, bytes: usize, work: impl FnOnce() -> Result<(), Error>) -> Status {
    driver(|| {
        if bytes == 0 {
            return Ok(());
        }
        work()?;
        events::emit(|| json!({"event": "copy", "direction": direction, "bytes": bytes}))
    })
}

/// Copies to the device.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyHtoD_v2(to: u64, from: *const c_void, bytes: usize) -> Status {
    copy("to_device", bytes, || {
        if from.is_null() {
            return Err(null());
        }
        // SAFETY: the caller has `bytes` bytes there.
        memory::write(to, unsafe { slice::from_raw_parts(from.cast(), bytes) })
    })
}

/// Copies to the host.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyDtoH_v2(to: *mut c_void, from: u64, bytes: usize) -> Status {
    copy("to_host", bytes, || {
        if to.is_null() {
            return Err(null());
        }
        // SAFETY: the caller has room for `bytes` bytes there, and they are only written.
        memory::read(from, unsafe { slice::from_raw_parts_mut(to.cast(), bytes) })
    })
}

/// Copies within the device.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemcpyDtoD_v2(to: u64, from: u64, bytes: usize) -> Status {
    copy("on_device", bytes, || memory::copy(to, from, bytes))
}

/// Defines the variant of each function that takes a stream.
macro_rules! on_stream {
    ($($name:ident = $plain:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[doc = concat!("As [`", stringify!($plain), "`].")]
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe, reason = "only some of the functions take host pointers")]
        pub unsafe extern "C" fn $name($($argument: $type,)* _stream: Handle) -> Status {
            // SAFETY: both functions ask the same of their caller.
            unsafe { $plain($($argument),*) }
        }
    )*};
}

on_stream! {
    cuMemFreeAsync = cuMemFree_v2(address: u64);
    cuMemsetD8Async = cuMemsetD8_v2(address: u64, value: u8, bytes: usize);
    cuMemcpyHtoDAsync_v2 = cuMemcpyHtoD_v2(to: u64, from: *const c_void, bytes: usize);
    cuMemcpyDtoHAsync_v2 = cuMemcpyDtoH_v2(to: *mut c_void, from: u64, bytes: usize);
    cuMemcpyDtoDAsync_v2 = cuMemcpyDtoD_v2(to: u64, from: u64, bytes: usize);
}
