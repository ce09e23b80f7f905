//! The smaller ops as tensor formulas, differentiated by candle.

use candle_core::backprop::GradStore;
use candle_core::{D, Tensor, Var};

use super::Reference;
use crate::Result;
use crate::backend::*;

/// An op that a few candle operations define.
pub trait Formula: Op {
    fn evaluate(&self, inputs: &Self::Inputs<Tensor>) -> candle_core::Result<Vec<Tensor>>;
}

impl<O: Formula> Kernel<O> for Reference {
    fn forward(&self, op: &O, inputs: &O::Inputs<Tensor>, _: Pass) -> Result<Forward> {
        Ok(Forward { outputs: op.evaluate(inputs)?, saved: Vec::new() })
    }

    fn backward(
        &self,
        op: &O,
        inputs: &O::Inputs<Tensor>,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<O::Inputs<Tensor>> {
        let variables = O::map(inputs, |_, x| Ok(Var::from_tensor(x)?.into_inner()))?;
        let gradients = vjp(&op.evaluate(&variables)?, upstream)?;
        O::map(&variables, |_, x| {
            Ok(gradients.get(x).map_or_else(|| x.zeros_like(), |dx| dx.detach().contiguous())?)
        })
    }
}

/// Takes the gradients of the first few `outputs` back to the variables that they were computed from.
pub fn vjp(outputs: &[Tensor], upstream: &[Tensor]) -> candle_core::Result<GradStore> {
    let terms = outputs.iter().zip(upstream).map(|(y, dy)| (y * dy)?.sum_all());
    Tensor::stack(&terms.collect::<Result<Vec<_>, _>>()?, 0)?.sum_all()?.backward()
}

/// In a form whose gradient is finite for any input.
pub fn sigmoid(x: &Tensor) -> candle_core::Result<Tensor> {
    (x * 0.5)?.tanh()?.affine(0.5, 0.5)
}

/// The derivative of `x sigmoid(a x + b x^3)`.
fn slope(x: &Tensor, [a, b]: [f64; 2]) -> candle_core::Result<Tensor> {
    let gate = sigmoid(&(x * x.sqr()?.affine(b, a)?)?)?;
    (((x * x.sqr()?.affine(3.0 * b, a)?)? * (1.0 - &gate)?)? + 1.0)? * gate
}

fn activate(activation: Activation, x: &Tensor) -> candle_core::Result<Tensor> {
    match activation {
        Activation::Sigmoid => sigmoid(x),
        Activation::Silu => x * sigmoid(x)?,
        Activation::Gelu => x * sigmoid(&(x * x.sqr()?.affine(GELU[1], GELU[0])?)?)?,
        Activation::Identity => Ok(x.clone()),
        Activation::SiluSlope => slope(x, [1.0, 0.0]),
        Activation::GeluSlope => slope(x, GELU),
        Activation::Exp => ((x / EXP_LIMIT)?.tanh()? * EXP_LIMIT)?.exp(),
    }
}

impl Formula for Activate {
    fn evaluate(&self, inputs: &ActivateInputs) -> candle_core::Result<Vec<Tensor>> {
        let y = (activate(self.activation, &inputs.x)? * self.scale)?;
        Ok(vec![inputs.factor.as_ref().map_or(Ok(y.clone()), |factor| y * factor)?])
    }
}

impl Formula for Norm {
    fn evaluate(&self, NormInputs { x, weight, gate }: &NormInputs) -> candle_core::Result<Vec<Tensor>> {
        let mut y =
            x.broadcast_div(&x.sqr()?.sum_keepdim(D::Minus1)?.affine(self.share, self.eps)?.sqrt()?)?;
        if let Some(weight) = weight {
            y = y.broadcast_mul(weight)?;
        }
        if let Some(gate) = gate {
            y = (y * activate(self.activation, gate)?)?;
        }
        Ok(vec![y])
    }
}

impl Formula for DecayGate {
    fn evaluate(
        &self,
        DecayGateInputs { x, a_log, bias }: &DecayGateInputs,
    ) -> candle_core::Result<Vec<Tensor>> {
        let (tokens, channels) = x.dims2()?;
        let heads = a_log.dim(0)?;
        let z = x.broadcast_add(bias)?;
        let shift = z.relu()?.detach();
        let softplus = ((shift.neg()?.exp()? + (z - &shift)?.exp()?)?.log()? + shift)?;
        let rate = a_log.minimum(Self::LARGEST_A_LOG)?.exp()?.neg()?.unsqueeze(1)?;
        let g = softplus.reshape((tokens, heads, channels / heads))?.broadcast_mul(&rate)?;
        Ok(vec![g.maximum(self.floor)?.reshape(x.shape())?])
    }
}

impl Formula for ShortConv {
    fn evaluate(&self, ShortConvInputs { x, weight }: &ShortConvInputs) -> candle_core::Result<Vec<Tensor>> {
        let sums = Filter(self.clone()).evaluate(&FilterInputs { x: x.clone(), weight: weight.clone() })?;
        Ok(vec![activate(Activation::Silu, &sums[0])?])
    }
}

impl Formula for NormalisedConv {
    fn evaluate(&self, inputs: &NormalisedConvInputs) -> candle_core::Result<Vec<Tensor>> {
        let x = self.conv.evaluate(&inputs.of_conv())?[0].reshape(((), self.head_dim))?;
        Ok(vec![
            Norm::L2.evaluate(&NormInputs { x, weight: None, gate: None })?[0].reshape(inputs.x.shape())?,
        ])
    }
}

impl Formula for Filter {
    fn evaluate(&self, FilterInputs { x, weight }: &FilterInputs) -> candle_core::Result<Vec<Tensor>> {
        let size = weight.dim(1)?;
        let mut outputs = Vec::new();
        for (sequence, rows) in self.0.segments.iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            let own = x.narrow(0, rows.start, rows.len())?;
            let padded = match &self.0.history {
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
        Ok(vec![Tensor::cat(&outputs, 0)?])
    }
}

impl Formula for Rope {
    fn evaluate(&self, RopeInputs { x }: &RopeInputs) -> candle_core::Result<Vec<Tensor>> {
        let (tokens, _, width) = x.dims3()?;
        let half = self.dims / 2;
        let angle = |position, pair| {
            let period = self.base.powf(pair as f64 / half as f64);
            position as f64 / period * self.scaling.map_or(1.0, |scaling| scaling.of(period.recip()))
        };
        let angles = self.positions().flat_map(|position| (0..half).map(move |pair| angle(position, pair)));
        let angles = Tensor::from_vec(angles.collect(), (tokens, 1, half), x.device())?;
        let cos = angles.cos()?;
        let sin = angles.sin()?;
        let plain = width - self.dims;
        let a = x.narrow(2, plain, half)?;
        let b = x.narrow(2, plain + half, half)?;
        let mut parts = vec![
            (a.broadcast_mul(&cos)? - b.broadcast_mul(&sin)?)?,
            (a.broadcast_mul(&sin)? + b.broadcast_mul(&cos)?)?,
        ];
        if plain > 0 {
            parts.insert(0, x.narrow(2, 0, plain)?);
        }
        Ok(vec![Tensor::cat(&parts, 2)?.contiguous()?])
    }
}

impl Formula for Combine {
    fn evaluate(
        &self,
        CombineInputs { x, weight, residual }: &CombineInputs,
    ) -> candle_core::Result<Vec<Tensor>> {
        let ((rows, width), (tokens, terms)) = (x.dims2()?, weight.dims2()?);
        let places = self.places.to_device(x.device())?.minimum(rows as u32)?;
        let chosen = x.pad_with_zeros(0, 0, 1)?.index_select(&places, 0)?.reshape((tokens, terms, width))?;
        let y = chosen.broadcast_mul(&weight.unsqueeze(2)?)?.sum(1)?;
        Ok(vec![residual.as_ref().map_or(Ok(y.clone()), |residual| y + residual)?])
    }
}

impl Formula for RouteWeights {
    fn evaluate(
        &self,
        RouteWeightsInputs { scores }: &RouteWeightsInputs,
    ) -> candle_core::Result<Vec<Tensor>> {
        let (tokens, experts) = scores.dims2()?;
        let choices = match &self.choices {
            Some(choices) => choices.to_device(scores.device())?,
            None => {
                Tensor::arange(0, experts as u32, scores.device())?.broadcast_left(tokens)?.contiguous()?
            }
        };
        let is_scored = choices.lt(experts as u32)?;
        let own = scores.gather(&choices.minimum(experts as u32 - 1)?, 1)?;
        let terms = match self.weighting {
            Weighting::Softmax => {
                let own = is_scored.where_cond(&own, &(own.zeros_like()? - f64::MAX)?)?;
                own.broadcast_sub(&own.detach().max_keepdim(1)?)?.exp()?
            }
            _ => is_scored.where_cond(&own, &own.zeros_like()?)?,
        };
        let shares = match self.weighting {
            Weighting::AsScored => terms,
            _ => terms.broadcast_div(&(terms.sum_keepdim(1)? + Self::EPS)?)?,
        };
        Ok(vec![is_scored.where_cond(&(shares * self.scale)?, &own.ones_like()?)?])
    }
}
