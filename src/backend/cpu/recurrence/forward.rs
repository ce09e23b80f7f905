//! The chunkwise forward pass. For each chunk, with `S` the state before it:
//!
//! ```text
//! T = (I + A_kk diag(beta))^-1         the UT transform
//! E = T (V - K_in S)                   U = diag(beta) E, or U = V without the delta rule
//! O = Q_in S + A_qk U
//! S <- diag(whole) S + K_out^T U
//! ```
//!
//! This is the WY form `U = M V - W S`, with `M = diag(beta) T` and `W = M K_in`, bracketed so that
//! `W` is never formed.

use super::chunk::{CHUNK, Chunk, Record};
use super::{ConstRule, pairs};
use crate::backend::RecurrenceInputs;
use crate::backend::cpu::matrix::{Mat, MatMut, Tile, copy};
use crate::backend::cpu::microkernel::{Accumulator, matmul_and_prefetch};
use crate::backend::cpu::prefetch::Prefetcher;
use crate::backend::cpu::simd::Simd;
use crate::backend::cpu::steps;
use crate::backend::cpu::uninit::UninitMat;

/// One task's share of the outputs.
pub struct Outputs<'a> {
    pub o: UninitMat<'a>,
    pub ht: UninitMat<'a>,
    /// A row for each chunk in training, and none otherwise.
    pub records: UninitMat<'a>,
}

/// One thread's scratch.
pub struct ForwardScratch<R> {
    record: Record,
    ahead: Prefetcher,
    chunk: Chunk<R>,
    state: Tile,
    keys_t: Tile,
    /// `[A_qk; A_kk; T]`.
    squares: Tile,
    /// `[Q_in; K_in] S`.
    recalled: Tile,
    errors: Tile,
    written: Tile,
}

impl<R: ConstRule> ForwardScratch<R> {
    pub fn new(record: Record) -> Self {
        Self {
            record,
            ahead: Prefetcher::default(),
            chunk: Chunk::new(record.keys),
            state: Tile::zeros(record.keys, record.values),
            keys_t: Tile::zeros(record.keys, CHUNK),
            squares: Tile::zeros(3 * CHUNK, CHUNK),
            recalled: Tile::zeros(2 * CHUNK, record.values),
            errors: Tile::zeros(CHUNK, record.values),
            written: Tile::zeros(CHUNK, record.values),
        }
    }

    #[inline(always)]
    pub fn run<S: Simd>(&mut self, s: S, x: &RecurrenceInputs<Mat>, mut out: Outputs) {
        copy(s, self.state.all_mut(), x.h0.unwrap_or(Mat::EMPTY));
        for rows in steps(0..x.q.height(), CHUNK) {
            self.chunk.load(s, x, rows.clone());
            self.ahead.replace(
                [Some(x.q), Some(x.k), x.g, Some(x.v)],
                rows.end..x.q.height().min(rows.end + CHUNK),
            );
            out.o.prefetch(&mut self.ahead, CHUNK..2 * CHUNK);
            out.records.prefetch(&mut self.ahead, 1..2);
            let height = self.chunk.height;
            let readers = self.chunk.readers();
            let width = x.v.width();
            pairs::scores(s, &self.chunk, &mut self.keys_t, self.squares.corner_mut(readers, height));
            matmul_and_prefetch(
                s,
                &mut self.ahead,
                self.recalled.rows_mut(0..readers),
                Accumulator::Zero,
                self.chunk.entering(),
                self.state.all(),
            );
            if R::DELTA {
                self.solve(s, x.v.rows(rows.clone()));
            } else {
                copy(s, self.written.rows_mut(0..height), x.v.rows(rows.clone()));
            }
            let from_state = Accumulator::Matrix(self.recalled.corner(rows.len(), width));
            let a_qk = self.squares.corner(rows.len(), height);
            // SAFETY: the matmul is onto another matrix, so it only writes here.
            let o = unsafe { out.o.take_top(rows.len()).promise_to_init() };
            matmul_and_prefetch(s, &mut self.ahead, o, from_state, a_qk, self.written.corner(height, width));
            if out.records.height() > 0 {
                self.save(s, out.records.take_top(1));
            }
            self.chunk.decay_state(s, &mut self.state);
            matmul_and_prefetch(
                s,
                &mut self.ahead,
                self.state.all_mut(),
                Accumulator::Output,
                self.chunk.leaving().t(),
                self.written.rows(0..height),
            );
        }
        copy(s, out.ht.init(), self.state.all());
    }

    /// Finds `T`, `E` and `U`.
    #[inline(always)]
    fn solve<S: Simd>(&mut self, s: S, v: Mat) {
        let height = self.chunk.height;
        let (a_kk, t) = self.squares.rows_mut(height..3 * height).cols(0..height).split_rows(height);
        invert(s, a_kk.view(), &self.chunk.beta, t);
        for i in 0..height {
            let v = v.row_or_empty(i);
            let residual = self.recalled.row_mut(height + i);
            for at in s.offsets(residual.len()) {
                (s.load(v, at) - s.load_whole(residual, at)).store_whole(residual, at);
            }
        }
        let t = self.squares.rows(2 * height..3 * height).cols(0..height);
        matmul_and_prefetch(
            s,
            &mut self.ahead,
            self.errors.rows_mut(0..height),
            Accumulator::Zero,
            t,
            self.recalled.rows(height..2 * height),
        );
        for i in 0..height {
            s.set_scaled(self.written.row_mut(i), self.chunk.beta[i], self.errors.row(i));
        }
    }

    #[inline(always)]
    fn save<S: Simd>(&self, s: S, mut to: UninitMat) {
        let record = self.record;
        for (part, tile) in [
            (record.state(), &self.state),
            (record.squares(), &self.squares),
            (record.errors(), &self.errors),
        ] {
            to.take_left(part.len()).init_with_rows(s, tile.all());
        }
    }
}

/// `t = (I + a diag(beta))^-1` for a strictly lower triangular `a`, by forward substitution. Row `j`
/// is taken from all later rows as soon as it is final, so that no update waits for the one before.
#[inline(always)]
fn invert<S: Simd>(s: S, a: Mat, beta: &[f32], mut t: MatMut) {
    let height = a.height();
    t.fill(0.0);
    for (j, &beta) in beta[..height].iter().enumerate() {
        t.row(j)[j] = 1.0;
        for at in s.offsets(j + 1) {
            let finished = s.load_whole(t.row(j), at) * -beta;
            for i in j + 1..height {
                let row = t.row(i);
                finished.mul_add(s.splat(a.at(i, j)), s.load_whole(row, at)).store_whole(row, at);
            }
        }
    }
}
