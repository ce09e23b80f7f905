//! Each fault is seeded in a sound kernel, and must be blamed on the right line.

use ptx_simulator::{Module, memory};

use crate::support::{fault, launch, module, shape};

/// `body` passes, but fails with `message` on `line` once `from` is replaced with `to`.
#[track_caller]
fn check([blocks, threads]: [u32; 2], body: &str, [from, to]: [&str; 2], message: &str, line: u32) {
    launch(&module(body), shape(blocks, threads)).unwrap();
    let fault = fault(launch(&module(&body.replacen(from, to, 1)), shape(blocks, threads)));
    assert!(fault.kind.to_string().contains(message), "{fault}");
    assert_eq!(fault.sites, [format!("test.cu:{line}")]);
}

const WARP: [u32; 2] = [1, 32];
const TWO_WARPS: [u32; 2] = [1, 64];

#[test]
fn out_of_bounds() {
    check(
        WARP,
        "ld.global.u32 %r0, [%mine+3968];",
        ["3968", "3972"],
        "offset 4096 of 4096 bytes of global",
        1,
    );
    check(WARP, "st.u32 [%mine+0], 1;", ["+0", "+-4"], "offset -4 of 4096 bytes of global", 1);
    check(WARP, "st.shared.u32 [%slot+3968], 1;", ["3968", "3972"], "4096 bytes of shared", 1);
    check(WARP, ".local .b32 stack[2];\nst.local.u32 [stack+4], 1;", ["+4", "+8"], "8 bytes of local", 2);
    check(
        WARP,
        "and.b64 %d0, %mine, -1;\nld.global.u32 %r0, [%d0];",
        ["-1", "0xFFFFFFFF"],
        "no allocation",
        2,
    );
    let rows = "shl.b32 %r1, %t, 4;\nldmatrix.sync.aligned.m8n8.x1.shared.b16 {%r0}, [%r1+3968];";
    check(WARP, rows, ["3968", "3984"], "out of bounds", 2);
}

#[test]
fn misaligned() {
    check(WARP, "ld.global.v4.u32 {%r0, %r1, %r2, %r3}, [%out+16];", ["16", "8"], "misaligned", 1);
    check(WARP, "ld.shared.u32 %r0, [%slot+4];", ["+4", "+2"], "misaligned", 1);
}

#[test]
fn use_after_free() {
    let kernel = Module::load(&module("st.global.u32 [%mine], 1;")).unwrap().kernel("test").unwrap();
    let out = memory::allocate(4).unwrap();
    kernel.launch(shape(1, 1), &[&out.to_le_bytes()]).unwrap();
    memory::free(out).unwrap();
    let fault = fault(kernel.launch(shape(1, 1), &[&out.to_le_bytes()]));
    assert!(fault.to_string().starts_with("use after free") && fault.sites == ["test.cu:1"], "{fault}");
    assert!(memory::free(out).is_err());
}

#[test]
fn races_between_warps_and_between_lanes() {
    let (load, store) = ("ld.shared.u32 %r0, [@];", "st.shared.u32 [@], 1;");
    for (size, distance, barrier) in [(TWO_WARPS, 128, "bar.sync 0;"), (WARP, 4, "bar.warp.sync -1;")] {
        for (first, second) in [(store, load), (load, store), (store, store)] {
            let (first, second) = (first.replace('@', "%slot"), second.replace('@', "%r1"));
            let body = format!("xor.b32 %r1, %slot, {distance}; {first} {barrier} {second}");
            check(size, &body, [barrier, ""], "race", 1);
        }
    }
}

#[test]
fn a_warp_barrier_does_not_order_warps() {
    let body =
        "ld.shared.u32 %r0, [tile];\nbar.sync 0;\nsetp.eq.u32 %p0, %t, 63; @%p0 st.shared.u32 [tile], 1;";
    check(TWO_WARPS, body, ["bar.sync 0", "bar.warp.sync -1"], "since a read by lanes of warp 0", 3);
}

#[test]
fn neighbouring_halves_of_a_word_do_not_race() {
    check(WARP, "shl.b32 %r1, %t, 1; st.shared.u16 [%r1], 1;", ["shl", "shr"], "race", 1);
}

#[test]
fn shared_atomics_race_only_with_plain_accesses() {
    let body = "red.shared.add.u32 [tile], 1;\nbar.sync 0;\nld.shared.u32 %r0, [tile];";
    check(TWO_WARPS, body, ["bar.sync 0;", ""], "race", 3);
}

