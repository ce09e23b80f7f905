//! Count-based models, to hold a trained one against. docs/baselines.md describes them.
//!
//! Each is a [`Predictor`], and most are built on the tables in [`counts`]. [`kinds`] lists them, and tunes them. Those that
//! end as a [`back_off`] model can be pruned, and written as [`arpa`] files.

#![cfg_attr(
    not(feature = "cli"),
    expect(unused, reason = "only the command completes words and tests renewal")
)]

mod arpa;
mod back_off;
mod complete;
mod counts;
mod ctw;
mod dirichlet;
mod generalized;
mod history_tree;
mod input;
mod kinds;
mod lbfgs;
mod lz;
mod marginal;
mod maximum_entropy;
mod mix;
mod non_emitting;
mod parsimonious;
mod pitman_yor;
mod prune;
mod renewal;
mod smoothing;
mod snm;
#[cfg(test)]
mod tests;
mod text;
mod variable;

use std::collections::BTreeMap;
use std::path::Path;

use serde::Serialize;

use crate::autograd::Score;
use crate::config::{self, Config, Given, ReadOptions, Settings};
use crate::error::require;
use crate::eval::{Evaluation, Part};
use crate::{Result, data, memory};
pub use complete::Completion;
pub use input::BaselineData;
use input::{Input, Limits, Test};
use kinds::Kind;
pub use mix::Mixture;
pub use renewal::Renewal;
use text::{Text, UNKNOWN};

/// With a larger alphabet than bytes, the accuracy is taken on about this many tokens.
const ACCURACY_SAMPLE: usize = 5000;

/// What one part of a model adds to the probabilities of some tokens.
type Term = Vec<(u32, f64)>;

/// A fitted model, at some point in a text.
trait Predictor: Send {
    /// Goes to the start of a document.
    fn reset(&mut self);

    /// Of `token` coming next.
    fn probability(&self, token: u32) -> f64;

    fn advance(&mut self, token: u32);

    fn back_off(&self) -> Option<&back_off::BackOff> {
        None
    }

    /// No token's probability exceeds the sum of its terms and the number.
    fn terms(&self) -> (Vec<Term>, f64) {
        (Vec::new(), 1.0)
    }
}

/// Shows `visit` the predictor before each token of `text` but the first `given` of each document.
fn walk(
    predictor: &mut dyn Predictor,
    text: &Text,
    given: usize,
    mut visit: impl FnMut(&dyn Predictor, u32),
) {
    for document in text.documents() {
        predictor.reset();
        for (position, &token) in document.iter().enumerate() {
            if position >= given {
                visit(predictor, token);
            }
            predictor.advance(token);
        }
    }
}

fn nats(predictor: &mut dyn Predictor, text: &Text) -> f64 {
    let mut nats = 0.0;
    walk(predictor, text, text.start.is_some().into(), |predictor, token| {
        nats -= predictor.probability(token).ln()
    });
    nats
}

/// How well a baseline predicts.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Baseline {
    /// Its name.
    pub kind: String,
    /// Those that are numbers, as given or tuned. JSON has those that are words too.
    #[serde(skip)]
    pub parameters: BTreeMap<String, f64>,
    #[serde(rename = "parameters")]
    pub(crate) settings: Settings,
    /// The measures that a trained model has too.
    #[serde(flatten)]
    pub evaluation: Evaluation,
    /// The loss in bits.
    pub bits_per_token: f64,
    /// How many tokens it was fitted to.
    pub training_tokens: usize,
    /// With words, how many of the test file's the training file lacks.
    pub unknown_words: Option<usize>,
    /// Of the whole process. Known on Linux only.
    pub peak_memory_bytes: Option<u64>,
}

/// A kind, with the settings that were given for it.
pub struct Request {
    kind: &'static Kind,
    grids: Vec<Vec<f64>>,
    pub warnings: Vec<String>,
    limits: Limits<'static>,
}

struct Fitted {
    predictor: Box<dyn Predictor>,
    settings: Settings,
    /// All tokens, the most frequent first.
    by_frequency: Vec<u32>,
}

impl Request {
    pub fn new(kind: &str, settings: &[String]) -> Result<Self> {
        let kind = Kind::named(kind)?;
        let Given { grids, max_tokens: tokens, warnings } =
            config::read_parameters(kind.parameters, settings)?;
        Ok(Self {
            kind,
            grids,
            warnings,
            limits: Limits { name: kind.name, alphabet: kind.largest_alphabet, tokens },
        })
    }

    fn notices(&self) -> impl Iterator<Item = String> {
        self.warnings.iter().map(|warning| format!("warning: {warning}"))
    }

