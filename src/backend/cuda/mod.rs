//! The CUDA backend: typed launches of the kernels in `kernels/`, and cuBLAS for the projections.
//!
//! Activations are f32 or bf16. Whatever is named in [`super::ALWAYS_F32`], and every sum, is f32.

mod attention;
mod attention_step;
mod conv;
mod decode;
mod device;
pub mod driver;
mod graph;
mod grouped;
mod launch;
mod layout;
mod machine;
mod matmul;
#[cfg(feature = "nccl")]
mod nccl;
mod omega;
mod optimizer;
mod recurrence;
mod routing;
mod rows;
mod simulator;
mod sparse;
mod tiles;

use candle_core::{DType, Tensor};

use super::{Backend, RowLosses, SparseMemory, SparseRead};
use crate::Result;
pub use device::Cuda;
use launch::{Grid, args, c_type, out};
#[cfg(feature = "nccl")]
pub use nccl::Nccl;

/// The instance of a kernel for the element type of `like`.
fn typed(name: &str, like: &Tensor) -> String {
    format!("{name}<{}>", c_type(like.dtype()))
}

impl Backend for Cuda {
    fn add(&self, a: &Tensor, b: &Tensor) -> Result<Tensor> {
        let sum = self.like(a)?;
        let count = a.elem_count();
        self.launch(&typed("add", a), Grid::cells(1, count), args![a, b, out(&sum), count])?;
        Ok(sum)
    }

    fn row_losses(&self, logits: &Tensor, targets: &Tensor, gradient: Option<DType>) -> Result<RowLosses> {
        let (rows, width) = logits.dims2()?;
        let scores = self.uninit((rows, 2), DType::F32)?;
        let gradient = gradient.map(|dtype| self.uninit(logits.shape(), dtype)).transpose()?;
        let kernel = typed("row_losses", gradient.as_ref().unwrap_or(logits));
        // With wide thread blocks few rows are in flight, so more of each is still in the cache for its gradient.
        let threads = width.div_ceil(16).next_multiple_of(tiles::WARP).min(1024);
        let grid = Grid { blocks: rows, threads, shared: 0 };
        self.launch(&kernel, grid, args![logits, targets, out(&scores), out(&gradient), width])?;
        Ok(RowLosses { scores, gradient })
    }

    /// Thousands of rows keep the GEMMs busy, and make each pass over the head's gradient count. They take 3 GiB at most.
    fn logit_rows(&self, vocabulary: usize) -> usize {
        ((1 << 29) / vocabulary / 256).max(1) * 256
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
}
