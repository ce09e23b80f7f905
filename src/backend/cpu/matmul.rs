//! Large matrix products: cache blocking and threads around [`product`].
//!
//! Threads share out the output, never the sum, so each element is added up in one fixed order.

use std::ops::Range;

use candle_core::Tensor;

use super::host::{Host, tensor, unwritten};
use super::matrix::{Mat, MatMut, Tile, copy};
use super::parallel;
use super::prefetch::Prefetcher;
use super::product::{Onto, product_and_fetch};
use super::simd::{Simd, with_simd};
use super::{Cpu, steps};
use crate::Result;

/// A packed block of `b` is `DEPTH` by `PANELS * PANEL`, and stays in the second-level cache.
const DEPTH: usize = 256;
const PANEL: usize = 64;
const PANELS: usize = 8;
/// How many rows of `a` meet each panel before the next one is taken.
const STRIP: usize = 48;
/// Below this many multiplications, waking another thread costs more than it saves.
const SHARED_FROM: usize = 1 << 19;
/// With up to this many rows, as in decoding, `b` is read where it lies.
const FEW_ROWS: usize = 4;

pub fn matmul(cpu: &Cpu, terms: &[(Tensor, Tensor)], addend: Option<&Tensor>) -> Result<Tensor> {
    let stored =
        terms.iter().map(|(a, b)| Ok([Stored::of(a)?, Stored::of(b)?])).collect::<Result<Vec<_>>>()?;
    let held = stored
        .iter()
        .map(|[a, b]| Ok([Host::of(&a.tensor)?, Host::of(&b.tensor)?]))
        .collect::<Result<Vec<_>>>()?;
    let terms: Vec<[Mat; 2]> =
        stored.iter().zip(&held).map(|(x, host)| [0, 1].map(|i| x[i].view(&host[i]))).collect();
    let (height, width) = (terms[0][0].height(), terms[0][1].width());
    let addend = addend.map(Host::of).transpose()?;
    let addend = addend.as_ref().map(|addend| addend.matrix(width));

    let depth: usize = terms.iter().map(|[a, _]| a.width()).sum();
    let (row_cuts, col_cuts) = share_out(height, width, depth);
    let mut output = unwritten(height * width);
    let widths: Vec<usize> = col_cuts.iter().map(Range::len).collect();
    let blocks = MatMut::new(&mut output, width).grid(row_cuts.iter().map(Range::len), &widths);
    parallel::for_each(blocks.into_iter().enumerate(), |(index, mut c)| {
        let (rows, cols) = (&row_cuts[index / col_cuts.len()], &col_cuts[index % col_cuts.len()]);
        let mut onto =
            addend.map_or(Onto::Zero, |addend| Onto::Matrix(addend.rows(rows.clone()).cols(cols.clone())));
        for [a, b] in &terms {
            let (a, b) = (a.rows(rows.clone()), b.cols(cols.clone()));
            if height <= FEW_ROWS && b.is_transposed() && !a.is_transposed() {
                with_simd!(cpu.isa, |s| dots(s, c.reborrow(), onto, a, b.t()));
            } else {
                with_simd!(cpu.isa, |s| blocked(s, c.reborrow(), onto, a, b));
            }
            onto = Onto::Output;
        }
    });
    tensor(output, (height, width))
}

/// A matrix as it lies in memory, and whether the operand is its transpose.
struct Stored {
    tensor: Tensor,
    transposed: bool,
}

impl Stored {
    fn of(matrix: &Tensor) -> Result<Self> {
        let transposed = !matrix.is_contiguous();
        Ok(Self { tensor: if transposed { matrix.t()? } else { matrix.clone() }, transposed })
    }

    fn view<'a>(&self, host: &'a Host) -> Mat<'a> {
        let view = host.matrix(self.tensor.dims()[1]);
        if self.transposed { view.t() } else { view }
    }
}

