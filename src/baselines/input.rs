//! What a baseline is fitted to and scored on: two files, or the data of a run.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::text::{MARKS, Text};
use crate::Result;
use crate::config::{Config, Encoding, ReadOptions, Reading};
use crate::data::{self, CorpusReport, Dataset, Examples};
use crate::error::require;
use crate::eval::ByteCount;
use crate::files::Tokenizer;
use crate::model;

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

impl BaselineData {
    pub(super) fn paths(&self) -> Vec<PathBuf> {
        match self {
            Self::Bytes(files) | Self::Words(files) => files.to_vec(),
            Self::Tokens(files, tokenizer) => [&files[..], std::slice::from_ref(tokenizer)].concat(),
            Self::Run(path) => vec![path.clone()],
        }
    }
}

/// How much a baseline takes.
pub struct Limits<'a> {
    pub name: &'a str,
    pub alphabet: usize,
    /// Later ones are left out.
    pub tokens: usize,
}

impl Limits<'_> {
    fn admit(&self, size: usize) -> Result<()> {
        let Self { name, alphabet, .. } = *self;
        require!(
            size <= alphabet,
            Limit,
            "an alphabet of {size} tokens is too large for {name}, which takes at most {alphabet}"
        );
        Ok(())
    }

    /// The training part of `dataset`, which is that of `config`.
    pub fn training_text(
        &self,
        config: &Config,
        dataset: &dyn Dataset,
        tokenizer: &Tokenizer,
    ) -> Result<Text> {
        require!(
            config.data.storage().is_some() || dataset.source().is_some(),
            "a baseline needs a corpus or a `context_tree`, and this config's data is a recall task"
        );
        let own = dataset.source().map(|source| source.vocab_size);
        let alphabet = own.or(tokenizer.size()).unwrap_or(config.model.vocab_size);
        self.admit(alphabet)?;
        Text::of_training(config, dataset, alphabet, self.tokens)
    }
}

/// A text to score.
#[derive(Default)]
pub struct Test {
    pub text: Text,
    /// How many tokens at the start of each document are not scored.
    pub given: usize,
    pub bytes: Option<usize>,
    pub best_loss: Option<f64>,
}

impl Test {
    /// With no windows yet, for those of `dataset`.
    pub fn for_windows(dataset: &dyn Dataset, alphabet: usize) -> Self {
        let given = dataset.source().map_or(1, |source| source.depth);
        Self { text: Text::new(alphabet), given, ..Self::default() }
    }

    pub fn of_examples(
        dataset: &dyn Dataset,
        examples: Examples,
        tokenizer: &Tokenizer,
        alphabet: usize,
    ) -> Result<Self> {
        let mut test = Self::for_windows(dataset, alphabet);
        let batch = data::batch(examples)?;
        test.text.add_windows(&batch, test.given)?;
        let mut bytes = ByteCount::new(tokenizer);
        bytes.add(&batch)?;
        let best_loss = dataset.source().map(|source| source.score(&batch).loss());
        Ok(Self { bytes: bytes.total().filter(|_| best_loss.is_none()), best_loss, ..test })
    }
}

#[derive(Default)]
pub struct Input {
    pub train: Text,
    pub test: Test,
    /// By number, if the tokens are words.
    pub words: Vec<String>,
    tokenizer: Option<Tokenizer>,
    pub notices: Vec<String>,
}

impl Input {
    /// The test part stays empty unless it is `scored`.
    pub fn read(data: &BaselineData, options: &ReadOptions, limits: &Limits, scored: bool) -> Result<Self> {
        let is_raw = matches!(data, BaselineData::Bytes(_)) && *options == ReadOptions::default();
        let encoding = if is_raw { Encoding::Raw } else { Encoding::Unicode };
        let reading = Reading { encoding, ..Reading::default() }.with(options)?;
        let mut report = CorpusReport::default();
        let mut through = |[train, test]: &[PathBuf; 2], tokenizer: Tokenizer| -> Result<Self> {
            limits.admit(tokenizer.size().unwrap_or(0))?;
            let (train, _) = Text::read(train, &reading, &tokenizer, &mut report)?;
            let test = scored.then(|| Text::read(test, &reading, &tokenizer, &mut report)).transpose()?;
            let test = test.map(|(text, bytes)| Test { text, bytes: Some(bytes), ..Test::default() });
            Ok(Self { train, test: test.unwrap_or_default(), tokenizer: Some(tokenizer), ..Self::default() })
        };
        let mut input = match data {
            BaselineData::Bytes(files) => through(files, Tokenizer::BYTES)?,
            BaselineData::Tokens(files, tokenizer) => through(files, Tokenizer::from_file(tokenizer)?)?,
            BaselineData::Words([train, test]) => {
                let mut vocabulary = HashMap::new();
                let train = Text::read_words(train, &reading, &mut vocabulary, true, &mut report)?;
                limits.admit(train.alphabet)?;
                let test =
                    scored.then(|| Text::read_words(test, &reading, &mut vocabulary, false, &mut report));
                let test = Test { text: test.transpose()?.unwrap_or_default(), given: 1, ..Test::default() };
                let mut words = Vec::from(MARKS.map(String::from));
                words.resize(train.alphabet, String::new());
                vocabulary.into_iter().for_each(|(word, number)| words[number as usize] = word);
                Self { train, test, words, ..Self::default() }
            }
            BaselineData::Run(path) => return Self::of_run(path, options, limits),
        };
        if limits.tokens < input.train.tokens.len() {
            input.train = input.train.part(0..limits.tokens);
        }
        Ok(Self { notices: report.notices(options)?, ..input })
    }

    fn of_run(path: &Path, options: &ReadOptions, limits: &Limits) -> Result<Self> {
        let (mut config, tokenizer) = model::config_of(path)?;
        config.data.read_with(options)?;
        let dataset = data::open(&config, &tokenizer)?;
        let train = limits.training_text(&config, &*dataset, &tokenizer)?;
        let test = Test::of_examples(&*dataset, dataset.validation(), &tokenizer, train.alphabet)?;
        let notices = data::notices(&config, &*dataset);
        Ok(Self { train, test, words: Vec::new(), tokenizer: Some(tokenizer), notices })
    }

    /// For people.
    pub fn spell(&self, token: u32) -> String {
        match &self.tokenizer {
            None => self.words[token as usize].clone(),
            Some(tokenizer) if tokenizer.is_bytes() => (token as u8).escape_ascii().to_string(),
            Some(tokenizer) => tokenizer.spelling(token).unwrap_or_else(|| token.to_string()),
        }
    }
}
