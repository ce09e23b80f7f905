//! Builds and launches kernels from a few lines of PTX.

use std::ffi::{CStr, c_char, c_void};

use half::bf16;
use ptx_simulator::{Error, Fault, Module, Shape, api, memory};
use serde_json::Value;

/// The size of the buffer that a test kernel gets.
pub const WORDS: usize = 1024;

/// A kernel `test(out)` in which line `n` of `body` is line `n` of `test.cu`.
///
/// `%t` is the thread, `%mine` the address of its word of `out`, and `%slot` that of its word in the
/// 4 KiB of shared memory, which start at 0.
pub fn module(body: &str) -> String {
    let lines: String =
        body.lines().zip(1..).map(|(text, line)| format!(".loc 1 {line} 1\n{text}\n")).collect();
    format!(
        ".version 8.0\n.target sm_80\n.address_size 64
        .visible .entry test(.param .u64 out) {{
            .shared .align 16 .b8 tile[4096];
            .reg .pred %p<4>; .reg .b16 %h<4>; .reg .b32 %t, %slot, %r<8>; .reg .b64 %out, %mine, %d<4>;
            ld.param.u64 %out, [out];
            mov.u32 %t, %tid.x;
            mad.wide.u32 %mine, %t, 4, %out;
            mad.lo.u32 %slot, %t, 4, tile;
            {lines}
            ret;
        }}
        .file 1 \"test.cu\"\n"
    )
}

pub fn shape(blocks: u32, threads: u32) -> Shape {
    Shape { grid: [blocks, 1, 1], block: [threads, 1, 1], shared_bytes: 0 }
}

/// Launches the kernel `test` on a new buffer, and returns the buffer.
pub fn launch(ptx: &str, shape: Shape) -> Result<Vec<u32>, Error> {
    let out = memory::allocate(4 * WORDS)?;
    Module::load(ptx)?.kernel("test")?.launch(shape, &[&out.to_le_bytes()])?;
    Ok(download(out, WORDS))
}

/// Runs `body` in one block, and returns the `%r0` of each thread.
pub fn results(body: &str, threads: u32) -> Vec<u32> {
    let ptx = module(&format!("{body}\nst.global.u32 [%mine], %r0;"));
    launch(&ptx, shape(1, threads)).unwrap_or_else(|error| panic!("{error}\n{body}"))[..threads as usize]
        .to_vec()
}

pub fn fault<T>(result: Result<T, Error>) -> Fault {
    match result {
        Err(Error::Fault(fault)) => *fault,
        Err(other) => panic!("not a fault: {other}"),
        Ok(_) => panic!("no fault"),
    }
}

pub fn upload(bytes: &[u8]) -> u64 {
    let address = memory::allocate(bytes.len()).unwrap();
    memory::write(address, bytes).unwrap();
    address
}

pub fn upload_f32(values: &[f32]) -> u64 {
    upload(&values.iter().flat_map(|x| x.to_le_bytes()).collect::<Vec<_>>())
}

pub fn upload_bf16(values: &[f32]) -> u64 {
    upload(&values.iter().flat_map(|&x| bf16::from_f32(x).to_le_bytes()).collect::<Vec<_>>())
}

pub fn download(address: u64, words: usize) -> Vec<u32> {
    let mut bytes = vec![[0; 4]; words];
    memory::read(address, bytes.as_flattened_mut()).unwrap();
    bytes.into_iter().map(u32::from_le_bytes).collect()
}

/// Values in `(-1, 1)` that depend only on `seed`.
pub fn noise(count: usize, seed: usize) -> Vec<f32> {
    (0..count).map(|index| ((index * index + seed) as f64).sin() as f32).collect()
}

/// This thread's events since the previous call.
pub fn events() -> Vec<Value> {
    extern "C" fn push(events: *mut c_void, event: *const c_char) {
        // SAFETY: the context is the vector below, and the event is a C string.
        let (events, event) = unsafe { (&mut *events.cast::<Vec<Value>>(), CStr::from_ptr(event)) };
        events.push(serde_json::from_slice(event.to_bytes()).unwrap());
    }
    let mut events = Vec::new();
    api::ptx_simulator_record(push, (&raw mut events).cast());
    events
}
