//! Moving and adding up rows. The defaults are candle's, and define them.

use candle_core::{DType, Device, Tensor};

use crate::Result;

/// An id that names a row of zeros.
pub const NO_ROW: u32 = u32::MAX;

/// Every result is contiguous.
pub trait Layout {
    /// Room for a result, all of which must be written before any is read.
    fn empty(&self, shape: &[usize], dtype: DType) -> Result<Tensor> {
        Ok(Tensor::zeros(shape, dtype, &Device::Cpu)?)
    }

    fn cast(&self, x: &Tensor, dtype: DType) -> Result<Tensor> {
        Ok(x.to_dtype(dtype)?)
    }

    /// The same, in memory of its own.
    fn copy(&self, x: &Tensor, dtype: DType) -> Result<Tensor> {
        Ok(if x.dtype() == dtype { x.force_contiguous()? } else { x.to_dtype(dtype)? })
    }

    /// [`Self::cast`], for many weights.
    fn round_weights(&self, weights: &[Tensor], dtype: DType) -> Result<Vec<Tensor>> {
        weights.iter().map(|weight| self.cast(weight, dtype)).collect()
    }

    fn narrow(&self, x: &Tensor, axis: usize, start: usize, len: usize) -> Result<Tensor> {
        Ok(x.narrow(axis, start, len)?.contiguous()?)
    }

    /// The parts must agree on all other axes.
    fn concat(&self, parts: &[Tensor], axis: usize) -> Result<Tensor> {
        Ok(Tensor::cat(parts, axis)?)
    }

    /// The rows of `table` that `ids` name: u32s on the device, each of which is there or is [`NO_ROW`].
    fn gather(&self, table: &Tensor, ids: &Tensor, dtype: DType) -> Result<Tensor> {
        let ids = ids.minimum(table.dim(0)? as u32)?;
        self.cast(&table.pad_with_zeros(0, 0, 1)?.index_select(&ids, 0)?, dtype)
    }

    /// A table of `count` rows, each the sum of the rows of `x` that have its id.
    fn scatter(&self, x: &Tensor, ids: &[u32], count: usize, dtype: DType) -> Result<Tensor> {
        let table = Tensor::zeros((count + 1, x.dim(1)?), dtype, x.device())?;
        let ids = Tensor::new(ids, x.device())?.minimum(count as u32)?;
        Ok(table.index_add(&ids, &self.cast(x, dtype)?, 0)?.narrow(0, 0, count)?)
    }

    /// Adds up each `group` of neighbouring rows of a matrix.
    fn sum_groups(&self, x: &Tensor, group: usize) -> Result<Tensor> {
        Ok(x.reshape(((), group, x.dim(1)?))?.sum(1)?)
    }

    /// The sum of each column of an f32 matrix, for [`Self::read`].
    fn totals(&self, x: &Tensor) -> Result<Tensor> {
        Ok(x.to_dtype(DType::F64)?.sum(0)?)
    }

    /// The largest of each column of an f32 matrix that has rows.
    fn maxima(&self, x: &Tensor) -> Result<Tensor> {
        Ok(x.max(0)?)
    }

    /// The numbers of a few small f32 tensors, end to end. They reach the host in one copy.
    fn read(&self, tensors: &[Tensor]) -> Result<Vec<f64>> {
        let numbers = tensors.iter().map(|x| x.flatten_all()?.to_dtype(DType::F64)?.to_vec1::<f64>());
        Ok(numbers.collect::<Result<Vec<_>, _>>()?.concat())
    }
}
