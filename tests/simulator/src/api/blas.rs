//! cuBLAS: a handle, and the two mixed-precision products.

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::status::{Status, blas};
use super::{Out, Stream, give, null};
use crate::Error;
use crate::gemm::{Element, Gemm, Matrix};
use crate::graph::Node;
use crate::program::Precision;

const R_32F: u32 = 0;
const R_16BF: u32 = 14;
const COMPUTE_32F: u32 = 68;
const COMPUTE_32F_PEDANTIC: u32 = 69;
const COMPUTE_32F_FAST_16BF: u32 = 75;
const COMPUTE_32F_FAST_TF32: u32 = 77;
const TF32_TENSOR_OP_MATH: u32 = 3;

/// What a cuBLAS handle points to.
#[derive(Default)]
pub struct Blas {
    allows_tf32: AtomicBool,
    stream: Mutex<Stream>,
}

impl Blas {
    fn stream(&self) -> MutexGuard<'_, Stream> {
        self.stream.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Makes a handle.
#[unsafe(no_mangle)]
pub extern "C" fn cublasCreate_v2(handle: Out<*mut Blas>) -> Status {
    blas(|| give(handle, Box::into_raw(Box::default())))
}

/// Drops a handle.
#[unsafe(no_mangle)]
pub extern "C" fn cublasDestroy_v2(handle: Option<Box<Blas>>) -> Status {
    blas(|| handle.map(drop).ok_or_else(null))
}

/// Sets the stream that the handle's products go to.
#[unsafe(no_mangle)]
pub extern "C" fn cublasSetStream_v2(handle: Option<&Blas>, stream: Stream) -> Status {
    blas(|| handle.map(|handle| *handle.stream() = stream).ok_or_else(null))
}

/// Sets whether `f32` operands are rounded to `tf32`.
#[unsafe(no_mangle)]
pub extern "C" fn cublasSetMathMode(handle: Option<&Blas>, mode: u32) -> Status {
    blas(|| {
        // The higher bits are flags about reductions, which are always in `f32` here.
        handle.ok_or_else(null)?.allows_tf32.store(mode & 0xF == TF32_TENSOR_OP_MATH, Ordering::Relaxed);
        Ok(())
    })
}

/// One product.
#[unsafe(no_mangle)]
#[rustfmt::skip]
pub extern "C" fn cublasGemmEx(
    handle: Option<&Blas>, a_op: u32, b_op: u32, m: c_int, n: c_int, k: c_int,
    alpha: Option<&f32>,
    a: u64, a_type: u32, lda: c_int,
    b: u64, b_type: u32, ldb: c_int,
    beta: Option<&f32>,
    c: u64, c_type: u32, ldc: c_int,
    compute: u32, algorithm: c_int,
) -> Status {
    cublasGemmStridedBatchedEx(
        handle, a_op, b_op, m, n, k, alpha, a, a_type, lda, 0, b, b_type, ldb, 0, beta, c, c_type, ldc, 0, 1,
        compute, algorithm,
    )
}

/// A batch of products, with `alpha` and `beta` on the host.
#[unsafe(no_mangle)]
#[rustfmt::skip]
pub extern "C" fn cublasGemmStridedBatchedEx(
    handle: Option<&Blas>, a_op: u32, b_op: u32, m: c_int, n: c_int, k: c_int,
    alpha: Option<&f32>,
    a: u64, a_type: u32, lda: c_int, a_stride: i64,
    b: u64, b_type: u32, ldb: c_int, b_stride: i64,
    beta: Option<&f32>,
    c: u64, c_type: u32, ldc: c_int, c_stride: i64,
    batches: c_int, compute: u32, _algorithm: c_int,
) -> Status {
    blas(|| {
        let handle = handle.ok_or_else(null)?;
        let gemm = Gemm {
            m: size(m)?,
            n: size(n)?,
            k: size(k)?,
            batches: size(batches)?,
            precision: precision(handle, compute)?,
            alpha: *alpha.ok_or_else(null)?,
            beta: *beta.ok_or_else(null)?,
            a: matrix(a, a_type, lda, a_stride, a_op)?,
            b: matrix(b, b_type, ldb, b_stride, b_op)?,
            c: matrix(c, c_type, ldc, c_stride, 0)?,
        };
        gemm.check()?;
        let stream = *handle.stream();
        stream.submit(Node::work(move || gemm.run()))
    })
}

fn size(value: c_int) -> Result<usize, Error> {
    value.try_into().map_err(|_| Error::Invalid(format!("a size of {value}")))
}

fn precision(handle: &Blas, compute: u32) -> Result<Precision, Error> {
    match compute {
        COMPUTE_32F if handle.allows_tf32.load(Ordering::Relaxed) => Ok(Precision::Tf32),
        COMPUTE_32F | COMPUTE_32F_PEDANTIC => Ok(Precision::F32),
        COMPUTE_32F_FAST_TF32 => Ok(Precision::Tf32),
        COMPUTE_32F_FAST_16BF => Ok(Precision::Bf16),
        _ => Err(Error::Unsupported(format!("compute type {compute}"))),
    }
}

fn matrix(address: u64, ty: u32, leading: c_int, stride: i64, op: u32) -> Result<Matrix, Error> {
    let element = match ty {
        R_32F => Element::F32,
        R_16BF => Element::Bf16,
        _ => return Err(Error::Unsupported(format!("data type {ty}"))),
    };
    if op > 2 {
        return Err(Error::Invalid(format!("operation {op}")));
    }
    Ok(Matrix { address, element, leading: size(leading)?, stride, transposed: op != 0 })
}
