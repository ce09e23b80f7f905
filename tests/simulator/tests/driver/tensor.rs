//! Tensor-core instructions. Triton's output is proven on real GPUs, so it checks the fragment layouts.

use half::bf16;
use ptx_simulator::{Error, FaultKind, Module, Shape, memory};

use crate::support::{download, events, fault, noise, results, upload_bf16, upload_f32};

struct Product {
    ptx: &'static str,
    launch: &'static str,
    upload: fn(&[f32]) -> u64,
    /// What the tensor cores see of an element.
    narrow: fn(f32) -> f32,
    /// The depth of one `mma`.
    step: usize,
}

const BF16: Product = Product {
    ptx: include_str!("../fixtures/product-bf16.ptx"),
    launch: include_str!("../fixtures/product-bf16.json"),
    upload: upload_bf16,
    narrow: |x| bf16::from_f32(x).to_f32(),
    step: 16,
};

const TF32: Product = Product {
    ptx: include_str!("../fixtures/product-tf32.ptx"),
    launch: include_str!("../fixtures/product-tf32.json"),
    upload: upload_f32,
    narrow: |x| f32::from_bits(x.to_bits() & !0x1FFF),
    step: 8,
};

impl Product {
    /// Runs `ptx`, and returns its greatest distance from an `f64` product.
    fn error(&self, ptx: &str, depth: usize) -> Result<f64, Error> {
        let launch: serde_json::Value = serde_json::from_str(self.launch).unwrap();
        let [threads, shared] = ["threads", "shared_bytes"].map(|key| launch[key].as_u64().unwrap());
        let shape = Shape { grid: [1; 3], block: [threads as u32, 1, 1], shared_bytes: shared as usize };
        let (a, b, c) = (noise(64 * depth, 1), noise(depth * 64, 2), memory::allocate(4 * 64 * 64)?);
        let [a_at, b_at, c_at, null] = [(self.upload)(&a), (self.upload)(&b), c, 0].map(u64::to_le_bytes);
        let arguments: [&[u8]; 6] = [&a_at, &b_at, &c_at, &(depth as u32).to_le_bytes(), &null, &null];
        Module::load(ptx)?.kernel("product")?.launch(shape, &arguments)?;
        let wide = |x| f64::from((self.narrow)(x));
        let errors = download(c, 64 * 64).into_iter().enumerate().map(|(at, bits)| {
            let exact: f64 =
                (0..depth).map(|k| wide(a[at / 64 * depth + k]) * wide(b[k * 64 + at % 64])).sum();
            (f64::from(f32::from_bits(bits)) - exact).abs()
        });
        Ok(errors.max_by(f64::total_cmp).unwrap())
    }
}

#[test]
fn triton_products_match_f64() {
    for product in [BF16, TF32] {
        for depth in [32, 64, 96, 256] {
            events();
            let error = product.error(product.ptx, depth).unwrap();
            assert!(error < 1e-6 * depth as f64, "{error} at depth {depth}");
            let counts = &events()[0];
            assert_eq!(counts["mma"], 4 * 8 * depth / product.step);
            assert_eq!(counts["flops"], 2 * 64 * 64 * depth);
            assert_eq!(counts["type"], if product.step == 16 { "bf16" } else { "tf32" });
            assert_eq!(counts["global_bytes"], 2 * 64 * depth * (32 / product.step) + 4 * 64 * 64);
            assert_eq!(counts["global_sectors"], counts["global_sectors_ideal"]);
        }
    }
}

#[test]
fn a_missing_barrier_or_wait_is_blamed_on_the_first_ldmatrix() {
    let line = 1 + BF16.ptx.lines().position(|line| line.contains("ldmatrix")).unwrap();
    let without = |text| fault(BF16.error(&BF16.ptx.replacen(text, "//", 1), 64));
    let (no_barrier, no_wait) = (without("bar.sync"), without("cp.async.wait_group"));
    assert!(matches!(no_barrier.kind, FaultKind::Race { .. }), "{no_barrier}");
    assert!(matches!(no_wait.kind, FaultKind::CopyInFlight { .. }), "{no_wait}");
    assert_eq!(no_barrier.sites, [format!("PTX line {line}")]);
    assert_eq!(no_wait.sites, no_barrier.sites);
}

#[test]
fn a_shallow_bf16_mma_by_the_identity_returns_its_left_operand() {
    // Lane 4 n + c of `b` holds depths 2 c and 2 c + 1 of column n.
    let setup = "shr.u32 %r1, %t, 3; and.b32 %r2, %t, 3; setp.eq.u32 %p0, %r1, %r2;
        selp.b32 %r1, 0x3F80, 0, %p0; and.b32 %r2, %t, 4; shl.b32 %r2, %r2, 2; shl.b32 %r1, %r1, %r2;
        cvt.rn.f32.u32 %r2, %t; neg.f32 %r3, %r2;
        cvt.rn.bf16x2.f32 %r4, %r3, %r2; cvt.rn.bf16x2.f32 %r5, %r2, %r3;
        mma.sync.aligned.m16n8k8.row.col.f32.bf16.bf16.f32 \
            {%r2, %r3, %r6, %r7}, {%r4, %r5}, {%r1}, {0, 0, 0, 0};";
    for (register, sign) in [("%r2", 1.0), ("%r3", -1.0), ("%r6", -1.0), ("%r7", 1.0)] {
        let got = results(&format!("{setup} mov.b32 %r0, {register};"), 32);
        assert!(got.into_iter().map(f32::from_bits).eq((0..32).map(|lane| sign * lane as f32)), "{register}");
    }
}

#[test]
fn movmatrix_transposes() {
    // Element (r, c) is 8 r + c.
    let got =
        results("mad.lo.u32 %r1, %t, 0x20002, 0x10000; movmatrix.sync.aligned.m8n8.trans.b16 %r0, %r1;", 32);
    let expected = (0..32).map(|lane| (16 * (lane % 4) + lane / 4) * 0x10001 + 0x80000);
    assert_eq!(got, expected.collect::<Vec<u32>>());
}
