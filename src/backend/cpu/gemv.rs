//! Products of a matrix and a few vectors, as in decoding. Their time goes into reading the matrix, so it is not packed.

use candle_core::Tensor;

use super::Cpu;
use super::element::Element;
use super::host::{Floats, Host};
use super::matrix::{Mat, MatMut};
use super::microkernel::Accumulator;
use super::parallel;
use super::prefetch::{LINE, fetch};
use super::simd::{Simd, with_simd};
use super::uninit::Uninit;
use crate::Result;
use crate::backend::Projection;

/// A thread's share must have this many weights, or it costs more to wake it than it saves.
const SHARE: usize = 1 << 15;
const STREAMS: usize = 6;
/// How many bytes ahead each stream is prefetched. The processor's own prefetcher stops at the end of each page.
const AHEAD: usize = 512;
/// The elements of a column that are taken at a time: a cache line of bf16.
const STEP: usize = 32;

/// `c = accumulator + a b` for a transposed `b`, which is read in several streams, each through its own stretch of memory.
#[inline(always)]
#[allow(clippy::needless_range_loop)] // Index loops of constant length are what unrolls reliably.
pub fn gemv<S: Simd, E: Element>(s: S, mut c: MatMut, accumulator: Accumulator, a: Mat, b: Mat<E>) {
    assert_eq!(a.width(), b.height());
    let stretch = b.width().div_ceil(STREAMS);
    let whole = a.width() - a.width() % STEP;
    for first in 0..stretch {
        let columns: [&[E]; STREAMS] =
            std::array::from_fn(|i| b.t().row((first + i * stretch).min(b.width() - 1)));
        for row in 0..a.height() {
            let x = a.row(row);
            // Two sums for each stream keep the multipliers busy.
            let mut sums = [[s.splat(0.0); 2]; STREAMS];
            for start in (0..whole).step_by(STEP) {
                for i in 0..STREAMS {
                    for line in 0..STEP * size_of::<E>() / LINE {
                        fetch(columns[i].as_ptr().wrapping_add(start).wrapping_byte_add(AHEAD + line * LINE));
                    }
                }
                for vector in 0..STEP / S::LANES {
                    let at = start + vector * S::LANES;
                    // SAFETY: the vector ends at `whole` or before, and `x` and each column have at least that many elements.
                    unsafe {
                        let x = s.read(x.as_ptr().add(at));
                        for i in 0..STREAMS {
                            sums[i][vector % 2] =
                                x.mul_add(E::read(s, columns[i].as_ptr().add(at)), sums[i][vector % 2]);
                        }
                    }
                }
            }
            for at in (whole..x.len()).step_by(S::LANES) {
                for i in 0..STREAMS {
                    sums[i][0] = s.load(x, at).mul_add(E::load(s, columns[i], at), sums[i][0]);
                }
            }
            let c = c.row(row);
            for i in 0..STREAMS {
                let col = first + i * stretch;
                if let Some(to) = c.get_mut(col) {
                    *to = (sums[i][0] + sums[i][1]).sum()
                        + match accumulator {
                            Accumulator::Zero => 0.0,
                            Accumulator::Output => *to,
                            Accumulator::Matrix(addend) => addend.at(row, col),
                        };
                }
            }
        }
    }
}

/// `sum = weights^T rows`.
#[inline(always)]
pub fn weighted_sum<S: Simd>(s: S, sum: &mut [f32], weights: &[f32], rows: Mat) {
    let mut at = 0;
    while at < sum.len() {
        at += match (sum.len() - at) / S::LANES {
            8.. => weighted_columns::<S, 8>(s, sum, weights, rows, at),
            4.. => weighted_columns::<S, 4>(s, sum, weights, rows, at),
            2.. => weighted_columns::<S, 2>(s, sum, weights, rows, at),
            _ => weighted_columns::<S, 1>(s, sum, weights, rows, at),
        };
    }
}

/// So many `VECTORS` of that from `at` on, which stay in registers throughout. Returns how many columns they are.
#[inline(always)]
#[allow(clippy::needless_range_loop)] // As above.
fn weighted_columns<S: Simd, const VECTORS: usize>(
    s: S,
    sum: &mut [f32],
    weights: &[f32],
    rows: Mat,
    at: usize,
) -> usize {
    let mut sums = [s.splat(0.0); VECTORS];
    for row in 0..rows.height() {
        let weight = s.splat(weights[row]);
        // Only a single vector may cross the end of the row.
        let row = if VECTORS > 1 { &rows.row(row)[at..][..VECTORS * S::LANES] } else { &rows.row(row)[at..] };
        for j in 0..VECTORS {
            sums[j] = s.load(row, j * S::LANES).mul_add(weight, sums[j]);
        }
    }
    for j in 0..VECTORS {
        sums[j].store(sum, at + j * S::LANES);
    }
    VECTORS * S::LANES
}

/// An ungrouped projection of a few rows. The threads meet once for all its weights, and each takes a share of every one.
pub fn project(cpu: &Cpu, &Projection { x, weights, addend, .. }: &Projection) -> Result<Vec<Tensor>> {
    let (rows, depth) = x.dims2()?;
    let (x, addend) = (Host::of(x)?, addend.map(Host::of).transpose()?);
    let held = weights.iter().map(Floats::of).collect::<Result<Vec<_>>>()?;
    let widths = Vec::from_iter(weights.iter().map(|weight| weight.dims()[1]));
    let threads = rayon::current_num_threads().min(depth * widths.iter().sum::<usize>() / SHARE).max(1);
    let mut outputs = Vec::from_iter(widths.iter().map(|width| Uninit::new(rows * width)));
    let mut rooms = Vec::from_iter(outputs.iter_mut().zip(&widths).map(|(y, &width)| y.matrix(width)));
    let share = |thread: usize, width: usize| width * thread / threads..width * (thread + 1) / threads;
    let tasks = (0..threads).map(|thread| {
        let blocks =
            rooms.iter_mut().zip(&widths).map(|(room, &width)| room.take_left(share(thread, width).len()));
        (thread, Vec::from_iter(blocks))
    });
    parallel::stay_awake();
    parallel::for_each(tasks, |(thread, blocks)| {
        for ((block, weight), &width) in blocks.into_iter().zip(&held).zip(&widths) {
            let (c, a, cols) = (block.init(), x.matrix(depth), share(thread, width));
            let start = addend.as_ref().map_or(Accumulator::Zero, |addend| {
                Accumulator::Matrix(addend.matrix(width).cols(cols.clone()))
            });
            match weight {
                Floats::F32(weight) => cpu.gemv(c, start, a, weight.matrix(depth).rows(cols).t()),
                Floats::Bf16(weight) => cpu.gemv(c, start, a, weight.matrix(depth).rows(cols).t()),
            }
        }
    });
    outputs.into_iter().zip(widths).map(|(y, width)| y.into_tensor((rows, width))).collect()
}

impl Cpu {
    pub(super) fn gemv<E: Element>(&self, c: MatMut, accumulator: Accumulator, a: Mat, b: Mat<E>) {
        with_simd!(self.isa, |s| gemv(s, c, accumulator, a, b));
    }
}
