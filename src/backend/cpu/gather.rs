//! Cutting and joining tensors, picking rows by id, and adding them up again.

use std::ops::Range;

use candle_core::{DType, Tensor};

use super::Cpu;
use super::host::{Host, tensor};
use super::matrix::Mat;
use super::parallel::{self, BLOCK, block_rows};
use super::simd::{Simd, with_simd};
use super::uninit::Uninit;
use crate::Result;
use crate::backend::{Combine, CombineInputs, Forward, Kernel, Layout, Pass};

impl Cpu {
    /// `count` rows, each the sum of its `terms` and any `residual`. A term is a factor and a row of `x`, which is zero past its end.
    fn weighted_rows<I>(
        &self,
        x: Mat,
        count: usize,
        residual: Option<Mat>,
        terms: impl Fn(usize) -> I + Sync,
    ) -> Result<Tensor>
    where
        I: Iterator<Item = (f32, u32)>,
    {
        let width = x.width();
        let rows = block_rows(x.width());
        let mut y = Uninit::new(count * width);
        parallel::for_each(y.chunks(rows * width).enumerate(), |(block, y)| {
            let y = y.init_row();
            with_simd!(self.isa, |s| {
                for (y, row) in y.chunks_mut(width).zip(block * rows..) {
                    let mut terms = terms(row).filter(|&(_, id)| (id as usize) < x.height());
                    match terms.next() {
                        Some((factor, id)) => s.set_scaled(y, factor, x.row(id as usize)),
                        None => y.fill(0.0),
                    }
                    for (factor, id) in terms {
                        s.add_scaled(y, factor, x.row(id as usize));
                    }
                    if let Some(residual) = residual {
                        s.add_scaled(y, 1.0, residual.row(row));
                    }
                }
            });
        });
        y.into_tensor((count, width))
    }
}

/// Joins the given columns of each part, where each is a matrix of `height` rows.
fn side_by_side(parts: &[(&Tensor, Range<usize>)], height: usize, shape: Vec<usize>) -> Result<Tensor> {
    let held = parts.iter().map(|(part, _)| Host::of(part)).collect::<Result<Vec<_>>>()?;
    let len = shape.iter().product::<usize>();
    let mut y = Uninit::new(len);
    let width = len / height.max(1);
    if height == 1 {
        let mut rest = y.matrix(len);
        let pieces = held.iter().zip(parts).flat_map(|(from, (_, cols))| from[cols.clone()].chunks(BLOCK));
        let tasks = Vec::from_iter(pieces.map(|from| (rest.take_left(from.len()), from)));
        parallel::for_each(tasks.into_iter(), |(to, from)| to.init_row().copy_from_slice(from));
    } else {
        parallel::for_each(y.chunks(block_rows(width.max(1)) * width).enumerate(), |(block, y)| {
            let mut y = y.init_row();
            for row in (block * block_rows(width)..).take(y.len() / width) {
                for (from, (_, cols)) in held.iter().zip(parts) {
                    let own;
                    (own, y) = y.split_at_mut(cols.len());
                    own.copy_from_slice(&from[row * (from.len() / height)..][cols.clone()]);
                }
            }
        });
    }
    y.into_tensor(shape)
}

impl Layout for Cpu {
    fn empty(&self, shape: &[usize], _: DType) -> Result<Tensor> {
        tensor(Uninit::new(shape.iter().product()).init(), shape)
    }

    fn narrow(&self, x: &Tensor, axis: usize, start: usize, len: usize) -> Result<Tensor> {
        let part = x.narrow(axis, start, len)?;
        if part.is_contiguous() {
            return Ok(part);
        }
        let height = x.dims()[..axis].iter().product();
        let inner = x.dims()[axis + 1..].iter().product::<usize>();
        side_by_side(&[(x, start * inner..(start + len) * inner)], height, part.dims().to_vec())
    }

