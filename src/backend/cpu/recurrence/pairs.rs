//! How the tokens of one chunk see each other, and the gradient of that.
//!
//! ```text
//! A[i, j] = sum_c r[i, c] k[j, c] D[i, j, c]      D[i, j] = alpha[j + 1] ... alpha[i]
//! ```
//!
//! where a reader `r` is a query (`A_qk`, for `j <= i`) or a key (`A_kk`, for `j < i`). With a decay
//! per head, `D` leaves the sum and this is a masked matmul. With a decay per channel, the
//! keys are decayed one token at a time inside the matmul. That costs one more multiplication for
//! every two, is exact for any gates, and needs no second path for strong ones.

use super::ConstRule;
use super::chunk::{CHUNK, Chunk};
use crate::backend::cpu::matrix::{Mat, MatMut, Tile, copy};
use crate::backend::cpu::microkernel::{Accumulator, matmul};
use crate::backend::cpu::simd::Simd;

/// Fills `a` with `[A_qk; A_kk]`. `keys_t` is scratch for the transposed keys.
#[inline(always)]
pub fn scores<R: ConstRule, S: Simd>(s: S, chunk: &Chunk<R>, keys_t: &mut Tile, mut a: MatMut) {
    let height = chunk.height;
    let width = chunk.keys().width();
    copy(s, keys_t.corner_mut(width, height), chunk.keys().t());
    if !R::PER_CHANNEL {
        matmul(
            s,
            a.reborrow(),
            Accumulator::Zero,
            chunk.plain.rows(0..chunk.readers()),
            keys_t.corner(width, height),
        );
    } else if S::ROOMY {
        channel_scores::<R, S, 8>(s, chunk, keys_t, &mut a);
    } else {
        channel_scores::<R, S, 4>(s, chunk, keys_t, &mut a);
    }
    mask(s, chunk, a, 1.0);
}

/// Clears what lies above the diagonal, and applies a decay per head. The queries' rows keep their
/// diagonal if `diagonal` is 1, and lose it if it is 0; the keys' rows always lose it.
#[inline(always)]
pub fn mask<R: ConstRule, S: Simd>(s: S, chunk: &Chunk<R>, mut a: MatMut, diagonal: f32) {
    let zero = s.splat(0.0);
    for at in s.offsets(chunk.height) {
        let j = s.lane_numbers() + at as f32;
        let mut decay = s.splat(1.0);
        for i in 0..chunk.height {
            let row = s.splat(i as f32);
            if R::DECAYS && !R::PER_CHANNEL {
                decay = j.if_below(row, decay.decayed(chunk.alpha.get(s, i, 0)), decay);
            }
            j.if_below(row + diagonal, s.load_whole(a.row(i), at) * decay, zero).store_whole(a.row(i), at);
            if R::DELTA {
                let a = a.row(chunk.height + i);
                j.if_below(row, s.load_whole(a, at) * decay, zero).store_whole(a, at);
            }
        }
    }
}

/// Lanes run over `j`. Each vector of `keys_t` is decayed in place as the rows go down past it.
#[inline(always)]
fn channel_scores<R: ConstRule, S: Simd, const ROWS: usize>(
    s: S,
    chunk: &Chunk<R>,
    keys_t: &mut Tile,
    a: &mut MatMut,
) {
    for at in s.offsets(chunk.height) {
        for top in (at - at % ROWS..chunk.height).step_by(ROWS) {
            if top < at + S::LANES {
                score_block::<R, S, ROWS, true>(s, chunk, keys_t, a, top, at);
            } else {
                score_block::<R, S, ROWS, false>(s, chunk, keys_t, a, top, at);
            }
        }
    }
}

#[inline(always)]
#[allow(clippy::needless_range_loop)] // Index loops of constant length are what unrolls reliably.
fn score_block<R: ConstRule, S: Simd, const ROWS: usize, const ON_DIAGONAL: bool>(
    s: S,
    chunk: &Chunk<R>,
    keys_t: &mut Tile,
    a: &mut MatMut,
    top: usize,
    at: usize,
) {
    let rows = top..top + ROWS;
    let q = chunk.plain.rows(rows.clone());
    let k = chunk.keys().rows(rows.clone());
    let alpha = chunk.alpha.0.rows(rows);
    let j = s.lane_numbers() + (at as f32 - top as f32);
    let (mut with_q, mut with_k) = ([s.splat(0.0); ROWS], [s.splat(0.0); ROWS]);
    assert!(alpha.width() == q.width() && alpha.strides() == q.strides());
    for c in 0..q.width() {
        let mut key = s.load_whole(keys_t.row(c), at);
        for i in 0..ROWS {
            // SAFETY: all three views are `ROWS` by `q.width()`.
            let (q, k, alpha) = unsafe { (*q.address(i, c), *k.address(i, c), *alpha.address(i, c)) };
            let decayed = key.decayed(s.splat(alpha));
            key = if ON_DIAGONAL { j.if_below(s.splat(i as f32), decayed, key) } else { decayed };
            with_q[i] = key.mul_add(s.splat(q), with_q[i]);
            if R::DELTA {
                with_k[i] = key.mul_add(s.splat(k), with_k[i]);
            }
        }
        key.store_whole(keys_t.row_mut(c), at);
    }
    for i in 0..ROWS {
        with_q[i].store_whole(a.row(top + i), at);
        if R::DELTA {
            with_k[i].store_whole(a.row(chunk.height + top + i), at);
        }
    }
}

