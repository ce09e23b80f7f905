//! Polynomial features: `phi(q) . phi(k) = sum_i a_i (q . k)^i`, with each monomial stored once.
//!
//! The coefficients are learned, and start in the proportions `1 / i!`. They sum to one, so a key of length one
//! keeps that length, and the memory's steps stay bounded.

use candle_core::Tensor;

use crate::Result;
use crate::autograd::{self, Value};
use crate::mixer::{Init, Weight, WeightBuilder, Weights};

pub struct Features {
    /// Each monomial's channels, in rising order. Those of degree one come first.
    monomials: Vec<Vec<u32>>,
    degree: usize,
    /// What each `ln a_i` has gained.
    coefficients: Weight,
}

fn factorial(n: usize) -> f64 {
    (1..=n).product::<usize>() as f64
}

impl Features {
    pub fn new(width: usize, degree: usize, builder: &mut WeightBuilder) -> Self {
        let longer = |shorter: &Vec<Vec<u32>>| {
            let extend = |old: &Vec<u32>| {
                (old.last().copied().unwrap_or(0)..width as u32)
                    .map(|channel| [&old[..], &[channel]].concat())
                    .collect::<Vec<_>>()
            };
            (shorter[0].len() < degree).then(|| shorter.iter().flat_map(extend).collect())
        };
        let mut monomials: Vec<Vec<u32>> =
            std::iter::successors(Some(vec![Vec::new()]), longer).flatten().collect();
        monomials.rotate_left(1);
        Self {
            monomials,
            degree,
            coefficients: builder.tensor("coefficients", &[degree + 1], Init::Constant(0.0)),
        }
    }

    /// From `[N, H, K]` to `[N, H, features]`.
    pub fn of(&self, w: &Weights, x: &Value) -> Result<Value> {
        let like = x.detached();
        let width = x.dims()[2] as u32;
        let table = |entry: &dyn Fn(&Vec<u32>) -> u32| {
            Tensor::from_iter(self.monomials.iter().map(entry), like.device())
        };
        // A monomial of lower degree takes its other factors from a channel of ones.
        let factors = (0..self.degree).map(|i| table(&|channels| channels.get(i).copied().unwrap_or(width)));
        let factors = factors.collect::<Result<Vec<_>, _>>()?;
        let degrees = table(&|channels| channels.len() as u32)?;
        let orderings = |channels: &Vec<u32>| {
            factorial(channels.len())
                / channels.chunk_by(|a, b| a == b).map(|run| factorial(run.len())).product::<f64>()
        };
        let orderings = autograd::constant_of(
            self.monomials.iter().map(orderings).collect(),
            self.monomials.len(),
            like,
        )?;
        let start = autograd::constant_of(
            (0..=self.degree).map(|i| -factorial(i).ln()).collect(),
            self.degree + 1,
            like,
        )?;
        let [features] = autograd::compose([x, &w[self.coefficients]], move |[x, gained]| {
            let a = autograd::softmax(&(gained + &start)?.unsqueeze(0)?)?.squeeze(0)?;
            let x = Tensor::cat(&[x, &x.narrow(2, 0, 1)?.ones_like()?], 2)?;
            let scales = (a.index_select(&degrees, 0)? * &orderings)?.sqrt()?;
            Ok([factors.iter().try_fold(scales, |batched_matmul, channels| {
                x.index_select(channels, 2)?.broadcast_mul(&batched_matmul)
            })?])
        })?;
        autograd::cast(&features, like.dtype())
    }
}
