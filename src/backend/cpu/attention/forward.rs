//! The forward pass, with a running maximum and sum for each query.

use std::ops::Range;

use super::{Head, KEYS, QUERIES};
use crate::backend::Heads;
use crate::backend::cpu::gemv::{gemv, weighted_sum};
use crate::backend::cpu::loss::shifted_exp;
use crate::backend::cpu::matrix::{MatMut, Tile, copy, padded};
use crate::backend::cpu::microkernel::{Accumulator, matmul};
use crate::backend::cpu::simd::Simd;
use crate::backend::cpu::uninit::UninitMat;

/// What one task writes.
pub struct Outputs<'a> {
    pub o: MatMut<'a>,
    pub log_sums: MatMut<'a>,
    pub max_logits: MatMut<'a>,
}

impl<'a> Outputs<'a> {
    #[inline(always)]
    pub fn init([o, log_sums, max_logits]: [UninitMat<'a>; 3]) -> Self {
        Self { o: o.init(), log_sums: log_sums.init(), max_logits: max_logits.init() }
    }
}

/// One thread's scratch.
pub struct Scratch {
    queries_t: Tile,
    keys: Tile,
    values: Tile,
    scores: Tile,
    /// The weighted sum of values so far, with a column for each query.
    sums_t: Tile,
}

impl Scratch {
    pub fn new(heads: Heads) -> Self {
        Self {
            queries_t: Tile::zeros(heads.key_dim, QUERIES),
            keys: Tile::zeros(KEYS, heads.key_dim),
            values: Tile::zeros(KEYS, heads.value_dim),
            scores: Tile::zeros(KEYS, QUERIES),
            sums_t: Tile::zeros(heads.value_dim, QUERIES),
        }
    }

    /// Attends for one block of queries.
    #[inline(always)]
    pub fn run<S: Simd>(&mut self, s: S, head: &Head, queries: Range<usize>, outputs: Outputs) {
        let Outputs { mut o, mut log_sums, mut max_logits } = outputs;
        let x = &head.x;
        let width = padded(queries.len());
        let key_dim = x.k.width();
        let value_dim = x.v.width();
        let scale = head.op.scale as f32;
        copy(s, self.queries_t.corner_mut(key_dim, width), x.q.rows(queries.clone()).t());
        for channel in 0..key_dim {
            s.scale(self.queries_t.row_mut(channel), scale);
        }
        self.sums_t.all_mut().fill(0.0);
        // A finite start keeps a query that sees no key of its first tile from making NaN.
        let mut tops = [f32::MIN; QUERIES];
        let mut totals = [0.0; QUERIES];
        for keys in head.key_tiles(&queries) {
            let height = keys.len();
            copy(s, self.keys.rows_mut(0..height), x.k.rows(keys.clone()));
            copy(s, self.values.rows_mut(0..height), x.v.rows(keys.clone()));
            let mut scores = self.scores.corner_mut(height, width);
            matmul(
                s,
                scores.reborrow(),
                Accumulator::Zero,
                self.keys.corner(height, key_dim),
                self.queries_t.corner(key_dim, width),
            );
            head.mask(s, scores.reborrow(), &queries, &keys);
            for at in s.offsets(width) {
                let before = s.load_whole(&tops, at);
                let mut top = before;
                for key in 0..height {
                    top = top.max(s.load_whole(scores.row(key), at));
                }
                let shrink = (before - top).exp();
                let mut total = s.load_whole(&totals, at) * shrink;
                for key in 0..height {
                    let weight = (s.load_whole(scores.row(key), at) - top).exp();
                    weight.store_whole(scores.row(key), at);
                    total += weight;
                }
                for channel in 0..value_dim {
                    let sums = self.sums_t.row_mut(channel);
                    (s.load_whole(sums, at) * shrink).store_whole(sums, at);
                }
                top.store_whole(&mut tops, at);
                total.store_whole(&mut totals, at);
            }
            let values_t = self.values.corner(height, value_dim).t();
            matmul(s, self.sums_t.corner_mut(value_dim, width), Accumulator::Output, values_t, scores.view());
        }
        copy(s, o.reborrow(), self.sums_t.all().t());
        for row in 0..queries.len() {
            s.scale(o.row(row), totals[row].recip());
            log_sums.row(row)[0] = tops[row] + totals[row].ln();
            max_logits.row(row)[0] = tops[row];
        }
    }
}

/// Attends for each query alone, with lanes over channels.
#[inline(always)]
pub fn one_by_one<S: Simd>(s: S, head: &Head, queries: Range<usize>, outputs: Outputs) {
    let x = &head.x;
    let Outputs { mut o, mut log_sums, mut max_logits } = outputs;
    for (row, query) in queries.enumerate() {
        let keys = head.op.visible(head.sequence, query);
        let o = o.row(row);
        let (mut scores, mut weights) = (vec![0.0; keys.len()], vec![0.0; keys.len()]);
        let (q, k) = (x.q.rows(query..query + 1), x.k.rows(keys.clone()));
        gemv(s, MatMut::new(&mut scores, keys.len()), Accumulator::Zero, q, k.t());
        s.scale(&mut scores, head.op.scale as f32);
        if let Some(gates) = head.gates {
            for (score, key) in scores.iter_mut().zip(keys.clone()) {
                *score += gates.bias(head.op.own(head.sequence, query), key);
            }
        }
        let (top, total) = shifted_exp(s, &scores, &mut weights);
        weighted_sum(s, o, &weights, x.v.rows(keys));
        s.scale(o, total.recip());
        log_sums.row(row)[0] = top + total.ln();
        max_logits.row(row)[0] = top;
    }
}
