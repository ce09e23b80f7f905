//! The dense feed-forward layer: `down(silu(gate x) * up x)`.

use super::FeedForward;
use crate::Result;
use crate::autograd::{self, Activation, Value};
use crate::mixer::{Context, ResidualStream, Weight, WeightBuilder, Weights};

pub struct SwiGlu {
    inner: usize,
    /// Gate, up and down.
    weights: [Weight; 3],
}

impl SwiGlu {
    pub fn new(
        inner: usize,
        ResidualStream { width, .. }: ResidualStream,
        builder: &mut WeightBuilder,
    ) -> Self {
        Self {
            inner,
            weights: [
                builder.matrix("gate_proj", inner, width),
                builder.matrix("up_proj", inner, width),
                builder.matrix("down_proj", width, inner),
            ],
        }
    }

    pub fn apply(&self, w: &Weights, x: &Value, residual: Option<&Value>) -> Result<Value> {
        let [gate, up, down] = self.weights.map(|weight| &w[weight]);
        let ([gate, up], []) = autograd::linears(x, [gate, up], [])?;
        autograd::linear_add(residual, &autograd::gate(Activation::Silu, 1.0, gate, up)?, down)
    }
}

impl FeedForward for SwiGlu {
    fn forward(&self, context: &mut Context, x: &Value, residual: &Value) -> Result<Value> {
        self.apply(context.w, x, Some(residual))
    }

    fn activations(&self, length: usize) -> f64 {
        3.0 * self.inner as f64 * length as f64
    }
}
