//! The feed-forward layer: `down(silu(gate x) * up x)`.

use super::{Declare, Stream, Weight, Weights};
use crate::Result;
use crate::ops::{self, Activation, Value};

pub struct SwiGlu {
    inner: usize,
    gate: Weight,
    up: Weight,
    down: Weight,
}

impl SwiGlu {
    pub fn new(inner: usize, stream: Stream, declare: &mut Declare) -> Self {
        Self {
            inner,
            gate: declare.matrix("gate_proj", inner, stream.width),
            up: declare.matrix("up_proj", inner, stream.width),
            down: declare.matrix("down_proj", stream.width, inner),
        }
    }

    /// Adds the layer's output to `residual`.
    pub fn forward(&self, w: &Weights, x: &Value, residual: &Value) -> Result<Value> {
        let ([gate, up], []) = ops::linears(x, [&w[self.gate], &w[self.up]], [])?;
        ops::linear_onto(residual, &ops::gate(Activation::Silu, 1.0, gate, up)?, &w[self.down])
    }

    /// How many numbers training keeps for one sequence of `length`.
    pub fn activations(&self, length: usize) -> f64 {
        3.0 * self.inner as f64 * length as f64
    }
}
