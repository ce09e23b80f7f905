//! One chunk of a deep memory, as a tensor formula. Tensors are `[sequences, heads, rows, columns]`.
//!
//! A pair's step for a matrix is `x d^T`: that layer's input, and the error at its output. So the sum of a
//! chunk's steps is again a matmul, and no matrix is formed for a token unless Newton-Schulz needs it. The
//! inner gradients are written out, so training differentiates through them like any other formula.

use candle_core::{D, Result, Tensor};

use super::deep::state_shapes;
use crate::autograd::{self, sigmoid};
use crate::backend::Objective;
use crate::config::{InnerOptimizer, MemoryKind, OmegaConfig};

#[derive(Clone)]
pub struct Step {
    config: OmegaConfig,
    /// `[chunk, 1 + chunk]`: 1 where the row's token is no earlier than the column's. Column 0 is the state.
    reached: Tensor,
    /// The same, without the diagonal.
    passed: Tensor,
    /// For each token and pair, the place of its gate among the chunk's, each token's followed by a zero.
    gate_places: Tensor,
}

/// One matrix of the memory at each token of a chunk.
enum Moving {
    /// Some matrices, each with a share for every token, plus each pair's `x d^T` in the shares `mixing`.
    Implicit { matrices: Vec<(Tensor, Tensor)>, mixing: Tensor, x: Tensor, d: Tensor },
    /// With an axis of tokens before the rows.
    Explicit(Tensor),
}

impl Moving {
    /// Each token's row of `input` times its own matrix.
    fn apply(&self, input: &Tensor) -> Result<Tensor> {
        match self {
            Self::Explicit(matrices) => batched_matmul(&input.unsqueeze(3)?, matrices)?.squeeze(3),
            Self::Implicit { matrices, mixing, x, d } => {
                let written = batched_matmul(&(batched_matmul(input, &x.t()?)? * mixing)?, d)?;
                matrices.iter().try_fold(written, |sum, (shares, matrix)| {
                    sum + batched_matmul(input, matrix)?.broadcast_mul(shares)?
                })
            }
        }
    }

    /// The matrix at the last token.
    fn last(&self) -> Result<Tensor> {
        let last = |x: &Tensor| x.narrow(2, x.dim(2)? - 1, 1);
        match self {
            Self::Explicit(matrices) => last(matrices)?.squeeze(2),
            Self::Implicit { matrices, mixing, x, d } => {
                let written = batched_matmul(&x.t()?.broadcast_mul(&last(mixing)?)?, d)?;
                matrices
                    .iter()
                    .try_fold(written, |sum, (shares, matrix)| sum + matrix.broadcast_mul(&last(shares)?)?)
            }
        }
    }
}

/// candle's own matmul takes at most two axes of batches.
fn batched_matmul(a: &Tensor, b: &Tensor) -> Result<Tensor> {
    let [flat_a, flat_b] = [a, b].map(|x| x.contiguous()?.flatten_to(x.rank() - 3));
    flat_a?.matmul(&flat_b?)?.reshape([&a.dims()[..a.rank() - 1], &[b.dim(D::Minus1)?]].concat())
}

fn squared_lengths(x: &Tensor) -> Result<Tensor> {
    x.sqr()?.sum_keepdim(D::Minus1)
}

/// Pushes the singular values of each matrix towards one, with the cubic iteration.
fn orthogonalise(x: &Tensor, steps: usize) -> Result<Tensor> {
    let size = (squared_lengths(x)?.sum_keepdim(D::Minus2)? + 1e-8)?.sqrt()?;
    (0..steps).try_fold(x.broadcast_div(&size)?, |x, _| {
        let cubed = match x.dim(D::Minus2)? < x.dim(D::Minus1)? {
            true => batched_matmul(&batched_matmul(&x, &x.t()?)?, &x)?,
            false => batched_matmul(&x, &batched_matmul(&x.t()?, &x)?)?,
        };
        (x * 1.5)? - (cubed * 0.5)?
    })
}

