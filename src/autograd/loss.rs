//! The output projection and cross-entropy in one op.
//!
//! Only scored positions are projected, a slice of them at a time, and each slice's gradient is
//! taken back through the projection at once. So the logits of a whole batch never exist.

use candle_core::{Device, Tensor};

use super::{Value, embedding, tape};
use crate::Result;
use crate::backend::{self, Output, accumulation_dtype};
use crate::error::{refuse, require};

/// The target of a position that is not scored.
pub const UNSCORED: u32 = u32::MAX;

/// Totals over scored positions.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Score {
    pub nats: f64,
    pub hits: usize,
    pub tokens: usize,
}

impl Score {
    pub fn loss(&self) -> f64 {
        self.nats / self.tokens as f64
    }

    pub fn accuracy(&self) -> f64 {
        self.hits as f64 / self.tokens as f64
    }
}

impl std::ops::AddAssign for Score {
    fn add_assign(&mut self, other: Self) {
        *self = Self {
            nats: self.nats + other.nats,
            hits: self.hits + other.hits,
            tokens: self.tokens + other.tokens,
        };
    }
}

pub struct CrossEntropy {
    /// For each scored position, its loss and whether it is a hit.
    pub rows: Tensor,
    /// The sums of those two, still on the device.
    pub totals: Tensor,
    /// In training, the gradients of the summed loss, to start a backward pass.
    pub seeds: Vec<(Value, Tensor)>,
}

impl CrossEntropy {
    /// Of positions `x` of which none is scored. A backward pass still starts from it, since other ranks wait for that.
    pub fn of_nothing(x: &Value, head: &Value) -> Result<Self> {
        let (dtype, device) = (accumulation_dtype(x.detached().dtype()), x.detached().device());
        let tracked = [x, head].into_iter().filter(|value| value.is_tracked());
        let seeds = tracked
            .map(|value| Ok((value.clone(), value.detached().zeros_like()?)))
            .collect::<Result<_>>()?;
        note_use(head);
        Ok(Self {
            rows: Tensor::zeros((0, 2), dtype, &Device::Cpu)?,
            totals: Tensor::zeros(2, dtype, device)?,
            seeds,
        })
    }

    pub fn tokens(&self) -> usize {
        self.rows.dims()[0]
    }

    /// Waits for the device.
    pub fn score(&self) -> Result<Score> {
        let totals = backend::of(&self.rows)?.read(std::slice::from_ref(&self.totals))?;
        Ok(Score { nats: totals[0], hits: totals[1] as usize, tokens: self.tokens() })
    }
}

/// Scores the logits `x head^T` against `targets`.
pub fn cross_entropy(x: &Value, head: &Value, targets: &[u32]) -> Result<CrossEntropy> {
    in_slices(x, head, targets, backend::of(x.detached())?.logit_rows(head.dims()[0]))
}

/// The same, for `slice` positions at a time.
pub(super) fn in_slices(x: &Value, head: &Value, targets: &[u32], slice: usize) -> Result<CrossEntropy> {
    let (vocabulary, width) = head.detached().dims2()?;
    require!(
        x.dims() == [targets.len(), width],
        Shape,
        "cross-entropy: x is {:?} for {} targets",
        x.dims(),
        targets.len()
    );
    let (rows, scored): (Vec<u32>, Vec<u32>) =
        (0..).zip(targets).filter(|(_, target)| **target != UNSCORED).unzip();
    require!(!scored.is_empty(), Shape, "cross-entropy: no position is scored");
    if let Some(target) = scored.iter().find(|&&target| target as usize >= vocabulary) {
        refuse!(Shape, "token {target} is outside the model's vocabulary of {vocabulary}");
    }
    let dtype = x.detached().dtype();
    let x = if scored.len() == targets.len() { x.clone() } else { embedding(x, &rows, dtype)? };

    let backend = backend::of(x.detached())?;
    let count = scored.len();
    let weight = head.rounded(dtype)?;
    let precision = head.weight.precision;
    let targets = Tensor::new(scored, x.detached().device())?;
    let dx = x.is_tracked().then(|| backend.empty(x.dims(), dtype)).transpose()?;
    let mut dw = head.weight.accumulator.clone();
    let mut scores = Vec::new();
    let gradient = (x.is_tracked() || head.is_tracked()).then_some(dtype);
    for first in (0..count).step_by(slice) {
        let own = |x: &Tensor| x.narrow(0, first, slice.min(count - first));
        let logits = backend.gemm(
            &[(own(x.detached())?, weight.t()?)],
            Output::New(accumulation_dtype(dtype)),
            precision,
        )?;
        let rows = backend.row_losses(&logits, &own(&targets)?, gradient)?;
        drop(logits);
        scores.push(rows.scores);
        let Some(d_logits) = rows.gradient else { continue };
        if head.is_tracked() {
            let output = Output::accumulating(dw.as_ref(), accumulation_dtype(dtype));
            dw = Some(backend.gemm(&[(d_logits.t()?, own(x.detached())?)], output, precision)?);
        }
        if let Some(dx) = &dx {
            backend.gemm(&[(d_logits, weight.clone())], Output::Overwrite(&own(dx)?), precision)?;
        }
    }
    let rows = backend.concat(&scores, 0)?;
    let totals = backend.totals(&rows)?;
    let dw = dw.filter(|_| head.weight.accumulator.is_none());
    let seeds =
        [(x, dx), (head.clone(), dw)].into_iter().filter_map(|(value, gradient)| Some((value, gradient?)));
    note_use(head);
    Ok(CrossEntropy { rows, totals, seeds: seeds.collect() })
}

/// Tells the tape where the head was used. Its gradient is a seed, so the node has nothing to do.
fn note_use(head: &Value) {
    tape::record("cross_entropy", [head], Vec::new(), |_| Ok(Vec::new()));
}
