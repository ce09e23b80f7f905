//! Matrix products through cuBLAS, always summed in f32. Operands in f32 are not rounded to tf32.

use std::ffi::c_void;

use candle_core::{DType, Tensor};
use cudarc::cublas::result::gemm_strided_batched_ex;
use cudarc::cublas::sys::{
    cublasComputeType_t, cublasGemmAlgo_t, cublasOperation_t as Operation, cudaDataType_t,
};

use super::Cuda;
use super::launch::int;
use crate::Result;
use crate::backend::matrices;
use crate::error::require;

fn data_type(tensor: &Tensor) -> cudaDataType_t {
    if tensor.dtype() == DType::BF16 { cudaDataType_t::CUDA_R_16BF } else { cudaDataType_t::CUDA_R_32F }
}

impl Cuda {
    /// How cuBLAS, which reads columns first, is to see the transpose of `matrix`.
    fn operand(&self, matrix: &Tensor) -> Result<(Operation, *const c_void, i32)> {
        let ([rows, cols], address) = (matrices(matrix).1, self.address(matrix)? as *const c_void);
        if matrix.is_contiguous() {
            return Ok((Operation::CUBLAS_OP_N, address, int(cols.max(1))?));
        }
        require!(matrix.t()?.is_contiguous(), "matmul: {matrix:?} is neither contiguous nor a transpose");
        Ok((Operation::CUBLAS_OP_T, address, int(rows.max(1))?))
    }

    pub(super) fn gemm(
        &self,
        terms: &[(Tensor, Tensor)],
        addend: Option<&Tensor>,
        dtype: DType,
    ) -> Result<Tensor> {
        let ((stack, [rows, _]), [_, cols]) = (matrices(&terms[0].0), matrices(&terms[0].1).1);
        let c = self.unwritten([stack, &[rows, cols]].concat(), dtype)?;
        if c.elem_count() == 0 {
            return Ok(c);
        }
        if let Some(addend) = addend {
            c.slice_set(addend, 0, 0)?;
        }
        let blas = self.raw.cublas_handle();
        for (index, (a, b)) in terms.iter().enumerate() {
            let depth = matrices(a).1[1];
            require!(
                matrices(a) == (stack, [rows, depth]) && matrices(b) == (stack, [depth, cols]),
                "matmul: {a:?} and {b:?} do not make {c:?}"
            );
            let ((a_op, a_at, a_stride), (b_op, b_at, b_stride)) = (self.operand(a)?, self.operand(b)?);
            let (one, kept) = (1.0_f32, f32::from(index > 0 || addend.is_some()));
            // SAFETY: the shapes agree, and all three are on this device. It computes `c^T = b^T a^T`.
            let done = unsafe {
                gemm_strided_batched_ex(
                    *blas.handle(),
                    b_op,
                    a_op,
                    int(cols)?,
                    int(rows)?,
                    int(depth)?,
                    (&raw const one).cast(),
                    b_at,
                    data_type(b),
                    b_stride,
                    (depth * cols) as i64,
                    a_at,
                    data_type(a),
                    a_stride,
                    (rows * depth) as i64,
                    (&raw const kept).cast(),
                    self.address(&c)? as *mut c_void,
                    data_type(&c),
                    int(cols)?,
                    (rows * cols) as i64,
                    int(stack.iter().product::<usize>())?,
                    cublasComputeType_t::CUBLAS_COMPUTE_32F,
                    cublasGemmAlgo_t::CUBLAS_GEMM_DEFAULT,
                )
            };
            done.map_err(candle_core::Error::wrap)?;
        }
        Ok(c)
    }
}
