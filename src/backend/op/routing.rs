//! The differentiable parts of routing: how much each choice counts, and the sum of what the chosen experts gave.

use candle_core::Tensor;

use super::{Op, Operands, Shapes, operands};
use crate::Result;
use crate::error::require;

/// How the scores of a token's choices become weights. The CUDA kernels know these by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weighting {
    Softmax,
    /// Divided by their sum.
    Normalised,
    AsScored,
}

/// `scale` times the weight of each of a token's choices, from `scores`, an f32 `[N, experts]`.
#[derive(Clone, Debug)]
pub struct RouteWeights {
    /// `[N, J]`, distinct within a row. A way that has no score gets a weight of 1. Without them, every expert is chosen.
    pub choices: Option<Tensor>,
    pub weighting: Weighting,
    pub scale: f64,
}

operands!(RouteWeights, called "route_weights", takes RouteWeightsInputs { scores });

impl RouteWeights {
    /// Keeps a sum of scores that are all zero from making NaN.
    pub const EPS: f64 = 1e-20;

    /// How many experts each token chose.
    pub fn each(&self, inputs: &RouteWeightsInputs) -> usize {
        self.choices.as_ref().unwrap_or(&inputs.scores).dims()[1]
    }
}

impl Op for RouteWeights {
    fn check(&self, x: &RouteWeightsInputs) -> Result<()> {
        let shapes = Shapes("route weights");
        let [tokens, _] = shapes.axes("scores", &x.scores)?;
        shapes.is_if_given("choices", &self.choices, &[tokens, self.each(x)])
    }
}

/// Weighted sums of rows: `y[t] = residual[t] + sum_j weight[t, j] x[places[t, j]]`. `x` is `[R, C]` and `weight` is `[N, J]`.
#[derive(Clone, Debug)]
pub struct Combine {
    /// A vector of u32 that names each row of `x` once. [`crate::backend::NO_ROW`] adds nothing.
    pub places: Tensor,
}

operands!(Combine, called "combine", takes CombineInputs { x, weight; optional residual });

impl Op for Combine {
    const ADDEND: Option<&str> = Some("residual");

    fn check(&self, x: &CombineInputs) -> Result<()> {
        let shapes = Shapes("combine");
        let [rows, width] = shapes.axes("x", &x.x)?;
        let [tokens, terms] = shapes.axes("weight", &x.weight)?;
        require!(
            rows <= tokens * terms,
            Shape,
            "combine: {tokens} by {terms} places cannot name {rows} rows"
        );
        shapes.is_if_given("residual", &x.residual, &[tokens, width])?;
        shapes.is("places", &self.places, &[tokens * terms])
    }
}
