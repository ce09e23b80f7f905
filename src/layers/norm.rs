//! The norm of the residual stream: RMSNorm, or LayerNorm, which is that of the centred rows plus a bias.

use super::linear::add_bias;
use crate::Result;
use crate::autograd::{self, Value};
use crate::config::ModelConfig;
use crate::mixer::{Init, Weight, WeightBuilder, Weights};

pub struct Norm {
    weight: Weight,
    bias: Option<Weight>,
    eps: f64,
}

impl Norm {
    pub fn new(name: &str, config: &ModelConfig, builder: &mut WeightBuilder) -> Self {
        let width = config.hidden_size;
        Self {
            weight: builder.norm(name, width),
            bias: config
                .layer_norm
                .then(|| builder.tensor(&format!("{name}.bias"), &[width], Init::Constant(0.0))),
            eps: config.norm_eps,
        }
    }

    pub fn apply(&self, w: &Weights, x: &Value) -> Result<Value> {
        let Some(bias) = self.bias else { return autograd::rms_norm(x, &w[self.weight], self.eps) };
        let y = autograd::rms_norm(&autograd::centre(x)?, &w[self.weight], self.eps)?;
        autograd::cast(&add_bias(y, Some(&w[bias]))?, x.detached().dtype())
    }
}
