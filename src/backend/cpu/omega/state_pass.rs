//! One head of one sequence. For each chunk, with `M` the memory before it and `Q` scaled:
//!
//! ```text
//! P[t] = alpha_t P[t - 1] + (gamma_t, placed on its window)        a_t = alpha_t a_(t - 1)
//! E = V - K M        O = diag(a) Q M + (Q K^T . P) E        M <- a_last M + K^T diag(P[last]) E
//! ```
//!
//! `a` is kept as one more column of `P`. Only `M` is saved; the backward pass computes the rest again.

use std::ops::Range;

use crate::backend::cpu::matrix::{Mat, MatMut, Tile, copy};
use crate::backend::cpu::microkernel::{Accumulator, matmul};
use crate::backend::cpu::simd::Simd;
use crate::backend::cpu::steps;
use crate::backend::cpu::uninit::UninitMat;
use crate::backend::{Heads, Objective, Omega, OmegaInputs};

/// One thread's scratch.
pub struct StatePass<'a> {
    op: &'a Omega,
    heads: Heads,
    alpha: Vec<f32>,
    /// The memory, or on the way back its gradient.
    state: Tile,
    /// `[Q; K]`.
    readers: Tile,
    /// `[Q; K] M`; later `[diag(a) dO; -dE]`, which is the gradient of that.
    recalled: Tile,
    /// `P`, with the row before the first token on top.
    weights: Tile,
    scores: Tile,
    /// `Q K^T . P`.
    mixing: Tile,
    errors: Tile,
    /// `diag(P[last]) E`.
    written: Tile,
    d_weights: Tile,
    d_scores: Tile,
    d_readers: Tile,
    keys_t: Tile,
    /// `E^T`, `M^T` or `dM^T`.
    transposed: Tile,
}

/// `c = accumulator + a b^T`.
#[inline(always)]
fn matmul_t<S: Simd>(s: S, transposed: &mut Tile, c: MatMut, accumulator: Accumulator, a: Mat, b: Mat) {
    copy(s, transposed.corner_mut(b.width(), b.height()), b.t());
    matmul(s, c, accumulator, a, transposed.corner(b.width(), b.height()));
}

/// `to = a . b`.
#[inline(always)]
fn multiply<S: Simd>(s: S, to: &mut [f32], a: &[f32], b: &[f32]) {
    for at in s.offsets(to.len()) {
        (s.load(a, at) * s.load(b, at)).store(to, at);
    }
}

impl<'a> StatePass<'a> {
    pub fn new(op: &'a Omega, heads: Heads) -> Self {
        let Heads { key_dim, value_dim, .. } = heads;
        let chunk = op.chunk;
        let span = op.span();
        let mut weights = Tile::zeros(chunk + 1, span + 1);
        weights.row_mut(0)[span] = 1.0;
        Self {
            op,
            heads,
            alpha: vec![1.0; chunk],
            state: Tile::zeros(key_dim, value_dim),
            readers: Tile::zeros(chunk + span, key_dim),
            recalled: Tile::zeros(chunk + span, value_dim),
            weights,
            scores: Tile::zeros(chunk, span),
            mixing: Tile::zeros(chunk, span),
            errors: Tile::zeros(span, value_dim),
            written: Tile::zeros(span, value_dim),
            d_weights: Tile::zeros(chunk, span + 1),
            d_scores: Tile::zeros(chunk, span),
            d_readers: Tile::zeros(chunk + span, key_dim),
            keys_t: Tile::zeros(key_dim, span),
            transposed: Tile::zeros(value_dim, key_dim.max(span)),
        }
    }

    fn scale(&self) -> f32 {
        (self.heads.key_dim as f32).sqrt().recip()
    }

    /// How many rows of `[Q; K]` read the memory.
    fn reading(&self, tokens: usize) -> usize {
        tokens + if self.op.objective == Objective::Squared { self.op.span() } else { 0 }
    }

