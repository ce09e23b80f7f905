//! Fetches what a kernel will need next while it multiplies what it has.
//!
//! One head's rows are short and far apart, so the processor does not see them coming, and a kernel
//! that loads, then computes, would spend much of its time waiting for memory.

use std::ops::Range;

use super::element::Element;
use super::matrix::Mat;

/// The bytes of a cache line.
pub const LINE: usize = 64;
/// The most cache lines that are asked for at once. More would fill the core's queue and stall it.
const BURST: usize = 8;

/// A queue of memory to fetch, which [`super::microkernel::matmul_and_prefetch`] works off as it goes.
#[derive(Default)]
pub struct Prefetcher {
    /// Addresses, each with a number of cache lines. They are hints, and are never read through.
    bursts: Vec<(*const u8, usize)>,
    done: usize,
}

impl Prefetcher {
    /// Forgets what is still waiting, and queues the given `rows` of each of `matrices`.
    #[inline(always)]
    pub fn replace<'a>(&mut self, matrices: impl IntoIterator<Item = Option<Mat<'a>>>, rows: Range<usize>) {
        self.bursts.clear();
        self.done = 0;
        matrices.into_iter().flatten().for_each(|matrix| self.push(matrix.rows(rows.clone())));
    }

    #[inline(never)]
    pub fn push<E: Element>(&mut self, matrix: Mat<E>) {
        let matrix = if matrix.is_transposed() { matrix.t() } else { matrix };
        let lines = (matrix.width() * size_of::<E>()).div_ceil(LINE);
        for row in 0..matrix.height() {
            for line in (0..lines).step_by(BURST) {
                self.bursts.push((
                    matrix.address(row, line * LINE / size_of::<E>()).cast(),
                    BURST.min(lines - line),
                ));
            }
        }
    }

    #[inline(always)]
    pub fn advance(&mut self) {
        if let Some(&(start, lines)) = self.bursts.get(self.done) {
            self.done += 1;
            for line in 0..lines {
                fetch(start.wrapping_add(line * LINE));
            }
        }
    }
}

/// Asks for a line to be brought to the second-level cache.
#[inline(always)]
pub fn fetch<E>(address: *const E) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and cannot fault.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}
