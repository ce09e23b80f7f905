//! Modules, functions and launches. A module's handle owns it, and it owns its functions.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::Arc;

use super::status::{Status, driver};
use super::{Out, Stream, give, null};
use crate::graph::Node;
use crate::{Error, Kernel, Module, Shape};

const MAX_THREADS_PER_BLOCK: u32 = 0;
const SHARED_SIZE_BYTES: u32 = 1;
const LOCAL_SIZE_BYTES: u32 = 3;
const MAX_DYNAMIC_SHARED_SIZE_BYTES: u32 = 8;
const PREFERRED_SHARED_MEMORY_CARVEOUT: u32 = 9;

/// # Safety
/// `text` is null or a C string that outlives the result.
unsafe fn string<'a>(text: *const c_char) -> Result<&'a str, Error> {
    if text.is_null() {
        return Err(null());
    }
    // SAFETY: the caller's promise.
    let text = unsafe { CStr::from_ptr(text) };
    text.to_str().map_err(|_| Error::Unsupported("an image or name that is not text".to_owned()))
}

/// Loads PTX text.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuModuleLoadData(module: Out<*mut Module>, image: *const c_char) -> Status {
    driver(|| {
        // SAFETY: a PTX image is a C string.
        let loaded = Module::load(unsafe { string(image) }?)?;
        give(module, Box::into_raw(Box::new(loaded)))
    })
}

/// Drops a module, with its functions and variables.
#[unsafe(no_mangle)]
pub extern "C" fn cuModuleUnload(module: Option<Box<Module>>) -> Status {
    driver(|| module.map(drop).ok_or_else(null))
}

/// Decodes a kernel, so this is where an unknown instruction is reported.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuModuleGetFunction(
    function: Out<*const Kernel>,
    module: Option<&Module>,
    name: *const c_char,
) -> Status {
    driver(|| {
        // SAFETY: the name is a C string.
        let name = unsafe { string(name) }?;
        give(function, Arc::as_ptr(&module.ok_or_else(null)?.kernel(name)?))
    })
}

/// The attributes that PTX determines. The number of registers is not one.
#[unsafe(no_mangle)]
pub extern "C" fn cuFuncGetAttribute(value: Out<c_int>, attribute: u32, function: Option<&Kernel>) -> Status {
    driver(|| {
        let kernel = function.ok_or_else(null)?;
        let answer = match attribute {
            MAX_THREADS_PER_BLOCK => kernel.max_threads() as usize,
            SHARED_SIZE_BYTES => kernel.layout.shared_bytes,
            LOCAL_SIZE_BYTES => kernel.layout.local_bytes,
            MAX_DYNAMIC_SHARED_SIZE_BYTES => kernel.dynamic_limit(),
            _ => return Err(Error::Unsupported(format!("function attribute {attribute}"))),
        };
        give(value, answer as c_int)
    })
}

/// Opts in to more shared memory.
#[unsafe(no_mangle)]
pub extern "C" fn cuFuncSetAttribute(function: Option<&Kernel>, attribute: u32, value: c_int) -> Status {
    driver(|| match (attribute, value) {
        (MAX_DYNAMIC_SHARED_SIZE_BYTES, 0..) => function.ok_or_else(null)?.allow_shared(value as usize),
        (PREFERRED_SHARED_MEMORY_CARVEOUT, -1..=100) => Ok(()),
        _ => Err(Error::Invalid(format!("{value} for function attribute {attribute}"))),
    })
}

/// Runs a kernel to its end, so a fault is this call's error and leaves the context usable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn cuLaunchKernel(
    function: *const Kernel,
    grid_x: u32,
    grid_y: u32,
    grid_z: u32,
    block_x: u32,
    block_y: u32,
    block_z: u32,
    shared_bytes: u32,
    stream: Stream,
    parameters: *const *const c_void,
    extra: *const *const c_void,
) -> Status {
    driver(|| {
        if function.is_null() {
            return Err(null());
        }
        // SAFETY: `cuModuleGetFunction` took the pointer from an `Arc`, which its module still holds.
        let kernel = unsafe {
            Arc::increment_strong_count(function);
            Arc::from_raw(function)
        };
        let slots = &kernel.layout.parameters;
        if !extra.is_null() {
            return Err(Error::Unsupported("parameters passed through `extra`".to_owned()));
        } else if parameters.is_null() && !slots.is_empty() {
            return Err(null());
        }
        let arguments = slots.iter().enumerate().map(|(index, slot)| {
            // SAFETY: the caller passes a pointer to a value for each of the kernel's parameters.
            unsafe { std::slice::from_raw_parts(parameters.add(index).read().cast(), slot.len()) }
        });
        let (grid, block) = ([grid_x, grid_y, grid_z], [block_x, block_y, block_z]);
        let shape = Shape { grid, block, shared_bytes: shared_bytes as usize };
        let launch = kernel.prepare(shape, &arguments.collect::<Vec<_>>())?;
        stream.submit(Node::work(move || launch.run()))
    })
}
