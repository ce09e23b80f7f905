//! Continuing a prompt, one token at a time through the caches.

use std::ops::ControlFlow;
use std::time::Instant;

use candle_core::DType;
use rand::distr::{Distribution, weighted::WeightedIndex};
use serde::Serialize;

use crate::error::require;

use crate::model::Model;
use crate::ops::Segments;
use crate::random::{self, Random};
use crate::{Error, Result};

/// How to choose each token.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sampling {
    /// The most tokens to generate. An end token stops it earlier.
    pub max_tokens: usize,
    /// Divides the logits. At 0 the likeliest token is always taken.
    pub temperature: f64,
    /// Keeps only this many of the likeliest tokens.
    pub top_k: Option<usize>,
    /// Of those, keeps the fewest that together have this probability.
    pub top_p: f64,
    /// Fixes the random choices.
    pub seed: u64,
}

impl Default for Sampling {
    fn default() -> Self {
        Self { max_tokens: 200, temperature: 1.0, top_k: None, top_p: 1.0, seed: 0 }
    }
}

impl Sampling {
    fn check(&self) -> Result<()> {
        let Self { max_tokens, temperature, top_k, top_p, .. } = *self;
        require!(
            (1..=1 << 30).contains(&max_tokens),
            "max-tokens is {max_tokens}, but must be from 1 to 2^30"
        );
        require!(
            (0.0..f64::INFINITY).contains(&temperature),
            "temperature is {temperature}, but must be 0 or more"
        );
        require!(top_k != Some(0), "top-k must be at least 1");
        require!(top_p > 0.0 && top_p <= 1.0, "top-p is {top_p}, but must be above 0 and at most 1");
        Ok(())
    }

    fn choose(&self, logits: &[f32], random: &mut Random) -> Result<u32> {
        let diverged =
            || Error::Diverged("the logits are not finite: the model's weights have diverged".into());
        if !logits.iter().all(|logit| logit.is_finite()) {
            return Err(diverged());
        }
        let likelier = |a: &usize, b: &usize| logits[*b].total_cmp(&logits[*a]).then(a.cmp(b));
        let best = (0..logits.len()).min_by(likelier).ok_or_else(diverged)?;
        if self.temperature == 0.0 {
            return Ok(best as u32);
        }
        let mut tokens: Vec<usize> = (0..logits.len()).collect();
        if self.top_k.is_some() || self.top_p < 1.0 {
            tokens.sort_unstable_by(likelier);
            tokens.truncate(self.top_k.unwrap_or(usize::MAX));
        }
        let weight =
            |&token: &usize| ((f64::from(logits[token]) - f64::from(logits[best])) / self.temperature).exp();
        let (enough, mut so_far) = (self.top_p * tokens.iter().map(weight).sum::<f64>(), 0.0);
        let kept = tokens.iter().map(weight).take_while(|weight| {
            let wanted = so_far < enough;
            so_far += weight;
            wanted
        });
        Ok(tokens[WeightedIndex::new(kept).map_err(|_| diverged())?.sample(random)] as u32)
    }
}

/// A prompt's continuation.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Generation {
    /// Without the prompt.
    pub text: String,
    /// How many tokens were generated, without an end token.
    pub tokens: usize,
    /// The pace of reading the prompt. A simulated device has none.
    pub prefill_tokens_per_s: Option<f64>,
    /// The pace of generating.
    pub decode_tokens_per_s: Option<f64>,
}

