//! The backward pass. For each tile, with `P = exp(scale Q K^T - log_sum)`:
//!
//! ```text
//! dV += P^T dO    dS = P . (dO V^T - rowsum(dO . O) + d log_sum)    dQ += scale dS K      dK += scale dS^T Q
//! ```

use std::ops::Range;

use super::{Head, KEYS, QUERIES, gates};
use crate::backend::cpu::matrix::{Mat, Tile, copy, padded};
use crate::backend::cpu::microkernel::{Accumulator, matmul};
use crate::backend::cpu::simd::Simd;
use crate::backend::cpu::steps;
use crate::backend::cpu::uninit::UninitMat;
use crate::backend::{AttentionInputs, Heads};

/// What one task reads.
pub struct BackwardInputs<'a> {
    pub head: Head<'a>,
    pub o: Mat<'a>,
    pub d_o: Mat<'a>,
    pub log_sums: Mat<'a>,
    pub d_log_sums: Option<Mat<'a>>,
    /// The rows of `dq` that it writes.
    pub queries: Range<usize>,
    /// Those of `dk` and `dv`.
    pub keys: Range<usize>,
}

impl BackwardInputs<'_> {
    /// Rows of `k`, counted from the first that this task writes.
    #[inline(always)]
    fn local(&self, rows: Range<usize>) -> Range<usize> {
        rows.start - self.keys.start..rows.end - self.keys.start
    }
}

/// One thread's scratch.
pub struct Scratch {
    /// The head's keys and values and their gradients, gathered because every block comes back to them.
    keys: Tile,
    values: Tile,
    d_keys: Tile,
    d_values: Tile,
    /// One block's scaled queries, and its `dO`.
    queries: Tile,
    queries_t: Tile,
    d_queries_t: Tile,
    d_o: Tile,
    d_o_t: Tile,
    weights: Tile,
    d_scores: Tile,
    /// For the gates' running sums.
    d_sums: Vec<f64>,
}

impl Scratch {
    pub fn new(Heads { key_dim, value_dim, .. }: Heads, longest: usize) -> Self {
        Self {
            keys: Tile::zeros(longest, key_dim),
            values: Tile::zeros(longest, value_dim),
            d_keys: Tile::zeros(longest, key_dim),
            d_values: Tile::zeros(longest, value_dim),
            queries: Tile::zeros(QUERIES, key_dim),
            queries_t: Tile::zeros(key_dim, QUERIES),
            d_queries_t: Tile::zeros(key_dim, QUERIES),
            d_o: Tile::zeros(QUERIES, value_dim),
            d_o_t: Tile::zeros(value_dim, QUERIES),
            weights: Tile::zeros(KEYS, QUERIES),
            d_scores: Tile::zeros(KEYS, QUERIES),
            d_sums: vec![0.0; longest],
        }
    }

    #[inline(always)]
    pub fn run<S: Simd>(&mut self, s: S, given: &BackwardInputs, mut d: AttentionInputs<UninitMat>) {
        let head = &given.head;
        let all = 0..given.keys.len();
        copy(s, self.keys.rows_mut(all.clone()), head.x.k.rows(given.keys.clone()));
        copy(s, self.values.rows_mut(all.clone()), head.x.v.rows(given.keys.clone()));
        self.d_keys.rows_mut(all.clone()).fill(0.0);
        self.d_values.rows_mut(all.clone()).fill(0.0);
        self.d_sums[all].fill(0.0);
        for queries in steps(given.queries.clone(), QUERIES) {
            self.block(s, given, &queries);
            let mut dq = d.q.take_top(queries.len()).init();
            copy(s, dq.reborrow(), self.d_queries_t.all().t());
            for row in 0..queries.len() {
                s.scale(dq.row(row), head.op.scale as f32);
            }
        }
        copy(s, d.k.init(), self.d_keys.all());
        copy(s, d.v.init(), self.d_values.all());
        if let Some(dg) = d.g {
            gates::finish(&self.d_sums, given.local(head.op.keys[head.sequence].clone()), dg.init());
        }
    }

    #[inline(always)]
    fn block<S: Simd>(&mut self, s: S, given: &BackwardInputs, queries: &Range<usize>) {
        let head = &given.head;
        let count = queries.len();
        let width = padded(queries.len());
        let (key_dim, value_dim) = (head.x.k.width(), head.x.v.width());
        let (mut log_sums, mut means) = ([0.0; QUERIES], [0.0; QUERIES]);
        for (row, query) in queries.clone().enumerate() {
            s.set_scaled(self.queries.row_mut(row), head.op.scale as f32, head.x.q.row(query));
            s.set_scaled(self.d_o.row_mut(row), 1.0, given.d_o.row(query));
            (log_sums[row], means[row]) =
                (given.log_sums.at(query, 0), s.dot(given.d_o.row(query), given.o.row(query)));
            means[row] -= given.d_log_sums.map_or(0.0, |d| d.at(query, 0));
        }
        copy(s, self.queries_t.corner_mut(key_dim, width), self.queries.rows(0..count).t());
        copy(s, self.d_o_t.corner_mut(value_dim, width), self.d_o.rows(0..count).t());
        self.d_queries_t.all_mut().fill(0.0);
        for keys in head.key_tiles(queries) {
            let rows = given.local(keys.clone());
            let height = keys.len();
            let k = self.keys.rows(rows.clone()).cols(0..key_dim);
            let v = self.values.rows(rows.clone()).cols(0..value_dim);
            let mut p = self.weights.corner_mut(height, width);
            let mut ds = self.d_scores.corner_mut(height, width);
            matmul(s, p.reborrow(), Accumulator::Zero, k, self.queries_t.corner(key_dim, width));
            head.mask(s, p.reborrow(), queries, &keys);
            matmul(s, ds.reborrow(), Accumulator::Zero, v, self.d_o_t.corner(value_dim, width));
            for key in 0..height {
                let (p, ds) = (p.row(key), ds.row(key));
                for at in s.offsets(width) {
                    let weight = (s.load_whole(p, at) - s.load_whole(&log_sums, at)).exp();
                    weight.store_whole(p, at);
                    (weight * (s.load_whole(ds, at) - s.load_whole(&means, at))).store_whole(ds, at);
                }
            }
            let (p, ds) = (p.view(), ds.view());
            if head.gates.is_some() {
                gates::gather(s, &mut self.d_sums, ds, given.local(head.own(queries)), rows.clone());
            }
            matmul(
                s,
                self.d_values.rows_mut(rows.clone()),
                Accumulator::Output,
                p.cols(0..count),
                self.d_o.rows(0..count),
            );
            matmul(
                s,
                self.d_keys.rows_mut(rows),
                Accumulator::Output,
                ds.cols(0..count),
                self.queries.rows(0..count),
            );
            matmul(s, self.d_queries_t.corner_mut(key_dim, width), Accumulator::Output, k.t(), ds);
        }
    }
}
