//! The allocator of the binary, the benchmarks and the Python package.
//!
//! A training step frees and allocates the same large buffers every time. Memory that is handed back to
//! the system in between must be faulted in and cleared again, which can take a tenth of the step.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Keeps freed memory for reuse until the process ends. Call it first.
#[allow(unsafe_code)]
pub fn keep_freed_memory() {
    // `mi_option_purge_delay`, which the bindings do not name, comes just before this one.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = libmimalloc_sys::mi_option_use_numa_nodes - 1;
    // SAFETY: sets an integer option, before any other thread exists.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, -1) };
}
