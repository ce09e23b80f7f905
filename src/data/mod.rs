//! Examples to train and validate on.
//!
//! Training example `i` is a function of the seed and `i` alone. So the data position is one number,
//! and the examples do not depend on how they are batched.

mod chat;
mod corpus;
mod documents;
mod export;
mod prepare;
mod split;
mod tasks;
mod token_files;
mod tokenise;

use crate::autograd::{Segments, UNSCORED};
use crate::config::{Config, Source, Storage};
use crate::error::require;
use crate::files::Tokenizer;
use crate::model::Batch;
use crate::{ErrorKind, Result};
pub use corpus::Corpus;
#[cfg(feature = "baselines")]
pub use documents::Documents;
pub use documents::{CorpusReport, FileReport, Listing};
pub use prepare::{Preparation, Prepared};
pub use tasks::ContextTree;
pub use tokenise::tokenise;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Example {
    pub ids: Vec<u32>,
    /// What to predict at each position, or [`UNSCORED`].
    pub targets: Vec<u32>,
    /// Where another document starts, which must see nothing of those before.
    pub cuts: Vec<usize>,
}

impl Example {
    fn unscored(ids: Vec<u32>) -> Self {
        Self { targets: vec![UNSCORED; ids.len()], ids, cuts: Vec::new() }
    }
}

/// Data comes in three streams that share no example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stream {
    /// What the weights are fitted to.
    Training,
    /// What a run watches, and a sweep chooses by.
    Validation,
    /// What is only reported.
    Test,
}

pub type Examples<'a> = Box<dyn Iterator<Item = Result<Example>> + 'a>;

/// A part of the test stream.
pub struct Slice<'a> {
    pub name: String,
    pub seq_len: usize,
    pub examples: Examples<'a>,
}

pub trait Dataset {
    fn training_example(&self, index: u64) -> Result<Example>;

    /// The same examples on every call, none of which is ever trained on.
    fn validation(&self) -> Examples<'_>;

    fn tests(&self) -> Result<Vec<Slice<'_>>>;

    /// The law that the examples are drawn from, if its loss is known.
    fn source(&self) -> Option<&ContextTree> {
        None
    }

    /// For data that comes from files: the documents that are trained on.
    fn training_documents(&self) -> Box<dyn Iterator<Item = Box<dyn Iterator<Item = u32> + '_>> + '_> {
        Box::new(std::iter::empty())
    }

    /// For data that comes from files: a digest of it.
    fn fingerprint(&self) -> Option<String> {
        None
    }

    /// For data that comes from files: how they were read.
    fn report(&self) -> Option<&CorpusReport> {
        None
    }
}

/// The config's data, for a model with `tokenizer`.
pub fn open(config: &Config, tokenizer: &Tokenizer) -> Result<Box<dyn Dataset>> {
    ErrorKind::Data.within(|| -> Result<Box<dyn Dataset>> {
        let have = config.model.vocab_size;
        match &config.data.source {
            Source::Task(task) => {
                let vocab_size = task.vocab_size;
                let held_out = config.data.validation_examples as u64;
                require!(
                    vocab_size <= have,
                    "the task has a vocab_size of {vocab_size}, but the model has only {have}"
                );
                Ok(Box::new(tasks::Synthetic::new(task, held_out, config.seed)?))
            }
            Source::Corpus(shares) => {
                tokenizer.require_within(have)?;
                let end_token = tokenizer.end_tokens.first().copied();
                let corpus = match &shares.storage {
                    Storage::Tokens { path, .. } => Corpus::open(path, tokenizer, have)?,
                    Storage::Text { files, reading, .. } => {
                        require!(!files.is_empty(), "there is no text to read: `data.files` is empty");
                        if reading.whole_rows {
                            return Ok(Box::new(chat::Conversations::open(
                                files, reading, shares, config, tokenizer,
                            )?));
                        }
                        Corpus::read(files, reading, tokenizer, end_token, have)?.0
                    }
                };
                let corpus = corpus.starting_with(end_token.filter(|_| shares.start_token));
                Ok(Box::new(split::Split::new(corpus, shares, config)?))
            }
        }
    })
}

/// What each file of `dataset` was read as, and the keys of `config` that none had a use for; or that its source is trivial.
pub fn notices(config: &Config, dataset: &dyn Dataset) -> Vec<String> {
    if dataset.source().is_some_and(|source| !source.has_memory()) {
        return vec!["warning: this seed's tree is a single leaf, so its tokens are independent".into()];
    }
    let Some((Storage::Text { reading, .. }, report)) = config.data.storage().zip(dataset.report()) else {
        return Vec::new();
    };
    let idle = report.idle_options(reading).into_iter();
    report
        .lines()
        .into_iter()
        .chain(idle.map(|(key, reason)| format!("warning: `data.{key}` has no effect: {reason}")))
        .collect()
}

pub fn batch(examples: impl Iterator<Item = Result<Example>>) -> Result<Batch> {
    let mut ids = Vec::new();
    let mut targets = Vec::new();
    let mut lengths = Vec::new();
    for example in examples {
        let mut example = example?;
        let bounds = [&[0], &example.cuts[..], &[example.ids.len()]].concat();
        lengths.extend(bounds.windows(2).map(|pair| pair[1] - pair[0]));
        ids.append(&mut example.ids);
        targets.append(&mut example.targets);
    }
    Ok(Batch { ids, targets, segments: Segments::from_lengths(lengths) })
}
