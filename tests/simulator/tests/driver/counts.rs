//! Counts of accesses whose cost is known.

use serde_json::{Value, json};

use crate::support::{events, launch, module, shape};

/// The counts of one warp that runs `access`, with `%r1` as `stride` times the lane and `%d0` as `%out`
/// plus that.
fn count(access: &str, stride: u32, names: [&str; 2]) -> [Value; 2] {
    events();
    let body = format!("mul.lo.u32 %r1, %t, {stride}; mad.wide.u32 %d0, %r1, 1, %out; {access}");
    launch(&module(&body), shape(1, 32)).unwrap();
    let event = events().remove(0);
    names.map(|name| event[name].clone())
}

#[test]
fn bank_conflicts() {
    let (word, pair) = ("ld.shared.u32 %r0, [%r1];", "ld.shared.u64 %d1, [%r1];");
    let quad = "st.shared.v4.u32 [%r1], {0, 0, 0, 0};";
    let matrices = "ldmatrix.sync.aligned.m8n8.x2.shared.b16 {%r2, %r3}, [%r1];";
    let copy = "cp.async.cg.shared.global [%r1], [%out], 16;";
    for (access, stride, expected) in [
        ("ld.shared.u16 %h0, [%r1];", 2, [1, 0]),
        (word, 0, [1, 0]),
        (word, 4, [1, 0]),
        (word, 8, [2, 1]),
        (word, 128, [32, 31]),
        (word, 132, [1, 0]),
        (pair, 0, [1, 0]),
        (pair, 8, [2, 0]),
        (pair, 16, [4, 2]),
        (quad, 16, [4, 0]),
        (quad, 32, [8, 4]),
        (matrices, 128, [16, 14]),
        (matrices, 144, [2, 0]),
        (copy, 16, [4, 0]),
        (copy, 64, [16, 12]),
    ] {
        assert_eq!(
            count(access, stride, ["shared_transactions", "bank_conflicts"]),
            expected,
            "{access} {stride}"
        );
    }
}

#[test]
fn sectors() {
    for (offset, stride, expected) in [(0, 4, [4, 4]), (4, 4, [5, 4]), (0, 64, [32, 4]), (0, 0, [1, 1])] {
        let access = format!("ld.global.u32 %r0, [%d0+{offset}];");
        assert_eq!(count(&access, stride, ["global_sectors", "global_sectors_ideal"]), expected);
    }
}

#[test]
fn a_byte_counts_once_however_many_blocks_touch_it() {
    events();
    launch(&module("ld.global.u32 %r0, [%mine]; ld.global.u16 %h0, [%mine+4];"), shape(3, 32)).unwrap();
    let expected = json!({
        "event": "launch", "kernel": "test", "grid": [3, 1, 1], "block": [32, 1, 1], "shared_bytes": 4096,
        "type": "f32", "mma": 0, "flops": 0, "global_bytes": 130,
        "shared_transactions": 0, "bank_conflicts": 0,
        "global_sectors": 3 * (4 + 5), "global_sectors_ideal": 3 * (4 + 2),
    });
    assert_eq!(events(), [expected]);
}

#[test]
fn a_thread_records_only_its_own_events_and_only_once_asked() {
    let run = || launch(&module(""), shape(1, 1)).unwrap();
    run();
    assert!(events().is_empty());
    std::thread::spawn(run).join().unwrap();
    run();
    assert_eq!(events().len(), 1);
}
