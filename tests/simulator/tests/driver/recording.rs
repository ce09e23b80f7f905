//! The device that records work without running it.

use ptx_simulator::api::{self, Stream};
use ptx_simulator::memory;
use serde_json::json;

use crate::support::{download, events, in_process_with, launch_on, out, square_on, upload_f32};

const RECORDING: [(&str, &str); 2] = [("EXECUTE", "0"), ("MEMORY_BYTES", "1000000000000")];
const STREAM: Stream = Stream::LEGACY;

/// The FLOPs and bytes of this thread's work since the previous call.
fn costs() -> Vec<[u64; 2]> {
    let cost = |event: &serde_json::Value| Some([event["flops"].as_u64()?, event["global_bytes"].as_u64()?]);
    events().iter().filter_map(cost).collect()
}

#[test]
fn memory_is_counted_and_never_committed() {
    let Some(log) = in_process_with(&RECORDING, || {
        let halves = [(); 2].map(|()| memory::allocate(100 << 30).unwrap());
        assert_eq!(api::cuMemsetD8Async(halves[0], 1, 100 << 30, STREAM), 0);
        assert_eq!(download(halves[0], 2), [0, 0]);
        halves.into_iter().try_for_each(memory::free).unwrap();
        assert_eq!(download(upload_f32(&[1.0]), 1), [0]);
        assert!(events().is_empty() && events().is_empty());
    }) else {
        return;
    };
    let record = json!({"event": "record", "peak_bytes": 200u64 << 30});
    assert_eq!(log, [json!({"event": "memset", "bytes": 100u64 << 30}), record.clone(), record]);
}

#[test]
fn a_launch_costs_what_was_declared_or_else_its_allocations() {
    in_process_with(&RECORDING, || {
        assert!(!api::ptx_simulator_executes());
        let (x, stream) = (memory::allocate(4000).unwrap(), out(|stream| api::cuStreamCreate(stream, 1)));
        events();
        api::ptx_simulator_declare(3e12, 5e9);
        assert_eq!([launch_on(stream, "trap;", x), launch_on(stream, "trap;", x + 8)], [0, 0]);
        assert_eq!(square_on(stream, 10, x, x + 400), 0);
        assert_eq!(costs(), [[3_000_000_000_000, 5_000_000_000], [0, 4000], [2000, 1200]]);

        api::cuStreamBeginCapture_v2(stream, 1);
        api::ptx_simulator_declare(7.0, 9.0);
        launch_on(stream, "trap;", x);
        let graph = out(|graph| api::cuStreamEndCapture(stream, graph));
        let exec = out(|exec| api::cuGraphInstantiateWithFlags(exec, graph.as_deref(), 0));
        assert_eq!([(); 2].map(|()| api::cuGraphLaunch(Some(&exec), stream)), [0, 0]);
        assert_eq!(costs(), [[7, 9], [7, 9]]);
    });
}

#[test]
fn recorded_work_is_still_checked() {
    in_process_with(&RECORDING, || {
        let x = memory::allocate(400).unwrap();
        assert_eq!([square_on(STREAM, 11, x, x), api::cuMemsetD8Async(x, 0, 401, STREAM)], [13, 1]);
        memory::free(x).unwrap();
        assert_eq!(launch_on(STREAM, "", x), 1);
    });
}

#[test]
fn a_launch_that_runs_is_measured_whatever_was_declared() {
    assert!(api::ptx_simulator_executes());
    events();
    api::ptx_simulator_declare(7.0, 9.0);
    assert_eq!(launch_on(STREAM, "st.global.u32 [%mine], 0;", memory::allocate(4000).unwrap()), 0);
    assert_eq!(costs(), [[0, 128]]);
}