    /// Finds all that both passes need of a chunk. `memory` is `M`, unless that is `self.state`.
    #[inline(always)]
    fn load<S: Simd>(
        &mut self,
        s: S,
        x: &OmegaInputs<Mat>,
        index: usize,
        rows: Range<usize>,
        memory: Option<Mat>,
    ) {
        let Heads { key_dim, value_dim, .. } = self.heads;
        let tokens = rows.len();
        let span = self.op.span();
        let pairs = self.op.pairs(index..index + 1);
        let scale = self.scale();
        let reading = self.reading(tokens);
        for (t, row) in rows.enumerate() {
            s.set_scaled(self.readers.row_mut(t), scale, x.q.row(row));
            self.alpha[t] = x.g.map_or(1.0, |g| g.at(row, 0).exp());
            let (before, mut after) = self.weights.rows_mut(t..t + 2).split_rows(1);
            s.set_scaled(after.row(0), 1.0, before.view().row(0));
            s.decay(after.row(0), self.alpha[t]);
            let window = after.row(0)[t..t + self.op.window].iter_mut().rev();
            window.zip(x.gamma.row(row)).for_each(|(weight, gamma)| *weight += gamma);
        }
        copy(s, self.readers.rows_mut(tokens..tokens + span), x.k.rows(pairs.clone()));
        let q = self.readers.corner(tokens, key_dim);
        let k = x.k.rows(pairs.clone());
        copy(s, self.keys_t.all_mut(), k.t());
        matmul(s, self.scores.rows_mut(0..tokens), Accumulator::Zero, q, self.keys_t.all());
        for t in 0..tokens {
            multiply(s, self.mixing.row_mut(t), self.scores.row(t), self.weights.row(t + 1));
        }
        let memory = memory.unwrap_or(self.state.corner(key_dim, value_dim));
        matmul(
            s,
            self.recalled.corner_mut(reading, value_dim),
            Accumulator::Zero,
            self.readers.corner(reading, key_dim),
            memory,
        );
        for (i, pair) in pairs.enumerate() {
            s.set_scaled(self.errors.row_mut(i), 1.0, x.v.row(pair));
            if reading > tokens {
                s.add_scaled(self.errors.row_mut(i), -1.0, &self.recalled.row(tokens + i)[..value_dim]);
            }
            s.set_scaled(self.written.row_mut(i), self.weights.row(tokens)[i], self.errors.row(i));
        }
    }

    #[inline(always)]
    fn decay_state<S: Simd>(&mut self, s: S) {
        for channel in 0..self.heads.key_dim {
            s.decay(self.state.row_mut(channel), self.weights.row(self.op.chunk)[self.op.span()]);
        }
    }

    #[inline(always)]
    pub fn forward<S: Simd>(
        &mut self,
        s: S,
        x: &OmegaInputs<Mat>,
        mut o: UninitMat,
        ht: &mut [f32],
        mut kept: UninitMat,
    ) {
        let Heads { key_dim, value_dim, .. } = self.heads;
        let span = self.op.span();
        copy(s, self.state.all_mut(), x.h0.unwrap_or(Mat::EMPTY));
        for (index, rows) in steps(0..x.q.height(), self.op.chunk).enumerate() {
            let tokens = rows.len();
            if kept.height() > 0 {
                copy(s, MatMut::new(kept.take_top(1).init_row(), value_dim), self.state.all());
            }
            self.load(s, x, index, rows.clone(), None);
            for t in 0..tokens {
                s.scale(self.recalled.row_mut(t), self.weights.row(t + 1)[span]);
            }
            let from_state = Accumulator::Matrix(self.recalled.corner(tokens, value_dim));
            matmul(
                s,
                o.take_top(tokens).init(),
                from_state,
                self.mixing.corner(tokens, span),
                self.errors.corner(span, value_dim),
            );
            if tokens == self.op.chunk {
                self.decay_state(s);
                let keys = self.readers.rows(tokens..tokens + span).cols(0..key_dim);
                matmul(s, self.state.all_mut(), Accumulator::Output, keys.t(), self.written.all());
            }
        }
        copy(s, MatMut::new(ht, value_dim), self.state.all());
    }

    #[inline(always)]
    pub fn backward<S: Simd>(
        &mut self,
        s: S,
        x: &OmegaInputs<Mat>,
        kept: Mat,
        [d_o, d_ht]: [Mat; 2],
        mut d: OmegaInputs<UninitMat>,
    ) {
        let Heads { key_dim, value_dim, .. } = self.heads;
        let span = self.op.span();
        let scale = self.scale();
        copy(s, self.state.all_mut(), d_ht);
        for (index, rows) in steps(0..x.q.height(), self.op.chunk).enumerate().rev() {
            let tokens = rows.len();
            let pairs = self.op.pairs(index..index + 1);
            let memory = Mat::new(kept.row(index), value_dim);
            let d_o = d_o.rows(rows.clone());
            let mut dv = d.v.take_bottom(pairs.len()).init();
            self.load(s, x, index, rows.clone(), Some(memory));
            self.through_output(s, d_o, dv.reborrow());
            if tokens == self.op.chunk {
                self.through_update(s, memory, dv.reborrow());
            }
            let reading = self.reading(tokens);
            for i in tokens..reading {
                s.set_scaled(self.recalled.row_mut(i), -1.0, dv.row(i - tokens));
            }
            let y = self.recalled.corner(reading, value_dim);
            let readers = self.readers.corner(reading, key_dim);
            matmul_t(
                s,
                &mut self.transposed,
                self.d_readers.corner_mut(reading, key_dim),
                Accumulator::Output,
                y,
                memory,
            );
            matmul(s, self.state.corner_mut(key_dim, value_dim), Accumulator::Output, readers.t(), y);
            let mut dq = d.q.take_bottom(tokens).init();
            for t in 0..tokens {
                s.set_scaled(dq.row(t), scale, self.d_readers.row(t));
            }
            copy(s, d.k.take_bottom(pairs.len()).init(), self.d_readers.rows(tokens..tokens + span));
            self.through_weights(
                s,
                d.gamma.take_bottom(tokens).init(),
                d.g.as_mut().map(|dg| dg.take_bottom(tokens).init()),
            );
        }
        if let Some(d_h0) = d.h0 {
            copy(s, MatMut::new(d_h0.init_row(), value_dim), self.state.all());
        }
    }

