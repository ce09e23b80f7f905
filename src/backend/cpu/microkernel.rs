//! The register-blocked matmul that every other CPU kernel is built on.
//!
//! It runs on one thread, on operands that already sit in the cache. `a` is read one element at a
//! time and broadcast, so it may be transposed at no cost; the rows of `b` are read as vectors.
//! `c` is written through pointers and read only under [`Accumulator::Output`], so otherwise it need not be initialised.

use super::arithmetic::{Exact, Multiply};
use super::matrix::{Mat, MatMut};
use super::prefetch::Prefetcher;
use super::simd::{MAX_LANES, Simd};

/// What a matmul is added to.
#[derive(Clone, Copy)]
pub enum Accumulator<'a> {
    Zero,
    /// What the output holds already.
    Output,
    Matrix(Mat<'a>),
}

/// How many terms of a sum are added between two bursts of prefetches, or twice that with half the registers.
const PREFETCH_EVERY: usize = 16;

/// `c = accumulator + a b`.
#[inline(always)]
pub fn matmul<S: Simd>(s: S, c: MatMut, accumulator: Accumulator, a: Mat, b: Mat) {
    matmul_and_prefetch(s, &mut Prefetcher::default(), c, accumulator, a, b);
}

/// `c = accumulator + a b`, while working off the queue of `ahead`.
#[inline(always)]
pub fn matmul_and_prefetch<S: Simd>(
    s: S,
    ahead: &mut Prefetcher,
    c: MatMut,
    accumulator: Accumulator,
    a: Mat,
    b: Mat,
) {
    matmul_packed(s, Exact, ahead, c, accumulator, [a, b]);
}

/// The same, for operands that were packed for `arithmetic`.
#[inline(never)]
pub fn matmul_packed<S: Simd, A: Multiply<S>>(
    s: S,
    arithmetic: A,
    ahead: &mut Prefetcher,
    c: MatMut,
    accumulator: Accumulator,
    [a, b]: [Mat; 2],
) {
    let c = c.view();
    let addend = match accumulator {
        Accumulator::Zero => None,
        Accumulator::Output => Some(c),
        Accumulator::Matrix(addend) => Some(addend),
    };
    let fits = |m: Mat| m.height() == a.height() && m.width() == b.width() && !m.is_transposed();
    assert!(a.width() == b.height() && !b.is_transposed() && fits(c) && addend.is_none_or(fits));
    let operands = Operands { arithmetic, c, addend, a, b };
    arithmetic.enable(
        s,
        #[inline(always)]
        || {
            let mut col = 0;
            while col < c.width() {
                // SAFETY: the shapes agree, `c` is ours to write, and each panel fits in what is left.
                col += unsafe {
                    match (c.width() - col) / S::LANES {
                        4.. if S::ROOMY => operands.panel::<S, 6, 4, false>(s, ahead, col),
                        3 if S::ROOMY => operands.panel::<S, 8, 3, false>(s, ahead, col),
                        2.. if S::ROOMY => operands.panel::<S, 8, 2, false>(s, ahead, col),
                        2.. => operands.panel::<S, 6, 2, false>(s, ahead, col),
                        1 => operands.panel::<S, 8, 1, false>(s, ahead, col),
                        0 => operands.panel::<S, 8, 1, true>(s, ahead, col),
                    }
                };
            }
        },
    );
}

struct Operands<'a, A> {
    arithmetic: A,
    c: Mat<'a>,
    addend: Option<Mat<'a>>,
    a: Mat<'a>,
    b: Mat<'a>,
}

