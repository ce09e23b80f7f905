//! The chunkwise backward pass. For each chunk, last first, with `dS` the gradient of the state
//! after it:
//!
//! ```text
//! dU = A_qk^T dO + K_out dS
//! dV = T^T diag(beta) dU                 or dU without the delta rule
//! Y  = [dO; -dV]                         the gradient of all that was read from S
//! d[A_qk; A_kk] = Y U^T, masked          d[Q_in; K_in] = Y S^T          dK_out = U dS^T
//! dS <- diag(whole) dS + [Q_in; K_in]^T Y
//! ```
//!
//! `dg` at token `t` sums every path whose decay includes `alpha_t`. Paths without any decay are left
//! out, not added and cancelled, so `dg` keeps its relative accuracy when all gates are strong.

use super::ConstRule;
use super::chunk::{CHUNK, Chunk, Record, query_scale};
use super::pairs::{self, PairGradients};
use crate::backend::RecurrenceInputs;
use crate::backend::cpu::matrix::{Mat, MatMut, Tile, copy};
use crate::backend::cpu::microkernel::{Accumulator, matmul_and_prefetch};
use crate::backend::cpu::prefetch::Prefetcher;
use crate::backend::cpu::simd::Simd;
use crate::backend::cpu::steps;
use crate::backend::cpu::uninit::UninitMat;

/// One task's share of what the backward pass reads.
pub struct BackwardInputs<'a> {
    pub x: RecurrenceInputs<Mat<'a>>,
    pub records: Mat<'a>,
    pub d_o: Mat<'a>,
    pub d_ht: Mat<'a>,
}

/// One thread's scratch.
pub struct BackwardScratch<R> {
    record: Record,
    ahead: Prefetcher,
    chunk: Chunk<R>,
    d_state: Tile,
    state_t: Tile,
    d_state_t: Tile,
    written: Tile,
    /// `E^T`, or `V^T` without the delta rule.
    errors_t: Tile,
    d_written: Tile,
    /// `Y`.
    d_recalled: Tile,
    d_scores: Tile,
    /// The diagonal of `dA_qk`.
    d_own: [f32; CHUNK],
    d_beta: [f32; CHUNK],
    d_entering: Tile,
    d_leaving: Tile,
    d_pairs: PairGradients,
    d_gates: Tile,
}

impl<R: ConstRule> BackwardScratch<R> {
    pub fn new(record: Record) -> Self {
        let Record { keys, values, .. } = record;
        Self {
            record,
            ahead: Prefetcher::default(),
            chunk: Chunk::new(keys),
            d_state: Tile::zeros(keys, values),
            state_t: Tile::zeros(values, keys),
            d_state_t: Tile::zeros(values, keys),
            written: Tile::zeros(CHUNK, values),
            errors_t: Tile::zeros(values, CHUNK),
            d_written: Tile::zeros(CHUNK, values),
            d_recalled: Tile::zeros(2 * CHUNK, values),
            d_scores: Tile::zeros(2 * CHUNK, CHUNK),
            d_own: [0.0; CHUNK],
            d_beta: [0.0; CHUNK],
            d_entering: Tile::zeros(2 * CHUNK, keys),
            d_leaving: Tile::zeros(CHUNK, keys),
            d_pairs: PairGradients::new(keys),
            d_gates: Tile::zeros(CHUNK, keys),
        }
    }

    #[inline(always)]
    pub fn run<S: Simd>(&mut self, s: S, given: &BackwardInputs, mut d: RecurrenceInputs<UninitMat>) {
        let x = &given.x;
        let record = self.record;
        copy(s, self.d_state.all_mut(), given.d_ht);
        for (index, rows) in steps(0..x.q.height(), CHUNK).enumerate().rev() {
            self.chunk.load(s, x, rows.clone());
            let read = [Some(x.q), Some(x.k), x.g, Some(given.d_o), (!R::DELTA).then_some(x.v)];
            let earlier = rows.start.saturating_sub(CHUNK)..rows.start;
            self.ahead.replace(read, earlier.clone());
            for written in [&d.q, &d.k].into_iter().chain(&d.g).chain([&d.v]) {
                written.prefetch(&mut self.ahead, earlier.clone());
            }
            self.ahead.push(given.records.rows(index.saturating_sub(1)..index));
            let height = self.chunk.height;
            let saved = given.records.row(index);
            let squares = Mat::new(&saved[record.squares()], CHUNK).cols(0..height);
            let errors = match R::DELTA {
                true => Mat::new(&saved[record.errors()], record.values).rows(0..height),
                false => x.v.rows(rows.clone()),
            };
            copy(s, self.d_recalled.rows_mut(0..height), given.d_o.rows(rows.clone()));
            self.through_values(s, squares, errors, d.v.take_bottom(rows.len()).init());
            self.through_scores(s, squares, errors);
            self.through_state(s, Mat::new(&saved[record.state()], record.values));
            self.gather(s, query_scale(x), rows.len(), &mut d);
        }
        if let Some(d_h0) = d.h0 {
            copy(s, d_h0.init(), self.d_state.all());
        }
    }

