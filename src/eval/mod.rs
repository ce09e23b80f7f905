//! Using a model without changing it: scoring, generating and tracing.

mod generate;
mod text;
mod trace;

use std::f64::consts::LN_2;

use candle_core::Tensor;
use serde::{Deserialize, Serialize};

use crate::data::{self, Examples};
use crate::model::{Batch, Model, Network};
use crate::ops::Score;
use crate::{Error, Result};
pub use generate::{Generation, Sampling};

/// How well a model predicts some data.
#[derive(Clone, Debug, Default, Serialize)]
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
    /// For the test stream: each of its slices.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub slices: Vec<Part>,
    /// For a text file: the tokens that end a rare pair which came earlier in their window.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recall_hits: Option<Part>,
    /// For a text file: all other tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub other_tokens: Option<Part>,
    /// For a text file: whether the training corpus was there to say which pairs are rare. If not, all are.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub counted_training_pairs: Option<bool>,
    /// For a text file: the tokens by how many came before them in their window, in ranges that double.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub by_position: Vec<Part>,
}

/// The same measures for some of the tokens. They are null in JSON if there are none.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Part {
    /// Which tokens, in words.
    pub name: String,
    /// The most context that any of them could have.
    pub length: usize,
    /// In nats a token.
    pub loss: Option<f64>,
    /// `exp(loss)`.
    pub perplexity: Option<f64>,
    /// The share that were the model's first choice.
    pub accuracy: Option<f64>,
    /// How many there are.
    pub tokens: usize,
}

impl Part {
    fn new(name: impl Into<String>, length: usize, score: Score) -> Self {
        let (loss, accuracy) = (score.tokens > 0).then(|| (score.loss(), score.accuracy())).unzip();
        Self {
            name: name.into(),
            length,
            loss,
            perplexity: loss.map(f64::exp),
            accuracy,
            tokens: score.tokens,
        }
    }
}

impl Evaluation {
    pub(crate) fn new(score: Score, bytes: Option<usize>) -> Result<Self> {
        if !score.nats.is_finite() {
            return Err(Error::Diverged("the loss is not finite: the model's weights have diverged".into()));
        }
        Ok(Self {
            loss: score.loss(),
            perplexity: score.loss().exp(),
            accuracy: score.accuracy(),
            tokens: score.tokens,
            bits_per_byte: bytes.map(|bytes| score.nats / LN_2 / bytes as f64),
            ..Self::default()
        })
    }
}

/// How many sequences are scored at once.
pub(crate) fn batch_size(seq_len: usize) -> usize {
    (2048 / seq_len).clamp(1, 64)
}

/// Shows each batch to `inspect`, with the loss and the hit of each scored position.
pub(crate) fn score(
    network: &Network,
    weights: &[Tensor],
    seq_len: usize,
    mut examples: Examples,
    mut inspect: impl FnMut(&Batch, &Tensor) -> Result<()>,
) -> Result<Score> {
    let (w, mut total) = (network.rounded(weights)?, Score::default());
    loop {
        let batch = data::batch(examples.by_ref().take(batch_size(seq_len)))?;
        if batch.ids.is_empty() {
            return Ok(total);
        }
        let scored = network.score(&w, &batch)?;
        inspect(&batch, &scored.rows)?;
        total += scored.score()?;
    }
}

impl Model {
    /// Scores the validation part of the data in the model's config.
    ///
    /// # Errors
    /// If that data cannot be read, or does not fit the model.
    pub fn evaluate(&self) -> Result<Evaluation> {
        let dataset = data::open(&self.config, &self.tokenizer)?;
        self.summarise(self.score(self.config.data.seq_len, dataset.validation(), |_, _| Ok(()))?)
    }

    /// Scores the test part of that data, whole and slice by slice.
    ///
    /// # Errors
    /// As for [`Self::evaluate`], or if there is no such part.
    pub fn test(&self) -> Result<Evaluation> {
        let (dataset, mut total, mut slices) =
            (data::open(&self.config, &self.tokenizer)?, Score::default(), Vec::new());
        for slice in dataset.tests()? {
            let score = self.score(slice.seq_len, slice.examples, |_, _| Ok(()))?;
            slices.push(Part::new(slice.name, slice.seq_len, score));
            total += score;
        }
        Ok(Evaluation { slices, ..self.summarise(total)? })
    }

    pub(crate) fn summarise(&self, score: Score) -> Result<Evaluation> {
        let bytewise = self.config.data.storage().is_some() && self.tokenizer.is_bytes();
        Evaluation::new(score, bytewise.then_some(score.tokens))
    }

    pub(crate) fn score(
        &self,
        seq_len: usize,
        examples: Examples,
        inspect: impl FnMut(&Batch, &Tensor) -> Result<()>,
    ) -> Result<Score> {
        let activations = self.network.inference_bytes(batch_size(seq_len), seq_len);
        self.network
            .runtime
            .require_memory(&format!("a `data.seq_len` of {seq_len}"), &[("activations", activations)])?;
        score(&self.network, &self.weights, seq_len, examples, inspect)
    }
}
