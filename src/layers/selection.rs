//! Zoology's selective attention (Arora et al., 2023): each token's output is multiplied by `f`, which is mostly zero.
//! docs/attention.md gives the three rules. None looks ahead.

use std::collections::HashSet;

use rand::Rng;

use crate::autograd::{self, Activation, Value};
use crate::config::Selection;
use crate::error::require;
use crate::mixer::{Context, Init, Mode, ResidualStream, Weight, WeightBuilder};
use crate::{Result, backend, random};

pub struct Selector {
    kind: Selection,
    share: f64,
    scorer: Option<Weight>,
}

/// Of one sequence so far.
#[derive(Clone, Default)]
pub struct Seen {
    ids: HashSet<u32>,
    tokens: u64,
    selected: u64,
}

impl Selector {
    pub fn new(kind: Selection, share: f64, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        Self {
            kind,
            share,
            scorer: (kind == Selection::Learned)
                .then(|| builder.tensor("select.weight", &[1, stream.width], Init::Normal)),
        }
    }

    fn selects(&self, seen: &mut Seen, id: u32, score: f64) -> bool {
        seen.tokens += 1;
        let selected = match self.kind {
            Selection::Programmatic => !seen.ids.insert(id),
            Selection::Random => random::stream(id.into(), "selection", seen.tokens).random_bool(self.share),
            Selection::Learned => {
                score > self.share && (seen.selected as f64) < self.share * seen.tokens as f64
            }
        };
        seen.selected += u64::from(selected);
        selected
    }

    /// `o`, the attention's output for `x`, times `f`.
    pub fn apply(
        &self,
        context: &mut Context,
        x: &Value,
        o: Value,
        cache: Option<&mut Vec<Seen>>,
    ) -> Result<Value> {
        let mut fresh = Vec::new();
        let tokens = context.ids.len();
        require!(
            tokens == x.dims()[0],
            "attention with `select` needs the tokens, which only a whole model has"
        );
        let seen = cache.unwrap_or(&mut fresh);
        require!(
            seen.is_empty() || seen.len() == context.segments.count(),
            Shape,
            "the cache has another number of sequences"
        );
        seen.resize(context.segments.count(), Seen::default());
        let score = |scorer| {
            autograd::activate(
                Activation::Sigmoid,
                1.0,
                autograd::linear(&autograd::upcast(x)?, &context.w[scorer])?,
            )
        };
        let scores = self.scorer.map(score).transpose()?;
        let known = scores.as_ref().map_or(Ok(vec![1.0; tokens]), |scores| {
            backend::of(scores.detached())?.read(&[scores.detached().clone()])
        })?;
        let mut selected = Vec::new();
        for (rows, seen) in context.segments.iter().zip(seen) {
            selected.extend(rows.map(|row| f64::from(self.selects(seen, context.ids[row], known[row]))));
        }
        let mut f = Value::from(autograd::constant_of(selected, (tokens, 1), o.detached())?);
        if let Some(scores) = scores {
            if context.mode == Mode::Train {
                // The mean score of a sequence is pressed down while it is above the share.
                let share = self.share;
                let over = |rows: std::ops::Range<usize>| {
                    vec![
                        f64::from(known[rows.clone()].iter().sum::<f64>() > self.share * rows.len() as f64);
                        rows.len()
                    ]
                };
                let pressed = autograd::constant(context.segments.iter().flat_map(over).collect(), &scores)?;
                context.losses.extend(autograd::compose([&scores, &pressed], move |[scores, pressed]| {
                    Ok([((scores - share)? * pressed)?.mean_all()?])
                })?);
            }
            [f] = autograd::compose([&scores, &f], |[scores, f]| Ok([(scores * f)?]))?;
        }
        autograd::scale_rows(None, &o, &f)
    }
}
