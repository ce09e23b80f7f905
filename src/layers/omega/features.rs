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
        let (tokens, heads, width) = x.detached().dims3()?;
        let rows = autograd::upcast(x)?.reshape(((), width))?;
        // A monomial of lower degree takes its other factors from a channel of ones.
        let ones = Tensor::ones((tokens * heads, 1), rows.detached().dtype(), rows.detached().device())?;
        let rows = autograd::concat(&[&rows, &ones.into()], 1)?;
        let identity = autograd::identities(1, width + 1, x)?.reshape(((), width + 1))?;
        // A matmul picks each monomial's factor `i`, faster than copying would.
        let picks = |i: usize| {
            let channels =
                self.monomials.iter().map(|channels| channels.get(i).copied().unwrap_or(width as u32));
            autograd::gather(&identity, &Vec::from_iter(channels))
        };
        let first = autograd::linear(&rows, &autograd::scale_rows(None, &picks(0)?, &self.scales(w)?)?)?;
        let features = (1..self.degree).try_fold(first, |product, i| {
            autograd::multiply(&product, &autograd::linear(&rows, &picks(i)?)?)
        })?;
        autograd::cast(&features, x.detached().dtype())?.reshape((tokens, heads, ()))
    }

    /// What multiplies each monomial.
    fn scales(&self, w: &Weights) -> Result<Value> {
        let gained = &w[self.coefficients];
        let like = gained.detached();
        let degrees =
            Tensor::from_iter(self.monomials.iter().map(|channels| channels.len() as u32), like.device())?;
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
        let [scales] = autograd::compose([gained], move |[gained]| {
            let a = autograd::softmax(&(gained + &start)?.unsqueeze(0)?)?.squeeze(0)?;
            Ok([(a.index_select(&degrees, 0)? * &orderings)?.sqrt()?])
        })?;
        Ok(scales)
    }
}