    /// Finds `U`, `dV`, the lower half of `Y`, and the part of `dbeta` that comes through `U`.
    #[inline(always)]
    fn through_values<S: Simd>(&mut self, s: S, squares: Mat, errors: Mat, mut dv: MatMut) {
        let height = self.chunk.height;
        let (d_o, mut minus_dv) = self.d_recalled.rows_mut(0..2 * height).split_rows(height);
        matmul_and_prefetch(
            s,
            &mut self.ahead,
            self.d_written.rows_mut(0..height),
            Accumulator::Zero,
            squares.rows(0..height).t(),
            d_o.view(),
        );
        matmul_and_prefetch(
            s,
            &mut self.ahead,
            self.d_written.rows_mut(0..height),
            Accumulator::Output,
            self.chunk.leaving(),
            self.d_state.all(),
        );
        if !R::DELTA {
            copy(s, self.written.rows_mut(0..height), errors);
            return copy(s, dv, self.d_written.all());
        }
        for i in 0..height {
            s.set_scaled(self.written.row_mut(i), self.chunk.beta[i], errors.row(i));
            self.d_beta[i] = s.dot(self.d_written.row(i), errors.row(i));
            s.scale(self.d_written.row_mut(i), -self.chunk.beta[i]);
        }
        let t = squares.rows(2 * height..3 * height);
        matmul_and_prefetch(
            s,
            &mut self.ahead,
            minus_dv.reborrow(),
            Accumulator::Zero,
            t.t(),
            self.d_written.rows(0..height),
        );
        for i in 0..dv.view().height() {
            s.set_scaled(dv.row(i), -1.0, minus_dv.row(i));
        }
    }

    /// Finds the gradient of the pairs within the chunk, and the rest of `dbeta`.
    #[inline(always)]
    fn through_scores<S: Simd>(&mut self, s: S, squares: Mat, errors: Mat) {
        let height = self.chunk.height;
        let readers = self.chunk.readers();
        let values = self.record.values;
        copy(s, self.errors_t.corner_mut(values, height), errors.t());
        let mut da = self.d_scores.corner_mut(readers, height);
        matmul_and_prefetch(
            s,
            &mut self.ahead,
            da.reborrow(),
            Accumulator::Zero,
            self.d_recalled.rows(0..readers),
            self.errors_t.corner(values, height),
        );
        if R::DELTA {
            // So far the lower half is the gradient of `A_kk diag(beta)`.
            for at in s.offsets(height) {
                let beta = s.load_whole(&self.chunk.beta, at);
                let mut d_beta = s.load_whole(&self.d_beta, at);
                for i in 0..readers {
                    let by_errors = s.load_whole(da.row(i), at);
                    (by_errors * beta).store_whole(da.row(i), at);
                    if i >= height {
                        d_beta = by_errors.mul_add(s.load_whole(squares.row(i), at), d_beta);
                    }
                }
                d_beta.store_whole(&mut self.d_beta, at);
            }
        }
        for i in 0..height {
            self.d_own[i] = da.row(i)[i];
        }
        pairs::mask(s, &self.chunk, da.reborrow(), 0.0);
        self.d_pairs.compute(s, &self.chunk, da.view());
    }

