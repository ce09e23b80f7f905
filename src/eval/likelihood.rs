//! Scoring given continuations, as lm-eval's tasks do.

use crate::autograd::{Segments, UNSCORED};
use crate::error::require;
use crate::model::{Batch, Model};
use crate::{Error, Result};

/// How likely a model finds a continuation.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Likelihood {
    /// The sum over its tokens, in nats.
    pub log_probability: f64,
    /// Whether each of its tokens was the model's first choice.
    pub is_greedy: bool,
}

impl Model {
    /// The tokens of `text`, with no special ones added. A model of a synthetic task reads token numbers.
    ///
    /// # Errors
    /// If the tokenizer cannot read it.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>> {
        self.tokenizer.encode(text.as_bytes())
    }

    /// The text of `tokens`.
    ///
    /// # Errors
    /// If one is outside the vocabulary.
    pub fn decode(&self, tokens: &[u32]) -> Result<String> {
        self.require_known(tokens)?;
        tokens.iter().copied().map(Some).chain([None]).map(self.tokenizer.decoder()).collect()
    }

    /// The token that ends a document, if the tokenizer has one.
    pub fn end_token(&self) -> Option<u32> {
        self.tokenizer.end_tokens.first().copied()
    }

    /// The longest sequence that a model with learned positions takes.
    pub fn max_positions(&self) -> Option<usize> {
        self.config.model.positions
    }

    /// Scores the continuation of each pair of a context and a continuation. The pairs are packed into batches, and do not mix.
    ///
    /// # Errors
    /// If a context is empty, a token is outside the vocabulary, or a pair is too long for the model's positions or for memory.
    pub fn log_likelihoods<T: AsRef<[u32]>>(&self, pairs: &[(T, T)]) -> Result<Vec<Likelihood>> {
        let pairs = Vec::from_iter(pairs.iter().map(|(context, rest)| [context.as_ref(), rest.as_ref()]));
        for pair in &pairs {
            require!(!pair[0].is_empty(), "a context is empty, so nothing predicts the first token after it");
            pair.iter().try_for_each(|tokens| self.require_known(tokens))?;
        }
        let longest = pairs.iter().map(|&pair| length(pair)).max().unwrap_or(0).max(1);
        self.network.require_positions(longest)?;
        let at_once = super::batch_size(longest);
        let activations = self.network.inference_bytes(at_once, longest);
        let work = format!("a sequence of {longest} tokens");
        self.network.runtime.require_memory(&work, &[("activations", activations)])?;

        let weights = self.network.rounded(&self.weights)?;
        let mut results = Vec::new();
        for pairs in pairs.chunks(at_once) {
            let batch = packed(pairs);
            let is_empty = batch.ids.is_empty();
            let rows = if is_empty {
                Vec::new()
            } else {
                self.network.score(&weights, &batch)?.rows.to_vec2::<f32>()?
            };
            let mut rows = rows.iter();
            for [_, continuation] in pairs {
                let own = Vec::from_iter(rows.by_ref().take(continuation.len()));
                let log_probability = own.iter().fold(0.0, |sum, row| sum - f64::from(row[0]));
                if !log_probability.is_finite() {
                    return Err(Error::Diverged(super::NOT_FINITE.into()));
                }
                results.push(Likelihood { log_probability, is_greedy: own.iter().all(|row| row[1] == 1.0) });
            }
        }
        Ok(results)
    }

    fn require_known(&self, tokens: &[u32]) -> Result<()> {
        let size = self.config.model.vocab_size;
        let largest = tokens.iter().copied().max().unwrap_or(0);
        require!((largest as usize) < size, "token {largest} is outside the model's vocabulary of {size}");
        Ok(())
    }
}

/// How many tokens the model reads: all but the last, and none if there is nothing to score.
fn length([context, continuation]: [&[u32]; 2]) -> usize {
    if continuation.is_empty() { 0 } else { context.len() + continuation.len() - 1 }
}

fn packed(pairs: &[[&[u32]; 2]]) -> Batch {
    let pairs = || pairs.iter().copied().filter(|&pair| length(pair) > 0);
    let ids = pairs().flat_map(|pair| pair[0].iter().chain(pair[1]).copied().take(length(pair)));
    let targets = pairs().flat_map(|[context, continuation]| {
        std::iter::repeat_n(UNSCORED, context.len() - 1).chain(continuation.iter().copied())
    });
    Batch {
        ids: ids.collect(),
        targets: targets.collect(),
        segments: Segments::from_lengths(pairs().map(length)),
    }
}
