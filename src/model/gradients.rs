//! From batches to their loss and gradients.

use std::borrow::Borrow;
use std::ops::Range;

use candle_core::Tensor;

use super::lora::scaled;
use super::{Batch, Network, Share};
use crate::Result;
use crate::autograd::profile::{Label, mark};
use crate::autograd::{self, Gradients, Score, Tape, Value};
use crate::mixer::{AuxOutputs, Context, Mode, Ranks, Role, Weights};

#[derive(Clone, Debug)]
pub struct GradientOptions {
    /// For each weight, whether its gradient is wanted.
    pub trained: Vec<bool>,
    pub mode: Mode,
    /// Keeps only each block's input, and computes the block again for its backward pass.
    pub checkpointing: bool,
    /// As in [`Context`].
    pub wants_max_logits: bool,
    pub ranks: Ranks,
}

impl GradientOptions {
    /// For every weight of `network` that has a gradient.
    pub fn whole(network: &Network, mode: Mode) -> Self {
        let trained = network.specs.iter().map(|spec| spec.role != Role::RouterBias).collect();
        Self { trained, mode, checkpointing: false, wants_max_logits: false, ranks: Ranks::default() }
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

/// Takes the index of a weight, and its gradient.
type Sink<'a> = &'a mut dyn FnMut(usize, Tensor) -> Result<()>;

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
        let mut gradients = vec![None; weights.len()];
        let result = self.accumulate_into(weights, batches, options, &mut |weight, gradient| {
            gradients[weight] = Some(gradient);
            Ok(())
        })?;
        Ok(LossAndGradients { gradients: gradients.into_iter().flatten().collect(), ..result })
    }

    /// The same, but each gradient goes to `sink` as soon as it is final, during the backward pass of the last batch.
    pub fn accumulate_into(
        &self,
        weights: &[Tensor],
        batches: impl IntoIterator<Item = Result<impl Borrow<Batch>>>,
        options: &GradientOptions,
        sink: Sink,
    ) -> Result<LossAndGradients> {
        let w = self.rounded(weights)?;
        mark(Label::Forward("round_weights"));
        let scales = Vec::from_iter(self.adapter_scales());
        let mut owed = options.trained.clone();
        let mut deliver = |weight: usize, gradient| {
            owed[weight] = false;
            sink(weight, scaled(gradient, scales[weight])?)
        };
        let mut result = LossAndGradients::default();
        let mut sums = vec![None; weights.len()];
        let mut batches = batches.into_iter().peekable();
        while let Some(batch) = batches.next().transpose()? {
            let sink = batches.peek().is_none().then_some(&mut deliver as Sink);
            mark(Label::Forward("data"));
            let share = Share::of(batch.borrow(), &options.ranks);
            let LossAndGradients { score, aux_loss, mut aux, .. } =
                self.add_batch(&w, &share, options, &mut sums, sink)?;
            result.score += score;
            result.aux_loss = aux_loss.map(|loss| loss + result.aux_loss.unwrap_or(0.0));
            aux.merge(&result.aux.numbers());
            result.aux = aux;
        }
        // These are the weights that only earlier batches used.
        for (weight, sum) in sums.into_iter().enumerate() {
            sum.into_iter().try_for_each(|sum| deliver(weight, sum))?;
        }
        match owed.iter().position(|&is_owed| is_owed) {
            Some(weight) => Err(Gradients::missing(&self.specs[weight].name)),
            None => Ok(result),
        }
    }

    /// Adds a batch's gradients to `sums`, from where any `sink` takes them, and returns its loss and auxiliary outputs. The host
    /// waits for the device once, at the end.
    ///
    /// The blocks are taken in stages from the last to the first, each on a tape of its own.
    fn add_batch(
        &self,
        weights: &Weights,
        share: &Share,
        options: &GradientOptions,
        sums: &mut [Option<Tensor>],
        mut sink: Option<Sink>,
    ) -> Result<LossAndGradients> {
        let backend = self.runtime.backend;
        // The totals of the cross-entropy, and then each of the layers' own losses.
        let mut losses = Vec::new();
        let mut tokens = 0;
        let mut loss_weight = None;
        let mut aux = AuxOutputs::default();
        let mut upstream = None;
        for (blocks, input) in self.stages(weights, share, options)?.into_iter().rev() {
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
            let mut context =
                Context { wants_max_logits: options.wants_max_logits, ..share.context(&w, options.mode) };
            let y = self.pass(&mut context, blocks.clone(), x.clone(), &mut [])?;
            let mut seeds = match upstream {
                Some(dy) => vec![(y, dy)],
                None => {
                    let scored = self.predict(&w, &y, share)?;
                    tokens = scored.tokens();
                    losses.push(scored.totals);
                    scored.seeds
                }
            };
            for loss in context.losses {
                let factor = loss_weight.map_or_else(|| share.loss_weight(tokens), Ok)?;
                loss_weight = Some(factor);
                losses.push(loss.detached().clone());
                seeds.push((loss.clone(), autograd::constant_of(vec![factor], (), loss.detached())?));
            }
            aux.prepend(context.aux);
            let found = tape.backward_with(seeds, w.0, &mut |weight, part| {
                let sum = match (sums[weight].take(), part) {
                    (Some(sum), Some(part)) => Some(backend.add(&sum, &part)?),
                    (sum, part) => sum.or(part),
                };
                match (sum, &mut sink) {
                    (Some(sum), Some(sink)) if !self.is_used_before(weight, &blocks) => sink(weight, sum)?,
                    (sum, _) => sums[weight] = sum,
                }
                mark(Label::Forward("accumulate_gradients"));
                Ok(())
            })?;
            upstream = x.and_then(|x| found.of(&x));
        }
        let numbers = backend.read(&Vec::from_iter(losses.iter().chain(aux.parts()).cloned()))?;
        let (own, noted) = numbers[2..].split_at(losses.len() - 1);
        mark(Label::Forward("read_losses"));
        Ok(LossAndGradients {
            score: Score { nats: numbers[0], hits: numbers[1] as usize, tokens },
            aux_loss: loss_weight.map(|factor| own.iter().map(|loss| factor * loss).sum()),
            aux: aux.with(noted),
            gradients: Vec::new(),
        })
    }

    /// Each stage's blocks, with their input unless that is the tokens.
    fn stages(
        &self,
        w: &Weights,
        share: &Share,
        options: &GradientOptions,
    ) -> Result<Vec<(Range<usize>, Option<Tensor>)>> {
        let count = self.config.layers.len();
        if !options.checkpointing {
            return Ok(vec![(0..count, None)]);
        }
        let mut stages = vec![(0..1, None)];
        for block in 1..count {
            let (before, input) = stages[block - 1].clone();
            let output =
                self.pass(&mut share.context(w, options.mode), before, input.map(Value::from), &mut [])?;
            stages.push((block..block + 1, Some(output.detached().clone())));
        }
        Ok(stages)
    }
}
