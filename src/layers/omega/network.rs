//! The memory as a function, and the gradient of its objective. The gradient is written out, so that training differentiates
//! through it like any other ops. Values are `[items, rows, columns]`.
//!
//! ```text
//! matrix   M(x) = x W
//! mlp      M(x) = x + norm(act(x W_1) ... W_L)          gated: act(x W_1) * x W_1' in each hidden layer
//! ```
//!
//! A variant has GELU and LayerNorm. Otherwise there is SiLU and no norm, and each pair's step is clipped.

use super::matrix::{Matrix, Steps};
use crate::Result;
use crate::autograd::{self, Activation, Value};
use crate::backend::Objective;
use crate::config::{MemoryKind, OmegaConfig};

pub const NORM_EPS: f64 = 1e-6;

/// How many matrices each layer but the last has.
pub fn branches(config: &OmegaConfig) -> usize {
    if config.memory == MemoryKind::GatedMlp { 2 } else { 1 }
}

/// The matrices of one head's memory, layer by layer, each `[inputs, outputs]`.
pub fn shapes(config: &OmegaConfig) -> Vec<[usize; 2]> {
    let inputs = |layer: usize| if layer == 0 { config.features() } else { config.memory_size };
    let last = config.memory_depth - 1;
    let hidden = (0..last).flat_map(|layer| vec![[inputs(layer), config.memory_size]; branches(config)]);
    hidden.chain([[inputs(last), config.projections.value_dim]]).collect()
}

pub struct Network<'a> {
    pub config: &'a OmegaConfig,
    /// LayerNorm's, if there is one.
    pub gain: Option<&'a Value>,
}

/// A pass through the matrices.
struct Activations {
    /// Of each layer.
    inputs: Vec<Value>,
    /// Of each matrix but the last.
    hidden: Vec<Value>,
    /// The last one's output, centred if there is a norm.
    z: Value,
}

impl Network<'_> {
    /// The activation, and its slope.
    fn activation(&self) -> [Activation; 2] {
        match self.config.is_variant {
            true => [Activation::Gelu, Activation::GeluSlope],
            false => [Activation::Silu, Activation::SiluSlope],
        }
    }

    fn layers(
        &self,
        x: &Value,
        mut apply: impl FnMut(usize, &Value) -> Result<Value>,
    ) -> Result<Activations> {
        let [activation, _] = self.activation();
        let mut inputs = vec![x.clone()];
        let mut hidden = Vec::new();
        for layer in 0..self.config.memory_depth - 1 {
            let first = hidden.len();
            for index in first..first + branches(self.config) {
                hidden.push(apply(index, &inputs[layer])?);
            }
            inputs.push(match hidden.get(first + 1) {
                Some(up) => autograd::gate(activation, 1.0, hidden[first].clone(), up.clone())?,
                None => autograd::activate(activation, 1.0, hidden[first].clone())?,
            });
        }
        let z = apply(hidden.len(), &inputs[inputs.len() - 1])?;
        Ok(Activations { z: if self.gain.is_some() { centre(&z)? } else { z }, inputs, hidden })
    }

    fn output(&self, Activations { inputs, z, .. }: &Activations) -> Result<Value> {
        if self.config.memory == MemoryKind::Matrix {
            return Ok(z.clone());
        }
        let y = self.gain.map_or(Ok(z.clone()), |gain| autograd::rms_norm(z, gain, NORM_EPS))?;
        // Polynomial features start with those of degree one.
        let width = z.dims()[2];
        let x = if inputs[0].dims()[2] > width {
            autograd::split(&inputs[0], 2, width)?.0
        } else {
            inputs[0].clone()
        };
        autograd::add(&x, &y)
    }

    /// The memory's answer to `x`, given a way to apply each matrix.
    pub fn answer(&self, x: &Value, apply: impl FnMut(usize, &Value) -> Result<Value>) -> Result<Value> {
        self.output(&self.layers(x, apply)?)
    }

    /// For each of `matrices`, each pair's step of descent. Any `present` is zero for the pairs that are padding.
    pub fn steps(
        &self,
        matrices: &[Matrix],
        k: &Value,
        v: &Value,
        present: Option<&Value>,
    ) -> Result<Vec<Steps>> {
        let pass = self.layers(k, |index, x| matrices[index].apply(x))?;
        let mut d = match self.config.objective {
            Objective::Squared => autograd::add(v, &autograd::scale(&self.output(&pass)?, -1.0)?)?,
            Objective::Dot => v.clone(),
        };
        if let Some(present) = present {
            d = autograd::scale_rows(None, &d, present)?;
        }
        if let Some(gain) = self.gain {
            d = through_norm(&pass.z, gain, &d)?;
        }

        let [activation, slope] = self.activation();
        let mut steps = vec![Steps { x: pass.inputs[pass.inputs.len() - 1].clone(), d }];
        let mut above = 1;
        for (x, hidden) in pass.inputs.iter().zip(pass.hidden.chunks(branches(self.config))).rev() {
            let later = &matrices[matrices.len() - steps.len()..];
            let mut back = later[0].apply_transposed(&steps[0].d)?;
            if above > 1 {
                back = autograd::add(&back, &later[1].apply_transposed(&steps[1].d)?)?;
            }
            let times = |activation, back| autograd::gate(activation, 1.0, hidden[0].clone(), back);
            let errors = match hidden.get(1) {
                Some(up) => vec![times(slope, autograd::multiply(&back, up)?)?, times(activation, back)?],
                None => vec![times(slope, back)?],
            };
            above = errors.len();
            steps.splice(..0, errors.into_iter().map(|d| Steps { x: x.clone(), d }));
        }
        let clips = self.config.memory != MemoryKind::Matrix && self.gain.is_none();
        if clips { steps.into_iter().map(clipped).collect() } else { Ok(steps) }
    }
}

fn centre(x: &Value) -> Result<Value> {
    autograd::centre(&x.reshape(((), x.dims()[2]))?)?.reshape(x.dims())
}

/// Takes the error `d` back through LayerNorm, whose centred input was `z`.
fn through_norm(z: &Value, gain: &Value, d: &Value) -> Result<Value> {
    let (items, rows, width) = z.detached().dims3()?;
    let d = centre(&autograd::multiply(d, &autograd::broadcast(gain, items * rows, z.detached().dtype())?)?)?;
    let dots = [&autograd::row_dots(z, z)?, &autograd::row_dots(z, &d)?];
    let [of_d, of_z] = autograd::compose(dots, move |[squares, along]| {
        let variance = squares.affine(1.0 / width as f64, NORM_EPS)?;
        let of_d = variance.sqrt()?.recip()?;
        let of_z = ((along / variance)? * &of_d)?.affine(-1.0 / width as f64, 0.0)?;
        Ok([of_d, of_z])
    })?;
    autograd::scale_rows(Some(&autograd::scale_rows(None, &d, &of_d)?), z, &of_z)
}

/// Without a norm, an MLP's gradients grow with its weights. Clipped to a length below one, they cannot run away.
fn clipped(Steps { x, d }: Steps) -> Result<Steps> {
    let squares = [&autograd::row_dots(&x, &x)?, &autograd::row_dots(&d, &d)?];
    let [factors] = autograd::compose(squares, |[x, d]| Ok([((x * d)? + 1.0)?.sqrt()?.recip()?]))?;
    Ok(Steps { x, d: autograd::scale_rows(None, &d, &factors)? })
}
