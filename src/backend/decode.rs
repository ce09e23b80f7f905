//! What decoding needs beside the ops: caches that change in place, sampling, and a graph that replays a token's launches.

use candle_core::{DType, Tensor};

use super::{Kernel, NO_ROW, Pass, Segments, ShortConv, ShortConvInputs};
use crate::Result;

/// How a token is chosen from logits.
#[derive(Clone, Copy, Debug)]
pub struct Sampler {
    /// Divides the logits. At 0 the likeliest token is always taken.
    pub temperature: f64,
    /// Keeps only this many of the likeliest tokens.
    pub top_k: Option<usize>,
    /// Of those, keeps the fewest that together have this probability.
    pub top_p: f64,
}

impl Sampler {
    /// The token at the share `draw` of the probability that is kept, unless a logit is not finite. The tokens are taken
    /// from the likeliest down if any may be dropped, and otherwise by number.
    pub fn choose(&self, logits: &[f32], draw: f64) -> Option<u32> {
        let likelier = |a: &usize, b: &usize| logits[*b].total_cmp(&logits[*a]).then(a.cmp(b));
        let best =
            (0..logits.len()).min_by(likelier).filter(|_| logits.iter().all(|logit| logit.is_finite()))?;
        if self.temperature == 0.0 {
            return Some(best as u32);
        }
        let mut tokens: Vec<usize> = (0..logits.len()).collect();
        if self.top_k.is_some() || self.top_p < 1.0 {
            tokens.sort_unstable_by(likelier);
            tokens.truncate(self.top_k.unwrap_or(usize::MAX));
        }
        let running = tokens.iter().scan(0.0, |sum, &token| {
            *sum += ((f64::from(logits[token]) - f64::from(logits[best])) / self.temperature).exp();
            Some(*sum)
        });
        let running: Vec<f64> = running.collect();
        let enough = self.top_p * running.last()?;
        let last = running.partition_point(|&sum| sum < enough);
        Some(tokens[running[..last].partition_point(|&sum| sum <= draw * running[last])] as u32)
    }
}

/// The launches of one step of decoding, on the same buffers every time.
pub trait Graph {
    /// Makes the step at the next position.
    fn replay(&self) -> Result<()>;
}

/// The last `keep` rows of each sequence, `[sequences, keep, channels]`, when `x` follows `before`.
pub fn last_rows(before: Option<&Tensor>, x: &Tensor, segments: &Segments, keep: usize) -> Result<Tensor> {
    let count = segments.count();
    let channels = x.dim(1)?;
    let before = match before {
        Some(before) => before.flatten_to(1)?,
        None => Tensor::zeros((count * keep, channels), x.dtype(), x.device())?,
    };
    let mut pieces = Vec::new();
    for (sequence, rows) in segments.iter().enumerate() {
        let new = rows.len().min(keep);
        pieces.extend([
            before.narrow(0, sequence * keep + new, keep - new)?,
            x.narrow(0, rows.end - new, new)?,
        ]);
    }
    pieces.retain(|piece| piece.elem_count() > 0);
    Ok(Tensor::cat(&pieces, 0)?.force_contiguous()?.reshape((count, keep, channels))?)
}

pub trait Decode: Kernel<ShortConv> {
    /// A [`ShortConv`] of one token for each sequence, and its next history, which may have overwritten the given one.
    fn conv_step(&self, inputs: &ShortConvInputs, history: Tensor) -> Result<(Tensor, Tensor)> {
        let segments = Segments::uniform(history.dim(0)?, 1);
        let next = last_rows(Some(&history), &inputs.x, &segments, history.dim(1)?)?;
        let op = ShortConv { segments, history: Some(history) };
        Ok((self.forward(&op, inputs, Pass::Inference)?.outputs.swap_remove(0), next))
    }

    /// Writes `rows` to a KV cache, from its row `at` on.
    fn append(&self, cache: &Tensor, at: usize, rows: &Tensor) -> Result<()> {
        Ok(cache.slice_set(rows, 0, at)?)
    }

    /// Overwrites `token`, a u32, with the sampler's choice from a vector of f32 `logits`, or with [`NO_ROW`]. It takes the
    /// first of `draws`, which are uniform in `[0, 1)`. A graph takes the next at each replay.
    fn sample(&self, sampler: &Sampler, logits: &Tensor, draws: &[f64], token: &Tensor) -> Result<()> {
        let chosen = sampler.choose(&logits.to_dtype(DType::F32)?.to_vec1()?, draws[0]);
        Ok(token.slice_set(&Tensor::new(&[chosen.unwrap_or(NO_ROW)], token.device())?, 0, 0)?)
    }

    /// Whether [`Self::capture`] works.
    fn has_graphs(&self) -> bool {
        false
    }

    /// Records what `step` launches for one token of one sequence, and runs none of it. `step` must leave all its work to
    /// this backend, none to candle or the host, and change its caches in place.
    fn capture(&'static self, _step: &mut dyn FnMut() -> Result<()>) -> Result<Box<dyn Graph>> {
        Err(candle_core::Error::msg("this backend has no graphs").into())
    }
}
