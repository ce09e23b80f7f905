//! Branches, calls, exchanges between lanes, and the state spaces.

use crate::support::{launch, module, results, shape};

#[track_caller]
fn check(body: &str, expected: impl Fn(u32) -> u32) {
    assert_eq!(results(body, 32), (0..32).map(expected).collect::<Vec<_>>(), "{body}");
}

#[test]
fn lanes_rejoin_after_loops_of_different_lengths() {
    let body = "mov.u32 %r1, 0; mov.u32 %r2, 0;
        LOOP: add.u32 %r2, %r2, %r1; add.u32 %r1, %r1, 1; setp.le.u32 %p0, %r1, %t; @%p0 bra LOOP;
        activemask.b32 %r3; and.b32 %r0, %r2, %r3;";
    check(body, |lane| lane * (lane + 1) / 2);
}

#[test]
fn a_shuffle_waits_for_lanes_in_a_block_placed_after_it() {
    let body = "mov.u32 %r1, %t; setp.lt.u32 %p0, %t, 4; @%p0 bra COLD;
        BACK: shfl.sync.bfly.b32 %r0, %r1, 16, 31, -1; bra END;
        COLD: add.u32 %r1, %r1, 100; bra BACK;
        END:";
    check(body, |lane| (lane ^ 16) + if lane ^ 16 < 4 { 100 } else { 0 });
}

#[test]
fn exchanges() {
    check("shfl.sync.up.b32 %r0, %t, 2, 0x1800, -1;", |lane| if lane % 8 < 2 { lane } else { lane - 2 });
    check("shfl.sync.down.b32 %r1|%p0, %t, 3, 31, -1; selp.u32 %r0, %r1, 0, %p0;", |lane| {
        if lane < 29 { lane + 3 } else { 0 }
    });
    check("shfl.sync.idx.b32 %r0, %t, 1, 0x1C1F, -1;", |lane| lane / 4 * 4 + 1);
    check("setp.lt.u32 %p0, %t, 3; vote.sync.ballot.b32 %r0, !%p0, -1;", |_| !7);
    check("redux.sync.add.u32 %r0, %t, -1;", |_| 31 * 16);
    check("rem.u32 %r1, %t, 4; match.any.sync.b32 %r0, %r1, -1;", |lane| 0x1111_1111 << (lane % 4));
    check("and.b32 %r1, %t, 16; shl.b32 %r2, 0xFFFF, %r1; match.any.sync.b32 %r0, 7, %r2;", |lane| {
        0xFFFF << (lane & 16)
    });
}

#[test]
fn a_branch_table() {
    let body = "rem.u32 %r1, %t, 3; TABLE: .branchtargets A, B, A; brx.idx %r1, TABLE;
        A: mov.u32 %r0, 10; bra END;
        B: mov.u32 %r0, 20;
        END:";
    check(body, |lane| if lane % 3 == 1 { 20 } else { 10 });
}

#[test]
fn inner_scopes_hide_registers_and_labels() {
    let scope = "{ .reg .b32 %r1; mov.u32 %r1, 5; bra SKIP; trap; SKIP: add.u32 %r0, %r0, %r1; }";
    check(&format!("mov.u32 %r0, 0; mov.u32 %r1, %t; {scope} {scope} add.u32 %r0, %r0, %r1;"), |lane| {
        lane + 10
    });
}

#[test]
fn one_generic_access_may_reach_several_spaces() {
    let body = ".local .b32 stack; cvta.local.u64 %d0, stack; cvt.u64.u32 %d1, %slot;
        cvta.shared.u64 %d1, %d1; setp.lt.u32 %p0, %t, 8; selp.b64 %d0, %d0, %d1, %p0;
        setp.lt.u32 %p1, %t, 20; selp.b64 %d0, %d0, %mine, %p1;
        st.u32 [%d0], %t;
        ld.global.u32 %r0, [%mine]; @%p1 ld.shared.u32 %r0, [%slot]; @%p0 ld.local.u32 %r0, [stack];";
    check(body, |lane| lane);
}

#[test]
fn a_short_copy_is_padded_with_zeros() {
    let body = "st.global.u32 [%mine], 0x04030201; rem.u32 %r1, %t, 5;
        cp.async.ca.shared.global [%slot], [%mine], 4, %r1; cp.async.wait_all; ld.shared.u32 %r0, [%slot];";
    check(body, |lane| [0, 0x01, 0x0201, 0x03_0201, 0x0403_0201][lane as usize % 5]);
}

#[test]
fn a_call_to_a_function_that_reads_a_table() {
    let function = ".const .align 4 .u32 table[3] = {7, 9};
        .func (.param .b32 value) look_up(.param .b32 index) {
            .reg .b32 %r<2>; .reg .b64 %at;
            ld.param.u32 %r0, [index]; mad.wide.u32 %at, %r0, 4, table; ld.const.u32 %r1, [%at];
            st.param.u32 [value], %r1; ret; trap;
        }";
    let call = "{ .param .b32 in; .param .b32 back; st.param.u32 [in], %t; call.uni (back), look_up, (in);
        ld.param.u32 %r0, [back]; } st.global.u32 [%mine], %r0;";
    assert_eq!(launch(&(module(call) + function), shape(1, 3)).unwrap()[..3], [7, 9, 0]);
}
