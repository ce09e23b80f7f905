//! The output projection and cross-entropy in one op.
//!
//! Only scored positions are projected, a slice of them at a time, and each slice's gradient is
//! taken back through the projection at once. So the logits of a whole batch never exist.

use candle_core::Tensor;

use super::linear::matmul_for;
use super::{Value, embedding, tape};
use crate::Result;
use crate::backend::{self, Pass, wide};
use crate::error::{refuse, require};

/// The target of a position that is not scored.
pub const UNSCORED: u32 = u32::MAX;

/// A slice has about a million logits, but never so few rows that adding up `dW` would dominate.
fn slice_rows(vocabulary: usize) -> usize {
    ((1 << 20) / vocabulary).max(256)
}

/// The most numbers that logits take at once: a slice, its gradient, and what the allocator cannot yet reuse.
pub fn logits_held(tokens: usize, vocabulary: usize) -> f64 {
    3.0 * tokens.min(slice_rows(vocabulary)) as f64 * vocabulary as f64
}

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
    pub score: Score,
    /// For each scored position, its loss and whether it is a hit.
    pub rows: Tensor,
    /// In training, the gradients of the summed loss, to start a backward pass.
    pub seeds: Vec<(Value, Tensor)>,
}

/// Scores the logits `x head^T` against `targets`.
pub fn cross_entropy(x: &Value, head: &Value, targets: &[u32]) -> Result<CrossEntropy> {
    let (vocabulary, width) = head.detached().dims2()?;
    require!(
        x.dims() == [targets.len(), width],
        "cross-entropy: x is {:?} for {} targets",
        x.dims(),
        targets.len()
    );
    let (rows, scored): (Vec<u32>, Vec<u32>) =
        (0..).zip(targets).filter(|(_, target)| **target != UNSCORED).unzip();
    require!(!scored.is_empty(), "cross-entropy: no position is scored");
    if let Some(target) = scored.iter().find(|&&target| target as usize >= vocabulary) {
        refuse!("token {target} is outside the model's vocabulary of {vocabulary}");
    }
    let dtype = x.detached().dtype();
    let x = if scored.len() == targets.len() { x.clone() } else { embedding(x, &rows, dtype)? };

    let (backend, training) = (backend::of(x.detached())?, tape::pass([&x, head]) == Pass::Training);
    let (matmul, weight, slice) =
        (matmul_for(head), backend.cast(head.detached(), dtype)?, slice_rows(vocabulary));
    let (mut scores, mut dx, mut dw) = (Vec::new(), Vec::new(), None);
    for (index, targets) in scored.chunks(slice).enumerate() {
        let x = x.detached().narrow(0, index * slice, targets.len())?;
        let rows = backend.row_losses(
            &matmul(backend, &[(x.clone(), weight.t()?)], None, wide(dtype))?,
            targets,
            training.then_some(dtype),
        )?;
        scores.push(rows.scores);
        if let Some(d_logits) = rows.gradient {
            dw = Some(matmul(backend, &[(d_logits.t()?, x)], dw.as_ref(), wide(dtype))?);
            dx.push(matmul(backend, &[(d_logits, weight.clone())], None, dtype)?);
        }
    }
    let rows = backend.concat(&scores, 0)?;
    let totals = backend.totals(&rows)?;
    let seeds = match dw {
        Some(dw) => vec![(x, backend.concat(&dx, 0)?), (head.clone(), dw)],
        None => Vec::new(),
    };
    Ok(CrossEntropy {
        score: Score { nats: totals[0], hits: totals[1] as usize, tokens: scored.len() },
        rows,
        seeds,
    })
}
