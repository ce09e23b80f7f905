//! FoX's forget gates. With `c` their running sum, query `t` and key `j` have the bias `c_t - c_j`.
//!
//! `c` grows without bound while its differences stay small, so it is held in two f32 parts.

use std::ops::Range;

use crate::backend::Attention;
use crate::backend::cpu::matrix::{Mat, MatMut};
use crate::backend::cpu::simd::Simd;

/// One head's `c`, for each row of `k`.
pub struct Sums {
    high: Vec<f32>,
    low: Vec<f32>,
}

/// A gate below this is shut all the same, and would take the later gates' digits from the sums.
const SHUT: f32 = -1e5;

impl Sums {
    pub fn new(op: &Attention, g: Mat) -> Self {
        let mut sums = Self { high: vec![0.0; g.height()], low: vec![0.0; g.height()] };
        for rows in op.keys.iter().cloned() {
            let mut sum = 0.0;
            for row in rows {
                let gate = g.at(row, 0);
                sum += f64::from(if gate < SHUT { SHUT } else { gate });
                sums.high[row] = sum as f32;
                sums.low[row] = (sum - f64::from(sum as f32)) as f32;
            }
        }
        sums
    }

    #[inline(always)]
    pub fn bias(&self, own: usize, key: usize) -> f32 {
        (self.high[own] - self.high[key]) + (self.low[own] - self.low[key])
    }

    /// Adds the biases to a tile, whose queries have the rows `own`.
    #[inline(always)]
    pub fn add_to<S: Simd>(&self, s: S, mut scores: MatMut, own: Range<usize>, keys: Range<usize>) {
        for at in s.offsets(own.len()) {
            let (high, low) = (s.load(&self.high[own.clone()], at), s.load(&self.low[own.clone()], at));
            for (row, key) in keys.clone().enumerate() {
                let row = scores.row(row);
                let bias = (high - self.high[key]) + (low - self.low[key]);
                (s.load_whole(row, at) + bias).store_whole(row, at);
            }
        }
    }
}

/// Adds a tile's `dS` to the gradient of `c`: for its queries at `own`, and against its keys.
#[inline(always)]
pub fn gather<S: Simd>(s: S, d_sums: &mut [f64], ds: Mat, own: Range<usize>, keys: Range<usize>) {
    let mut by_query = [0.0; super::QUERIES];
    for (row, key) in keys.enumerate() {
        d_sums[key] -= f64::from(s.sum(ds.row(row)));
        s.add_scaled(&mut by_query[..ds.width()], 1.0, ds.row(row));
    }
    d_sums[own].iter_mut().zip(by_query).for_each(|(sum, part)| *sum += f64::from(part));
}

/// A gate is in every `c` from its own row to the end of `rows`, the sequence.
pub fn finish(d_sums: &[f64], rows: Range<usize>, mut dg: MatMut) {
    dg.fill(0.0);
    let mut later = 0.0;
    for row in rows.skip(1).rev() {
        later += d_sums[row];
        dg.row(row)[0] = later as f32;
    }
}
