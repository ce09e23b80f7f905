//! Moving rows with our own kernels. candle's would send a description of the strides with each launch.

use candle_core::{DType, Tensor};

use super::launch::{Grid, args, c_type, out};
use super::tiles::WARP;
use super::{Cuda, typed};
use crate::Result;
use crate::backend::{Combine, CombineInputs, Forward, Kernel, Layout, Pass};

fn between(name: &str, from: &Tensor, to: &Tensor) -> String {
    format!("{name}<{}, {}>", c_type(from.dtype()), c_type(to.dtype()))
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
        let (width, rows) = (part.stride.max(1), part.rest.elem_count() / part.stride.max(1));
        let kernel = between("copy_columns", &from.rest, &to.rest);
        self.launch(
            &kernel,
            Grid::cells(rows, width),
            args![&from.rest, out(&to.rest), rows, width, from.stride, to.stride],
        )
    }

    /// The sum of all rows, in rounds that each leave many threads busy.
    pub(super) fn sum_rows(&self, mut parts: Tensor) -> Result<Tensor> {
        if parts.dim(0)? == 0 {
            return Ok(Tensor::zeros(parts.dim(1)?, parts.dtype(), &self.device)?);
        }
        while parts.dim(0)? > 1 {
            parts = self.sum_groups(&parts, 64)?;
        }
        Ok(parts.flatten_all()?)
    }
}

impl Layout for Cuda {
    fn cast(&self, x: &Tensor, dtype: DType) -> Result<Tensor> {
        if x.dtype() == dtype {
            return Ok(x.clone());
        }
        let y = self.unwritten(x.shape(), dtype)?;
        let to = Columns::new(&y, 0, 0)?;
        self.copy_columns(&Columns::new(x, 0, 0)?, &to, &to)?;
        Ok(y)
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
        let (mut shape, mut start) = (parts[0].dims().to_vec(), 0);
        shape[axis] = parts.iter().map(|part| part.dims()[axis]).sum();
        let joined = self.unwritten(shape, parts[0].dtype())?;
        for part in parts {
            let from = Columns::new(part, axis, 0)?;
            self.copy_columns(&from, &Columns::new(&joined, axis, start)?, &from)?;
            start += part.dims()[axis];
        }
        Ok(joined)
    }

    fn gather(&self, table: &Tensor, ids: &[u32], dtype: DType) -> Result<Tensor> {
        let (rows, width) = (ids.len(), table.dim(1)?);
        let (ids, y) = (Tensor::new(ids, &self.device)?, self.unwritten((rows, width), dtype)?);
        self.launch(
            &between("gather_rows", table, &y),
            Grid::cells(rows, width),
            args![table, &ids, out(&y), rows, width],
        )?;
        Ok(y)
    }

    fn scatter(&self, x: &Tensor, ids: &[u32], count: usize, dtype: DType) -> Result<Tensor> {
        let ((rows, width), mut order) = (x.dims2()?, (0..ids.len() as u32).collect::<Vec<_>>());
        order.sort_by_key(|&row| ids[row as usize]);
        let (ids, order) = (Tensor::new(ids, &self.device)?, Tensor::new(order, &self.device)?);
        let table = Tensor::zeros((count, width), dtype, &self.device)?;
        self.launch(
            &between("scatter_rows", x, &table),
            Grid::cells(rows, width),
            args![x, &ids, &order, out(&table), rows, width],
        )?;
        Ok(table)
    }

    fn sum_groups(&self, x: &Tensor, group: usize) -> Result<Tensor> {
        if group == 1 {
            return Ok(x.clone());
        }
        let (rows, width) = x.dims2()?;
        let sums = self.unwritten((rows.div_ceil(group), width), x.dtype())?;
        self.launch(
            &typed("sum_groups", x),
            Grid::cells(rows.div_ceil(group), width),
            args![x, out(&sums), rows, width, group],
        )?;
        Ok(sums)
    }

    fn totals(&self, x: &Tensor) -> Result<Vec<f64>> {
        Ok(self.sum_rows(x.clone())?.to_vec1::<f32>()?.into_iter().map(f64::from).collect())
    }
}

impl Kernel<Combine> for Cuda {
    fn forward(&self, op: &Combine, CombineInputs { x, weight }: &CombineInputs, _: Pass) -> Result<Forward> {
        let ((tokens, terms), width) = (weight.dims2()?, x.dim(1)?);
        let (places, y) =
            (Tensor::new(&op.places[..], &self.device)?, self.unwritten((tokens, width), x.dtype())?);
        self.launch(
            &typed("combine", x),
            Grid::cells(tokens, width),
            args![x, weight, &places, out(&y), tokens, terms, width],
        )?;
        Ok(Forward { outputs: vec![y], saved: vec![places] })
    }

    fn backward(
        &self,
        _: &Combine,
        CombineInputs { x, weight }: &CombineInputs,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<CombineInputs> {
        let ((tokens, terms), dx, d_weight) = (weight.dims2()?, self.like(x)?, self.like(weight)?);
        self.launch(
            &typed("combine_backward", x),
            Grid::threads(tokens * terms * WARP),
            args![x, weight, &saved[0], &upstream[0], out(&dx), out(&d_weight), tokens, terms, x.dim(1)?],
        )?;
        Ok(CombineInputs { x: dx, weight: d_weight })
    }
}
