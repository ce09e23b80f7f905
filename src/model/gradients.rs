//! From batches to their loss and gradients.

use std::borrow::Borrow;
use std::ops::Range;

use candle_core::Tensor;

use super::lora::scaled;
use super::{Batch, Network};
use crate::Result;
use crate::autograd::profile::{Label, mark};
use crate::autograd::{self, Gradients, Score, Tape, Value};
use crate::mixer::{AuxOutputs, Context, Mode, Role, Weights};

#[derive(Clone, Debug)]
pub struct GradientOptions {
    /// For each weight, whether its gradient is wanted.
    pub trained: Vec<bool>,
    pub mode: Mode,
    /// Keeps only each block's input, and computes the block again for its backward pass.
    pub checkpointing: bool,
    /// As in [`Context`].
    pub wants_max_logits: bool,
}

impl GradientOptions {
    /// For every weight of `network` that has a gradient.
    pub fn whole(network: &Network, mode: Mode) -> Self {
        let trained = network.specs.iter().map(|spec| spec.role != Role::RouterBias).collect();
        Self { trained, mode, checkpointing: false, wants_max_logits: false }
    }

    /// Of something for each weight, those of the trained ones.
    pub fn of<T: Clone>(&self, all: &[T]) -> Vec<T> {
        all.iter().zip(&self.trained).filter(|(_, trained)| **trained).map(|(item, _)| item.clone()).collect()
    }
}

/// What some batches add to a step.
#[derive(Default)]
pub struct LossAndGradients {
    pub score: Score,
    /// The layers' own losses, times the number of scored tokens.
    pub aux_loss: Option<f64>,
    pub aux: AuxOutputs,
    /// For each weight that is trained, the gradient of the loss summed over the scored positions.
    pub gradients: Vec<Tensor>,
}

impl Network {
    /// Scores a batch, and finds the gradient of each weight that is trained. It is an error if one gets none, so that
    /// a layer which cuts the graph cannot train in silence.
    pub fn forward_backward(
        &self,
        weights: &[Tensor],
        batch: &Batch,
        options: &GradientOptions,
    ) -> Result<LossAndGradients> {
        self.accumulate(weights, [Ok(batch)], options)
    }

    /// The sum of that over `batches`. The weights are rounded once for all of them, and gradients add up in place.
    pub fn accumulate(
        &self,
        weights: &[Tensor],
        batches: impl IntoIterator<Item = Result<impl Borrow<Batch>>>,
        options: &GradientOptions,
    ) -> Result<LossAndGradients> {
        let w = self.rounded(weights)?;
        mark(Label::Forward("round_weights"));
        let mut result = LossAndGradients::default();
        let mut gradients: Vec<Option<Tensor>> = vec![None; weights.len()];
        for batch in batches {
            let batch = batch?;
            mark(Label::Forward("data"));
            let LossAndGradients { score, aux_loss, mut aux, .. } =
                self.add_batch(&w, batch.borrow(), options, &mut gradients)?;
            result.score += score;
            result.aux_loss = aux_loss.map(|loss| loss + result.aux_loss.unwrap_or(0.0));
            aux.merge(&result.aux.numbers());
            result.aux = aux;
        }
        for (gradient, scale) in gradients.iter_mut().zip(self.adapter_scales()) {
            *gradient = gradient.take().map(|gradient| scaled(gradient, scale)).transpose()?;
        }
        for (spec, gradient) in
            options.of(&Vec::from_iter(&self.specs)).into_iter().zip(options.of(&gradients))
        {
            result.gradients.push(gradient.ok_or_else(|| Gradients::missing(&spec.name))?);
        }
        Ok(result)
    }

    /// Adds a batch's gradients to `sums`, and returns its loss and auxiliary outputs. The host waits for the device once, at the end.
    ///
    /// The blocks are taken in stages from the last to the first, each on a tape of its own.
    fn add_batch(
        &self,
        weights: &Weights,
        batch: &Batch,
        options: &GradientOptions,
        sums: &mut [Option<Tensor>],
    ) -> Result<LossAndGradients> {
        let backend = self.runtime.backend;
        // The totals of the cross-entropy, and then each of the layers' own losses.
        let mut losses = Vec::new();
        let mut tokens = 0;
        let mut aux = AuxOutputs::default();
        let mut upstream = None;
        for (blocks, input) in self.stages(weights, batch, options)?.into_iter().rev() {
            // With few gradients and little optimizer state, activations are most of what LoRA needs besides the model.
            let tape = Tape::new(self.lora.is_some());
            let track = |((value, &trained), sum): ((&Value, _), &Option<Tensor>)| {
                let mut tracked = if trained { tape.track(value.detached().clone()) } else { value.clone() };
                tracked.weight = autograd::WeightState { accumulator: sum.clone(), ..value.weight.clone() };
                tracked
            };
            let w =
                self.with_adapters(weights.0.iter().zip(&options.trained).zip(&*sums).map(track).collect());
            let x = input.map(|x| tape.track(x));
            let mut context = Context {
                wants_max_logits: options.wants_max_logits,
                ..Context::new(&w, &batch.ids, &batch.segments, options.mode)
            };
            let y = self.pass(&mut context, blocks, x.clone(), &mut [])?;
            let mut seeds = match upstream {
                Some(dy) => vec![(y, dy)],
                None => {
                    let scored = self.predict(&w, &y, &batch.targets)?;
                    tokens = scored.tokens();
                    losses.push(scored.totals);
                    scored.seeds
                }
            };
            for loss in context.losses {
                losses.push(loss.detached().clone());
                seeds.push((loss.clone(), autograd::constant_of(vec![tokens as f64], (), loss.detached())?));
            }
            aux.prepend(context.aux);
            let found = tape.backward(seeds)?;
            upstream = x.and_then(|x| found.of(&x));
            for (sum, part) in sums.iter_mut().zip(&w.0).filter_map(|(sum, w)| Some((sum, found.of(w)?))) {
                *sum = Some(sum.take().map_or(Ok(part.clone()), |sum| backend.add(&sum, &part))?);
            }
            mark(Label::Forward("accumulate_gradients"));
        }
        let numbers = backend.read(&Vec::from_iter(losses.iter().chain(aux.parts()).cloned()))?;
        let (own, noted) = numbers[2..].split_at(losses.len() - 1);
        mark(Label::Forward("read_losses"));
        Ok(LossAndGradients {
            score: Score { nats: numbers[0], hits: numbers[1] as usize, tokens },
            aux_loss: own.iter().map(|loss| tokens as f64 * loss).reduce(|a, b| a + b),
            aux: aux.with(noted),
            gradients: Vec::new(),
        })
    }

    /// Each stage's blocks, with their input unless that is the tokens.
    fn stages(
        &self,
        w: &Weights,
        batch: &Batch,
        options: &GradientOptions,
    ) -> Result<Vec<(Range<usize>, Option<Tensor>)>> {
        let count = self.config.layers.len();
        if !options.checkpointing {
            return Ok(vec![(0..count, None)]);
        }
        let mut stages = vec![(0..1, None)];
        for block in 1..count {
            let (before, input) = stages[block - 1].clone();
            let mut context = Context::new(w, &batch.ids, &batch.segments, options.mode);
            let output = self.pass(&mut context, before, input.map(Value::from), &mut [])?;
            stages.push((block..block + 1, Some(output.detached().clone())));
        }
        Ok(stages)
    }
}
