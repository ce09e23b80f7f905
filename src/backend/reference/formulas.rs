//! The smaller ops as tensor formulas, differentiated by candle.

use candle_core::{D, Tensor, Var};

use super::Reference;
use crate::Result;
use crate::backend::*;

/// An op that a few candle operations define.
pub trait Formula: Op {
    fn evaluate(&self, inputs: &Self::Inputs<Tensor>) -> candle_core::Result<Tensor>;
}

impl<O: Formula> Kernel<O> for Reference {
    fn forward(&self, op: &O, inputs: &O::Inputs<Tensor>, _: Pass) -> Result<Forward> {
        Ok(op.evaluate(inputs)?.into())
    }

    fn backward(
        &self,
        op: &O,
        inputs: &O::Inputs<Tensor>,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<O::Inputs<Tensor>> {
        let variables = O::map(inputs, |_, x| Ok(Var::from_tensor(x)?.into_inner()))?;
        let gradients = (op.evaluate(&variables)? * &upstream[0])?.sum_all()?.backward()?;
        O::map(&variables, |name, x| match gradients.get(x) {
            Some(gradient) => Ok(gradient.detach().contiguous()?),
            None => Err(candle_core::Error::msg(format!("the formula does not depend on {name}")).into()),
        })
    }
}

fn activate(activation: Activation, x: &Tensor) -> candle_core::Result<Tensor> {
    let sigmoid = (x * 0.5)?.tanh()?.affine(0.5, 0.5)?;
    match activation {
        Activation::Sigmoid => Ok(sigmoid),
        Activation::Silu => x * sigmoid,
    }
}

impl Formula for Activate {
    fn evaluate(&self, inputs: &ActivateInputs) -> candle_core::Result<Tensor> {
        let y = (activate(self.activation, &inputs.x)? * self.scale)?;
        inputs.factor.as_ref().map_or(Ok(y.clone()), |factor| y * factor)
    }
}

impl Formula for Norm {
    fn evaluate(&self, NormInputs { x, weight, gate }: &NormInputs) -> candle_core::Result<Tensor> {
        let mut y =
            x.broadcast_div(&x.sqr()?.sum_keepdim(D::Minus1)?.affine(self.share, self.eps)?.sqrt()?)?;
        if let Some(weight) = weight {
            y = y.broadcast_mul(weight)?;
        }
        if let Some(gate) = gate {
            y = (y * activate(self.activation, gate)?)?;
        }
        Ok(y)
    }
}

impl Formula for DecayGate {
    fn evaluate(&self, DecayGateInputs { x, a_log, bias }: &DecayGateInputs) -> candle_core::Result<Tensor> {
        let ((tokens, channels), heads) = (x.dims2()?, a_log.dim(0)?);
        let z = x.broadcast_add(bias)?;
        let shift = z.relu()?.detach();
        let softplus = ((shift.neg()?.exp()? + (z - &shift)?.exp()?)?.log()? + shift)?;
        let rate = a_log.exp()?.neg()?.unsqueeze(1)?;
        softplus.reshape((tokens, heads, channels / heads))?.broadcast_mul(&rate)?.reshape(x.shape())
    }
}

impl Formula for ShortConv {
    fn evaluate(&self, ShortConvInputs { x, weight }: &ShortConvInputs) -> candle_core::Result<Tensor> {
        let size = weight.dim(1)?;
        let mut outputs = Vec::new();
        for (sequence, rows) in self.segments.iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            let own = x.narrow(0, rows.start, rows.len())?;
            let padded = match &self.history {
                Some(history) => Tensor::cat(
                    &[history.to_device(x.device())?.get(sequence)?.to_dtype(x.dtype())?, own],
                    0,
                )?,
                None => own.pad_with_zeros(0, size - 1, 0)?,
            };
            let taps =
                (0..size).map(|tap| padded.narrow(0, tap, rows.len())?.broadcast_mul(&weight.t()?.get(tap)?));
            outputs.push(Tensor::stack(&taps.collect::<Result<Vec<_>, _>>()?, 0)?.sum(0)?);
        }
        activate(Activation::Silu, &Tensor::cat(&outputs, 0)?)
    }
}

impl Formula for Rope {
    fn evaluate(&self, RopeInputs { x }: &RopeInputs) -> candle_core::Result<Tensor> {
        let ((tokens, _, width), half) = (x.dims3()?, self.dims / 2);
        let angle = |position, pair| position as f64 / self.base.powf(pair as f64 / half as f64);
        let angles = self.positions().flat_map(|position| (0..half).map(move |pair| angle(position, pair)));
        let angles = Tensor::from_vec(angles.collect(), (tokens, 1, half), x.device())?;
        let (cos, sin, plain) = (angles.cos()?, angles.sin()?, width - self.dims);
        let (a, b) = (x.narrow(2, plain, half)?, x.narrow(2, plain + half, half)?);
        let mut parts = vec![
            (a.broadcast_mul(&cos)? - b.broadcast_mul(&sin)?)?,
            (a.broadcast_mul(&sin)? + b.broadcast_mul(&cos)?)?,
        ];
        if plain > 0 {
            parts.insert(0, x.narrow(2, 0, plain)?);
        }
        Tensor::cat(&parts, 2)?.contiguous()
    }
}
