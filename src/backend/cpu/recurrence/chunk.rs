//! One chunk's queries, keys and decays, as both passes use them.
//!
//! With `alpha = exp(g)`, every decay here is a product of alphas, so it lies in `[0, 1]` whatever
//! the gates are. Nothing is divided by a decay, and no sum of gates is subtracted from another.

use std::marker::PhantomData;
use std::ops::Range;

use super::ConstRule;
use crate::backend::cpu::matrix::{Mat, Tile, padded};
use crate::backend::cpu::simd::{Simd, Vector};
use crate::backend::{RecurrenceInputs, Rule, Write};

/// Tokens in a chunk. The work within a chunk grows with this, and the saved states shrink.
pub const CHUNK: usize = 32;

/// What the forward pass saves of each chunk: the state before it, its square matrices, and for the
/// delta rules its errors `E`.
#[derive(Clone, Copy)]
pub struct Record {
    /// The padded sizes of the state.
    pub keys: usize,
    pub values: usize,
    delta: bool,
}

impl Record {
    pub fn new(rule: Rule, key_dim: usize, value_dim: usize) -> Self {
        Self { keys: padded(key_dim), values: padded(value_dim), delta: rule.write == Write::Delta }
    }

    pub fn state(&self) -> Range<usize> {
        0..self.keys * self.values
    }

    /// `A_qk`, and for the delta rules `A_kk` and `T` below it, in rows of `CHUNK`.
    pub fn squares(&self) -> Range<usize> {
        self.state().end..self.state().end + CHUNK * CHUNK * if self.delta { 3 } else { 1 }
    }

    pub fn errors(&self) -> Range<usize> {
        self.squares().end..self.squares().end + if self.delta { CHUNK * self.values } else { 0 }
    }

    pub fn len(&self) -> usize {
        self.errors().end
    }
}

/// A decay for each token: a row of key channels, or, for a decay per head, one vector of copies.
pub struct Decays<R>(pub Tile, PhantomData<R>);

impl<R: ConstRule> Decays<R> {
    fn new(height: usize, keys: usize) -> Self {
        Self(Tile::zeros(height, if R::PER_CHANNEL { keys } else { 1 }), PhantomData)
    }

    /// The decay of `row` for the key channels from `at`.
    #[inline(always)]
    pub fn get<S: Simd>(&self, s: S, row: usize, at: usize) -> Vector<S> {
        if R::DECAYS {
            s.load_whole(self.0.row(row), if R::PER_CHANNEL { at } else { 0 })
        } else {
            s.splat(1.0)
        }
    }

    /// The decay of `row` for one key channel.
    #[inline(always)]
    pub fn of_channel(&self, row: usize, channel: usize) -> f32 {
        if R::DECAYS { self.0.row(row)[if R::PER_CHANNEL { channel } else { 0 }] } else { 1.0 }
    }
}

pub struct Chunk<R> {
    /// The chunk's tokens, padded with ones that write nothing and decay nothing.
    pub height: usize,
    /// The scaled queries, then the keys: `[Q; K]`.
    pub plain: Tile,
    /// Those rows times `from_start`.
    entering: Tile,
    /// The keys times `to_end`.
    leaving: Tile,
    pub beta: [f32; CHUNK],
    pub alpha: Decays<R>,
    /// From before the chunk through token `i`.
    pub from_start: Decays<R>,
    /// From after token `j` through the chunk's end.
    pub to_end: Decays<R>,
    /// One row: over the whole chunk.
    pub whole: Decays<R>,
}

impl<R: ConstRule> Chunk<R> {
    pub fn new(keys: usize) -> Self {
        Self {
            height: 0,
            plain: Tile::zeros(2 * CHUNK, keys),
            entering: Tile::zeros(2 * CHUNK, keys),
            leaving: Tile::zeros(CHUNK, keys),
            beta: [0.0; CHUNK],
            alpha: Decays::new(CHUNK, keys),
            from_start: Decays::new(CHUNK, keys),
            to_end: Decays::new(CHUNK, keys),
            whole: Decays::new(1, keys),
        }
    }