    /// Starts `dE`, `dP` and `d[Q; K]` with what `O` gives them.
    #[inline(always)]
    fn through_output<S: Simd>(&mut self, s: S, d_o: Mat, d_errors: MatMut) {
        let tokens = d_o.height();
        let span = self.op.span();
        matmul(s, d_errors, Accumulator::Zero, self.mixing.corner(tokens, span).t(), d_o);
        let errors = self.errors.corner(span, d_o.width());
        matmul_t(
            s,
            &mut self.transposed,
            self.d_scores.corner_mut(tokens, span),
            Accumulator::Zero,
            d_o,
            errors,
        );
        for t in 0..tokens {
            let weights = self.weights.row(t + 1);
            let d_weights = self.d_weights.row_mut(t);
            let d_scores = self.d_scores.row_mut(t);
            multiply(s, d_weights, &d_scores[..span], self.scores.row(t));
            for at in s.offsets(span) {
                (s.load_whole(d_scores, at) * s.load_whole(weights, at)).store_whole(d_scores, at);
            }
            d_weights[span] = s.dot(d_o.row(t), self.recalled.row(t));
            s.set_scaled(self.recalled.row_mut(t), weights[span], d_o.row(t));
        }
        let d_scores = self.d_scores.corner(tokens, span);
        let (dq, dk) = self.d_readers.rows_mut(0..tokens + span).split_rows(tokens);
        matmul(s, dq, Accumulator::Zero, d_scores, self.readers.rows(tokens..tokens + span));
        matmul(s, dk, Accumulator::Zero, d_scores.t(), self.readers.rows(0..tokens));
    }

    /// Adds what the next memory gives them, and decays its gradient.
    #[inline(always)]
    fn through_update<S: Simd>(&mut self, s: S, memory: Mat, mut d_errors: MatMut) {
        let Heads { key_dim, value_dim, .. } = self.heads;
        let tokens = self.op.chunk;
        let span = self.op.span();
        let keys = tokens..tokens + span;
        let d_state = self.state.corner(key_dim, value_dim);
        let dk = self.d_readers.rows_mut(keys.clone()).cols(0..key_dim);
        matmul_t(
            s,
            &mut self.transposed,
            dk,
            Accumulator::Output,
            self.written.corner(span, value_dim),
            d_state,
        );
        // From here on `written` holds its own gradient.
        matmul(
            s,
            self.written.all_mut(),
            Accumulator::Zero,
            self.readers.rows(keys).cols(0..key_dim),
            self.state.all(),
        );
        let d_last = self.d_weights.row_mut(tokens - 1);
        for (i, d_weight) in d_last[..span].iter_mut().enumerate() {
            *d_weight += s.dot(self.written.row(i), self.errors.row(i));
            s.add_scaled(d_errors.row(i), self.weights.row(tokens)[i], self.written.row(i));
        }
        for channel in 0..key_dim {
            d_last[span] += s.dot(memory.row(channel), d_state.row(channel));
        }
        self.decay_state(s);
    }

    /// Takes `dP` back through its recurrence, to `dgamma` and `dg`.
    #[inline(always)]
    fn through_weights<S: Simd>(&mut self, s: S, mut d_gamma: MatMut, mut dg: Option<MatMut>) {
        for t in (0..d_gamma.view().height()).rev() {
            let (before, own) = self.d_weights.rows_mut(0..t + 1).split_rows(t);
            let own = own.into_row(0);
            d_gamma
                .row(t)
                .iter_mut()
                .zip(own[t..t + self.op.window].iter().rev())
                .for_each(|(to, from)| *to = *from);
            if let Some(dg) = &mut dg {
                dg.row(t)[0] = self.alpha[t] * s.dot(own, self.weights.row(t));
            }
            if t > 0 {
                s.add_scaled(before.into_row(t - 1), self.alpha[t], own);
            }
        }
    }
}