/// The gradient of the pairs with `j < i`, split by the part that each token plays in them.
pub struct PairGradients {
    /// For `[Q; K]` as readers, at `i`.
    pub readers: Tile,
    /// For the keys that are read, at `j`.
    pub read: Tile,
}

impl PairGradients {
    pub fn new(keys: usize) -> Self {
        Self { readers: Tile::zeros(2 * CHUNK, keys), read: Tile::zeros(CHUNK, keys) }
    }

    /// `da` is the gradient of `[A_qk; A_kk]`, after [`mask`] without the diagonal.
    #[inline(always)]
    pub fn compute<R: ConstRule, S: Simd>(&mut self, s: S, chunk: &Chunk<R>, da: Mat) {
        let height = chunk.height;
        let readers = chunk.readers();
        let width = chunk.keys().width();
        if !R::PER_CHANNEL {
            matmul(s, self.readers.rows_mut(0..readers), Accumulator::Zero, da, chunk.keys());
            matmul(s, self.read.rows_mut(0..height), Accumulator::Zero, da.t(), chunk.plain.rows(0..readers));
            return;
        }
        let mut at = 0;
        while at < width {
            at += match (width - at) / S::LANES {
                4.. if S::ROOMY => self.channels::<R, S, 4>(s, chunk, da, at),
                2.. => self.channels::<R, S, 2>(s, chunk, da, at),
                _ => self.channels::<R, S, 1>(s, chunk, da, at),
            };
        }
    }

    /// Lanes run over channels. Covers `N` vectors from `at`, and returns how many channels that is.
    #[inline(always)]
    #[allow(clippy::needless_range_loop)]
    fn channels<R: ConstRule, S: Simd, const N: usize>(
        &mut self,
        s: S,
        chunk: &Chunk<R>,
        da: Mat,
        at: usize,
    ) -> usize {
        let height = chunk.height;
        let cols = at..at + N * S::LANES;
        let zero = s.splat(0.0);
        let queries = chunk.plain.rows(0..height).cols(cols.clone());
        let keys = chunk.keys().cols(cols.clone());
        let alpha = chunk.alpha.0.rows(0..height).cols(cols.clone());
        let mut read = self.read.rows_mut(0..height).cols(cols.clone());
        for i in 0..height {
            let mut q = [zero; N];
            let mut k = [zero; N];
            let mut decay = [zero; N];
            let mut dq = [zero; N];
            let mut dk = [zero; N];
            for n in 0..N {
                let at = n * S::LANES;
                (q[n], k[n]) = (s.load_whole(queries.row(i), at), s.load_whole(keys.row(i), at));
                decay[n] = s.load_whole(alpha.row(i), at);
                zero.store_whole(read.row(i), at);
            }
            let by_q = &da.row(i)[..i];
            let by_k = &da.row(if R::DELTA { height + i } else { i })[..i];
            for j in (0..i).rev() {
                let (by_q, by_k) = (s.splat(by_q[j]), s.splat(by_k[j]));
                let (key, alpha, read) = (keys.row(j), alpha.row(j), read.row(j));
                for n in 0..N {
                    let at = n * S::LANES;
                    let key = s.load_whole(key, at) * decay[n];
                    let mut reader = by_q * q[n];
                    dq[n] = by_q.mul_add(key, dq[n]);
                    if R::DELTA {
                        dk[n] = by_k.mul_add(key, dk[n]);
                        reader = by_k.mul_add(k[n], reader);
                    }
                    reader.mul_add(decay[n], s.load_whole(read, at)).store_whole(read, at);
                    decay[n] = decay[n].decayed(s.load_whole(alpha, at));
                }
            }
            for n in 0..N {
                dq[n].store_whole(self.readers.row_mut(i), at + n * S::LANES);
                if R::DELTA {
                    dk[n].store_whole(self.readers.row_mut(height + i), at + n * S::LANES);
                }
            }
        }
        cols.len()
    }
}
