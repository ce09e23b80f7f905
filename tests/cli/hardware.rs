//! First contact with hardware: other GPUs and drivers, and the scripts that meet them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::{Value, json};

use crate::harness::{BINARY, Scratch, assert_fails, number};

const BENCH: &str = "kernel bench --dtype bf16 --rule kda --seq-len 20 --heads 1 --head-dim 64 --device";

/// The driver's entry points that the binary may link to. Add only those that CUDA 12.0's `cuda.h` has.
const CUDA_12_0: &str = "
    cuCtxDestroy_v2 cuCtxGetCurrent cuCtxSetCurrent cuCtxSynchronize cuDeviceGet cuDeviceGetAttribute
    cuDeviceGetCount cuDeviceGetDefaultMemPool cuDeviceGetName cuDevicePrimaryCtxRelease_v2
    cuDevicePrimaryCtxRetain cuDriverGetVersion cuEventCreate cuEventDestroy_v2 cuEventElapsedTime cuEventQuery
    cuEventRecord cuEventSynchronize cuFuncSetAttribute cuGetErrorName cuGetErrorString cuGraphDestroy
    cuGraphExecDestroy cuGraphInstantiateWithFlags cuGraphLaunch cuGraphUpload cuInit cuLaunchKernel
    cuMemAllocAsync cuMemAlloc_v2 cuMemFreeAsync cuMemFree_v2 cuMemGetInfo_v2 cuMemPoolSetAttribute
    cuMemPoolTrimTo cuMemcpyDtoDAsync_v2 cuMemcpyDtoHAsync_v2 cuMemcpyHtoDAsync_v2 cuMemcpyPeerAsync
    cuMemsetD8Async cuModuleGetFunction cuModuleLoad cuModuleLoadData cuModuleUnload cuStreamBeginCapture_v2
    cuStreamCreate cuStreamDestroy_v2 cuStreamEndCapture cuStreamIsCapturing cuStreamSynchronize
    cuStreamWaitEvent";

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

/// Writes a shell script that stands in for a program.
fn mock(scratch: &Scratch, name: &str, body: &str) -> PathBuf {
    let path = scratch.path(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, format!("#!/bin/sh\n{body}\n")).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    path
}

/// Runs one of `scripts/` in a copy of that folder, with a cache of its own and the mocks of `bin/`.
fn script(scratch: &Scratch, line: &str) -> Output {
    scratch.copy_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts"), "scripts");
    let launch = format!("chmod +x scripts/*; PATH=$PWD/bin:$PATH XDG_CACHE_HOME=$PWD/cache scripts/{line}");
    Command::new("sh")
        .args(["-c", &launch])
        .current_dir(scratch.path(""))
        .env_remove("CUDA_ROOT")
        .output()
        .unwrap()
}

/// A machine with a driver for this CUDA, and with the toolkit of CUDA 12.1.
fn machine(driver: &str) -> Scratch {
    let scratch = Scratch::new();
    mock(&scratch, "bin/nvidia-smi", &format!("echo '| Driver Version: 1.2  CUDA Version: {driver} |'"));
    mock(&scratch, "bin/nvcc", "echo 'Cuda compilation tools, release 12.1, V12.1.105'");
    scratch
}

#[test]
#[ignore = "needs the simulator"]
fn every_gpu_from_ampere_on_runs_the_kernels() {
    for capability in ["86", "89", "90", "120"] {
        let scratch = Scratch::new();
        let mut command = scratch.command(&format!("{BENCH} cuda"));
        let output = command.env("PTX_SIMULATOR_CAPABILITY", capability).output().unwrap();
        assert!(output.status.success(), "sm_{capability}: {}", text(&output.stderr));
    }
}

#[test]
#[ignore = "needs the simulator"]
fn an_old_driver_gets_both_versions_and_the_remedies() {
    let scratch = Scratch::new();
    let run = |device: &str| {
        scratch.command(&format!("{BENCH} {device}")).env("PTX_SIMULATOR_DRIVER", "12.0").output().unwrap()
    };
    for output in ["cuda", "auto"].map(run) {
        for part in
            ["supports CUDA 12.0", ") need CUDA 1", "NVIDIA driver 5", "set CUDA_ROOT", "--device cpu"]
        {
            assert_fails(&output, 2, part);
        }
    }
    assert!(run("cpu").status.success());
}

#[test]
fn the_binary_starts_on_any_cuda_12_driver() {
    let listing = Command::new("nm").args(["-D", "--undefined-only", "-j", BINARY]).output().unwrap().stdout;
    let is_the_drivers =
        |name: &&str| name.strip_prefix("cu").is_some_and(|rest| rest.starts_with(char::is_uppercase));
    let mut linked: Vec<_> = text(&listing).lines().filter(is_the_drivers).collect();
    assert!(linked.contains(&"cuInit"));
    linked.retain(|name| !CUDA_12_0.split_whitespace().any(|old| old == *name));
    assert!(linked.is_empty(), "an old driver may lack {linked:?}; see src/backend/cuda/driver.rs");
}

#[test]
#[ignore = "needs a machine without the toolkit of CUDA 12.0"]
fn install_cuda_picks_a_toolkit_that_suits_the_driver() {
    let scratch = machine("12.1");
    let chosen = script(&scratch, "install-cuda --libraries").stdout;
    assert_eq!(Path::new(text(&chosen).trim()), scratch.path("").canonicalize().unwrap());
    assert_fails(&script(&machine("12.0"), "install-cuda --libraries"), 2, "toolkit from 12.0 to 12.0");
    assert_fails(&script(&machine("11.8"), "install-cuda --libraries"), 2, "driver 580 or later");

    let scratch = machine("13.1");
    fs::create_dir_all(scratch.path("cache/chunkwise/cuda-13.0.2-libraries")).unwrap();
    assert!(text(&script(&scratch, "install-cuda --libraries").stdout).ends_with("-libraries/nvidia/cu13\n"));
}

