//! Limits, the environment, and the C entry points.

use std::ffi::CString;
use std::mem::MaybeUninit;
use std::ptr::null;

use ptx_simulator::api::Stream;
use ptx_simulator::{Error, Module, Shape, api, memory};
use serde_json::json;

use crate::support::{events, in_process_with, launch, module, out, results, shape};

#[test]
fn launch_limits() {
    let plain = module("");
    let bounded = |directive: &str| plain.replace("out) {", &format!("out) {directive} {{"));
    let base = shape(1, 32);
    for (ptx, allowed, refused) in [
        (&plain, shape(1, 1024), Shape { block: [32, 33, 1], ..base }),
        (&plain, Shape { block: [1, 1, 64], ..base }, Shape { block: [1, 1, 65], ..base }),
        (&plain, shape(1, 1), shape(0, 1)),
        (&plain, shape(1, 1), shape(1, 0)),
        (&plain, Shape { grid: [1, 65_535, 1], ..base }, Shape { grid: [1, 65_536, 1], ..base }),
        (&plain, Shape { shared_bytes: 44 << 10, ..base }, Shape { shared_bytes: (44 << 10) + 1, ..base }),
        (&bounded(".maxntid 64, 1, 1"), Shape { block: [8, 8, 1], ..base }, shape(1, 65)),
        (&bounded(".reqntid 64"), shape(1, 64), shape(1, 32)),
    ] {
        launch(ptx, allowed).unwrap();
        assert!(matches!(launch(ptx, refused), Err(Error::Invalid(_))), "{refused:?}");
    }
}

#[test]
fn more_shared_memory_needs_the_opt_in() {
    let kernel = Module::load(&module("")).unwrap().kernel("test").unwrap();
    let run = || kernel.launch(Shape { shared_bytes: 159 << 10, ..shape(1, 1) }, &[&[0; 8]]);
    assert!(run().is_err() && kernel.allow_shared((159 << 10) + 1).is_err());
    kernel.allow_shared(159 << 10).unwrap();
    run().unwrap();
}

#[test]
fn new_memory_is_nan() {
    for load in ["ld.global.f32 %r0, [%mine];", "ld.shared.f32 %r0, [%slot];"] {
        assert!(f32::from_bits(results(load, 1)[0]).is_nan());
    }
}

#[test]
fn a_round_trip_through_the_c_entry_points() {
    let ptx = module("ld.global.u32 %r0, [%mine]; add.u32 %r0, %r0, %t; st.global.u32 [%mine], %r0;");
    let ptx = CString::new(ptx).unwrap();
    let buffer = out(|address| api::cuMemAllocAsync(address, 16, Stream::LEGACY));
    let mut host = [10u32; 4];
    events();
    // SAFETY: the strings and `host` outlive the calls, and each handle is used before it is unloaded.
    unsafe {
        let module = out(|module| api::cuModuleLoadData(module, ptx.as_ptr()));
        let kernel = out(|kernel| api::cuModuleGetFunction(kernel, module.as_ref(), c"test".as_ptr()));
        let parameters = [(&raw const buffer).cast()];
        let run = |threads| {
            api::cuLaunchKernel(
                kernel,
                1,
                1,
                1,
                threads,
                1,
                1,
                0,
                Stream::LEGACY,
                parameters.as_ptr(),
                null(),
            )
        };
        assert_eq!(api::cuMemcpyHtoDAsync_v2(buffer, host.as_ptr().cast(), 16, Stream::LEGACY), 0);
        assert_eq!(api::cuMemsetD8_v2(buffer + 4, 0, 4), 0);
        assert_eq!(run(4), 0);
        assert_eq!(api::cuMemcpyDtoD_v2(buffer, buffer + 12, 4), 0);
        assert_eq!(api::cuMemcpyDtoH_v2(host.as_mut_ptr().cast(), buffer, 16), 0);
        assert_eq!([run(5), api::cuMemsetD8_v2(buffer, 0, 17)], [700, 1]);
        assert_eq!(api::cuModuleUnload(Some(Box::from_raw(module))), 0);
    }
    assert_eq!(host, [13, 1, 12, 13]);
    let mut events = events();
    assert_eq!(events.remove(2)["event"], "launch");
    let copy = |direction, bytes| json!({"event": "copy", "direction": direction, "bytes": bytes});
    let fill = json!({"event": "memset", "bytes": 4});
    assert_eq!(events, [copy("to_device", 16), fill, copy("on_device", 4), copy("to_host", 16)]);
}

