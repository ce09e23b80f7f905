//! Continuing a prompt, one token at a time through the caches.

use std::ops::ControlFlow;
use std::time::Instant;

use serde::Serialize;

use crate::backend::Sampler;
use crate::config::Source;
use crate::error::{refuse, require};
use crate::model::{Decoder, Model};
use crate::{Error, Result, random};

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
    fn sampler(&self) -> Result<Sampler> {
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
        Ok(Sampler { temperature, top_k, top_p })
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
    /// The throughput of reading the prompt. A simulated device has none.
    pub prefill_tokens_per_s: Option<f64>,
    /// The throughput of generating.
    pub decode_tokens_per_s: Option<f64>,
}

impl Model {
    /// Continues `prompt`, or starts a document if that is empty. Each piece of new text goes to `stream` as soon as it is known, which may
    /// break to stop early. A model that was trained on a synthetic task reads and writes token numbers.
    ///
    /// # Errors
    /// If the prompt is outside the vocabulary, or empty for a model that has no token to start a document, or a sampling setting is out of range.
    pub fn generate(
        &self,
        prompt: &str,
        sampling: &Sampling,
        mut stream: impl FnMut(&str) -> ControlFlow<()>,
    ) -> Result<Generation> {
        let sampler = sampling.sampler()?;
        let given = self.tokenizer.encode(prompt.as_bytes())?;
        let prompt = if given.is_empty() { vec![self.start_token()?] } else { given.clone() };
        self.network.require_positions(prompt.len() + sampling.max_tokens)?;
        let runtime = &self.network.runtime;
        runtime.require_memory(
            "the prompt",
            &[("activations", self.network.inference_bytes(1, prompt.len()))],
        )?;
        let random = random::stream(sampling.seed, "sampling", 0);
        let vocabulary = self.tokenizer.size();
        let mut decoder =
            Decoder::new(&self.network, &self.weights, sampler, random, vocabulary.unwrap_or(usize::MAX))?;
        // Some tokenizers write a token differently at the start of a text.
        let mut decode = self.tokenizer.decoder();
        given.into_iter().map(Some).chain([None]).try_for_each(|token| decode(token).map(drop))?;

        let start = Instant::now();
        let mut next = decoder.prefill(&prompt)?;
        let prefill_tokens_per_s = runtime.throughput(prompt.len() as f64 / start.elapsed().as_secs_f64());
        let start = Instant::now();
        let mut text = String::new();
        let mut tokens = 0;
        let mut emit =
            |token| decode(token).inspect(|piece| text.push_str(piece)).map(|piece| stream(&piece));
        while tokens < sampling.max_tokens {
            let token = next.ok_or_else(|| {
                Error::Diverged("the logits are not finite: the model's weights have diverged".into())
            })?;
            if self.tokenizer.end_tokens.contains(&token) {
                break;
            }
            // The last token is fed too, so that the throughput is that of whole steps.
            next = decoder.step(token, sampling.max_tokens - tokens)?;
            tokens += 1;
            if emit(Some(token))?.is_break() {
                break;
            }
        }
        let decode_tokens_per_s = runtime.throughput(tokens as f64 / start.elapsed().as_secs_f64());
        let _ = emit(None)?;
        Ok(Generation { text, tokens, prefill_tokens_per_s, decode_tokens_per_s })
    }

    fn start_token(&self) -> Result<u32> {
        let Some(&token) = self.tokenizer.end_tokens.first() else {
            refuse!("the prompt is empty, and the model has no end token to start from");
        };
        require!(
            matches!(&self.config.data.source, Source::Corpus(corpus) if corpus.start_token),
            "the prompt is empty, and this model was trained without `data.start_token`, so it has never seen a document start"
        );
        Ok(token)
    }
}