    fn fit(&self, text: &Text) -> Result<Fitted> {
        require!(!text.tokens.is_empty(), "the training data is empty");
        require!(text.alphabet >= 2, "the alphabet has only one token, so there is nothing to predict");
        let values = self.kind.tune(text, &self.grids)?;
        let mut counts = vec![0_usize; text.alphabet];
        text.tokens.iter().for_each(|&token| counts[token as usize] += 1);
        let mut by_frequency: Vec<u32> = (0..text.alphabet as u32).collect();
        by_frequency.sort_by_key(|&token| std::cmp::Reverse(counts[token as usize]));
        let settings = Settings::new(self.kind.parameters, &values);
        Ok(Fitted { predictor: self.kind.fit(text, &values)?, settings, by_frequency })
    }

    /// Refuses data that the kind cannot be fitted to.
    pub fn check(&self, config: &Config) -> Result<()> {
        let tokenizer = config.data.tokenizer()?;
        self.limits.training_text(config, &*data::open(config, &tokenizer)?, &tokenizer).map(drop)
    }

    /// Fits to what a run of `config` trains on, and scores its validation and its test data.
    pub fn in_place_of_run(&self, config: &Config) -> Result<[Evaluation; 2]> {
        let tokenizer = config.data.tokenizer()?;
        let dataset = data::open(config, &tokenizer)?;
        let text = self.limits.training_text(config, &*dataset, &tokenizer)?;
        let mut fitted = self.fit(&text)?;
        let mut score =
            |examples| fitted.score(&Test::of_examples(&*dataset, examples, &tokenizer, text.alphabet)?);
        let slices = dataset
            .tests()?
            .into_iter()
            .map(|slice| Ok(Part::of(slice.name, slice.seq_len, &score(slice.examples)?)));
        let slices = slices.collect::<Result<_>>()?;
        let test = score(Box::new(dataset.tests()?.into_iter().flat_map(|slice| slice.examples)))?;
        Ok([score(dataset.validation())?, Evaluation { slices, ..test }])
    }
}

impl Fitted {
    fn score(&mut self, &Test { ref text, given, bytes, best_loss }: &Test) -> Result<Evaluation> {
        let stride = if text.alphabet > 256 { text.tokens.len().div_ceil(ACCURACY_SAMPLE) } else { 1 };
        let mut score = Score::default();
        let mut tested = 0;
        walk(&mut *self.predictor, text, given, |predictor, token| {
            let own = predictor.probability(token);
            if score.tokens % stride == 0 {
                // Once the mass that is left is below the token's own, no other can beat it.
                let others = self.by_frequency.iter().filter(|&&other| other != token);
                let mut rivals = others.scan(1.0 - own, |left, &other| {
                    (*left >= own).then(|| predictor.probability(other)).inspect(|p| *left -= p)
                });
                tested += 1;
                score.hits += usize::from(rivals.all(|p| p < own));
            }
            score.nats -= own.ln();
            score.tokens += 1;
        });
        require!(score.tokens > 0, "the test data is empty");
        require!(
            score.nats.is_finite(),
            "the baseline gives a test token no probability at all; choose a lower order"
        );
        Ok(Evaluation {
            accuracy: score.hits as f64 / f64::from(tested),
            best_loss,
            ..Evaluation::new(score, bytes)?
        })
    }
}

impl Baseline {
    /// Fits and scores the baseline `kind`. `settings` such as `order=5` fix parameters, and the others are tuned. A
    /// back-off model is also written to the file `arpa`.
    ///
    /// # Errors
    /// If the kind or a setting is unknown or out of range, or the data is empty, unreadable or too large.
    pub fn run(kind: &str, settings: &[String], data: &BaselineData, arpa: Option<&Path>) -> Result<Self> {
        Self::run_reading(kind, settings, data, &ReadOptions::default(), arpa)
    }

    /// The same, reading files as `options` say. With any of those set, [`BaselineData::Bytes`] is text and not raw.
    ///
    /// # Errors
    /// As for [`Self::run`].
    pub fn run_reading(
        kind: &str,
        settings: &[String],
        data: &BaselineData,
        options: &ReadOptions,
        arpa: Option<&Path>,
    ) -> Result<Self> {
        let request = Request::new(kind, settings)?;
        arpa.map_or(Ok(()), |path| arpa::check(request.kind, path, data))?;
        let input = Input::read(data, options, &request.limits, true)?;
        let mut fitted = request.fit(&input.train)?;
        let evaluation = Evaluation {
            notices: request.notices().chain(input.notices.clone()).collect(),
            ..fitted.score(&input.test)?
        };
        arpa.map_or(Ok(()), |path| arpa::write(&*fitted.predictor, path, &input))?;
        let unknown = input.test.text.tokens.iter().filter(|&&word| word == UNKNOWN);
        Ok(Self {
            kind: kind.to_owned(),
            bits_per_token: evaluation.loss / std::f64::consts::LN_2,
            evaluation,
            parameters: fitted.settings.numbers(),
            settings: fitted.settings,
            training_tokens: input.train.tokens.len(),
            unknown_words: (!input.words.is_empty()).then(|| unknown.count()),
            peak_memory_bytes: memory::peak(),
        })
    }
}
