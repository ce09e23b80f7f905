//! Using a model without changing it: scoring, generating and tracing.

mod bytes;
mod generate;
mod likelihood;
mod text;
mod trace;

use std::f64::consts::LN_2;

use candle_core::Tensor;
use serde::{Deserialize, Serialize};

use crate::autograd::Score;
use crate::config::Config;
use crate::data::{self, Dataset, Examples};
use crate::mixer::Ranks;
use crate::model::{Batch, Model, Network, Share};
use crate::{Error, Result};
pub use bytes::ByteCount;
pub use generate::{Generation, Sampling};
pub use likelihood::Likelihood;

const NOT_FINITE: &str = "the loss is not finite: the model's weights have diverged";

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
    /// For text: the loss of all scored tokens, over the bytes that they stand for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bits_per_byte: Option<f64>,
    /// For a `context_tree`: the loss of the true source on the same tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub best_loss: Option<f64>,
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
    /// What to tell the user: how each file was read, and whether the corpus has changed since training.
    #[serde(skip)]
    pub notices: Vec<String>,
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
    /// As in [`Evaluation`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub best_loss: Option<f64>,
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
            best_loss: None,
        }
    }

    #[cfg(feature = "baselines")]
    pub(crate) fn of(name: String, length: usize, all: &Evaluation) -> Self {
        let Evaluation { loss, perplexity, accuracy, tokens, best_loss, .. } = *all;
        let [loss, perplexity, accuracy] = [loss, perplexity, accuracy].map(Some);
        Self { name, length, loss, perplexity, accuracy, tokens, best_loss }
    }
}

impl Evaluation {
    pub(crate) fn new(score: Score, bytes: Option<usize>) -> Result<Self> {
        if !score.nats.is_finite() {
            return Err(Error::Diverged(NOT_FINITE.into()));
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

/// That of the source of `dataset`, if it has one.
fn true_score(dataset: &dyn Dataset, batch: &Batch) -> Score {
    dataset.source().map(|source| source.score(batch)).unwrap_or_default()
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
    ranks: &Ranks,
    mut examples: Examples,
    mut inspect: impl FnMut(&Batch, &Tensor) -> Result<()>,
) -> Result<Score> {
    let w = network.rounded(weights)?;
    let mut total = Score::default();
    loop {
        let batch = data::batch(examples.by_ref().take(batch_size(seq_len)))?;
        if batch.ids.is_empty() {
            return Ok(total);
        }
        let share = Share::of(&batch, ranks);
        let scored = network.score_share(&w, &share)?;
        inspect(&share.batch, &scored.rows)?;
        total += scored.score()?;
    }
}

impl Model {
    /// Scores the validation part of the data in the model's config.
    ///
    /// # Errors
    /// If that data cannot be read, or does not fit the model.
    pub fn evaluate(&self) -> Result<Evaluation> {
        self.validate(&*self.dataset()?, |_, _| Ok(()))
    }

    /// The same, showing `inspect` each batch with its losses and hits.
    pub(crate) fn validate(
        &self,
        dataset: &dyn Dataset,
        mut inspect: impl FnMut(&Batch, &Tensor) -> Result<()>,
    ) -> Result<Evaluation> {
        let mut bytes = ByteCount::new(&self.tokenizer);
        let mut best = Score::default();
        let score = self.score(self.config.data.seq_len, dataset.validation(), |batch, rows| {
            best += true_score(dataset, batch);
            bytes.add(batch).and_then(|()| inspect(batch, rows))
        })?;
        self.summarise(dataset, [score, best], &bytes)
    }

    /// Scores the test part of that data, whole and slice by slice.
    ///
    /// # Errors
    /// As for [`Self::evaluate`], or if there is no such part.
    pub fn test(&self) -> Result<Evaluation> {
        let dataset = self.dataset()?;
        let mut bytes = ByteCount::new(&self.tokenizer);
        let [mut total, mut best_total] = [Score::default(); 2];
        let mut slices = Vec::new();
        for slice in dataset.tests()? {
            let mut best = Score::default();
            let score = self.score(slice.seq_len, slice.examples, |batch, _| {
                best += true_score(&*dataset, batch);
                bytes.add(batch)
            })?;
            let best_loss = dataset.source().map(|_| best.loss());
            slices.push(Part { best_loss, ..Part::new(slice.name, slice.seq_len, score) });
            total += score;
            best_total += best;
        }
        Ok(Evaluation { slices, ..self.summarise(&*dataset, [total, best_total], &bytes)? })
    }

    /// With the options for reading applied to its own data.
    fn config_for_reading(&self) -> Result<Config> {
        let mut config = self.config.clone();
        config.data.read_with(&self.read_options).map(|()| config)
    }

    pub(crate) fn dataset(&self) -> Result<Box<dyn Dataset>> {
        data::open(&self.config_for_reading()?, &self.tokenizer)
    }

    fn summarise(
        &self,
        dataset: &dyn Dataset,
        [score, best]: [Score; 2],
        bytes: &ByteCount,
    ) -> Result<Evaluation> {
        let mut notices = data::notices(&self.config_for_reading()?, dataset);
        if self.data_fingerprint.is_some() && self.data_fingerprint != dataset.fingerprint() {
            notices.push(
                "warning: the corpus has changed since this model was trained, or is read differently now, so these may be \
                 other tokens than were held out"
                    .into(),
            );
        }
        let bytes = self.config.data.storage().and(bytes.total());
        Ok(Evaluation {
            notices,
            best_loss: dataset.source().map(|_| best.loss()),
            ..Evaluation::new(score, bytes)?
        })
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
        score(&self.network, &self.weights, seq_len, &Ranks::default(), examples, inspect)
    }
}