impl Step {
    pub fn new(config: &OmegaConfig, like: &Tensor) -> Result<Self> {
        let OmegaConfig { chunk, window, .. } = *config;
        let triangle = |diagonal| {
            let entries = (0..chunk).flat_map(|t| (0..=chunk).map(move |s| f64::from(s <= t + diagonal)));
            autograd::constant_of(entries.collect(), (chunk, chunk + 1), like)
        };
        let lag = |t: usize, pair| (t + window - 1).checked_sub(pair).map_or(window, |lag| lag.min(window));
        let places = (0..chunk)
            .flat_map(|t| (0..chunk + window - 1).map(move |pair| (t * (window + 1) + lag(t, pair)) as u32));
        Ok(Self {
            config: *config,
            reached: triangle(1)?,
            passed: triangle(0)?,
            gate_places: Tensor::from_iter(places, like.device())?,
        })
    }

    /// `inputs` are those of `Tokens`, the states and the starts. The outputs are `o` and the next states.
    pub fn evaluate(&self, inputs: &[Tensor]) -> Result<Vec<Tensor>> {
        let OmegaConfig { projections, chunk, optimizer, .. } = self.config;
        let decays = projections.rule.gates(1) > 0;
        let has_momentum = optimizer != InnerOptimizer::Descent;
        let (tokens, rest) = inputs.split_at(4 + usize::from(decays) + usize::from(has_momentum));
        let (states, starts) = rest.split_at(state_shapes(&self.config).len());
        let (changes, momenta) = states.split_at(starts.len().max(1));
        let tokens = tokens.iter().map(|x| x.transpose(1, 2)?.contiguous()).collect::<Result<Vec<_>>>()?;
        let [q, k, v, gamma] = [0, 1, 2, 3].map(|i| &tokens[i]);
        let gates = &tokens[tokens.len() - 1];
        let starts = starts
            .iter()
            .zip(changes)
            .map(|(start, like)| start.broadcast_as(like.shape()))
            .collect::<Result<Vec<_>>>()?;

        let (kept, fading) =
            self.fading(&if decays { tokens[4].clone() } else { gamma.narrow(3, 0, 1)?.zeros_like()? })?;
        let band = gamma.pad_with_zeros(3, 0, 1)?.flatten_from(2)?.index_select(&self.gate_places, 2)?;
        let band = band.reshape((q.dim(0)?, projections.heads, chunk, ()))?;
        let mut memory = Vec::new();
        let mut next_momenta = Vec::new();
        for (index, (x, d)) in self.steps(k, v, changes, &starts)?.into_iter().enumerate() {
            let mut matrices = vec![(kept.clone(), changes[index].clone())];
            if !has_momentum {
                memory.push(Moving::Implicit { matrices, mixing: batched_matmul(&fading, &band)?, x, d });
                continue;
            }
            let eta = gates.narrow(3, 0, 1)?;
            let (carried, smoothing) = self.fading(&(&eta + 1e-20)?.log()?)?;
            let mixing = batched_matmul(&smoothing, &band.broadcast_mul(&eta.affine(-1.0, 1.0)?)?)?;
            let momentum = Moving::Implicit {
                matrices: vec![(carried.clone(), momenta[index].clone())],
                mixing: mixing.clone(),
                x: x.clone(),
                d: d.clone(),
            };
            next_momenta.push(momentum.last()?);
            if optimizer == InnerOptimizer::Momentum {
                matrices.push((batched_matmul(&fading, &carried)?, momenta[index].clone()));
                memory.push(Moving::Implicit { matrices, mixing: batched_matmul(&fading, &mixing)?, x, d });
                continue;
            }
            let each =
                |shares: &Tensor, matrix: &Tensor| shares.unsqueeze(4)?.broadcast_mul(&matrix.unsqueeze(2)?);
            let mixed =
                |shares: &Tensor, matrices: &Tensor| batched_matmul(shares, &matrices.flatten_from(3)?);
            let before = each(&carried, &momenta[index])?;
            let momentum = (mixed(&mixing, &x.unsqueeze(4)?.broadcast_mul(&d.unsqueeze(3)?)?)?
                .reshape(before.shape())?
                + before)?;
            let lengths = fading.broadcast_mul(&(gates.narrow(3, 1, 1)?.t()? / chunk as f64)?)?;
            let moved = mixed(&lengths, &orthogonalise(&momentum, self.config.newton_schulz_steps)?)?;
            memory
                .push(Moving::Explicit((moved.reshape(momentum.shape())? + each(&kept, &changes[index])?)?));
        }

        let layer = |index: usize, x: &Tensor| match starts.get(index) {
            Some(start) => memory[index].apply(x)? + batched_matmul(x, start)?,
            None => memory[index].apply(x),
        };
        let o = (self.answer(q, layer)?.0 / (q.dim(3)? as f64).sqrt())?.transpose(1, 2)?;
        std::iter::once(Ok(o))
            .chain(memory.iter().map(Moving::last))
            .chain(next_momenta.into_iter().map(Ok))
            .collect()
    }

