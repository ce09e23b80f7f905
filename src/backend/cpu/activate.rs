//! `y = scale * activation(x) * factor`, element by element.

use candle_core::Tensor;

use super::Cpu;
use super::host::{Host, optional_tensor};
use super::parallel::{self, BLOCK};
use super::simd::{Simd, Vector, with_simd};
use super::uninit::{Uninit, UninitMat, optional_chunks};
use crate::Result;
use crate::backend::{Activate, ActivateInputs, Activation, EXP_LIMIT, Forward, GELU, Kernel, Pass};

const LIMIT: f32 = EXP_LIMIT as f32;

/// The activation's value and slope at `x`.
#[inline(always)]
pub fn activate<S: Simd>(activation: Activation, x: Vector<S>) -> (Vector<S>, Vector<S>) {
    let [a, b] = [GELU[0] as f32, GELU[1] as f32];
    let argument = match activation {
        Activation::Exp => x * (2.0 / LIMIT),
        Activation::Gelu | Activation::GeluSlope => x * (x * x * b + a),
        Activation::Sigmoid | Activation::Silu | Activation::SiluSlope | Activation::Identity => x,
    };
    let sigmoid = argument.sigmoid();
    let slope = sigmoid * (-sigmoid + 1.0);
    match activation {
        Activation::Identity => (x, x * 0.0 + 1.0),
        Activation::Sigmoid => (sigmoid, slope),
        Activation::SiluSlope => (x.mul_add(slope, sigmoid), slope * (x * (sigmoid * -2.0 + 1.0) + 2.0)),
        Activation::GeluSlope => {
            let rate = x * x * (3.0 * b) + a;
            let chained = slope * rate;
            let bend = (chained * x).mul_add(rate * (sigmoid * -2.0 + 1.0), slope * x * x * (6.0 * b));
            (x.mul_add(chained, sigmoid), bend + chained * 2.0)
        }
        Activation::Silu => (x * sigmoid, x.mul_add(slope, sigmoid)),
        Activation::Gelu => (x * sigmoid, (x * slope).mul_add(x * x * (3.0 * b) + a, sigmoid)),
        Activation::Exp => {
            // tanh(y) = 2 sigmoid(2 y) - 1.
            let value = ((sigmoid - 0.5) * (2.0 * LIMIT)).exp();
            (value, value * slope * 4.0)
        }
    }
}

impl Kernel<Activate> for Cpu {
    fn forward(&self, op: &Activate, inputs: &ActivateInputs, _: Pass) -> Result<Forward> {
        let x = Host::of(&inputs.x)?;
        let factor = Host::optional(&inputs.factor)?;
        let mut y = Uninit::new(x.len());
        parallel::for_each(y.chunks(BLOCK).zip(x.chunks(BLOCK)).enumerate(), |(block, (y, x))| {
            let y = y.init_row();
            let factor = factor.as_ref().map(|factor| &factor[block * BLOCK..]);
            let scale = op.scale as f32;
            with_simd!(self.isa, |s| {
                for at in s.offsets(y.len()) {
                    let mut value = activate(op.activation, s.load(x, at)).0 * scale;
                    if let Some(factor) = factor {
                        value *= s.load(factor, at);
                    }
                    value.store(y, at);
                }
            });
        });
        Ok(y.into_tensor(inputs.x.shape())?.into())
    }

    fn backward(
        &self,
        op: &Activate,
        inputs: &ActivateInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<ActivateInputs> {
        let x = Host::of(&inputs.x)?;
        let factor = Host::optional(&inputs.factor)?;
        let dy = Host::of(&upstream[0])?;
        let mut dx = Uninit::new(x.len());
        let mut d_factor = factor.as_ref().map(|_| Uninit::new(x.len()));
        let blocks = dx.chunks(BLOCK).zip(optional_chunks(&mut d_factor, BLOCK));
        parallel::for_each(blocks.enumerate(), |(block, (dx, d_factor))| {
            let dx = dx.init_row();
            let d_factor = d_factor.map(UninitMat::init_row);
            let x = &x[block * BLOCK..];
            let dy = &dy[block * BLOCK..];
            let scale = op.scale as f32;
            let mut factor = factor.as_ref().map(|factor| &factor[block * BLOCK..]).zip(d_factor);
            with_simd!(self.isa, |s| {
                for at in s.offsets(dx.len()) {
                    let (value, mut slope) = activate(op.activation, s.load(x, at));
                    let dy = s.load(dy, at) * scale;
                    if let Some((factor, d_factor)) = &mut factor {
                        (dy * value).store(d_factor, at);
                        slope *= s.load(factor, at);
                    }
                    (dy * slope).store(dx, at);
                }
            });
        });
        Ok(ActivateInputs {
            x: dx.into_tensor(inputs.x.shape())?,
            factor: optional_tensor(d_factor.map(Uninit::finish), &inputs.factor)?,
        })
    }
}
