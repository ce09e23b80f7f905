//! The output projection and cross-entropy in one op.
//!
//! Only scored positions are projected, a slice of them at a time, and each slice's gradient is
//! taken back through the projection at once. So the logits of a whole batch never exist.

use candle_core::{DType, Tensor};

use super::{Value, embedding, only, tape};
use crate::Result;
use crate::backend::{self, Pass};
use crate::error::{refuse, require};

/// The target of a position that is not scored.
pub const UNSCORED: u32 = u32::MAX;

/// A slice has about a million logits, but never so few rows that adding up `dW` would dominate.
fn slice_rows(vocabulary: usize) -> usize {
    ((1 << 20) / vocabulary).max(256)
}

/// The most logits, and gradients of logits, that exist at once.
pub fn logits_held(tokens: usize, vocabulary: usize) -> f64 {
    2.0 * tokens.min(slice_rows(vocabulary)) as f64 * vocabulary as f64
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

/// The summed loss of the logits `x head^T` against `targets`, as a value and as a score.
pub fn cross_entropy(x: &Value, head: &Value, targets: &[u32]) -> Result<(Value, Score)> {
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
    let x = if scored.len() == targets.len() { x.clone() } else { embedding(x, &rows)? };

    let (backend, weight, pass) = (backend::of(x.detached())?, head.detached(), tape::pass([&x, head]));
    let slice = slice_rows(vocabulary);
    let (mut results, mut dx, mut dw) = (Vec::new(), Vec::new(), None);
    for (index, targets) in scored.chunks(slice).enumerate() {
        let x = x.detached().narrow(0, index * slice, targets.len())?;
        let rows = backend.row_losses(&backend.matmul(&[(x.clone(), weight.t()?)], None)?, targets, pass)?;
        results.push(Tensor::stack(&[rows.losses, rows.hits], 0)?);
        if let Some(d_logits) = rows.gradient {
            dw = Some(backend.matmul(&[(d_logits.t()?, x)], dw.as_ref())?);
            dx.push(backend.matmul(&[(d_logits, weight.clone())], None)?);
        }
    }
    let totals = Tensor::cat(&results, 1)?.to_dtype(DType::F64)?.sum(1)?;
    let [nats, hits] = totals.to_vec1::<f64>()?[..] else { unreachable!("two rows were stacked") };
    let loss = totals.get(0)?.to_dtype(results[0].dtype())?;
    let dx = (pass == Pass::Training).then(|| Tensor::cat(&dx, 0)).transpose()?;
    let backward = move |upstream: Vec<Tensor>| {
        [dx, dw]
            .into_iter()
            .map(|gradient| Ok(gradient.map(|g| g.broadcast_mul(&upstream[0])).transpose()?))
            .collect()
    };
    let score = Score { nats, hits: hits as usize, tokens: scored.len() };
    Ok((only(tape::record([&x, head], vec![loss], backward)), score))
}
