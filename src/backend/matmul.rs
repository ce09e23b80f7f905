//! Matmuls. A backend provides one GEMM, and may replace what is made of it here with kernels of its own.
//!
//! In a grouped matmul, each group of neighbouring rows has its own matrix. `offsets` is a u32 tensor on the device with
//! the first row of each group, and then the number of rows.

use std::ops::Range;

use candle_core::{DType, Tensor};

use super::{Layout, accumulation_dtype};
use crate::Result;

/// The axes of a stack of matrices, and those of each matrix.
pub fn matrices(x: &Tensor) -> (&[usize], [usize; 2]) {
    x.dims().split_last_chunk().map_or((&[], [0, 0]), |(stack, &matrix)| (stack, matrix))
}

/// What a matmul may do to operands in f32.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Precision {
    #[default]
    Full,
    /// Round them to bf16 first.
    Low,
}

/// Where a matmul's result goes. Its type is that of the operands, or the [`accumulation_dtype`] of that.
#[derive(Clone, Copy)]
pub enum Output<'a> {
    New(DType),
    /// To a new tensor, added to this one.
    Plus(&'a Tensor),
    /// In place of what this tensor holds.
    Overwrite(&'a Tensor),
    /// Added to this tensor, in place.
    Accumulate(&'a Tensor),
}

impl<'a> Output<'a> {
    pub fn plus(addend: Option<&'a Tensor>, dtype: DType) -> Self {
        addend.map_or(Self::New(dtype), Self::Plus)
    }

    pub fn accumulating(accumulator: Option<&'a Tensor>, dtype: DType) -> Self {
        accumulator.map_or(Self::New(dtype), Self::Accumulate)
    }
}

/// `addend + x W^T` for each of `weights`. `x` is `[N, in]`, and a weight `[groups, out, in]`.
pub struct Projection<'a> {
    pub x: &'a Tensor,
    pub weights: &'a [Tensor],
    /// With these there is no addend, and the result has the type of `x`.
    pub offsets: Option<&'a Tensor>,
    pub addend: Option<&'a Tensor>,
    pub dtype: DType,
    pub precision: Precision,
}

impl Projection<'_> {
    /// With a matmul for each weight.
    pub fn separately(&self, backend: &(impl Matmul + ?Sized)) -> Result<Vec<Tensor>> {
        let Self { x, addend, dtype, precision, .. } = *self;
        let project = |weight: &Tensor| match self.offsets {
            Some(offsets) => backend.grouped_matmul(&[(x.clone(), weight.t()?)], offsets, precision),
            None => backend.gemm(&[(x.clone(), weight.get(0)?.t()?)], Output::plus(addend, dtype), precision),
        };
        self.weights.iter().map(project).collect()
    }
}

fn groups(offsets: &Tensor) -> Result<Vec<Range<usize>>> {
    Ok(offsets.to_vec1::<u32>()?.windows(2).map(|pair| pair[0] as usize..pair[1] as usize).collect())
}

fn rows_of(x: &Tensor, rows: &Range<usize>) -> Result<Tensor> {
    Ok(x.narrow(0, rows.start, rows.len())?)
}

pub trait Matmul: Layout {
    /// `sum(a b)` over at least one pair of matrices or of equal stacks, any of which may be a transposed view.
    fn gemm(&self, terms: &[(Tensor, Tensor)], output: Output, precision: Precision) -> Result<Tensor>;

    /// `addend + sum(a b)`, in a new tensor.
    fn matmul(&self, terms: &[(Tensor, Tensor)], addend: Option<&Tensor>, dtype: DType) -> Result<Tensor> {
        self.gemm(terms, Output::plus(addend, dtype), Precision::Full)
    }

    fn project(&self, projection: &Projection) -> Result<Vec<Tensor>> {
        projection.separately(self)
    }

    /// `x W^T` with a matrix for each head: `x` is `[N, H, in]` and `weight` is `[H, out, in]`.
    fn project_heads(&self, x: &Tensor, weight: &Tensor) -> Result<Tensor> {
        let by_head = self.matmul(&[(x.transpose(0, 1)?.contiguous()?, weight.t()?)], None, x.dtype())?;
        Ok(by_head.transpose(0, 1)?.contiguous()?)
    }

    /// `sum(a b[group])`, where each `a` is `[N, in]`, and each `b` is `[groups, in, out]` or a transposed view.
    fn grouped_matmul(
        &self,
        terms: &[(Tensor, Tensor)],
        offsets: &Tensor,
        precision: Precision,
    ) -> Result<Tensor> {
        let (a, b) = &terms[0];
        let c = self.empty(&[a.dim(0)?, b.dim(2)?], a.dtype())?;
        for (group, rows) in groups(offsets)?.iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            // Unlike `get`, this does not copy a transposed view.
            let own = terms.iter().map(|(a, b)| Ok((rows_of(a, rows)?, b.narrow(0, group, 1)?.squeeze(0)?)));
            self.gemm(&own.collect::<Result<Vec<_>>>()?, Output::Overwrite(&rows_of(&c, rows)?), precision)?;
        }
        Ok(c)
    }

    /// `dy^T x` over the rows of each group, as an f32 `[groups, out, in]`. With an `accumulator`, it is added to that.
    fn grouped_weight_gradient(
        &self,
        [dy, x]: [&Tensor; 2],
        offsets: &Tensor,
        accumulator: Option<&Tensor>,
        precision: Precision,
    ) -> Result<Tensor> {
        let groups = groups(offsets)?;
        let new = || self.empty(&[groups.len(), dy.dim(1)?, x.dim(1)?], accumulation_dtype(x.dtype()));
        let dw = accumulator.cloned().map_or_else(new, Ok)?;
        for (group, rows) in groups.iter().enumerate() {
            let own = dw.get(group)?;
            if !rows.is_empty() {
                let output =
                    if accumulator.is_some() { Output::Accumulate(&own) } else { Output::Overwrite(&own) };
                self.gemm(&[(rows_of(dy, rows)?.t()?, rows_of(x, rows)?)], output, precision)?;
            } else if accumulator.is_none() {
                own.zero_set()?;
            }
        }
        Ok(dw)
    }
}