impl<A> Operands<'_, A> {
    /// Computes `VECTORS` vectors of every row from `col` on, and returns how many columns that is.
    ///
    /// # Safety
    /// As for [`Self::block`].
    #[inline(always)]
    unsafe fn panel<S: Simd, const ROWS: usize, const VECTORS: usize, const RAGGED: bool>(
        &self,
        s: S,
        ahead: &mut Prefetcher,
        col: usize,
    ) -> usize
    where
        A: Multiply<S>,
    {
        let mut row = 0;
        while row < self.c.height() {
            // SAFETY: each block fits in the rows that are left.
            row += unsafe {
                match self.c.height() - row {
                    // Two blocks of four keep more sums in flight than six and two.
                    left if left >= ROWS && left != ROWS + 2 => {
                        self.block::<S, ROWS, VECTORS, RAGGED>(s, ahead, row, col)
                    }
                    4.. => self.block::<S, 4, VECTORS, RAGGED>(s, ahead, row, col),
                    2.. => self.block::<S, 2, VECTORS, RAGGED>(s, ahead, row, col),
                    _ => self.block::<S, 1, VECTORS, RAGGED>(s, ahead, row, col),
                }
            };
        }
        VECTORS * S::LANES
    }

    /// Computes one block, whose sums stay in registers throughout, and returns its height.
    ///
    /// # Safety
    /// The block must lie inside `c`, or, if `RAGGED`, be one vector wide and cross its right edge.
    #[inline(always)]
    #[allow(clippy::needless_range_loop)] // Index loops of constant length are what unrolls reliably.
    unsafe fn block<S: Simd, const ROWS: usize, const VECTORS: usize, const RAGGED: bool>(
        &self,
        s: S,
        ahead: &mut Prefetcher,
        row: usize,
        col: usize,
    ) -> usize
    where
        A: Multiply<S>,
    {
        let Self { arithmetic, c, addend, a, b } = self;
        let mut sums = [[s.splat(0.0); VECTORS]; ROWS];
        let mut a_at = a.address(row, 0);
        let mut b_at = b.address(0, col);
        let [a_down, a_along] = a.strides();
        // If the compiler saw that these are multiples, it would get from row to row by a chain of additions.
        let a_rows: [usize; ROWS] = std::hint::black_box(std::array::from_fn(|i| i * a_down));
        let every = if S::ROOMY { PREFETCH_EVERY } else { 2 * PREFETCH_EVERY };
        for first in (0..a.width()).step_by(every) {
            ahead.advance();
            for k in first..a.width().min(first + every) {
                let mut b_k = [s.splat(0.0); VECTORS];
                for j in 0..VECTORS {
                    b_k[j] = if RAGGED {
                        s.load(b.row(k), col)
                    } else {
                        // SAFETY: row `k` of `b` is as wide as `c`.
                        unsafe { s.read(b_at.add(j * S::LANES)) }
                    };
                }
                for i in 0..ROWS {
                    // SAFETY: `a` is as high as `c`.
                    let a_ik = s.splat(unsafe { *a_at.add(a_rows[i]) });
                    for j in 0..VECTORS {
                        sums[i][j] = arithmetic.mul_add(a_ik, b_k[j], sums[i][j]);
                    }
                }
                a_at = a_at.wrapping_add(a_along);
                b_at = b_at.wrapping_add(b.strides()[0]);
            }
        }
        if let Some(addend) = addend {
            for i in 0..ROWS {
                for j in 0..VECTORS {
                    let from = addend.address(row + i, 0).wrapping_add(col + j * S::LANES);
                    sums[i][j] += if RAGGED {
                        s.load(addend.row(row + i), col)
                    } else {
                        // SAFETY: the addend has the shape of `c`.
                        unsafe { s.read(from) }
                    };
                }
            }
        }
        for i in 0..ROWS {
            let to = c.address(row + i, 0).cast_mut();
            for j in 0..VECTORS {
                // SAFETY: `c` came from a `MatMut`, and the block lies inside it.
                unsafe {
                    if RAGGED {
                        let mut lanes = [0.0; MAX_LANES];
                        sums[i][j].store_whole(&mut lanes, 0);
                        to.add(col).copy_from_nonoverlapping(lanes.as_ptr(), c.width() - col);
                    } else {
                        sums[i][j].write(to.add(col + j * S::LANES));
                    }
                }
            }
        }
        ROWS
    }
}
