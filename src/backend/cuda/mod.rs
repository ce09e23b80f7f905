//! The CUDA backend: typed launches of the kernels in `kernels/`, and cuBLAS for the projections.
//!
//! Activations are f32 or bf16. Whatever is named in [`super::ALWAYS_WIDE`], and every sum, is f32.

mod attention;
mod attention_step;
mod device;
mod driver;
mod launch;
mod layout;
mod machine;
mod matmul;
mod omega;
mod recurrence;
mod rows;
mod simulator;
mod sparse;
mod tiles;

use candle_core::{DType, Tensor};

use super::{AdamFactors, AdamStep, Backend, Layout, RowLosses, SparseMemory, SparseRead};
use crate::Result;
pub use device::Cuda;
use launch::{Grid, Plain, args, c_type, out};

/// The instance of a kernel for the element type of `like`.
fn typed(name: &str, like: &Tensor) -> String {
    format!("{name}<{}>", c_type(like.dtype()))
}

impl Plain for AdamFactors {
    const C_TYPE: &str = "Adam";
}

impl Backend for Cuda {
    fn matmul(&self, terms: &[(Tensor, Tensor)], addend: Option<&Tensor>, dtype: DType) -> Result<Tensor> {
        self.gemm(terms, addend, dtype)
    }

    fn add(&self, a: &Tensor, b: &Tensor) -> Result<Tensor> {
        let (sum, count) = (self.like(a)?, a.elem_count());
        self.launch(&typed("add", a), Grid::cells(1, count), args![a, b, out(&sum), count])?;
        Ok(sum)
    }

    fn row_losses(&self, logits: &Tensor, targets: &[u32], gradient: Option<DType>) -> Result<RowLosses> {
        let ((rows, width), targets) = (logits.dims2()?, Tensor::new(targets, &self.device)?);
        let scores = self.unwritten((rows, 2), DType::F32)?;
        let gradient = gradient.map(|dtype| self.unwritten(logits.shape(), dtype)).transpose()?;
        let kernel = typed("row_losses", gradient.as_ref().unwrap_or(logits));
        self.launch(
            &kernel,
            Grid::threads(rows * Grid::THREADS),
            args![logits, &targets, out(&scores), out(&gradient), width],
        )?;
        Ok(RowLosses { scores, gradient })
    }

    fn sparse_read(
        &self,
        op: &SparseRead,
        queries: &Tensor,
        pairs: &Tensor,
        memory: &SparseMemory,
    ) -> Result<Tensor> {
        sparse::read(self, op, queries, pairs, memory)
    }

    fn squared_norm(&self, tensors: &[Tensor]) -> Result<f64> {
        const STRETCH: usize = 1 << 14;
        let blocks = |x: &Tensor| x.elem_count().div_ceil(STRETCH);
        let (sums, mut done) =
            (self.unwritten((tensors.iter().map(blocks).sum::<usize>(), 1), DType::F32)?, 0);
        for x in tensors {
            let (own, grid) = (sums.narrow(0, done, blocks(x))?, Grid::threads(blocks(x) * Grid::THREADS));
            self.launch(&typed("sum_squares", x), grid, args![x, out(&own), x.elem_count(), STRETCH])?;
            done += blocks(x);
        }
        Ok(self.totals(&sums)?[0])
    }

    fn adamw(&self, step: &AdamStep, weight: &Tensor, [m, v]: &[Tensor; 2], gradient: &Tensor) -> Result<()> {
        let count = weight.elem_count();
        let args = args![out(weight), out(m), out(v), gradient, count, step.factors()];
        self.launch(&typed("adamw", weight), Grid::cells(1, count), args)
    }
}
