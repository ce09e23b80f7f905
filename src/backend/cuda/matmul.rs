//! Matmuls, always summed in f32. Dense ones go through cuBLAS, which does not round operands in f32 to tf32. Those of a
//! few rows, as in decoding, only stream their weights, and have a kernel that takes several weights at once.

use std::ffi::c_void;

use candle_core::{DType, Tensor};
use cudarc::cublas::result::gemm_strided_batched_ex;
use cudarc::cublas::sys::{
    cublasComputeType_t, cublasGemmAlgo_t, cublasOperation_t as Operation, cudaDataType_t,
};

use super::Cuda;
use super::launch::{Cost, FEW, Grid, args, c_type, defect, int, list, out};
use super::tiles::{WARP, bytes_in};
use crate::Result;
use crate::backend::{Layout, Matmul, Output, Precision, Projection, matrices};
use crate::error::require;

/// Up to this many rows of one matrix are few. So are up to 32 rows that are spread over groups.
const FEW_ROWS: usize = 4;

fn data_type(tensor: &Tensor) -> cudaDataType_t {
    if tensor.dtype() == DType::BF16 { cudaDataType_t::CUDA_R_16BF } else { cudaDataType_t::CUDA_R_32F }
}

impl Cuda {
    /// How cuBLAS, which reads columns first, is to see the transpose of `matrix`.
    fn operand(&self, matrix: &Tensor) -> Result<(Operation, *const c_void, i32)> {
        let [rows, cols] = matrices(matrix).1;
        let address = self.address(matrix)? as *const c_void;
        if matrix.is_contiguous() {
            return Ok((Operation::CUBLAS_OP_N, address, int(cols.max(1))?));
        }
        require!(
            matrix.t()?.is_contiguous(),
            Shape,
            "matmul: {matrix:?} is neither contiguous nor a transpose"
        );
        Ok((Operation::CUBLAS_OP_T, address, int(rows.max(1))?))
    }

    /// `c = scale sum(a b) + kept c`. With a `kept` of zero, `c` is not read.
    pub(super) fn cublas(&self, terms: &[(Tensor, Tensor)], scale: f64, kept: f64, c: &Tensor) -> Result<()> {
        if self.is_capturing() {
            return Err(defect("a call to cuBLAS would be left out of the graph".into()));
        }
        let (stack, [rows, cols]) = matrices(c);
        if c.elem_count() == 0 {
            return Ok(());
        }
        let blas = self.raw.cublas_handle();
        for (index, (a, b)) in terms.iter().enumerate() {
            let depth = matrices(a).1[1];
            require!(
                matrices(a) == (stack, [rows, depth])
                    && matrices(b) == (stack, [depth, cols])
                    && c.is_contiguous(),
                Shape,
                "matmul: {a:?} and {b:?} do not make {c:?}"
            );
            let ((a_op, a_at, a_stride), (b_op, b_at, b_stride)) = (self.operand(a)?, self.operand(b)?);
            let scale = scale as f32;
            let kept = if index > 0 { 1.0 } else { kept as f32 };
            // SAFETY: the shapes agree, and all three are on this device. It computes `c^T = b^T a^T`.
            let done = unsafe {
                gemm_strided_batched_ex(
                    *blas.handle(),
                    b_op,
                    a_op,
                    int(cols)?,
                    int(rows)?,
                    int(depth)?,
                    (&raw const scale).cast(),
                    b_at,
                    data_type(b),
                    b_stride,
                    (depth * cols) as i64,
                    a_at,
                    data_type(a),
                    a_stride,
                    (rows * depth) as i64,
                    (&raw const kept).cast(),
                    self.address(c)? as *mut c_void,
                    data_type(c),
                    int(cols)?,
                    (rows * cols) as i64,
                    int(stack.iter().product::<usize>())?,
                    cublasComputeType_t::CUBLAS_COMPUTE_32F,
                    cublasGemmAlgo_t::CUBLAS_GEMM_DEFAULT,
                )
            };
            done.map_err(candle_core::Error::wrap)?;
        }
        Ok(())
    }

    /// Without offsets, the rows take the matrices of a weight in turn.
    fn gemv(
        &self,
        &Projection { x, weights, offsets, addend, dtype, .. }: &Projection,
    ) -> Result<Vec<Tensor>> {
        let (rows, depth) = x.dims2()?;
        let groups = weights[0].dim(0)?;
        let kernel = format!("gemv<{}, {}>", c_type(x.dtype()), c_type(dtype));
        let (offsets, addend) = (offsets.cloned(), addend.cloned());
        let ys = weights.iter().map(|weight| self.uninit((rows, weight.dim(1)?), dtype));
        let ys = ys.collect::<Result<Vec<_>>>()?;
        for (weights, ys) in weights.chunks(FEW).zip(ys.chunks(FEW)) {
            let widths = ys.iter().map(|y| y.dims()[1]);
            let used = bytes_in(weights) * rows.min(groups) as f64 / groups as f64;
            self.launch_at(
                Cost::bytes(used + bytes_in(ys.iter().chain([x]).chain(&addend))),
                &kernel,
                Grid::threads(rows * widths.clone().sum::<usize>() * WARP),
                args![
                    x,
                    list(weights),
                    list(ys.iter().map(out)),
                    list(widths),
                    &addend,
                    &offsets,
                    rows,
                    depth,
                    groups
                ],
            )?;
        }
        Ok(ys)
    }
}

impl Matmul for Cuda {
    fn gemm(&self, terms: &[(Tensor, Tensor)], output: Output, _: Precision) -> Result<Tensor> {
        let (stack, [rows, _]) = matrices(&terms[0].0);
        let [_, cols] = matrices(&terms[0].1).1;
        let (c, kept) = match output {
            Output::New(dtype) => (self.uninit([stack, &[rows, cols]].concat(), dtype)?, 0.0),
            Output::Plus(addend) => (self.copy(addend, addend.dtype())?, 1.0),
            Output::Overwrite(c) => (c.clone(), 0.0),
            Output::Accumulate(c) => (c.clone(), 1.0),
        };
        self.cublas(terms, 1.0, kept, &c).map(|()| c)
    }

    fn project(&self, projection: &Projection) -> Result<Vec<Tensor>> {
        let few = if projection.offsets.is_some() { WARP } else { FEW_ROWS };
        if projection.x.dim(0)? <= few || self.is_capturing() {
            self.gemv(projection)
        } else {
            projection.separately(self)
        }
    }

    fn project_heads(&self, x: &Tensor, weight: &Tensor) -> Result<Tensor> {
        let ys = self.gemv(&Projection {
            x: &x.flatten_to(1)?,
            weights: std::slice::from_ref(weight),
            offsets: None,
            addend: None,
            dtype: x.dtype(),
            precision: Precision::Full,
        })?;
        Ok(ys[0].reshape((x.dim(0)?, x.dim(1)?, weight.dim(1)?))?)
    }

    fn grouped_matmul(&self, terms: &[(Tensor, Tensor)], offsets: &Tensor, _: Precision) -> Result<Tensor> {
        super::grouped::matmul(self, terms, offsets)
    }

    fn grouped_weight_gradient(
        &self,
        operands: [&Tensor; 2],
        offsets: &Tensor,
        accumulator: Option<&Tensor>,
        _: Precision,
    ) -> Result<Tensor> {
        super::grouped::weight_gradient(self, operands, offsets, accumulator)
    }
}
