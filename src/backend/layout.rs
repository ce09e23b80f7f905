//! Moving and adding up rows. candle does these well enough on a CPU, so they have defaults.

use candle_core::{DType, Tensor};

use crate::Result;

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

    /// The rows of `table` that `ids` name, which must all be there.
    fn gather(&self, table: &Tensor, ids: &[u32], dtype: DType) -> Result<Tensor> {
        self.cast(&table.index_select(&Tensor::new(ids, table.device())?, 0)?, dtype)
    }

    /// A table of `count` rows, each the sum of the rows of `x` that have its id.
    fn scatter(&self, x: &Tensor, ids: &[u32], count: usize, dtype: DType) -> Result<Tensor> {
        let table = Tensor::zeros((count, x.dim(1)?), dtype, x.device())?;
        Ok(table.index_add(&Tensor::new(ids, x.device())?, &self.cast(x, dtype)?, 0)?)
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
