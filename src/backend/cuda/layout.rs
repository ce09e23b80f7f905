//! Moving rows with our own kernels. candle's would send a description of the strides with each launch.

use candle_core::{DType, Tensor};

use super::launch::{Cost, Grid, args, bytes_of, c_type, out};
use super::{Cuda, typed};
use crate::Result;
use crate::backend::Layout;

fn between(name: &str, from: &Tensor, to: &Tensor) -> String {
    format!("{name}<{}, {}>", c_type(from.dtype()), c_type(to.dtype()))
}

/// The most of a table that `rows` ids can name.
fn bytes_of_rows(table: &Tensor, rows: usize) -> Result<f64> {
    Ok(bytes_of(&table.narrow(0, 0, rows.min(table.dim(0)?))?))
}

/// A tensor as a matrix whose rows hold `axis` and all that follows it, seen from `start` along that axis.
struct Columns {
    rest: Tensor,
    stride: usize,
}

impl Columns {
    fn new(tensor: &Tensor, axis: usize, start: usize) -> Result<Self> {
        let inner: usize = tensor.dims()[axis + 1..].iter().product();
        let skipped = (start * inner).min(tensor.elem_count());
        let rest = tensor.flatten_all()?.narrow(0, skipped, tensor.elem_count() - skipped)?;
        Ok(Self { rest, stride: tensor.dims()[axis] * inner })
    }
}

impl Cuda {
    /// Copies as many rows and columns as `part` has.
    fn copy_columns(&self, from: &Columns, to: &Columns, part: &Columns) -> Result<()> {
        let width = part.stride.max(1);
        let rows = part.rest.elem_count() / part.stride.max(1);
        let kernel = between("copy_columns", &from.rest, &to.rest);
        let sizes = from.rest.dtype().size_in_bytes() + to.rest.dtype().size_in_bytes();
        self.launch_at(
            Cost::bytes((rows * width * sizes) as f64),
            &kernel,
            Grid::cells(rows, width),
            args![&from.rest, out(&to.rest), rows, width, from.stride, to.stride],
        )
    }

    /// Makes one row of each `group` of neighbouring rows, with `sum_groups` or `max_groups`.
    fn fold_groups(&self, kernel: &str, x: &Tensor, group: usize) -> Result<Tensor> {
        let (rows, width) = x.dims2()?;
        let folded = self.uninit((rows.div_ceil(group), width), x.dtype())?;
        let grid = Grid::cells(rows.div_ceil(group), width);
        self.launch(&typed(kernel, x), grid, args![x, out(&folded), rows, width, group])?;
        Ok(folded)
    }

    /// The same for all rows, in rounds that each leave many threads busy.
    fn fold_rows(&self, kernel: &str, mut parts: Tensor) -> Result<Tensor> {
        while parts.dim(0)? > 1 {
            parts = self.fold_groups(kernel, &parts, 64)?;
        }
        Ok(parts.flatten_all()?)
    }

    pub(super) fn sum_rows(&self, parts: Tensor) -> Result<Tensor> {
        match parts.dim(0)? {
            0 => Ok(Tensor::zeros(parts.dim(1)?, parts.dtype(), &self.device)?),
            _ => self.fold_rows("sum_groups", parts),
        }
    }
}

impl Layout for Cuda {
    fn empty(&self, shape: &[usize], dtype: DType) -> Result<Tensor> {
        self.uninit(shape, dtype)
    }

    fn round_weights(&self, weights: &[Tensor], dtype: DType) -> Result<Vec<Tensor>> {
        if dtype == DType::BF16 { self.round_to_bf16(weights) } else { Ok(weights.to_vec()) }
    }

    fn cast(&self, x: &Tensor, dtype: DType) -> Result<Tensor> {
        if x.dtype() == dtype { Ok(x.clone()) } else { self.copy(x, dtype) }
    }

    fn copy(&self, x: &Tensor, dtype: DType) -> Result<Tensor> {
        let y = self.uninit(x.shape(), dtype)?;
        let to = Columns::new(&y, 0, 0)?;
        self.copy_columns(&Columns::new(x, 0, 0)?, &to, &to).map(|()| y)
    }

    fn narrow(&self, x: &Tensor, axis: usize, start: usize, len: usize) -> Result<Tensor> {
        let part = self.like(&x.narrow(axis, start, len)?)?;
        let to = Columns::new(&part, axis, 0)?;
        self.copy_columns(&Columns::new(x, axis, start)?, &to, &to)?;
        Ok(part)
    }

    fn concat(&self, parts: &[Tensor], axis: usize) -> Result<Tensor> {
        if let [only] = parts {
            return Ok(only.clone());
        }
        let mut shape = parts[0].dims().to_vec();
        let mut start = 0;
        shape[axis] = parts.iter().map(|part| part.dims()[axis]).sum();
        let joined = self.uninit(shape, parts[0].dtype())?;
        for part in parts {
            let from = Columns::new(part, axis, 0)?;
            self.copy_columns(&from, &Columns::new(&joined, axis, start)?, &from)?;
            start += part.dims()[axis];
        }
        Ok(joined)
    }

    fn gather(&self, table: &Tensor, ids: &Tensor, dtype: DType) -> Result<Tensor> {
        let rows = ids.elem_count();
        let width = table.dim(1)?;
        let y = self.uninit((rows, width), dtype)?;
        self.launch_at(
            Cost::bytes(bytes_of_rows(table, rows)? + bytes_of(ids) + bytes_of(&y)),
            &between("gather_rows", table, &y),
            Grid::cells(rows, width),
            args![table, ids, out(&y), rows, width],
        )?;
        Ok(y)
    }

    fn scatter(&self, x: &Tensor, ids: &[u32], count: usize, dtype: DType) -> Result<Tensor> {
        let (rows, width) = x.dims2()?;
        let mut order = (0..ids.len() as u32).collect::<Vec<_>>();
        order.sort_by_key(|&row| ids[row as usize]);
        let ids = Tensor::new(ids, &self.device)?;
        let order = Tensor::new(order, &self.device)?;
        let table = Tensor::zeros((count, width), dtype, &self.device)?;
        self.launch_at(
            Cost::bytes(bytes_of_rows(&table, rows)? + 2.0 * bytes_of(&ids) + bytes_of(x)),
            &between("scatter_rows", x, &table),
            Grid::cells(rows, width),
            args![x, &ids, &order, out(&table), rows, width],
        )?;
        Ok(table)
    }

    fn sum_groups(&self, x: &Tensor, group: usize) -> Result<Tensor> {
        if group == 1 { Ok(x.clone()) } else { self.fold_groups("sum_groups", x, group) }
    }

    fn totals(&self, x: &Tensor) -> Result<Tensor> {
        self.sum_rows(x.clone())
    }

    fn maxima(&self, x: &Tensor) -> Result<Tensor> {
        self.fold_rows("max_groups", x.clone())
    }

    fn read(&self, tensors: &[Tensor]) -> Result<Vec<f64>> {
        let flat = tensors.iter().map(Tensor::flatten_all).collect::<Result<Vec<_>, _>>()?;
        Ok(self.concat(&flat, 0)?.to_vec1::<f32>()?.into_iter().map(f64::from).collect())
    }
}
