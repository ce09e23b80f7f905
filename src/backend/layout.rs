//! Moving and adding up rows. The defaults are candle's, and define them.

use candle_core::{DType, Tensor};

use crate::Result;

/// An id that names a row of zeros.
pub const NO_ROW: u32 = u32::MAX;

/// `ids` for a table of `count` rows with one of zeros after them.
fn past_the_end(ids: &[u32], count: usize, like: &Tensor) -> Result<Tensor> {
    Ok(Tensor::from_iter(ids.iter().map(|&id| id.min(count as u32)), like.device())?)
}

/// Every result is contiguous.
pub trait Layout {
    fn cast(&self, x: &Tensor, dtype: DType) -> Result<Tensor> {
        Ok(x.to_dtype(dtype)?)
    }

    fn narrow(&self, x: &Tensor, axis: usize, start: usize, len: usize) -> Result<Tensor> {
        Ok(x.narrow(axis, start, len)?.contiguous()?)
    }

    /// The parts must agree on all other axes.
    fn concat(&self, parts: &[Tensor], axis: usize) -> Result<Tensor> {
        Ok(Tensor::cat(parts, axis)?)
    }

    /// The rows of `table` that `ids` name, which must be there or be [`NO_ROW`].
    fn gather(&self, table: &Tensor, ids: &[u32], dtype: DType) -> Result<Tensor> {
        let ids = past_the_end(ids, table.dim(0)?, table)?;
        self.cast(&table.pad_with_zeros(0, 0, 1)?.index_select(&ids, 0)?, dtype)
    }

    /// A table of `count` rows, each the sum of the rows of `x` that have its id.
    fn scatter(&self, x: &Tensor, ids: &[u32], count: usize, dtype: DType) -> Result<Tensor> {
        let table = Tensor::zeros((count + 1, x.dim(1)?), dtype, x.device())?;
        Ok(table.index_add(&past_the_end(ids, count, x)?, &self.cast(x, dtype)?, 0)?.narrow(0, 0, count)?)
    }

    /// Adds up each `group` of neighbouring rows of a matrix.
    fn sum_groups(&self, x: &Tensor, group: usize) -> Result<Tensor> {
        Ok(x.reshape(((), group, x.dim(1)?))?.sum(1)?)
    }

    /// The sum of each column of a matrix, on the host.
    fn totals(&self, x: &Tensor) -> Result<Vec<f64>> {
        Ok(x.to_dtype(DType::F64)?.sum(0)?.to_vec1()?)
    }
}