    fn concat(&self, parts: &[Tensor], axis: usize) -> Result<Tensor> {
        if let [only] = parts {
            return Ok(only.clone());
        }
        let mut shape = parts[0].dims().to_vec();
        let height = parts[0].dims()[..axis].iter().product::<usize>();
        shape[axis] = parts.iter().map(|part| part.dims()[axis]).sum();
        side_by_side(
            &Vec::from_iter(parts.iter().map(|part| (part, 0..part.elem_count() / height.max(1)))),
            height,
            shape,
        )
    }

    fn gather(&self, table: &Tensor, ids: &Tensor, dtype: DType) -> Result<Tensor> {
        if table.dtype() == DType::BF16 {
            // candle gives zeros for the id that we call `NO_ROW`.
            return self.cast(&table.index_select(ids, 0)?, dtype);
        }
        let ids = ids.to_vec1::<u32>()?;
        self.weighted_rows(Host::of(table)?.matrix(table.dim(1)?), ids.len(), None, |row| {
            [(1.0, ids[row])].into_iter()
        })
    }

    fn scatter(&self, x: &Tensor, ids: &[u32], count: usize, _: DType) -> Result<Tensor> {
        // A list through the rows of each id, in rising order.
        let mut first = vec![None; count];
        let mut next = vec![None; ids.len()];
        for (row, &id) in ids.iter().enumerate().rev().filter(|&(_, &id)| (id as usize) < count) {
            next[row] = first[id as usize].replace(row as u32);
        }
        let rows =
            |id: usize| std::iter::successors(first[id], |&row| next[row as usize]).map(|row| (1.0, row));
        self.weighted_rows(Host::of(x)?.matrix(x.dim(1)?), count, None, rows)
    }
}

impl Kernel<Combine> for Cpu {
    fn forward(&self, op: &Combine, inputs: &CombineInputs, _: Pass) -> Result<Forward> {
        let (tokens, terms) = inputs.weight.dims2()?;
        let weight = Host::of(&inputs.weight)?;
        let places = op.places.to_vec1::<u32>()?;
        let terms = |token: usize| (token * terms..(token + 1) * terms).map(|at| (weight[at], places[at]));
        let width = inputs.x.dim(1)?;
        let residual = inputs.residual.as_ref().map(Host::of).transpose()?;
        let residual = residual.as_ref().map(|residual| residual.matrix(width));
        Ok(self.weighted_rows(Host::of(&inputs.x)?.matrix(width), tokens, residual, terms)?.into())
    }

    fn backward(
        &self,
        op: &Combine,
        inputs: &CombineInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<CombineInputs> {
        let x = Host::of(&inputs.x)?;
        let weight = Host::of(&inputs.weight)?;
        let dy = Host::of(&upstream[0])?;
        let (rows, width) = inputs.x.dims2()?;
        let terms = inputs.weight.dim(1)?;
        let x = x.matrix(width);
        let dy = dy.matrix(width);
        let block = block_rows(width);
        let places = op.places.to_vec1::<u32>()?;
        let mut d_weight = Uninit::new(weight.len());
        let mut users = vec![0; rows + 1];
        parallel::for_each(d_weight.chunks(block).enumerate(), |(index, d_weight)| {
            let d_weight = d_weight.init_row();
            with_simd!(self.isa, |s| {
                for (d_weight, at) in d_weight.iter_mut().zip(index * block..) {
                    *d_weight = s.dot(dy.row(at / terms), x.row_or_empty(places[at] as usize));
                }
            });
        });
        places.iter().enumerate().for_each(|(at, &place)| users[rows.min(place as usize)] = at);
        Ok(CombineInputs {
            x: self.weighted_rows(dy, rows, None, |row| {
                [(weight[users[row]], (users[row] / terms) as u32)].into_iter()
            })?,
            weight: d_weight.into_tensor(inputs.weight.shape())?,
            residual: inputs.residual.as_ref().map(|_| upstream[0].clone()),
        })
    }
}
