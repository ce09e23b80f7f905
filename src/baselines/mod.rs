//! Count-based models, to hold a trained one against. docs/baselines.md describes them.
//!
//! Each is a [`Predictor`], and most are built on the tables in [`counts`]. [`kinds`] lists them, and tunes them.

mod counts;
mod ctw;
mod input;
mod kinds;
mod lz;
mod mix;
mod pitman_yor;
mod smoothing;
mod snm;
#[cfg(test)]
mod tests;
mod variable;

use std::collections::{BTreeMap, HashMap};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::autograd::Score;
use crate::config::{self, Config, Encoding, ReadOptions, Reading};
use crate::data::{self, CorpusReport, Dataset};
use crate::error::{refuse, require};
use crate::eval::{ByteCount, Evaluation};
use crate::files::{self, Tokenizer};
use crate::model::{self, Batch};
use crate::{Error, Result, memory};
use input::{MARKS, Text};
use kinds::Kind;
pub use mix::Mixture;

/// With a larger alphabet than bytes, the accuracy is taken on about this many tokens.
const ACCURACY_SAMPLE: usize = 5000;

/// A fitted model, at some point in a text.
trait Predictor: Send {
    /// Goes to the start of a document.
    fn reset(&mut self);

    /// Of `token` coming next.
    fn probability(&self, token: u32) -> f64;

    fn advance(&mut self, token: u32);

    fn back_off(&self) -> Option<&smoothing::BackOff> {
        None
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

/// What a baseline is fitted to and scored on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum BaselineData {
    /// Two files, as raw bytes.
    Bytes([PathBuf; 2]),
    /// Two files, as sentences of words with a line each.
    Words([PathBuf; 2]),
    /// Two files, through the `tokenizer.json` that follows them.
    Tokens([PathBuf; 2], PathBuf),
    /// The training and validation parts of a config, or of a run's.
    Run(PathBuf),
}

/// How well a baseline predicts.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Baseline {
    /// Its name.
    pub kind: String,
    /// As given or tuned.
    pub parameters: BTreeMap<String, f64>,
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
struct Request {
    kind: &'static Kind,
    given: Vec<Option<f64>>,
    max_tokens: usize,
}

struct Fitted {
    predictor: Box<dyn Predictor>,
    parameters: BTreeMap<String, f64>,
    /// All tokens, the most frequent first.
    by_frequency: Vec<u32>,
    training_tokens: usize,
}

impl Request {
    fn new(kind: &str, settings: &[String]) -> Result<Self> {
        let kind = Kind::named(kind)?;
        let (given, max_tokens) = config::read_parameters(kind.parameters, settings)?;
        Ok(Self { kind, given, max_tokens: max_tokens.unwrap_or(usize::MAX) })
    }

    fn fit(&self, mut text: Text) -> Result<Fitted> {
        let Kind { name, largest_alphabet, .. } = *self.kind;
        require!(!text.tokens.is_empty(), "the training data is empty");
        require!(
            text.alphabet <= largest_alphabet,
            Limit,
            "an alphabet of {} tokens is too large for {name}, which takes at most {largest_alphabet}",
            text.alphabet
        );
        require!(text.alphabet >= 2, "the alphabet has only one token, so there is nothing to predict");
        if self.max_tokens < text.tokens.len() {
            text = text.part(0..self.max_tokens);
        }
        let values = self.kind.tune(&text, &self.given)?;
        let mut counts = vec![0_usize; text.alphabet];
        text.tokens.iter().for_each(|&token| counts[token as usize] += 1);
        let mut by_frequency: Vec<u32> = (0..text.alphabet as u32).collect();
        by_frequency.sort_by_key(|&token| std::cmp::Reverse(counts[token as usize]));
        let named = self.kind.parameters.iter().zip(&values).filter(|(_, value)| !value.is_nan());
        Ok(Fitted {
            predictor: self.kind.fit(&text, &values)?,
            parameters: named.map(|(parameter, &value)| (parameter.name.to_owned(), value)).collect(),
            by_frequency,
            training_tokens: text.tokens.len(),
        })
    }

    /// Fits to the training part of `dataset`, which is that of `config`.
    fn fit_to_run(&self, config: &Config, dataset: &dyn Dataset, tokenizer: &Tokenizer) -> Result<Fitted> {
        require!(
            config.data.storage().is_some(),
            "a baseline needs a corpus, and this config's data is a synthetic task"
        );
        self.fit(Text::of_training(
            dataset,
            tokenizer.size().unwrap_or(config.model.vocab_size),
            self.max_tokens,
        )?)
    }
}

/// Adds each sequence of `batch` as a document, so that a baseline has the context that a model has.
fn add_windows(text: &mut Text, batch: &Batch) -> Result<()> {
    let mut windows = batch
        .segments
        .iter()
        .map(|rows| std::iter::once(batch.ids[rows.start]).chain(batch.targets[rows].iter().copied()));
    windows.try_for_each(|window| text.add(window, true))?;
    require!(
        batch.ids.iter().chain(&batch.targets).all(|&token| (token as usize) < text.alphabet),
        "the corpus has a token that its tokenizer lacks"
    );
    Ok(())
}

impl Fitted {
    fn score(&mut self, text: &Text, given: usize, bytes: Option<usize>) -> Result<Evaluation> {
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
        Ok(Evaluation { accuracy: score.hits as f64 / f64::from(tested), ..Evaluation::new(score, bytes)? })
    }

