//! ROSA, which any block may have beside its mixer or before it. docs/rosa.md describes it.

use crate::Result;
use crate::autograd::{self, Route, Value};
use crate::config::RosaConfig;
use crate::mixer::{Context, Init, ResidualStream, Weight, WeightBuilder};

pub struct Rosa {
    bits: usize,
    stream: ResidualStream,
    norm: Weight,
    /// For `q`, `k` and `v`.
    projections: [Weight; 3],
    /// What a bit of 0 and a bit of 1 stand for.
    levels: [Weight; 2],
    /// The output projection, less the identity.
    output: Weight,
    /// For fusion before the mixer.
    mix: Option<Weight>,
}

impl Rosa {
    pub fn new(config: &RosaConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let width = stream.width;
        let zero = Init::Constant(0.0);
        Self {
            bits: config.bits,
            stream,
            norm: builder.norm("norm", width),
            projections: ["q_proj", "k_proj", "v_proj"].map(|name| builder.matrix(name, width, width)),
            levels: ["e0", "e1"].map(|name| builder.tensor(name, &[width], zero)),
            output: builder.tensor("o_proj.weight", &[width, width], zero),
            mix: config.before.then(|| builder.tensor("alpha", &[width], zero)),
        }
    }

    /// From a block's input to what its mixer reads, and what the mixer's output is added to.
    pub fn forward(
        &self,
        &Context { w, segments, .. }: &Context,
        x: &Value,
        cache: Option<&mut Vec<Route>>,
    ) -> Result<[Value; 2]> {
        let ([q, k, v], []) = autograd::linears(
            &autograd::rms_norm(x, &w[self.norm], self.stream.norm_eps)?,
            self.projections.map(|weight| &w[weight]),
            [],
        )?;
        let (read, found) = autograd::rosa([&q, &k, &v], self.bits, segments, cache)?;
        let dtype = x.detached().dtype();
        let [y] = autograd::compose(
            [&read, &found, &w[self.levels[0]], &w[self.levels[1]]],
            |[read, found, e0, e1]| Ok([(found.broadcast_mul(e0)? + read.broadcast_mul(&(e1 - e0)?)?)?]),
        )?;
        let y = autograd::cast(&y, dtype)?;
        let injection = autograd::linear_add(Some(&y), &y, &w[self.output])?;
        let Some(mix) = self.mix else { return Ok([x.clone(), autograd::add(x, &injection)?]) };
        let [mixed] = autograd::compose([x, &injection, &w[mix]], |[x, injection, mix]| {
            let share = (autograd::sigmoid(mix)? * 2.0)?;
            Ok([(x.broadcast_mul(&(2.0 - &share)?)? + injection.broadcast_mul(&share)?)?])
        })?;
        Ok([autograd::cast(&mixed, dtype)?, x.clone()])
    }

    /// As for a mixer.
    pub fn activations(&self, length: usize) -> f64 {
        (14 * self.stream.width + 9 * self.stream.width / self.bits) as f64 * length as f64
    }

    /// At most: two nodes of each route's automaton for each token.
    pub fn state_size(&self, length: usize) -> usize {
        2 * length * self.stream.width / self.bits * (6 + (1 << self.bits))
    }
}
