//! Examples to train and validate on.
//!
//! Training example `i` is a function of the seed and `i` alone. So the data position is one number,
//! and the examples do not depend on how they are batched.

mod export;
mod tasks;
mod text;

use crate::Result;
use crate::config::{Config, Source};
use crate::error::require;
use crate::model::{Batch, Tokenizer};
use crate::ops::{Segments, UNSCORED};
pub use text::Corpus;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Example {
    pub ids: Vec<u32>,
    /// What to predict at each position, or [`UNSCORED`].
    pub targets: Vec<u32>,
}

impl Example {
    fn unscored(ids: Vec<u32>) -> Self {
        Self { targets: vec![UNSCORED; ids.len()], ids }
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
    fn training_example(&mut self, index: u64) -> Result<Example>;

    /// The same examples on every call, none of which is ever trained on.
    fn validation(&self) -> Examples<'_>;

    fn tests(&self) -> Result<Vec<Slice<'_>>>;

    /// For data that comes from files: the tokens that are trained on.
    fn training_tokens(&self) -> Box<dyn Iterator<Item = u32> + '_> {
        Box::new(std::iter::empty())
    }

    /// For data that comes from files: a digest of it.
    fn fingerprint(&self) -> Option<String> {
        None
    }
}

/// The tokenizer of a model that is trained from this config.
pub fn tokenizer(config: &Config) -> Tokenizer {
    match config.data.source {
        Source::Text(_) => Tokenizer::Bytes,
        _ => Tokenizer::Ids,
    }
}

pub fn open(config: &Config, tokenizer: &Tokenizer) -> Result<Box<dyn Dataset>> {
    let (data, seed) = (&config.data, config.seed);
    let task = match &data.source {
        Source::Text(text) => return Ok(Box::new(text::Text::open(text, config, tokenizer)?)),
        Source::Task(task) => task.clone(),
    };
    let (needed, have) = (data.vocab_size, config.model.vocab_size);
    require!(needed <= have, "the task has a vocab_size of {needed}, but the model has only {have}");
    Ok(Box::new(tasks::Synthetic {
        task,
        vocab_size: needed,
        held_out: data.validation_examples as u64,
        seed,
    }))
}

pub fn batch(examples: impl Iterator<Item = Result<Example>>) -> Result<Batch> {
    let (mut ids, mut targets, mut lengths) = (Vec::new(), Vec::new(), Vec::new());
    for example in examples {
        let mut example = example?;
        lengths.push(example.ids.len());
        ids.append(&mut example.ids);
        targets.append(&mut example.targets);
    }
    Ok(Batch { ids, targets, segments: Segments::from_lengths(lengths) })
}