    fn write_arpa(&self, path: &Path, vocabulary: Option<HashMap<String, u32>>) -> Result<()> {
        let Some(model) = self.predictor.back_off() else { return Ok(()) };
        let mut words: Vec<(String, u32)> =
            vocabulary.iter().flatten().map(|(word, &number)| (word.clone(), number)).collect();
        words.extend(MARKS.into_iter().map(String::from).zip(0..));
        words.sort_by_key(|(_, number)| *number);
        let spell = |token: u32| {
            if vocabulary.is_some() { words[token as usize].0.clone() } else { token.to_string() }
        };
        files::publish(path, |aside| {
            let mut out = std::io::BufWriter::new(std::fs::File::create(aside)?);
            model.write_arpa(&mut out, &spell, if vocabulary.is_some() { &[] } else { &MARKS })?;
            out.flush()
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
        let mut vocabulary = None;
        if let Some(path) = arpa {
            if !request.kind.is_back_off() {
                refuse!("{kind} is no back-off model, so it has no ARPA form");
            }
            files::check_output(path, &data.paths())?;
            let mut start = Vec::new();
            std::fs::File::open(path).and_then(|old| old.take(64).read_to_end(&mut start)).ok();
            require!(
                start.is_empty() || start.trim_ascii_start().starts_with(b"\\data\\"),
                "{} is no ARPA file, and would be overwritten",
                path.display()
            );
        }
        let is_raw = matches!(data, BaselineData::Bytes(_)) && *options == ReadOptions::default();
        let reading = Reading {
            encoding: if is_raw { Encoding::Raw } else { Encoding::Unicode },
            ..Reading::default()
        }
        .with(options)?;
        let mut report = CorpusReport::default();
        let mut notices = Vec::new();
        let mut through = |[train, test]: &[PathBuf; 2], tokenizer: Tokenizer| {
            let (train, _) = Text::read(train, &reading, &tokenizer, &mut report)?;
            let (test, bytes) = Text::read(test, &reading, &tokenizer, &mut report)?;
            notices = report.notices(options)?;
            Ok::<_, Error>((request.fit(train)?, test, 0, Some(bytes)))
        };
        let (mut fitted, text, given, bytes) = match data {
            BaselineData::Bytes(files) => through(files, Tokenizer::BYTES)?,
            BaselineData::Tokens(files, tokenizer) => through(files, Tokenizer::from_file(tokenizer)?)?,
            BaselineData::Words([train, test]) => {
                let words = vocabulary.insert(HashMap::new());
                let train = Text::read_words(train, &reading, words, true, &mut report)?;
                let test = Text::read_words(test, &reading, words, false, &mut report)?;
                notices = report.notices(options)?;
                (request.fit(train)?, test, 1, None)
            }
            BaselineData::Run(path) => {
                let (mut config, tokenizer) = model::config_of(path)?;
                config.data.read_with(options)?;
                let dataset = data::open(&config, &tokenizer)?;
                notices = data::notices(&config, &*dataset);
                let fitted = request.fit_to_run(&config, &*dataset, &tokenizer)?;
                let mut text = Text::new(fitted.by_frequency.len());
                let mut bytes = ByteCount::new(&tokenizer);
                let batch = data::batch(dataset.validation())?;
                add_windows(&mut text, &batch)?;
                bytes.add(&batch)?;
                (fitted, text, 1, bytes.total())
            }
        };
        let evaluation = Evaluation { notices, ..fitted.score(&text, given, bytes)? };
        let unknown_words =
            vocabulary.as_ref().map(|_| text.tokens.iter().filter(|&&word| word == 0).count());
        arpa.map_or(Ok(()), |path| fitted.write_arpa(path, vocabulary))?;
        Ok(Self {
            kind: kind.to_owned(),
            bits_per_token: evaluation.loss / std::f64::consts::LN_2,
            evaluation,
            parameters: fitted.parameters,
            training_tokens: fitted.training_tokens,
            unknown_words,
            peak_memory_bytes: memory::peak(),
        })
    }
}

impl BaselineData {
    fn paths(&self) -> Vec<PathBuf> {
        match self {
            Self::Bytes(files) | Self::Words(files) => files.to_vec(),
            Self::Tokens(files, tokenizer) => [&files[..], std::slice::from_ref(tokenizer)].concat(),
            Self::Run(path) => vec![path.clone()],
        }
    }
}
