//! A projection that may have a bias.

use crate::Result;
use crate::autograd::{self, Value};
use crate::mixer::{Init, Weight, WeightBuilder, Weights};

#[derive(Clone, Copy)]
pub struct Linear {
    pub weight: Weight,
    bias: Option<Weight>,
}

impl Linear {
    pub fn new(builder: &mut WeightBuilder, name: &str, outputs: usize, inputs: usize, bias: bool) -> Self {
        Self {
            weight: builder.matrix(name, outputs, inputs),
            bias: bias.then(|| builder.tensor(&format!("{name}.bias"), &[outputs], Init::Constant(0.0))),
        }
    }

    /// `residual + x W^T + bias`.
    pub fn apply(&self, w: &Weights, x: &Value, residual: Option<&Value>) -> Result<Value> {
        self.add_bias(w, autograd::linear_add(residual, x, &w[self.weight])?)
    }

    /// Several projections of one input.
    pub fn apply_all<const N: usize>(all: [Self; N], w: &Weights, x: &Value) -> Result<[Value; N]> {
        let (outputs, []) = autograd::linears(x, all.map(|linear| &w[linear.weight]), [])?;
        Self::add_biases(all, w, outputs)
    }

    pub fn add_biases<const N: usize>(
        all: [Self; N],
        w: &Weights,
        mut outputs: [Value; N],
    ) -> Result<[Value; N]> {
        for (linear, y) in all.iter().zip(&mut outputs) {
            *y = linear.add_bias(w, y.clone())?;
        }
        Ok(outputs)
    }

    fn add_bias(&self, w: &Weights, y: Value) -> Result<Value> {
        add_bias(y, self.bias.map(|bias| &w[bias]))
    }
}

pub fn add_bias(y: Value, bias: Option<&Value>) -> Result<Value> {
    let Some(bias) = bias else { return Ok(y) };
    autograd::add(&y, &autograd::broadcast(bias, y.dims()[0], y.detached().dtype())?)
}
