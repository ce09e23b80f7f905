//! LoLA's sparse cache: scoring, eviction and the combined read, with a task for each sequence-head.

use candle_core::Tensor;

use super::host::{Host, modify};
use super::loss::shifted_exp;
use super::matrix::{Mat, MatMut, Tile};
use super::microkernel::{Accumulator, matmul};
use super::simd::{Simd, with_simd};
use super::uninit::Uninit;
use super::{Cpu, parallel};
use crate::Result;
use crate::backend::{SparseMemory, SparseRead};

pub fn read(
    cpu: &Cpu,
    op: &SparseRead,
    queries: &Tensor,
    pairs: &Tensor,
    memory: &SparseMemory,
) -> Result<Tensor> {
    let queries = Host::of(queries)?;
    let pairs = Host::of(pairs)?;
    let capacity = memory.slots.dim(1)?;
    let width = op.width();
    let values = op.value_dim;
    let mut output = Uninit::new(op.seq_heads.tokens() * values);
    let shares = output.matrix(values).grid(op.seq_heads.iter().map(|rows| rows.len()), &[values]);
    modify(&memory.state, |states| {
        modify(&memory.slots, |slots| {
            let memories =
                states.chunks_mut(op.features * (values + 1)).zip(slots.chunks_mut(capacity * width));
            parallel::for_each(memories.zip(shares).enumerate(), |(index, ((state, slots), mut output))| {
                let recalled = Tile::zeros(capacity, values + 1);
                let scores = Vec::new();
                let mut seq_head = SeqHead { op, state, slots, held: op.held(index), recalled, scores };
                with_simd!(cpu.isa, |s| {
                    for row in op.seq_heads.rows(index) {
                        seq_head.admit(s, pairs.matrix(width).row(row));
                        seq_head.read(s, queries.matrix(width).row(row), output.take_top(1).init_row());
                    }
                });
            });
            Ok(())
        })
    })?;
    output.into_tensor((op.seq_heads.tokens(), values))
}

struct SeqHead<'a> {
    op: &'a SparseRead,
    state: &'a mut [f32],
    slots: &'a mut [f32],
    held: usize,
    /// Scratch: what the state answers to each slot, or to a query.
    recalled: Tile,
    /// Scratch: each slot's error, or each term's score.
    scores: Vec<f32>,
}

impl SeqHead<'_> {
    #[inline(always)]
    fn admit<S: Simd>(&mut self, s: S, pair: &[f32]) {
        let [_, features, values] = self.op.columns();
        let width = pair.len();
        self.slots[self.held * width..][..width].copy_from_slice(pair);
        self.held += 1;
        if self.held <= self.op.cache {
            return;
        }
        let slots = Mat::new(self.slots, width).rows(0..self.held);
        let last = values.len() - 1;
        let recalled = self.recalled.corner_mut(self.held, values.len());
        matmul(
            s,
            recalled,
            Accumulator::Zero,
            slots.cols(features.clone()),
            Mat::new(self.state, values.len()),
        );
        self.scores.clear();
        for slot in 0..self.held {
            let total = self.recalled.row(slot)[last];
            let miss = &mut self.recalled.row_mut(slot)[..last];
            s.scale(miss, if total > 0.0 { total.recip() } else { 0.0 });
            s.add_scaled(miss, -1.0, &slots.row(slot)[values.clone()]);
            self.scores.push(s.dot(miss, miss));
        }
        for _ in 0..self.op.evict {
            let best = (0..self.held).min_by(|&a, &b| self.scores[a].total_cmp(&self.scores[b])).unwrap_or(0);
            let pair = &self.slots[best * width..][..width];
            for (row, &feature) in self.state.chunks_mut(values.len()).zip(&pair[features.clone()]) {
                s.add_scaled(row, feature, &pair[values.clone()]);
            }
            self.held -= 1;
            self.scores.swap_remove(best);
            self.slots.copy_within(self.held * width..(self.held + 1) * width, best * width);
        }
    }

    #[inline(always)]
    fn read<S: Simd>(&mut self, s: S, query: &[f32], output: &mut [f32]) {
        let [keys, features, values] = self.op.columns();
        let held = self.held;
        let slots = Mat::new(self.slots, query.len()).rows(0..held);
        let scale = (keys.len() as f32).sqrt().recip();
        let reader = Mat::new(query, query.len()).cols(features);
        let state = Mat::new(self.state, values.len());
        matmul(s, self.recalled.corner_mut(1, values.len()), Accumulator::Zero, reader, state);
        let linear = self.recalled.row(0);
        let total = self.recalled.row(0)[output.len()];
        self.scores.clear();
        for slot in 0..held {
            self.scores.push(scale * s.dot(&query[keys.clone()], &slots.row(slot)[keys.clone()]));
        }
        self.scores.extend([query[values.end - 1], total.ln()]);
        self.scores.resize(2 * (held + 2), 0.0);
        let (scores, weights) = self.scores.split_at_mut(held + 2);
        let (_, sum) = shifted_exp(s, scores, weights);
        let cached = slots.cols(values.start..values.end - 1);
        matmul(
            s,
            MatMut::new(output, cached.width()),
            Accumulator::Zero,
            Mat::new(weights, held + 2).cols(0..held),
            cached,
        );
        s.add_scaled(output, weights[held], &query[values]);
        s.add_scaled(output, if total > 0.0 { weights[held + 1] / total } else { 0.0 }, linear);
        s.scale(output, sum.recip());
    }
}