    /// Finds the gradients of what read and wrote the state, and moves `dS` to before the chunk.
    #[inline(always)]
    fn through_state<S: Simd>(&mut self, s: S, state: Mat) {
        let height = self.chunk.height;
        let readers = self.chunk.readers();
        let y = self.d_recalled.rows(0..readers);
        copy(s, self.state_t.all_mut(), state.t());
        matmul_and_prefetch(
            s,
            &mut self.ahead,
            self.d_entering.rows_mut(0..readers),
            Accumulator::Zero,
            y,
            self.state_t.all(),
        );
        copy(s, self.d_state_t.all_mut(), self.d_state.all().t());
        matmul_and_prefetch(
            s,
            &mut self.ahead,
            self.d_leaving.rows_mut(0..height),
            Accumulator::Zero,
            self.written.rows(0..height),
            self.d_state_t.all(),
        );
        self.chunk.decay_state(s, &mut self.d_state);
        matmul_and_prefetch(
            s,
            &mut self.ahead,
            self.d_state.all_mut(),
            Accumulator::Output,
            self.chunk.entering().t(),
            y,
        );
    }

    /// Adds up each token's `dq`, `dk` and `dg`, and writes them out with `dbeta`.
    #[inline(always)]
    fn gather<S: Simd>(&mut self, s: S, scale: f32, tokens: usize, d: &mut RecurrenceInputs<UninitMat>) {
        let (mut dq, mut dk) = (d.q.take_bottom(tokens).init(), d.k.take_bottom(tokens).init());
        let chunk = &self.chunk;
        let height = self.chunk.height;
        let zero = s.splat(0.0);
        for at in s.offsets(self.record.keys) {
            if R::DECAYS {
                // The paths that end in the next state: from the last state, and from earlier keys.
                let mut carried = [zero; 4];
                for row in (0..self.record.values).step_by(carried.len()) {
                    for (n, sum) in carried.iter_mut().enumerate() {
                        let state = s.load_whole(self.state_t.row(row + n), at);
                        *sum = state.mul_add(s.load_whole(self.d_state_t.row(row + n), at), *sum);
                    }
                }
                let mut earlier =
                    (carried[0] + carried[1] + carried[2] + carried[3]) * chunk.whole.get(s, 0, at);
                for i in 0..tokens {
                    earlier.store_whole(self.d_gates.row_mut(i), at);
                    earlier +=
                        s.load_whole(chunk.leaving().row(i), at) * s.load_whole(self.d_leaving.row(i), at);
                }
            }
            // The paths that end in a reader at or after this token, and start before it.
            let mut later = zero;
            for i in (0..tokens).rev() {
                let q = s.load_whole(chunk.plain.row(i), at);
                let k = s.load_whole(chunk.plain.row(height + i), at);
                let from_start = chunk.from_start.get(s, i, at);
                let own = s.splat(self.d_own[i]);
                let mut reading = [zero; 2];
                let read = s.load_whole(self.d_pairs.read.row(i), at);
                for (half, reading) in reading.iter_mut().enumerate().take(if R::DELTA { 2 } else { 1 }) {
                    let in_pairs = s.load_whole(self.d_pairs.readers.row(half * height + i), at);
                    *reading = s
                        .load_whole(self.d_entering.row(half * height + i), at)
                        .mul_add(from_start, in_pairs);
                }
                let leaving = s.load_whole(self.d_leaving.row(i), at) * chunk.to_end.get(s, i, at);
                (own.mul_add(k, reading[0]) * scale).flushed().store(dq.row(i), at);
                own.mul_add(q, reading[1] + read + leaving).flushed().store(dk.row(i), at);
                if R::DECAYS {
                    later += q.mul_add(reading[0], k * (reading[1] - read));
                    (later + s.load_whole(self.d_gates.row(i), at))
                        .flushed()
                        .store_whole(self.d_gates.row_mut(i), at);
                }
            }
        }
        if let Some(dg) = &mut d.g {
            let mut dg = dg.take_bottom(tokens).init();
            for i in 0..tokens {
                match R::PER_CHANNEL {
                    true => s.set_scaled(dg.row(i), 1.0, self.d_gates.row(i)),
                    false => dg.row(i)[0] = s.sum(self.d_gates.row(i)),
                }
            }
        }
        if let Some(d_beta) = &mut d.beta {
            let mut d_beta = d_beta.take_bottom(tokens).init();
            (0..tokens).for_each(|i| d_beta.row(i)[0] = self.d_beta[i]);
        }
    }
}