#[test]
fn copies_need_a_wait_and_then_a_barrier() {
    let body = "cp.async.ca.shared.global [%slot], [%mine], 4; cp.async.commit_group;
        cp.async.wait_group 0;
        ld.shared.u32 %r0, [%slot];
        bar.warp.sync -1;
        xor.b32 %r1, %slot, 4; ld.shared.u32 %r0, [%r1];";
    check(WARP, body, ["wait_group 0", "wait_group 1"], "not waited for", 3);
    check(WARP, body, ["cp.async.commit_group;", ""], "not waited for", 3);
    check(WARP, body, ["bar.warp.sync -1;", ""], "race", 5);
    check(WARP, body, ["[%mine], 4", "[%mine], 4, 8"], "told to read 8", 1);
}

#[test]
fn divergent_barrier() {
    let skip = "setp.ge.u32 %p0, %t, 64; @%p0 bra END;\nbar.sync 0;\nEND:";
    check(TWO_WARPS, skip, ["64", "32"], "divergent barrier", 2);
    check(TWO_WARPS, skip, ["64", "7"], "divergent barrier", 2);
    let split = "setp.ge.u32 %p0, %t, 64; @%p0 bra OTHER;\nbar.sync 0; ret;\nOTHER: bar.sync 0;";
    check(TWO_WARPS, split, ["64", "32"], "divergent barrier", 3);
    check(TWO_WARPS, split, ["64", "7"], "divergent barrier", 2);
}

#[test]
fn inactive_lanes() {
    for instruction in [
        "ldmatrix.sync.aligned.m8n8.x1.shared.b16 {%r0}, [tile];",
        "mma.sync.aligned.m16n8k8.row.col.f32.bf16.bf16.f32 {%r0, %r1, %r2, %r3}, {0, 0}, {0}, {0, 0, 0, 0};",
    ] {
        for skip in ["@%p0 bra END;\n", "\n@!%p0"] {
            let body = format!("setp.ge.u32 %p0, %t, 32; {skip} {instruction}\nEND:");
            check(WARP, &body, ["%t, 32", "%t, 28"], "inactive lanes 0xf0000000", 2);
        }
    }
    check(WARP, "bar.warp.sync -1;", ["-1", "0xFFFF"], "own member mask", 1);
}

#[test]
fn blocks_that_write_the_same_bytes() {
    let body = "mov.u32 %r1, %ctaid.x; mad.wide.u32 %d0, %r1, 1, %out;
        st.global.u8 [%d0], 1; st.global.u8 [%d0], 2;";
    check([3, 1], body, ["%r1, 1", "%r1, 0"], "two blocks write", 2);
    let body = "mov.u32 %r1, %ctaid.x; mad.wide.u32 %d0, %r1, 128, %mine;\nst.global.u32 [%d0], 1;";
    check([3, 32], body, ["128", "96"], "at offset 96", 2);
}

#[test]
fn float_atomics_traps_and_assertions() {
    check([2, 32], "atom.global.add.u32 %r0, [%out], 0;", ["u32", "f32"], "floating-point atomics", 1);
    check(WARP, "setp.eq.u32 %p0, %t, 32;\n@%p0 trap;", ["%t, 32", "%t, 31"], "trap", 2);
    let call =
        "setp.ne.u32 %p0, %t, 32; @%p0 bra END;\n{ .param .b64 text; call.uni __assertfail, (text); }\nEND:";
    check(WARP, call, ["%t, 32", "%t, 31"], "assertion", 2);
}

#[test]
fn a_report_names_the_thread_and_every_inlined_site() {
    let body = "mov.u32 %r1, %ctaid.x; mad.lo.u32 %r1, %r1, 64, %t; setp.eq.u32 %p0, %r1, 104;
        .loc 2 30 5, function_name outer, inlined_at 1 2 1 \
        .loc 2 7 9, function_name inner, inlined_at 2 30 5 @%p0 trap;";
    let fault = fault(launch(&(module(body) + ".file 2 \"tile.cuh\""), shape(2, 64)));
    let expected = "trap\n  in test, block [1, 0, 0], thread [40, 0, 0]\n  \
        at tile.cuh:7\n  inlined at tile.cuh:30\n  inlined at test.cu:2";
    assert_eq!(fault.to_string(), expected);
}
