//! Continuing prompts, one token at a time through the caches.

use std::ops::ControlFlow;
use std::time::Instant;

use serde::Serialize;

use crate::backend::Sampler;
use crate::config::Source;
use crate::error::{refuse, require};
use crate::files::tokenizer;
use crate::model::{Decoder, Model};
use crate::{Error, Result, random};

/// How many prompts are continued at a time.
const BATCH: usize = 32;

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

/// One prompt, and the text that has followed it so far.
struct Continuation<'a> {
    prompt: Vec<u32>,
    decode: tokenizer::Decoder<'a>,
    end_tokens: &'a [u32],
    text: String,
    tokens: usize,
    /// It falls to `tokens` at an end token.
    max_tokens: usize,
}

impl<'a> Continuation<'a> {
    fn new(model: &'a Model, prompt: &str, &Sampling { max_tokens, .. }: &Sampling) -> Result<Self> {
        let Model { tokenizer, network, .. } = model;
        let given = tokenizer.encode(prompt.as_bytes())?;
        let prompt = if given.is_empty() { vec![model.start_token()?] } else { given.clone() };
        network.require_positions(prompt.len().saturating_add(max_tokens))?;
        network
            .runtime
            .require_memory("the prompt", &[("activations", network.inference_bytes(1, prompt.len()))])?;
        // Some tokenizers write a token differently at the start of a text.
        let mut decode = tokenizer.decoder();
        given.into_iter().map(Some).chain([None]).try_for_each(|token| decode(token).map(drop))?;
        Ok(Self {
            prompt,
            decode,
            end_tokens: &tokenizer.end_tokens,
            text: String::new(),
            tokens: 0,
            max_tokens,
        })
    }

    /// Adds the decoder's `choice`, and returns it with the text that it completes, unless the continuation has ended.
    fn take(&mut self, choice: Option<u32>) -> Result<Option<(u32, String)>> {
        if choice.is_some_and(|token| self.end_tokens.contains(&token)) {
            self.max_tokens = self.tokens;
        }
        if self.tokens == self.max_tokens {
            return Ok(None);
        }
        let token = choice.ok_or_else(|| {
            Error::Diverged("the logits are not finite: the model's weights have diverged".into())
        })?;
        self.tokens += 1;
        Ok(Some((token, self.print(choice)?)))
    }

    fn print(&mut self, token: Option<u32>) -> Result<String> {
        (self.decode)(token).inspect(|piece| self.text.push_str(piece))
    }

    fn into_generation(
        self,
        prefill_tokens_per_s: Option<f64>,
        decode_tokens_per_s: Option<f64>,
    ) -> Generation {
        Generation { text: self.text, tokens: self.tokens, prefill_tokens_per_s, decode_tokens_per_s }
    }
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
        let mut decoder = self.decoder(sampling, 1)?;
        let mut continuation = Continuation::new(self, prompt, sampling)?;
        let start = Instant::now();
        let mut next = decoder.prefill(0, &continuation.prompt)?;
        let prefill = self.throughput(continuation.prompt.len(), start);

        let start = Instant::now();
        while let Some((token, piece)) = continuation.take(next)? {
            // The last token is fed too, so that the throughput is that of whole steps.
            next = decoder.step(token, sampling.max_tokens - continuation.tokens + 1)?;
            if stream(&piece).is_break() {
                break;
            }
        }
        let decode = self.throughput(continuation.tokens, start);
        let _ = stream(&continuation.print(None)?);
        Ok(continuation.into_generation(prefill, decode))
    }

    /// Continues several prompts, of any lengths, side by side. Each gets what [`Self::generate`] gives it alone, unless rounding
    /// decides between two tokens. The throughputs are those of a whole batch.
    ///
    /// # Errors
    /// As for [`Self::generate`], with the number of the prompt. All are checked before any is continued.
    pub fn generate_batch(
        &self,
        prompts: &[impl AsRef<str>],
        sampling: &Sampling,
    ) -> Result<Vec<Generation>> {
        sampling.sampler()?;
        let numbered = |(number, prompt): (usize, &_)| {
            Continuation::new(self, AsRef::as_ref(prompt), sampling)
                .map_err(|cause| cause.kind().error(format_args!("prompt {number}: {cause}")))
        };
        let mut waiting = (1..).zip(prompts).map(numbered).collect::<Result<Vec<_>>>()?.into_iter();
        let mut results = Vec::new();
        while waiting.len() > 0 {
            let mut batch = Vec::from_iter(waiting.by_ref().take(BATCH));
            let mut decoder = self.decoder(sampling, batch.len())?;
            let start = Instant::now();
            let prefilled =
                batch.iter().enumerate().map(|(sequence, one)| decoder.prefill(sequence, &one.prompt));
            let mut next = prefilled.collect::<Result<Vec<_>>>()?;
            let prefill = self.throughput(batch.iter().map(|one| one.prompt.len()).sum(), start);

            let start = Instant::now();
            loop {
                let taken = batch
                    .iter_mut()
                    .zip(next)
                    .map(|(one, next)| one.take(next))
                    .collect::<Result<Vec<_>>>()?;
                if taken.iter().all(Option::is_none) {
                    break;
                }
                // Those that have ended are fed anything, so that all take the kernels for a single step.
                next = decoder.step_all(&Vec::from_iter(
                    taken.iter().map(|taken| taken.as_ref().map_or(0, |(token, _)| *token)),
                ))?;
            }
            let decode = self.throughput(batch.iter().map(|one| one.tokens).sum(), start);
            for mut one in batch {
                one.print(None)?;
                results.push(one.into_generation(prefill, decode));
            }
        }
        Ok(results)
    }

    fn decoder(&self, sampling: &Sampling, sequences: usize) -> Result<Decoder<'_>> {
        let random = vec![random::stream(sampling.seed, "sampling", 0); sequences];
        Decoder::new(
            &self.network,
            &self.weights,
            sampling.sampler()?,
            random,
            self.tokenizer.size().unwrap_or(usize::MAX),
        )
    }

    fn throughput(&self, tokens: usize, since: Instant) -> Option<f64> {
        self.network.runtime.throughput(tokens as f64 / since.elapsed().as_secs_f64())
    }

    fn start_token(&self) -> Result<u32> {
        let Some(token) = self.end_token() else {
            refuse!("the prompt is empty, and the model has no end token to start from");
        };
        require!(
            matches!(&self.config.data.source, Source::Corpus(corpus) if corpus.start_token),
            "the prompt is empty, and this model was trained without `data.start_token`, so it has never seen a document start"
        );
        Ok(token)
    }
}
