//! Builds and launches kernels from a few lines of PTX.

use std::ffi::{CStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::process::Command;
use std::{env, fs, thread};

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

/// The result of a call that must succeed.
pub fn out<T>(call: impl FnOnce(api::Out<T>) -> api::Status) -> T {
    let mut value = MaybeUninit::uninit();
    assert_eq!(call(Some(&mut value)), 0);
    // SAFETY: a call that succeeds writes its result.
    unsafe { value.assume_init() }
}

/// Runs `body` with these `PTX_SIMULATOR_*` variables, and returns its log. The environment is read once,
/// so the calling test runs again in a process of its own, where this returns `None`.
pub fn in_process_with(settings: &[(&str, &str)], body: impl FnOnce()) -> Option<Vec<Value>> {
    let label = format!("{settings:?}");
    if let Ok(wanted) = env::var("SETTINGS_UNDER_TEST") {
        if wanted == label {
            body();
        }
        return None;
    }
    let test = thread::current().name().unwrap().to_owned();
    let log = format!("{}/{test}-{}.jsonl", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    fs::write(&log, "").unwrap();
    let child = Command::new(env::current_exe().unwrap())
        .args(["--exact", &test])
        .envs(settings.iter().map(|(name, value)| (format!("PTX_SIMULATOR_{name}"), value)))
        .envs([("PTX_SIMULATOR_LOG", &log), ("SETTINGS_UNDER_TEST", &label)])
        .output()
        .unwrap();
    let (said, events) = (String::from_utf8_lossy(&child.stdout), fs::read_to_string(&log).unwrap());
    fs::remove_file(log).unwrap();
    assert!(said.contains("ok. 1 passed"), "{label}: {said}");
    Some(events.lines().map(|line| serde_json::from_str(line).unwrap()).collect())
}

/// Launches one warp of a kernel from [`module`], through the C entry point.
pub fn launch_on(stream: api::Stream, body: &str, out: u64) -> api::Status {
    let kernel = Module::load(&module(body)).unwrap().kernel("test").unwrap();
    let (kernel, parameters) = (std::sync::Arc::as_ptr(&kernel), [(&raw const out).cast()]);
    // SAFETY: the kernel is in an `Arc`, and has one parameter of 64 bits.
    unsafe {
        api::cuLaunchKernel(kernel, 1, 1, 1, 32, 1, 1, 0, stream, parameters.as_ptr(), std::ptr::null())
    }
}

/// `c = a a`, for square matrices of `f32`.
pub fn square_on(stream: api::Stream, size: i32, a: u64, c: u64) -> api::Status {
    let blas = api::Blas::default();
    assert_eq!(api::cublasSetStream_v2(Some(&blas), stream), 0);
    let (blas, n) = (Some(&blas), size);
    api::cublasGemmEx(blas, 0, 0, n, n, n, Some(&1.0), a, 0, n, a, 0, n, Some(&0.0), c, 0, n, 68, -1)
}