    /// From a log decay for each token: how much is left at each token of the state before the chunk, and of
    /// what each token added. The logarithms are only ever added, so no decay is lost beside a strong one.
    fn fading(&self, logs: &Tensor) -> Result<(Tensor, Tensor)> {
        let chunk = self.config.chunk;
        let terms = logs.broadcast_mul(&self.passed)?;
        let sums =
            self.reached.narrow(1, 1, chunk)?.broadcast_as((logs.dim(0)?, logs.dim(1)?, chunk, chunk))?;
        let left = batched_matmul(&sums, &terms)?.exp()?.broadcast_mul(&self.reached)?;
        Ok((left.narrow(3, 0, 1)?, left.narrow(3, 1, chunk)?))
    }

    /// The memory's answer to `x`, given a way to apply each matrix. For an MLP, also the input of the last
    /// matrix, and that input's slope with respect to each earlier one's output.
    fn answer(
        &self,
        x: &Tensor,
        layer: impl Fn(usize, &Tensor) -> Result<Tensor>,
    ) -> Result<(Tensor, Vec<Tensor>)> {
        let first = layer(0, x)?;
        if self.config.memory == MemoryKind::Matrix {
            return Ok((first, Vec::new()));
        }
        let gate = sigmoid(&first)?;
        let silu = (first * &gate)?;
        let slope = ((&silu * gate.affine(-1.0, 1.0)?)? + gate)?;
        let inner = match self.config.memory {
            MemoryKind::GatedMlp => {
                layer(1, x).and_then(|up| Ok(vec![(&silu * &up)?, (slope * up)?, silu]))?
            }
            _ => vec![silu, slope],
        };
        let residual = x.narrow(3, 0, self.config.projections.value_dim)?;
        Ok(((layer(inner.len() - 1, &inner[0])? + residual)?, inner))
    }

    /// For each matrix, every pair's `x` and `d` at the start of the chunk.
    fn steps(
        &self,
        k: &Tensor,
        v: &Tensor,
        changes: &[Tensor],
        starts: &[Tensor],
    ) -> Result<Vec<(Tensor, Tensor)>> {
        let matrix = |index: usize| {
            starts.get(index).map_or(Ok(changes[index].clone()), |start| start + &changes[index])
        };
        let (answer, inner) = self.answer(k, |index, x| batched_matmul(x, &matrix(index)?))?;
        let error = if self.config.objective == Objective::Squared { (v - answer)? } else { v.clone() };
        let Some((hidden, slopes)) = inner.split_first() else { return Ok(vec![(k.clone(), error)]) };
        let back = batched_matmul(&error, &matrix(slopes.len())?.t()?)?;
        let steps = slopes.iter().map(|slope| (k, &back * slope)).chain([(hidden, Ok(error))]);
        // An MLP's gradients grow with its weights. Clipped to a length below one, they cannot run away.
        let clip = |(x, d): (&Tensor, Result<Tensor>)| {
            let d = d?;
            Ok((x.clone(), d.broadcast_div(&((squared_lengths(x)? * squared_lengths(&d)?)? + 1.0)?.sqrt()?)?))
        };
        steps.map(clip).collect()
    }
}
