//! From batches to their loss and gradients.

use std::borrow::Borrow;
use std::ops::Range;

use candle_core::Tensor;

use super::{Batch, Network};
use crate::Result;
use crate::layers::{Call, Notes, Purpose, Role, Weights};
use crate::ops::profile::{Label, mark};
use crate::ops::{self, Gradients, Score, Tape, Value};

#[derive(Clone, Debug)]
pub struct Method {
    /// For each weight, whether its gradient is wanted.
    pub trained: Vec<bool>,
    pub purpose: Purpose,
    /// Keeps only each block's input, and computes the block again for its backward pass.
    pub checkpointing: bool,
    /// As in [`Call`].
    pub wants_peaks: bool,
}

impl Method {
    /// For every weight of `network` that has a gradient.
    pub fn whole(network: &Network, purpose: Purpose) -> Self {
        let trained = network.specs.iter().map(|spec| spec.role != Role::Counterweight).collect();
        Self { trained, purpose, checkpointing: false, wants_peaks: false }
    }

    /// Of something for each weight, those of the trained ones.
    pub fn of<T: Clone>(&self, all: &[T]) -> Vec<T> {
        all.iter().zip(&self.trained).filter(|(_, trained)| **trained).map(|(item, _)| item.clone()).collect()
    }
}

/// What some batches add to a step.
#[derive(Default)]
pub struct Lesson {
    pub score: Score,
    /// The layers' own losses, times the number of scored tokens.
    pub own_loss: Option<f64>,
    pub notes: Notes,
    /// For each weight that is trained, the gradient of the loss summed over the scored positions.
    pub gradients: Vec<Tensor>,
}

impl Network {
    /// Scores a batch, and finds the gradient of each weight that is trained. It is an error if one gets none, so that
    /// a layer which cuts the graph cannot train in silence.
    pub fn learn(&self, weights: &[Tensor], batch: &Batch, method: &Method) -> Result<Lesson> {
        self.accumulate(weights, [Ok(batch)], method)
    }

    /// The sum of that over `batches`. The weights are rounded once for all of them, and gradients add up in place.
    pub fn accumulate(
        &self,
        weights: &[Tensor],
        batches: impl IntoIterator<Item = Result<impl Borrow<Batch>>>,
        method: &Method,
    ) -> Result<Lesson> {
        let w = self.rounded(weights)?;
        mark(Label::Forward("round_weights"));
        let mut lesson = Lesson::default();
        let mut gradients = vec![None; weights.len()];
        for batch in batches {
            let batch = batch?;
            mark(Label::Forward("data"));
            let Lesson { score, own_loss, mut notes, .. } =
                self.add_batch(&w, batch.borrow(), method, &mut gradients)?;
            lesson.score += score;
            lesson.own_loss = own_loss.map(|loss| loss + lesson.own_loss.unwrap_or(0.0));
            notes.merge(&lesson.notes.numbers());
            lesson.notes = notes;
        }
        for (spec, gradient) in method.of(&Vec::from_iter(&self.specs)).into_iter().zip(method.of(&gradients))
        {
            lesson.gradients.push(gradient.ok_or_else(|| Gradients::missing(&spec.name))?);
        }
        Ok(lesson)
    }

    /// Adds a batch's gradients to `sums`, and returns the rest of its lesson. The host waits for the device once, at the end.
    ///
    /// The blocks are taken in stages from the last to the first, each on a tape of its own.
    fn add_batch(
        &self,
        weights: &Weights,
        batch: &Batch,
        method: &Method,
        sums: &mut [Option<Tensor>],
    ) -> Result<Lesson> {
        let backend = self.runtime.backend;
        // The totals of the cross-entropy, and then each of the layers' own losses.
        let mut losses = Vec::new();
        let mut tokens = 0;
        let mut notes = Notes::default();
        let mut upstream = None;
        for (blocks, input) in self.stages(weights, batch, method)?.into_iter().rev() {
            let tape = Tape::default();
            let track = |((value, &trained), sum): ((&Value, _), &Option<Tensor>)| {
                let mut tracked = if trained { tape.track(value.detached().clone()) } else { value.clone() };
                tracked.weight = ops::WeightState { accumulator: sum.clone(), ..value.weight.clone() };
                tracked
            };
            let w = Weights(weights.0.iter().zip(&method.trained).zip(&*sums).map(track).collect());
            let x = input.map(|x| tape.track(x));
            let mut call = Call {
                wants_peaks: method.wants_peaks,
                ..Call::new(&w, &batch.ids, &batch.segments, method.purpose)
            };
            let y = self.pass(&mut call, blocks, x.clone(), &mut [])?;
            let mut seeds = match upstream {
                Some(dy) => vec![(y, dy)],
                None => {
                    let scored = self.predict(&w, &y, &batch.targets)?;
                    tokens = scored.tokens();
                    losses.push(scored.totals);
                    scored.seeds
                }
            };
            for loss in call.losses {
                losses.push(loss.detached().clone());
                seeds.push((loss.clone(), ops::constant_of(vec![tokens as f64], (), loss.detached())?));
            }
            notes.prepend(call.notes);
            let found = tape.backward(seeds)?;
            upstream = x.and_then(|x| found.of(&x));
            for (sum, part) in sums.iter_mut().zip(&w.0).filter_map(|(sum, w)| Some((sum, found.of(w)?))) {
                *sum = Some(sum.take().map_or(Ok(part.clone()), |sum| backend.add(&sum, &part))?);
            }
            mark(Label::Forward("accumulate_gradients"));
        }
        let numbers = backend.read(&Vec::from_iter(losses.iter().chain(notes.parts()).cloned()))?;
        let (own, noted) = numbers[2..].split_at(losses.len() - 1);
        mark(Label::Forward("read_losses"));
        Ok(Lesson {
            score: Score { nats: numbers[0], hits: numbers[1] as usize, tokens },
            own_loss: own.iter().map(|loss| tokens as f64 * loss).reduce(|a, b| a + b),
            notes: notes.with(noted),
            gradients: Vec::new(),
        })
    }

    /// Each stage's blocks, with their input unless that is the tokens.
    fn stages(
        &self,
        w: &Weights,
        batch: &Batch,
        method: &Method,
    ) -> Result<Vec<(Range<usize>, Option<Tensor>)>> {
        let count = self.config.layers.len();
        if !method.checkpointing {
            return Ok(vec![(0..count, None)]);
        }
        let mut stages = vec![(0..1, None)];
        for block in 1..count {
            let (before, input) = stages[block - 1].clone();
            let mut call = Call::new(w, &batch.ids, &batch.segments, method.purpose);
            let output = self.pass(&mut call, before, input.map(Value::from), &mut [])?;
            stages.push((block..block + 1, Some(output.detached().clone())));
        }
        Ok(stages)
    }
}
