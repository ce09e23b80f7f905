//! `c = accumulator + a b` for a few rows of `a`, as in decoding. `b` is transposed, so each element is a dot product.
//!
//! The time goes into reading `b` from memory. It is read in several streams, each of which runs through its own stretch.

use super::element::Element;
use super::matrix::{Mat, MatMut};
use super::microkernel::Accumulator;
use super::prefetch::{LINE, fetch};
use super::simd::Simd;

const STREAMS: usize = 6;
/// How many bytes ahead each stream is prefetched. The processor's own prefetcher stops at the end of each page.
const AHEAD: usize = 512;
/// The elements of a column that are taken at a time: a cache line of bf16.
const STEP: usize = 32;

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