#[test]
fn gpu_check_goes_on_after_a_failure_and_writes_one_report() {
    let scratch = machine("12.1");
    mock(&scratch, "target/gpu-12.1/release/chunkwise", "echo ran \"$@\"");
    mock(&scratch, "src/lib.rs", "");
    let report = |cargo: &str, status: i32| {
        mock(&scratch, "bin/cargo", cargo);
        let output = script(&scratch, "gpu-check --filter some_test tests kernels profile");
        assert_eq!(output.status.code(), Some(status), "{}", text(&output.stdout));
        assert!(text(&output.stdout).ends_with("gpu-check.txt\n"));
        text(&scratch.read("gpu-check.txt")).to_owned()
    };
    assert!(!report("true", 0).contains("FAILED"));
    let failing_tests = report("case $* in *some_test) echo a test broke >&2; exit 101; esac", 1);
    for part in [
        "build    passed\ntests    FAILED with status 101\nkernels  passed\nprofile  passed",
        "CUDA Version: 12.1",
        "release 12.1",
        "==== tests\na test broke",
        "==== kernels\nran kernel bench",
        "--profile",
    ] {
        assert!(failing_tests.contains(part), "no `{part}` in {failing_tests}");
    }
    assert!(report("exit 101", 1).contains("build    FAILED with status 101\ntests    not run"));
    assert_fails(&script(&scratch, "gpu-check timings"), 2, "unknown argument timings");
}

/// Runs `gpu-estimate` on a binary that logs these events as its step, and these bytes as its peak.
fn estimate(step: &[Value], peak_bytes: u64, flags: &str) -> Output {
    let scratch = Scratch::new();
    let record = json!({"event": "record", "peak_bytes": peak_bytes});
    let outside = json!({"event": "memset", "bytes": 9});
    let log = [&record, &outside, &record].into_iter().chain(step).chain([&record, &outside]);
    scratch.write("log", log.map(|event| format!("{event}\n")).collect::<String>());
    mock(
        &scratch,
        "binary",
        "[ $2 = text.yaml ] || { echo no such config >&2; exit 2; }; cat log >$PTX_SIMULATOR_LOG",
    );
    script(&scratch, &format!("gpu_estimate.py ./binary {flags}"))
}

#[test]
fn gpu_estimate_charges_each_call_its_own_bound() {
    let launch = |kernel: &str, operands: &str, flops: u64, bytes: u64| json!({"event": "launch", "kernel": kernel, "type": operands, "flops": flops, "global_bytes": bytes});
    let gemm = |operands: &str, flops: u64| json!({"event": "gemm", "type": operands, "flops": flops, "global_bytes": 8});
    let tera = 1_000_000_000_000;
    let second_of_bytes = 2_040_000_000_000;
    let step = [
        gemm("bf16", 5 * 312 * tera),
        gemm("f32", 78 * tera),
        launch("_Z13chunk_forwardIfEvPT_", "tf32", 2 * 156 * tera, 8),
        launch("_Z13chunk_forwardIfEvPT_", "tf32", 8, second_of_bytes),
        json!({"event": "copy", "direction": "on_device", "bytes": second_of_bytes}),
        json!({"event": "memset", "bytes": second_of_bytes}),
        json!({"event": "graph_launch"}),
        launch("cast_f32_bf16", "f32", 0, 8),
    ];
    let row = |kernel: &str, calls: u64, flops: u64, bytes: u64, bound: f64| json!({"kernel": kernel, "calls": calls, "flops": flops, "bytes": bytes, "bound_seconds": bound});
    let output = estimate(&step, 1 << 30, "text.yaml --json");
    let expected = json!({
        "gpu": "a100", "bound_seconds": 15.0 + 4e-6, "matmul_seconds": 12.0, "peak_device_bytes": 1 << 30,
        "kernels": [
            row("gemm<bf16>", 1, 1560 * tera, 8, 5.0),
            row("gemm<f32>", 1, 78 * tera, 8, 4.0),
            row("chunk_forward<float>", 2, 312 * tera + 8, second_of_bytes + 8, 3.0),
            row("copy<on_device>", 1, 0, 2 * second_of_bytes, 2.0),
            row("memset", 1, 0, second_of_bytes, 1.0),
            row("cast_f32_bf16", 1, 0, 8, 4e-6),
        ],
    });
    assert_eq!(
        (serde_json::from_slice::<Value>(&output.stdout).unwrap(), text(&output.stderr)),
        (expected, "")
    );

    let h100 = estimate(&step[..1], 1 << 30, "text.yaml --gpu h100 --json").stdout;
    assert_eq!(number(&serde_json::from_slice::<Value>(&h100).unwrap()["bound_seconds"]), 1560.0 / 989.0);
    let too_large = estimate(&step, 100 << 30, "text.yaml");
    assert!(too_large.status.success() && text(&too_large.stdout).contains("roofline bound"));
    assert!(text(&too_large.stderr).starts_with("warning: the step needs 100.00 GiB"));
}

#[test]
fn gpu_estimate_refuses_bad_usage_and_bad_configs() {
    assert_fails(&estimate(&[], 0, "text.yaml --gpu v100"), 2, "invalid choice");
    assert_fails(&estimate(&[], 0, "missing.yaml"), 2, "no such config");
    assert_fails(&estimate(&[], 0, "text.yaml"), 1, "logged no step");
}
