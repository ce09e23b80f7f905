//! The weights of a router's choices. There are only a few for each token, so plain loops serve.

use candle_core::Tensor;

use super::Cpu;
use super::host::{Host, tensor};
use crate::Result;
use crate::backend::{Forward, Kernel, Pass, Route, RouteWeights, RouteWeightsInputs, Weighting};

impl Route for Cpu {}

/// One token's choices that have a score.
#[derive(Default)]
struct Chosen {
    /// Each one's place among all choices and among all scores, and its weight before the scale.
    shares: Vec<(usize, usize, f32)>,
    /// What they were divided by.
    total: f32,
}

fn for_each_token(
    op: &RouteWeights,
    inputs: &RouteWeightsInputs,
    mut visit: impl FnMut(&Chosen),
) -> Result<()> {
    let (tokens, experts) = inputs.scores.dims2()?;
    let each = op.each(inputs);
    let choices = op.choices.as_ref().map(|choices| choices.flatten_all()?.to_vec1::<u32>()).transpose()?;
    let scores = Host::of(&inputs.scores)?;
    let mut chosen = Chosen::default();
    for token in 0..tokens {
        let Chosen { shares, total } = &mut chosen;
        shares.clear();
        shares.extend((token * each..(token + 1) * each).filter_map(|choice| {
            let way = choices.as_ref().map_or(choice % each, |choices| choices[choice] as usize);
            (way < experts).then(|| (choice, token * experts + way, scores[token * experts + way]))
        }));
        if op.weighting == Weighting::Softmax {
            let top = shares.iter().map(|(.., score)| *score).fold(f32::NEG_INFINITY, f32::max);
            shares.iter_mut().for_each(|(.., score)| *score = (*score - top).exp());
        }
        *total = match op.weighting {
            Weighting::AsScored => 1.0,
            _ => shares.iter().map(|(.., term)| term).sum::<f32>() + RouteWeights::EPS as f32,
        };
        shares.iter_mut().for_each(|(.., term)| *term /= *total);
        visit(&chosen);
    }
    Ok(())
}

impl Kernel<RouteWeights> for Cpu {
    fn forward(&self, op: &RouteWeights, inputs: &RouteWeightsInputs, _: Pass) -> Result<Forward> {
        let shape = (inputs.scores.dim(0)?, op.each(inputs));
        let mut weights = vec![1.0; shape.0 * shape.1];
        for_each_token(op, inputs, |chosen| {
            chosen.shares.iter().for_each(|&(choice, _, share)| weights[choice] = op.scale as f32 * share);
        })?;
        Ok(tensor(weights, shape)?.into())
    }

    fn backward(
        &self,
        op: &RouteWeights,
        inputs: &RouteWeightsInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<RouteWeightsInputs> {
        let d_weights = Host::of(&upstream[0])?;
        let mut d_scores = vec![0.0; inputs.scores.elem_count()];
        for_each_token(op, inputs, |Chosen { shares, total }| {
            let mean = match op.weighting {
                Weighting::AsScored => 0.0,
                _ => shares.iter().map(|&(choice, _, share)| d_weights[choice] * share).sum(),
            };
            for &(choice, score, share) in shares {
                let slope = if op.weighting == Weighting::Softmax { share } else { total.recip() };
                d_scores[score] = op.scale as f32 * (d_weights[choice] - mean) * slope;
            }
        })?;
        Ok(RouteWeightsInputs { scores: tensor(d_scores, inputs.scores.shape())? })
    }
}
