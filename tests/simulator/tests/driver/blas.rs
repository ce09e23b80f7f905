//! The cuBLAS products.

use half::bf16;
use ptx_simulator::{api, memory};

use crate::support::{download, events, noise, upload_bf16, upload_f32};

const F32: u32 = 0;
const BF16: u32 = 14;
const COMPUTE_32F: u32 = 68;

#[test]
fn batches_match_f64_in_every_layout() {
    let (m, n, k, ld, stride) = (19, 6, 11, 20, 400);
    let [a, b, c] =
        [1, 2, 3].map(|seed| noise(2 * stride, seed).into_iter().map(|x| bf16::from_f32(x).to_f32()));
    let [a, b, c]: [Vec<_>; 3] = [a.collect(), b.collect(), c.collect()];
    for (ty, upload) in [(F32, upload_f32 as fn(&[f32]) -> u64), (BF16, upload_bf16)] {
        for (a_op, b_op) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            let out = upload_f32(&c);
            #[rustfmt::skip]
            let status = api::cublasGemmStridedBatchedEx(
                Some(&api::Blas::default()), a_op, b_op, m as i32, n as i32, k as i32, Some(&2.0),
                upload(&a), ty, ld as i32, stride as i64,
                upload(&b), ty, ld as i32, stride as i64, Some(&0.5),
                out, F32, ld as i32, stride as i64, 2, COMPUTE_32F, -1,
            );
            assert_eq!(status, 0);
            for (at, bits) in download(out, c.len()).into_iter().enumerate() {
                let (start, row, column) = (at / stride * stride, at % ld, at % stride / ld);
                let get =
                    |x: &[f32], op, i, j| f64::from(x[start + if op == 0 { i + j * ld } else { j + i * ld }]);
                let sum: f64 = (0..k).map(|i| get(&a, a_op, row, i) * get(&b, b_op, i, column)).sum();
                let expected =
                    if row < m && column < n { 2.0 * sum + 0.5 * f64::from(c[at]) } else { c[at].into() };
                assert!((f64::from(f32::from_bits(bits)) - expected).abs() < 1e-5);
            }
        }
    }
}

/// Multiplies a 2 x `k` matrix of twos by a column of threes, onto NaN. Returns the status and first word.
fn small([a_type, b_type, c_type]: [u32; 3], k: i32, lda: i32) -> (api::Status, u32) {
    let (a, b, c) = (upload_bf16(&[2.0; 8]), upload_bf16(&[3.0; 8]), memory::allocate(8).unwrap());
    #[rustfmt::skip]
    let status = api::cublasGemmEx(
        Some(&api::Blas::default()), 0, 0, 2, 1, k, Some(&1.0), a, a_type, lda, b, b_type, 8, Some(&0.0),
        c, c_type, 2, COMPUTE_32F, -1,
    );
    (status, download(c, 1)[0])
}

#[test]
fn a_zero_beta_ignores_the_output() {
    events();
    assert_eq!(small([BF16, BF16, F32], 4, 2), (0, 24f32.to_bits()));
    let expected = serde_json::json!({
        "event": "gemm", "m": 2, "n": 1, "k": 4, "batches": 1,
        "type": "bf16", "flops": 16, "global_bytes": 16 + 8 + 8,
    });
    assert_eq!(events(), [expected]);
    assert_eq!(small([BF16; 3], 4, 2), (0, 0x41C0_41C0));
    assert_eq!(small([BF16; 3], 0, 2), (0, 0));
}

#[test]
fn bad_arguments_are_refused() {
    let (invalid, failed, unsupported) = ((7, !0), (13, !0), (15, !0));
    assert_eq!(small([BF16; 3], 4, 1), invalid);
    assert_eq!(small([BF16; 3], -1, 2), invalid);
    assert_eq!(small([BF16; 3], 5, 2), failed);
    assert_eq!(small([F32, BF16, F32], 1, 2), unsupported);
    assert_eq!(small([F32, F32, BF16], 1, 2), unsupported);
}
