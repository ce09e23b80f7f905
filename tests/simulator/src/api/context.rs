//! The one device, and its one context.

use std::cell::Cell;
use std::ffi::{c_char, c_int};

use super::status::{Status, driver};
use super::{Handle, Out, STATELESS, give, null};
use crate::Error;
use crate::device::{self, DEFAULT_SHARED_BYTES, Device, MAX_BLOCK, MAX_GRID, MAX_THREADS, Version};
use crate::registers::WARP;

thread_local! {
    static CURRENT: Cell<Handle> = const { Cell::new(std::ptr::null_mut()) };
}

fn device(ordinal: c_int) -> Result<&'static Device, Error> {
    if ordinal == 0 {
        Device::visible()
    } else {
        Err(Error::Invalid(format!("there is no device {ordinal}")))
    }
}

/// Fails if the environment describes no valid device, or one that is newer than the driver.
#[unsafe(no_mangle)]
pub extern "C" fn cuInit(_flags: u32) -> Status {
    driver(|| Device::visible().map(drop))
}

/// A thousand times the major version of CUDA, plus ten times the minor.
#[unsafe(no_mangle)]
pub extern "C" fn cuDriverGetVersion(version: Out<c_int>) -> Status {
    driver(|| {
        let Version(major, minor) = Device::get()?.driver;
        give(version, (1000 * major + 10 * minor) as c_int)
    })
}

/// One.
#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceGetCount(count: Out<c_int>) -> Status {
    driver(|| Device::visible().and_then(|_| give(count, 1)))
}

/// Accepts only device 0.
#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceGet(handle: Out<c_int>, ordinal: c_int) -> Status {
    driver(|| device(ordinal).and_then(|_| give(handle, ordinal)))
}

/// As much of the name as fits.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuDeviceGetName(name: *mut c_char, capacity: c_int, ordinal: c_int) -> Status {
    driver(|| {
        device(ordinal)?;
        if name.is_null() || capacity < 1 {
            return Err(null());
        }
        let text = [&device::NAME.as_bytes()[..device::NAME.len().min(capacity as usize - 1)], &[0]].concat();
        // SAFETY: the caller has room for `capacity` bytes.
        unsafe { name.copy_from_nonoverlapping(text.as_ptr().cast(), text.len()) };
        Ok(())
    })
}

/// The size of global memory.
#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceTotalMem_v2(bytes: Out<usize>, ordinal: c_int) -> Status {
    driver(|| give(bytes, device(ordinal)?.memory_bytes))
}

/// The limits that the simulator models. Clock rates and cache sizes are not among them.
#[unsafe(no_mangle)]
pub extern "C" fn cuDeviceGetAttribute(value: Out<c_int>, attribute: u32, ordinal: c_int) -> Status {
    driver(|| {
        let device = device(ordinal)?;
        let answer = match attribute {
            1 => MAX_THREADS as usize,
            2..=4 => MAX_BLOCK[attribute as usize - 2] as usize,
            5..=7 => MAX_GRID[attribute as usize - 5] as usize,
            8 => DEFAULT_SHARED_BYTES.min(device.shared_bytes),
            10 => WARP,
            12 | 82 => 65_536, // registers in a block, and in a multiprocessor
            16 => device.multiprocessors,
            39 => device.multiprocessor_threads,
            75 => device.capability / 10,
            76 => device.capability % 10,
            81 => device.shared_bytes + 1024, // shared memory in a multiprocessor
            97 => device.shared_bytes,
            115 => 1, // whether cuMemAllocAsync works
            _ => return Err(Error::Unsupported(format!("device attribute {attribute}"))),
        };
        give(value, answer as c_int)
    })
}

/// The context.
#[unsafe(no_mangle)]
pub extern "C" fn cuDevicePrimaryCtxRetain(context: Out<Handle>, ordinal: c_int) -> Status {
    driver(|| device(ordinal).and_then(|_| give(context, STATELESS)))
}

/// What this thread last set.
#[unsafe(no_mangle)]
pub extern "C" fn cuCtxGetCurrent(context: Out<Handle>) -> Status {
    driver(|| give(context, CURRENT.get()))
}

/// Binds the context to this thread.
#[unsafe(no_mangle)]
pub extern "C" fn cuCtxSetCurrent(context: Handle) -> Status {
    CURRENT.set(context);
    0
}