impl Model {
    /// Continues `prompt`. Each piece of new text goes to `stream` as soon as it is known, which may
    /// break to stop early. A model that was trained on a synthetic task reads and writes token numbers.
    ///
    /// # Errors
    /// If the prompt is empty or outside the vocabulary, or a sampling setting is out of range.
    pub fn generate(
        &self,
        prompt: &str,
        sampling: &Sampling,
        mut stream: impl FnMut(&str) -> ControlFlow<()>,
    ) -> Result<Generation> {
        sampling.check()?;
        let prompt = self.tokenizer.encode(prompt.as_bytes())?;
        require!(!prompt.is_empty(), "the prompt is empty, and the model needs a token to start from");
        let runtime = &self.network.runtime;
        runtime.require_memory(
            "the prompt",
            &[("activations", self.network.inference_bytes(1, prompt.len()))],
        )?;
        let (w, mut caches) = (self.network.rounded(&self.weights)?, self.network.caches());
        let mut next_logits = |ids: &[u32]| -> Result<Vec<f32>> {
            let hidden = self.network.hidden(&w, ids, &Segments::uniform(1, ids.len()), &mut caches)?;
            let logits = self.network.logits(&w, &hidden.detached().narrow(0, ids.len() - 1, 1)?)?;
            let mut logits = logits.flatten_all()?.to_dtype(DType::F32)?.to_vec1()?;
            logits.truncate(self.tokenizer.size().unwrap_or(usize::MAX));
            Ok(logits)
        };
        // Some tokenizers write a token differently at the start of a text.
        let mut decode = self.tokenizer.decoder();
        prompt.iter().try_for_each(|&token| decode(Some(token)).map(drop))?;

        let start = Instant::now();
        let mut logits = next_logits(&prompt)?;
        let prefill_tokens_per_s = runtime.pace(prompt.len() as f64 / start.elapsed().as_secs_f64());
        let (start, mut random) = (Instant::now(), random::stream(sampling.seed, "sampling", 0));
        let (mut text, mut tokens) = (String::new(), 0);
        let mut emit =
            |token| decode(token).inspect(|piece| text.push_str(piece)).map(|piece| stream(&piece));
        while tokens < sampling.max_tokens {
            let token = sampling.choose(&logits, &mut random)?;
            if self.tokenizer.end_tokens.contains(&token) {
                break;
            }
            // The last token is fed too, so that the pace is that of whole steps.
            (logits, tokens) = (next_logits(&[token])?, tokens + 1);
            if emit(Some(token))?.is_break() {
                break;
            }
        }
        let decode_tokens_per_s = runtime.pace(tokens as f64 / start.elapsed().as_secs_f64());
        let _ = emit(None)?;
        Ok(Generation { text, tokens, prefill_tokens_per_s, decode_tokens_per_s })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_are_drawn_in_the_proportions_that_the_settings_leave() -> Result<()> {
        let logits = [0.1_f32, 0.4, 0.2, 0.3].map(f32::ln);
        let cases = [
            (1.0, None, 1.0, [0.1, 0.4, 0.2, 0.3]),
            (0.0, None, 1.0, [0.0, 1.0, 0.0, 0.0]),
            (0.5, None, 1.0, [1.0 / 30.0, 16.0 / 30.0, 4.0 / 30.0, 9.0 / 30.0]),
            (1.0, Some(2), 1.0, [0.0, 4.0 / 7.0, 0.0, 3.0 / 7.0]),
            (1.0, None, 0.75, [0.0, 4.0 / 9.0, 2.0 / 9.0, 3.0 / 9.0]),
            (1.0, Some(2), 0.5, [0.0, 1.0, 0.0, 0.0]),
        ];
        for (temperature, top_k, top_p, expected) in cases {
            let sampling = Sampling { temperature, top_k, top_p, ..Sampling::default() };
            let (mut shares, mut random) = ([0.0_f64; 4], random::stream(0, "test", 0));
            for _ in 0..20_000 {
                shares[sampling.choose(&logits, &mut random)? as usize] += 1.0 / 20_000.0;
            }
            let close =
                |(got, want): (&f64, f64)| (got - want).abs() < 0.015 && (*got == 0.0) == (want == 0.0);
            assert!(shares.iter().zip(expected).all(close), "{sampling:?} gave {shares:?}");
        }
        Ok(())
    }
}