#[test]
fn there_is_no_time() {
    unsafe extern "C" {
        safe fn cuEventElapsedTime_v2() -> api::Status;
    }
    assert_eq!(cuEventElapsedTime_v2(), 801);
}

#[test]
fn the_environment_describes_another_device() {
    let settings = [("CAPABILITY", "75"), ("SHARED_BYTES", "65536"), ("MEMORY_BYTES", "1000")];
    let Some(log) = in_process_with(&settings, || {
        let attributes = [75, 76, 97].map(|which| out(|value| api::cuDeviceGetAttribute(value, which, 0)));
        assert_eq!(attributes, [7, 5, 65_536]);
        assert!(matches!(Module::load(&module("")), Err(Error::Ptx { .. })));
        let all = memory::allocate(1000).unwrap();
        assert_eq!(api::cuMemAlloc_v2(Some(&mut MaybeUninit::uninit()), 1), 2);
        memory::free(all).unwrap();
        assert_eq!(api::cuMemsetD8Async(memory::allocate(1).unwrap(), 0, 1, Stream::LEGACY), 0);
    }) else {
        return;
    };
    assert_eq!(log, [json!({"event": "memset", "bytes": 1})]);
}

#[test]
fn each_capability_has_its_own_limits() {
    for (capability, multiprocessors, threads, kib) in [
        ("80", 108, 2048, 163),
        ("86", 82, 1536, 99),
        ("89", 128, 1536, 99),
        ("90", 132, 2048, 227),
        ("120", 170, 1536, 99),
    ] {
        in_process_with(&[("CAPABILITY", capability)], || {
            let attributes =
                [16, 39, 81, 97].map(|which| out(|value| api::cuDeviceGetAttribute(value, which, 0)));
            assert_eq!(attributes, [multiprocessors, threads, (kib + 1) << 10, kib << 10]);
            let (kernel, most) =
                (Module::load(&module("")).unwrap().kernel("test").unwrap(), (kib as usize - 4) << 10);
            assert!(kernel.allow_shared(most).is_ok() && kernel.allow_shared(most + 1).is_err());
        });
    }
}

#[test]
fn a_driver_refuses_newer_ptx() {
    for (driver, code, newest, next) in [
        ("12.4", 12_040, "8.4", "8.5"),
        ("12.6", 12_060, "8.5", "8.6"),
        ("12.9", 12_090, "8.8", "9.0"),
        ("13", 13_000, "9.0", "9.1"),
    ] {
        in_process_with(&[("DRIVER", driver)], || {
            assert_eq!(out(|version| api::cuDriverGetVersion(version)), code);
            let load = |version: &str| {
                let ptx = CString::new(format!(".version {version}\n.target sm_80")).unwrap();
                // SAFETY: the image is a C string.
                unsafe { api::cuModuleLoadData(Some(&mut MaybeUninit::uninit()), ptx.as_ptr()) }
            };
            assert_eq!([load(newest), load(next)], [0, 222]);
        });
    }
}

#[test]
fn a_driver_does_not_see_a_newer_device() {
    for (driver, status) in [("12.6", 100), ("12.8", 0), ("twelve", 1)] {
        in_process_with(&[("CAPABILITY", "120"), ("DRIVER", driver)], || assert_eq!(api::cuInit(0), status));
    }
}
