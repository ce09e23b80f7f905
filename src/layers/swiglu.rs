//! The dense feed-forward layer: `down(silu(gate x) * up x)`.

use super::{Call, Declare, FeedForward, Stream, Weight, Weights};
use crate::Result;
use crate::ops::{self, Activation, Value};

pub struct SwiGlu {
    inner: usize,
    /// Gate, up and down.
    weights: [Weight; 3],
}

impl SwiGlu {
    pub fn new(inner: usize, Stream { width, .. }: Stream, declare: &mut Declare) -> Self {
        Self {
            inner,
            weights: [
                declare.matrix("gate_proj", inner, width),
                declare.matrix("up_proj", inner, width),
                declare.matrix("down_proj", width, inner),
            ],
        }
    }

    pub fn apply(&self, w: &Weights, x: &Value, residual: Option<&Value>) -> Result<Value> {
        let [gate, up, down] = self.weights.map(|weight| &w[weight]);
        let ([gate, up], []) = ops::linears(x, [gate, up], [])?;
        ops::linear_onto(residual, &ops::gate(Activation::Silu, 1.0, gate, up)?, down)
    }
}

impl FeedForward for SwiGlu {
    fn forward(&self, call: &mut Call, x: &Value, residual: &Value) -> Result<Value> {
        self.apply(call.w, x, Some(residual))
    }

    fn activations(&self, length: usize) -> f64 {
        3.0 * self.inner as f64 * length as f64
    }
}
