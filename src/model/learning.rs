//! From a batch to its loss and gradients.

use std::ops::Range;

use candle_core::Tensor;

use super::{Batch, Network};
use crate::layers::{Call, Notes, Purpose, Role};
use crate::ops::{self, Gradients, Score, Tape, Value};
use crate::{Result, backend};

#[derive(Clone, Debug)]
pub struct Method {
    /// For each weight, whether its gradient is wanted.
    pub trained: Vec<bool>,
    pub purpose: Purpose,
    /// Keeps only each block's input, and computes the block again for its backward pass.
    pub checkpointing: bool,
    /// As in [`Call`].
    pub score_limit: Option<f64>,
}

impl Method {
    /// For every weight of `network` that has a gradient.
    pub fn whole(network: &Network, purpose: Purpose) -> Self {
        let trained = network.specs.iter().map(|spec| spec.role != Role::Counterweight).collect();
        Self { trained, purpose, checkpointing: false, score_limit: None }
    }

    /// Of something for each weight, those of the trained ones.
    pub fn of<T: Clone>(&self, all: &[T]) -> Vec<T> {
        all.iter().zip(&self.trained).filter(|(_, trained)| **trained).map(|(item, _)| item.clone()).collect()
    }
}

/// What a batch adds to a step.
#[derive(Default)]
pub struct Lesson {
    pub score: Score,
    /// The layers' own losses, times the number of scored tokens.
    pub own_loss: Option<f64>,
    pub notes: Notes,
    /// For each weight that is trained, the gradient of the loss summed over the scored positions.
    pub gradients: Vec<Tensor>,
}

impl Lesson {
    /// The sum with an earlier one, which may be empty.
    pub fn plus(mut self, earlier: Self) -> Result<Self> {
        self.score += earlier.score;
        self.own_loss = self.own_loss.map(|loss| loss + earlier.own_loss.unwrap_or(0.0));
        self.notes.merge(&earlier.notes.numbers());
        for (gradient, sum) in self.gradients.iter_mut().zip(earlier.gradients) {
            *gradient = backend::of(&sum)?.add(&sum, gradient)?;
        }
        Ok(self)
    }
}

impl Network {
    /// Scores a batch, and finds the gradient of each weight that is trained. It is an error if one gets none, so that
    /// a layer which cuts the graph cannot train in silence.
    ///
    /// The blocks are taken in stages from the last to the first, each on a tape of its own.
    pub fn learn(&self, weights: &[Tensor], batch: &Batch, method: &Method) -> Result<Lesson> {
        let (mut lesson, mut gradients) = (Lesson::default(), vec![None; weights.len()]);
        let mut upstream = None;
        for (blocks, input) in self.stages(weights, batch, method)?.into_iter().rev() {
            let tape = Tape::default();
            let track = |(weight, &trained): (&Tensor, _)| {
                if trained { tape.track(weight.clone()) } else { weight.clone().into() }
            };
            let (w, x) =
                (self.ready(weights.iter().zip(&method.trained).map(track)), input.map(|x| tape.track(x)));
            let mut call = Call {
                score_limit: method.score_limit,
                ..Call::new(&w, &batch.ids, &batch.segments, method.purpose)
            };
            let y = self.pass(&mut call, blocks, x.clone(), &mut [])?;
            let mut seeds = match upstream {
                Some(dy) => vec![(y, dy)],
                None => {
                    let scored = self.predict(&w, &y, &batch.targets)?;
                    lesson.score = scored.score;
                    scored.seeds
                }
            };
            let tokens = lesson.score.tokens as f64;
            for loss in call.losses {
                *lesson.own_loss.get_or_insert(0.0) +=
                    tokens * self.runtime.backend.totals(&loss.detached().reshape((1, 1))?)?[0];
                seeds.push((loss.clone(), ops::constant_of(vec![tokens], (), loss.detached())?));
            }
            lesson.notes.prepend(call.notes);
            let found = tape.backward(seeds)?;
            upstream = x.and_then(|x| found.of(&x));
            for (sum, part) in gradients.iter_mut().zip(&w.0).filter_map(|(sum, w)| Some((sum, found.of(w)?)))
            {
                *sum = Some(
                    sum.take()
                        .map_or(Ok(part.clone()), |sum: Tensor| self.runtime.backend.add(&sum, &part))?,
                );
            }
        }
        for (spec, gradient) in method.of(&Vec::from_iter(&self.specs)).into_iter().zip(method.of(&gradients))
        {
            lesson.gradients.push(gradient.ok_or_else(|| Gradients::missing(&spec.name))?);
        }
        Ok(lesson)
    }

    /// Each stage's blocks, with their input unless that is the tokens.
    fn stages(
        &self,
        weights: &[Tensor],
        batch: &Batch,
        method: &Method,
    ) -> Result<Vec<(Range<usize>, Option<Tensor>)>> {
        let count = self.config.layers.len();
        if !method.checkpointing {
            return Ok(vec![(0..count, None)]);
        }
        let (w, mut stages) = (self.ready(weights.iter().cloned().map(Value::from)), vec![(0..1, None)]);
        for block in 1..count {
            let ((before, input), mut call) =
                (stages[block - 1].clone(), Call::new(&w, &batch.ids, &batch.segments, method.purpose));
            let output = self.pass(&mut call, before, input.map(Value::from), &mut [])?;
            stages.push((block..block + 1, Some(output.detached().clone())));
        }
        Ok(stages)
    }
}