/// Cuts the output's rows and columns into a block for each thread. Every block packs its own
/// operands, so the blocks are kept as square as may be.
fn share_out(height: usize, width: usize, depth: usize) -> (Vec<Range<usize>>, Vec<Range<usize>>) {
    let threads = rayon::current_num_threads().min(height * width * depth / SHARED_FROM).max(1);
    let size =
        |bands: usize| (height.div_ceil(bands).max(1), width.div_ceil(threads / bands).next_multiple_of(16));
    let cost = |&(rows, cols): &(usize, usize)| rows * cols + 16 * rows + 32 * cols;
    let (rows, cols) = (1..=threads).map(size).min_by_key(cost).unwrap_or(size(1));
    (steps(0..height, rows).collect(), steps(0..width, cols).collect())
}

/// `c = onto + a b` on one thread.
#[inline(always)]
fn blocked<S: Simd>(s: S, mut c: MatMut, onto: Onto, a: Mat, b: Mat) {
    let depth = a.width().min(DEPTH);
    let mut packed_b = Tile::zeros(depth * b.width().div_ceil(PANEL).min(PANELS), PANEL);
    let mut packed_a = Tile::zeros(if a.is_transposed() { STRIP } else { 0 }, depth);
    let mut ahead = Prefetcher::default();
    let after = |range: &Range<usize>, step: usize, end: usize| range.end..end.min(range.end + step);
    for cols in steps(0..b.width(), PANELS * PANEL) {
        for inner in steps(0..a.width(), DEPTH) {
            let panels = steps(cols.clone(), PANEL).enumerate();
            let panels = panels.map(|(index, cols)| (index * depth..index * depth + inner.len(), cols));
            for (place, cols) in panels.clone() {
                copy(s, packed_b.rows_mut(place).cols(0..cols.len()), b.rows(inner.clone()).cols(cols));
            }
            for rows in steps(0..a.height(), STRIP) {
                // Meanwhile fetch the next strip of `a` and `c`, and this strip's share of the next `b`.
                let (mut next_rows, deeper) =
                    (after(&rows, STRIP, a.height()), after(&inner, DEPTH, a.width()));
                let mut next_inner = inner.clone();
                if next_rows.is_empty() {
                    (next_rows, next_inner) = (0..a.height().min(STRIP), deeper.clone());
                }
                let share = |row: usize| deeper.start + deeper.len() * row / a.height();
                ahead.replace([Some(a.cols(next_inner)), Some(c.view().cols(cols.clone()))], next_rows);
                ahead.push(b.rows(share(rows.start)..share(rows.end)).cols(cols.clone()));

                let mut a = a.rows(rows.clone()).cols(inner.clone());
                if a.is_transposed() {
                    copy(s, packed_a.corner_mut(rows.len(), inner.len()), a);
                    a = packed_a.corner(rows.len(), inner.len());
                }
                for (place, cols) in panels.clone() {
                    let onto = match onto {
                        _ if inner.start > 0 => Onto::Output,
                        Onto::Matrix(addend) => Onto::Matrix(addend.rows(rows.clone()).cols(cols.clone())),
                        other => other,
                    };
                    let b = packed_b.rows(place).cols(0..cols.len());
                    product_and_fetch(s, &mut ahead, c.reborrow().rows(rows.clone()).cols(cols), onto, a, b);
                }
            }
        }
    }
}

/// `c = onto + a b^T`, as one dot product for each element.
#[inline(always)]
fn dots<S: Simd>(s: S, mut c: MatMut, onto: Onto, a: Mat, b: Mat) {
    for col in 0..b.height() {
        for row in 0..a.height() {
            let start = match onto {
                Onto::Zero => 0.0,
                Onto::Output => c.row(row)[col],
                Onto::Matrix(addend) => addend.at(row, col),
            };
            c.row(row)[col] = start + s.dot(a.row(row), b.row(col));
        }
    }
}
