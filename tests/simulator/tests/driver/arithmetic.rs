//! Single instructions, at the edges of their definitions.

use crate::support::{launch, module, results, shape};

#[track_caller]
fn check(cases: &[(&str, u32)]) {
    for &(body, expected) in cases {
        let got = results(body, 1)[0];
        assert!(got == expected, "{body} gave {got:#x}, not {expected:#x}");
    }
}

#[test]
fn integers() {
    check(&[
        ("mul.hi.s32 %r0, -2, 3;", !0),
        ("mul.hi.u32 %r0, -2, 3;", 2),
        ("mul.hi.u64 %d0, -1, 7; cvt.u32.u64 %r0, %d0;", 6),
        ("mad.wide.s32 %d0, -1, 2, 1; mov.b64 {_, %r0}, %d0;", !0),
        ("mul.wide.s16 %r0, -300, 300;", -90_000i32 as u32),
        ("div.s32 %r0, -7, 2;", -3i32 as u32),
        ("rem.u64 %d0, 0x100000000, 7; cvt.u32.u64 %r0, %d0;", 4),
        ("shr.s32 %r0, -8, 40;", !0),
        ("shl.b32 %r0, 1, 32;", 0),
        ("bfe.s32 %r0, 0xA0, 4, 4;", -6i32 as u32),
        ("bfe.u32 %r0, 0xA0000000, 28, 8;", 10),
        ("bfi.b32 %r0, 0xFF5, 0x1234, 4, 4;", 0x1254),
        ("bfind.u32 %r0, 0x90;", 7),
        ("prmt.b32 %r0, 0x33228100, 0x77665544, 0x9470;", 0xFF44_7700),
        ("lop3.b32 %r0, 0xF0, 0xCC, 0xAA, 0x6A;", 0x6A),
        ("shf.l.wrap.b32 %r0, 0x80000000, 1, 33;", 3),
        ("shf.r.clamp.b32 %r0, 1, 2, 33;", 2),
        ("add.cc.u32 %r1, -1, 1; madc.hi.cc.u32 %r1, -1, -1, 1; addc.u32 %r0, %r1, 5;", 6),
        ("sub.cc.u32 %r1, 0, 1; subc.u32 %r0, 9, 2;", 6),
        ("clz.b64 %r0, 1;", 63),
        ("setp.lt.s16 %p0, -1, 0; setp.lo.or.u32 %p1|%p2, -1, 0, !%p0; selp.u32 %r0, 1, 2, %p2;", 1),
        (
            "st.shared.u8 [tile], 0x80; ld.shared.s8 %d0, [tile];
            mov.b64 {%r1, %r2}, %d0; and.b32 %r0, %r1, %r2;",
            !0x7F,
        ),
        (
            "st.shared.u32 [tile], 5; atom.shared.cas.b32 %r1, [tile], 5, 9;
            atom.shared.exch.b32 %r0, [tile], 0;",
            9,
        ),
    ]);
}

#[test]
fn floats() {
    check(&[
        ("fma.rm.f32 %r0, 0f00000001, -0.5, 1.0;", 0x3F7F_FFFF),
        ("add.rp.f32 %r0, 1.0, 0f00000001;", 0x3F80_0001),
        ("mul.rz.f32 %r0, 0f7F000000, 4.0;", f32::MAX.to_bits()),
        ("add.ftz.f32 %r0, 0f00000001, 0f00000001;", 0),
        ("add.sat.f32 %r0, 1.0, 1.0;", 1f32.to_bits()),
        ("max.f32 %r0, 0f7FC00000, -2.0;", (-2f32).to_bits()),
        ("min.f32 %r0, 0.0, -0.0;", 1 << 31),
        ("copysign.f32 %r0, -1.0, 3.0;", (-3f32).to_bits()),
        ("ex2.approx.f32 %r0, -149.0;", 1),
        ("ex2.approx.ftz.f32 %r0, -127.0;", 0),
        ("ex2.approx.f32 %r0, 0fFF800000;", 0),
        ("ex2.approx.f32 %r0, 128.0;", f32::INFINITY.to_bits()),
        ("ex2.approx.f32 %r0, 0.5;", std::f32::consts::SQRT_2.to_bits()),
        ("setp.ne.f32 %p0, 0f7FC00000, 1.0; selp.u32 %r0, 1, 0, %p0;", 0),
        ("setp.geu.f64 %p0, 0d7FF8000000000000, 1.0; selp.u32 %r0, 1, 0, %p0;", 1),
        ("set.gt.f32.f32 %r0, 2.0, 1.0;", 1f32.to_bits()),
        ("add.rz.f64 %d0, 1.0, 0d8000000000000001; mov.b64 {%r0, _}, %d0;", !0),
        ("fma.rn.bf16x2 %r0, 0x40004040, 0x40004000, 0x3F80BF80;", 0x40A0_40A0),
    ]);
}

#[test]
fn conversions() {
    check(&[
        ("cvt.rn.bf16x2.f32 %r0, 0f3F808000, 0f3F818000;", 0x3F80_3F82),
        ("cvt.rn.bf16.f64 %h0, 0d3FF0100000000001; mov.b32 %r0, {%h0, 0};", 0x3F81),
        ("cvt.rz.f16.f32 %h0, 70000.0; cvt.u32.u16 %r0, %h0;", 0x7BFF),
        ("cvt.rna.tf32.f32 %r0, 0f3F801000;", 0x3F80_2000),
        ("cvt.rni.s32.f32 %r0, 2.5;", 2),
        ("cvt.rmi.s32.f64 %r0, -2.5;", -3i32 as u32),
        ("cvt.rzi.u32.f32 %r0, -2.5;", 0),
        ("cvt.rz.f32.u32 %r0, -1;", 0x4F7F_FFFF),
        ("cvt.sat.u8.s32 %r0, 300;", 255),
        ("cvt.s32.s8 %r0, 0x180;", !0x7F),
    ]);
}

#[test]
fn unknown_instructions_and_modifiers_are_named() {
    for (body, message) in [
        ("sad.u32 %r0, 1, 2, 3;", "unknown instruction `sad.u32`"),
        ("max.relu.s32 %r0, 1, 2;", "unknown modifier `.relu` in `max.relu.s32`"),
        ("add.u64 %d0, %r0, 2;", "unsuitable operands for `add.u64`"),
        ("mov.u32 %r0, %clock;", "unknown name `%clock`"),
    ] {
        let error = launch(&module(body), shape(1, 1)).unwrap_err().to_string();
        assert!(error.starts_with("PTX line") && error.ends_with(message), "{error}");
    }
}

#[test]
fn a_kernel_that_is_never_asked_for_may_hold_anything() {
    let ptx = module("st.global.u32 [%out], 7;") + ".entry other() { { wgmma.fence; } // }\n }";
    assert_eq!(launch(&ptx, shape(1, 1)).unwrap()[0], 7);
}
