//! Using a model without changing it: scoring, generating and tracing.

mod generate;
mod trace;

use std::f64::consts::LN_2;
use std::path::Path;

use candle_core::Tensor;
use serde::Serialize;

use crate::config::Source;
use crate::data::{self, Corpus, Example};
use crate::error::require;
use crate::model::{Model, Network, Tokenizer};
use crate::ops::Score;
use crate::{Error, Result};
pub use generate::{Generation, Sampling};

/// How well a model predicts some data.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Evaluation {
    /// The mean, in nats a token.
    pub loss: f64,
    /// `exp(loss)`.
    pub perplexity: f64,
    /// The share of scored tokens that were the model's first choice.
    pub accuracy: f64,
    /// How many tokens were scored.
    pub tokens: usize,
    /// For text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bits_per_byte: Option<f64>,
}

impl Evaluation {
    fn new(score: Score, bytes: Option<usize>) -> Result<Self> {
        if !score.nats.is_finite() {
            return Err(Error::Diverged("the loss is not finite: the model's weights have diverged".into()));
        }
        Ok(Self {
            loss: score.loss(),
            perplexity: score.loss().exp(),
            accuracy: score.accuracy(),
            tokens: score.tokens,
            bits_per_byte: bytes.map(|bytes| score.nats / LN_2 / bytes as f64),
        })
    }
}

/// How many sequences are scored at once.
pub(crate) fn batch_size(seq_len: usize) -> usize {
    (2048 / seq_len).clamp(1, 64)
}

pub(crate) fn score(
    network: &Network,
    weights: &[Tensor],
    seq_len: usize,
    mut examples: impl Iterator<Item = Result<Example>>,
) -> Result<Score> {
    let mut total = Score::default();
    loop {
        let batch = data::batch(examples.by_ref().take(batch_size(seq_len)))?;
        if batch.ids.is_empty() {
            return Ok(total);
        }
        total += network.score(weights, &batch)?;
    }
}

impl Model {
    /// Scores the validation part of the data in the model's config.
    ///
    /// # Errors
    /// If that data cannot be read, or does not fit the model.
    pub fn evaluate(&self) -> Result<Evaluation> {
        let dataset = data::open(&self.config, &self.tokenizer)?;
        let score = self.score(self.config.data.seq_len, dataset.validation())?;
        let bytewise =
            matches!((&self.config.data.source, &self.tokenizer), (Source::Text(_), Tokenizer::Bytes));
        Evaluation::new(score, bytewise.then_some(score.tokens))
    }

    /// Scores every token of a text file but the first, in separate windows of the config's `data.seq_len`.
    ///
    /// # Errors
    /// If the file cannot be read or has fewer than two tokens, or the model has no text tokenizer.
    pub fn evaluate_text(&self, path: &Path) -> Result<Evaluation> {
        let corpus = Corpus::read(&[path.to_owned()], &self.tokenizer, self.config.model.vocab_size)?;
        let count = corpus.tokens.len();
        require!(count >= 2, "{} is too short: it has {count} tokens, and scoring needs 2", corpus.name);
        let seq_len = self.config.data.seq_len.min(count);
        let score = self.score(seq_len, corpus.windows(0, seq_len, usize::MAX))?;
        Evaluation::new(
            score,
            Some(corpus.bytes.saturating_sub(self.tokenizer.bytes_of(corpus.tokens[0])?).max(1)),
        )
    }

    fn score(&self, seq_len: usize, examples: impl Iterator<Item = Result<Example>>) -> Result<Score> {
        let activations = self.network.inference_bytes(batch_size(seq_len), seq_len);
        self.network
            .runtime
            .require_memory(&format!("a `data.seq_len` of {seq_len}"), &[("activations", activations)])?;
        score(&self.network, &self.weights, seq_len, examples)
    }
}
