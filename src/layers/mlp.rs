//! The dense feed-forward layer: `down(silu(gate x) * up x)`, or without a gate `down(gelu(up x))`.

use super::FeedForward;
use super::linear::Linear;
use crate::Result;
use crate::autograd::{self, Activation, Value};
use crate::config::FeedForwardConfig;
use crate::mixer::{Context, ResidualStream, WeightBuilder, Weights};

pub struct Mlp {
    config: FeedForwardConfig,
    gate: Option<Linear>,
    up: Linear,
    down: Linear,
}

impl Mlp {
    pub fn new(
        config: &FeedForwardConfig,
        ResidualStream { width, .. }: ResidualStream,
        builder: &mut WeightBuilder,
    ) -> Self {
        let FeedForwardConfig { size, gelu, bias, .. } = *config;
        Self {
            config: *config,
            gate: (!gelu).then(|| Linear::new(builder, "gate_proj", size, width, bias)),
            up: Linear::new(builder, "up_proj", size, width, bias),
            down: Linear::new(builder, "down_proj", width, size, bias),
        }
    }

    pub fn swiglu(size: usize, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        Self::new(&FeedForwardConfig { size, gelu: false, bias: false, experts: None }, stream, builder)
    }

    pub fn apply(&self, w: &Weights, x: &Value, residual: Option<&Value>) -> Result<Value> {
        let inner = match self.gate {
            Some(gate) => {
                let [gate, up] = Linear::apply_all([gate, self.up], w, x)?;
                autograd::gate(Activation::Silu, 1.0, gate, up)?
            }
            None => autograd::activate(Activation::Gelu, 1.0, self.up.apply(w, x, None)?)?,
        };
        self.down.apply(w, &inner, residual)
    }
}

impl FeedForward for Mlp {
    fn forward(&self, context: &mut Context, x: &Value, residual: Option<&Value>) -> Result<Value> {
        self.apply(context.w, x, residual)
    }

    fn activations(&self, length: usize) -> f64 {
        3.0 * self.config.size as f64 * length as f64
    }

    fn supports_cuda_graph(&self) -> bool {
        !self.config.bias
    }
}
