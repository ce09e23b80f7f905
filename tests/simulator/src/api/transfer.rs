//! Allocation, copies and fills.

use std::ffi::c_void;
use std::slice;

use serde_json::json;

use super::status::{Status, driver};
use super::{Handle, Out, Stream, give, null};
use crate::device::Device;
use crate::graph::Node;
use crate::stream::blocking;
use crate::{Error, events, memory, order};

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
        _ => blocking("cuMemAlloc").and_then(|()| give(address, memory::allocate(bytes)?)),
    })
}

/// Allocates memory that reads as NaN, or gives null for zero bytes.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemAllocAsync(address: Out<u64>, bytes: usize, stream: Stream) -> Status {
    driver(|| {
        if bytes == 0 {
            return give(address, 0);
        }
        let reserved = memory::reserve();
        stream.submit(Node::Allocate { address: reserved, bytes })?;
        give(address, reserved)
    })
}

/// Frees memory, unless the address is null.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemFreeAsync(address: u64, stream: Stream) -> Status {
    driver(|| if address == 0 { Ok(()) } else { stream.submit(Node::Free(address)) })
}

/// Sets bytes.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemsetD8Async(address: u64, value: u8, bytes: usize, stream: Stream) -> Status {
    transfer(bytes, || {
        stream.submit(Node::work(move || {
            memory::fill(address, value, bytes)?;
            events::emit(|| json!({"event": "memset", "bytes": bytes}))
        }))
    })
}

/// Copies to the device. All host memory is pageable, so a graph cannot hold the copy.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyHtoDAsync_v2(
    to: u64,
    from: *const c_void,
    bytes: usize,
    stream: Stream,
) -> Status {
    transfer(bytes, || {
        stream.uncaptured("a copy from pageable host memory")?;
        if from.is_null() {
            return Err(null());
        }
        // SAFETY: the caller has `bytes` bytes there.
        let from = unsafe { slice::from_raw_parts(from.cast(), bytes) };
        order::on(stream, false, || memory::write(to, from))?;
        copied("to_device", bytes)
    })
}

/// Copies to the host, which a graph cannot do either.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuMemcpyDtoHAsync_v2(
    to: *mut c_void,
    from: u64,
    bytes: usize,
    stream: Stream,
) -> Status {
    transfer(bytes, || {
        stream.uncaptured("a copy to pageable host memory")?;
        if to.is_null() {
            return Err(null());
        }
        // SAFETY: the caller has room for `bytes` bytes there, and they are only written.
        let to = unsafe { slice::from_raw_parts_mut(to.cast(), bytes) };
        order::on(stream, false, || memory::read(from, to))?;
        copied("to_host", bytes)
    })
}

/// Copies within the device.
#[unsafe(no_mangle)]
pub extern "C" fn cuMemcpyDtoDAsync_v2(to: u64, from: u64, bytes: usize, stream: Stream) -> Status {
    transfer(bytes, || {
        stream.submit(Node::work(move || {
            memory::copy(to, from, bytes)?;
            copied("on_device", bytes)
        }))
    })
}

/// A transfer of no bytes succeeds whatever its addresses.
fn transfer(bytes: usize, call: impl FnOnce() -> Result<(), Error>) -> Status {
    driver(|| if bytes == 0 { Ok(()) } else { call() })
}

fn copied(direction: &str, bytes: usize) -> Result<(), Error> {
    events::emit(|| json!({"event": "copy", "direction": direction, "bytes": bytes}))
}

/// Defines the variant of each function that takes no stream.
macro_rules! synchronous {
    ($($name:ident = $on_stream:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[doc = concat!("As [`", stringify!($on_stream), "`], on the legacy stream.")]
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe, reason = "only some of the functions take host pointers")]
        pub unsafe extern "C" fn $name($($argument: $type),*) -> Status {
            match driver(|| blocking(stringify!($name))) {
                // SAFETY: both functions ask the same of their caller.
                0 => unsafe { $on_stream($($argument,)* Stream::LEGACY) },
                refused => refused,
            }
        }
    )*};
}

synchronous! {
    cuMemFree_v2 = cuMemFreeAsync(address: u64);
    cuMemsetD8_v2 = cuMemsetD8Async(address: u64, value: u8, bytes: usize);
    cuMemcpyHtoD_v2 = cuMemcpyHtoDAsync_v2(to: u64, from: *const c_void, bytes: usize);
    cuMemcpyDtoH_v2 = cuMemcpyDtoHAsync_v2(to: *mut c_void, from: u64, bytes: usize);
    cuMemcpyDtoD_v2 = cuMemcpyDtoDAsync_v2(to: u64, from: u64, bytes: usize);
}