    /// How many rows read the state: the queries, and for the delta rules the keys too.
    #[inline(always)]
    pub fn readers(&self) -> usize {
        if R::DELTA { 2 * self.height } else { self.height }
    }

    #[inline(always)]
    pub fn keys(&self) -> Mat<'_> {
        self.plain.rows(self.height..2 * self.height)
    }

    /// The readers as they see the state from before the chunk.
    #[inline(always)]
    pub fn entering(&self) -> Mat<'_> {
        if R::DECAYS { &self.entering } else { &self.plain }.rows(0..self.readers())
    }

    /// The keys as they stand in the state after the chunk.
    #[inline(always)]
    pub fn leaving(&self) -> Mat<'_> {
        if R::DECAYS { self.leaving.rows(0..self.height) } else { self.keys() }
    }

    #[inline(always)]
    pub fn load<S: Simd>(&mut self, s: S, x: &RecurrenceInputs<Mat>, rows: Range<usize>) {
        self.height = padded(rows.len());
        let q = x.q.rows(rows.clone());
        let k = x.k.rows(rows.clone());
        let scale = query_scale(x);
        for i in 0..self.height {
            s.set_scaled(self.plain.row_mut(i), scale, q.row_or_empty(i));
            s.set_scaled(self.plain.row_mut(self.height + i), 1.0, k.row_or_empty(i));
        }
        if let (true, Some(beta)) = (R::DELTA, x.beta) {
            self.beta.fill(0.0);
            self.beta.iter_mut().zip(rows.clone()).for_each(|(to, row)| *to = beta.at(row, 0));
        }
        if let (true, Some(g)) = (R::DECAYS, x.g) {
            self.load_decays(s, g.rows(rows));
            self.apply_decays(s);
        }
    }

    #[inline(always)]
    fn load_decays<S: Simd>(&mut self, s: S, g: Mat) {
        for at in s.offsets(self.alpha.0.all().width()) {
            let (mut sum, mut from_start, mut to_end) = (s.splat(0.0), s.splat(1.0), s.splat(1.0));
            for i in 0..self.height {
                let g = g.row_or_empty(i);
                let g =
                    if R::PER_CHANNEL { s.load(g, at) } else { s.splat(g.first().copied().unwrap_or(0.0)) };
                let alpha = g.exp();
                sum += g;
                from_start = (from_start * alpha).flushed();
                alpha.store_whole(self.alpha.0.row_mut(i), at);
                from_start.store_whole(self.from_start.0.row_mut(i), at);
            }
            // The state meets this factor once for each chunk, for ever, so it is rounded only once.
            sum.exp().store_whole(self.whole.0.row_mut(0), at);
            for j in (0..self.height).rev() {
                to_end.store_whole(self.to_end.0.row_mut(j), at);
                to_end = (to_end * s.load_whole(self.alpha.0.row(j), at)).flushed();
            }
        }
    }

    #[inline(always)]
    fn apply_decays<S: Simd>(&mut self, s: S) {
        for i in 0..self.height {
            let q = self.plain.row(i);
            let k = self.plain.row(self.height + i);
            for at in s.offsets(q.len()) {
                let from_start = self.from_start.get(s, i, at);
                let k = s.load_whole(k, at);
                (s.load_whole(q, at) * from_start).store_whole(self.entering.row_mut(i), at);
                (k * self.to_end.get(s, i, at)).store_whole(self.leaving.row_mut(i), at);
                if R::DELTA {
                    (k * from_start).store_whole(self.entering.row_mut(self.height + i), at);
                }
            }
        }
    }

    /// Decays a state, or its gradient, over the whole chunk.
    #[inline(always)]
    pub fn decay_state<S: Simd>(&self, s: S, state: &mut Tile) {
        if R::DECAYS {
            for channel in 0..state.all().height() {
                s.decay(state.row_mut(channel), self.whole.of_channel(0, channel));
            }
        }
    }
}

#[inline(always)]
pub fn query_scale(x: &RecurrenceInputs<Mat>) -> f32 {
    (x.q.width() as f32).sqrt().recip()
}
