//! The `data` section.

use std::ops::Bound::Excluded;
use std::path::PathBuf;

use super::{MAX_LENGTH, MAX_VOCABULARY, POSITIVE, ReadOptions, Reading, Revised, Table};
use crate::Result;
use crate::error::require;
use crate::files::{Tokenizer, shards};

#[derive(Clone, Debug)]
pub struct DataConfig {
    pub source: Source,
    /// The longest of training.
    pub seq_len: usize,
    /// For validation, and for each test slice. For text this is an upper limit.
    pub validation_examples: usize,
}

#[derive(Clone, Debug)]
pub enum Source {
    Corpus(CorpusConfig),
    Task(TaskConfig),
}

#[derive(Clone, Debug)]
pub struct CorpusConfig {
    pub storage: Storage,
    pub validation_fraction: f64,
    pub test_fraction: f64,
    /// Whether the end token also comes before each document, so that its first token is predicted.
    pub start_token: bool,
    /// For conversations: a chat template in place of the tokenizer's.
    pub template: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub enum Storage {
    /// Tokenised into memory at the start. If the reading is of whole rows, those are conversations.
    Text { files: Vec<PathBuf>, reading: Reading, tokenizer: TokenizerConfig },
    /// Shards from `prepare`. They have their own tokenizer, which one that is named must match.
    Tokens { path: PathBuf, tokenizer: Option<TokenizerConfig> },
}

#[derive(Clone, Debug)]
pub enum TokenizerConfig {
    Bytes,
    File(PathBuf),
}

impl TokenizerConfig {
    fn read(table: &mut Table, key: &str) -> Self {
        if table.word(key, "bytes") == "bytes" { Self::Bytes } else { Self::File(table.path(key)) }
    }

    pub fn load(&self) -> Result<Tokenizer> {
        match self {
            Self::Bytes => Ok(Tokenizer::BYTES),
            Self::File(path) => Tokenizer::from_file(path),
        }
    }
}

#[derive(Clone, Debug)]
pub struct TaskConfig {
    pub vocab_size: usize,
    /// What is trained and validated on, each with its weight.
    pub mixture: Vec<(Setting, f64)>,
    pub tests: Vec<Setting>,
}

/// A task at one size.
#[derive(Clone, Copy, Debug)]
pub struct Setting {
    pub seq_len: usize,
    pub task: Task,
}

#[derive(Clone, Copy, Debug)]
pub enum Task {
    Mqar(Mqar),
    Palindrome,
    Stack { stacks: usize },
    Passkey { key_length: usize },
    ContextTree(ContextTreeConfig),
}

#[derive(Clone, Copy, Debug)]
pub struct ContextTreeConfig {
    pub depth: usize,
    /// The rate at which a node's tokens open new clusters.
    pub alpha: f64,
    /// The Dirichlet prior of a leaf's distribution, and the share of the uniform one in that.
    pub eta: f64,
    pub lambda: f64,
}

impl ContextTreeConfig {
    /// The most probabilities that a tree may have, with a set for each node.
    pub const MOST_ENTRIES: usize = 1 << 25;

    fn read(table: &mut Table, vocab_size: usize) -> Self {
        let config = Self {
            depth: table.size("depth", 3, 1..=64),
            alpha: table.number("alpha", 1.0, 1e-3..=1e6),
            eta: table.number("eta", 1.0, 0.01..=1e6),
            lambda: table.number("lambda", 0.0, 0.0..=1.0),
        };
        let clusters: f64 = (0..vocab_size).map(|seated| config.alpha / (config.alpha + seated as f64)).sum();
        let is_leaf: f64 =
            (1..vocab_size).map(|seated| seated as f64 / (config.alpha + seated as f64)).product();
        let entries = (clusters - is_leaf).powi(config.depth as i32) * vocab_size as f64;
        table.require(
            entries <= Self::MOST_ENTRIES as f64,
            "depth",
            format!(
                "is {}, which gives a tree of about {entries:.1e} probabilities; the limit is {}",
                config.depth,
                Self::MOST_ENTRIES
            ),
        );
        config
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Mqar {
    pub pairs: usize,
    /// How many more pairs give one of the keys a new value.
    pub overwrites: usize,
    pub power: f64,
    pub random_filler: bool,
}

#[derive(Clone, Copy)]
enum Type {
    Text,
    Chat,
    Tokens,
    /// With its default vocabulary.
    Task(usize, Task),
    ContextTree,
}

impl DataConfig {
    pub(super) fn read(table: &mut Table) -> Self {
        let types = [
            ("text", Type::Text),
            ("chat", Type::Chat),
            ("tokens", Type::Tokens),
            // A count of zero stands for a default that depends on the length.
            (
                "mqar",
                Type::Task(
                    256,
                    Task::Mqar(Mqar { pairs: 0, overwrites: 0, power: 0.01, random_filler: false }),
                ),
            ),
            ("palindrome", Type::Task(64, Task::Palindrome)),
            ("stack", Type::Task(64, Task::Stack { stacks: 8 })),
            ("passkey", Type::Task(64, Task::Passkey { key_length: 4 })),
            ("context_tree", Type::ContextTree),
        ];
        let synthetic = |table: &mut Table, task, vocab_size| {
            let config = TaskConfig::read(table, Setting { seq_len: 64, task }, vocab_size);
            let longest = config.mixture.iter().map(|(setting, _)| setting.seq_len).max().unwrap_or(1);
            (Source::Task(config), longest)
        };
        let (source, seq_len) = match table.choice("type", "text", &types) {
            Type::Task(vocab_size, task) => {
                let vocab_size = table.size("vocab_size", vocab_size, 3..=MAX_VOCABULARY);
                synthetic(table, task, vocab_size)
            }
            Type::ContextTree => {
                let vocab_size = table.size("vocab_size", 10, 2..=1 << 16);
                let task = Task::ContextTree(ContextTreeConfig::read(table, vocab_size));
                synthetic(table, task, vocab_size)
            }
            corpus => (
                Source::Corpus(CorpusConfig::read(table, corpus)),
                table.size("seq_len", 512, 1..=MAX_LENGTH),
            ),
        };
        Self { source, seq_len, validation_examples: table.size("validation_examples", 512, 1..=1 << 24) }
    }

    /// A recall task is judged by its accuracy.
    pub fn is_judged_by_loss(&self) -> bool {
        !matches!(&self.source, Source::Task(task) if task.context_tree().is_none())
    }

    pub fn storage(&self) -> Option<&Storage> {
        match &self.source {
            Source::Corpus(corpus) => Some(&corpus.storage),
            Source::Task(_) => None,
        }
    }

    /// Reads text files as `options` say.
    pub fn read_with(&mut self, options: &ReadOptions) -> Result<()> {
        match &mut self.source {
            Source::Corpus(CorpusConfig { storage: Storage::Text { reading, .. }, .. }) => {
                *reading = reading.clone().with(options)?;
            }
            _ => require!(
                *options == ReadOptions::default(),
                Config,
                "flags such as --field and --encoding are for text files, and this data has none"
            ),
        }
        Ok(())
    }

    /// The text files, folders and patterns that the data is read from.
    pub fn files(&self) -> &[PathBuf] {
        if let Some(Storage::Text { files, .. }) = self.storage() { files } else { &[] }
    }

    /// `tokenizer`, with the chat template that this data names.
    pub fn with_template(&self, tokenizer: Tokenizer) -> Result<Tokenizer> {
        match &self.source {
            Source::Corpus(CorpusConfig { template: Some(path), .. }) => tokenizer.with_template(path),
            _ => Ok(tokenizer),
        }
    }

    /// The tokenizer of a model that is trained on this data.
    pub fn tokenizer(&self) -> Result<Tokenizer> {
        match self.storage() {
            None => Ok(Tokenizer::IDS),
            Some(Storage::Text { tokenizer, .. }) => self.with_template(tokenizer.load()?),
            Some(Storage::Tokens { path, tokenizer }) => {
                let own = shards::Manifest::read(path)?.tokenizer(path)?;
                if let Some(named) = tokenizer {
                    named.load()?.require_same("`data.tokenizer`", &own, "the shards")?;
                }
                Ok(own)
            }
        }
    }

    pub(super) fn vocab_size(&self) -> Result<usize> {
        match &self.source {
            Source::Task(task) => Ok(task.vocab_size),
            Source::Corpus(CorpusConfig { storage: Storage::Tokens { path, .. }, .. }) => {
                Ok(shards::Manifest::read(path)?.vocab_size)
            }
            Source::Corpus(_) => Ok(self.tokenizer()?.size().unwrap_or(0)),
        }
    }
}

impl CorpusConfig {
    fn read(table: &mut Table, kind: Type) -> Self {
        let is_chat = matches!(kind, Type::Chat);
        let (storage, held_out) = if matches!(kind, Type::Tokens) {
            (
                Storage::Tokens {
                    path: table.path("path"),
                    tokenizer: table.optional("tokenizer", TokenizerConfig::read),
                },
                0.01,
            )
        } else {
            let files = table.paths("files");
            let tokenizer = TokenizerConfig::read(table, "tokenizer");
            let reading =
                Reading::read(table, if is_chat { Reading::for_chat() } else { Reading::default() });
            (Storage::Text { files, reading, tokenizer }, 0.1)
        };
        let validation_fraction =
            table.number("validation_fraction", held_out, (Excluded(0.0), Excluded(1.0)));
        Self {
            storage,
            validation_fraction,
            test_fraction: table.number("test_fraction", 0.0, 0.0..1.0 - validation_fraction),
            start_token: !is_chat && table.revised_flag("start_token", Revised { was: false, is: true }),
            template: is_chat.then(|| table.optional("template", Table::path)).flatten(),
        }
    }
}

impl TaskConfig {
    /// All settings share one tree.
    pub fn context_tree(&self) -> Option<ContextTreeConfig> {
        if let Task::ContextTree(tree) = self.mixture.first()?.0.task { Some(tree) } else { None }
    }

    fn read(table: &mut Table, defaults: Setting, vocab_size: usize) -> Self {
        let base = defaults.read(table, vocab_size);
        let mut mixture = table
            .tables("mixture", |part| (base.read(part, vocab_size), part.number("weight", 1.0, POSITIVE)));
        let mut tests = table.tables("test", |slice| base.read(slice, vocab_size));
        mixture.extend(mixture.is_empty().then_some((base, 1.0)));
        if tests.is_empty() {
            tests = mixture.iter().map(|(setting, _)| *setting).collect();
        }
        Self { vocab_size, mixture, tests }
    }
}

impl Setting {
    /// With `self` as the defaults.
    fn read(self, table: &mut Table, vocab_size: usize) -> Self {
        let seq_len = table.size("seq_len", self.seq_len, 1..=MAX_LENGTH);
        // The key that decides the least length and vocabulary, and those.
        let (task, key, count, least) = match self.task {
            Task::Mqar(Mqar { pairs, overwrites, power, random_filler }) => {
                let pairs = table.size("pairs", if pairs > 0 { pairs } else { seq_len / 8 }, 1..=MAX_LENGTH);
                let power = table.number("power", power, 0.0..=10.0);
                let fillers = [("zero", false), ("random", true)];
                let random_filler = table.choice("filler", fillers[usize::from(random_filler)].0, &fillers);
                let overwrites = table.size("overwrites", overwrites, 0..=MAX_LENGTH);
                let task = Task::Mqar(Mqar { pairs, overwrites, power, random_filler });
                if overwrites > 0 && seq_len >= 4 * pairs && vocab_size >= 2 * pairs + 2 {
                    (task, "overwrites", overwrites, [4 * pairs + 2 * overwrites, 2 * (pairs + overwrites)])
                } else {
                    (task, "pairs", pairs, [4 * pairs, 2 * pairs + 2])
                }
            }
            Task::Palindrome => {
                table.require(
                    seq_len >= 4,
                    "seq_len",
                    format!("is {seq_len}, but a palindrome needs at least 4"),
                );
                return Self { seq_len, ..self };
            }
            Task::Stack { stacks } => {
                let stacks = table.size("stacks", stacks, 1..=MAX_VOCABULARY);
                (Task::Stack { stacks }, "stacks", stacks, [6, stacks + 5])
            }
            Task::Passkey { key_length } => {
                let key_length = table.size("key_length", key_length, 1..=MAX_LENGTH);
                (Task::Passkey { key_length }, "key_length", key_length, [2 * key_length + 1, 6])
            }
            Task::ContextTree(ContextTreeConfig { depth, .. }) => (self.task, "depth", depth, [depth, 2]),
        };
        for ((what, is), least) in [("seq_len", seq_len), ("vocab_size", vocab_size)].into_iter().zip(least) {
            table.require(
                is >= least,
                key,
                format!("is {count}, which needs a {what} of at least {least}, not {is}"),
            );
        }
        Self { seq_len, task }
    }
}

impl std::fmt::Display for Setting {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "length {}", self.seq_len)?;
        match self.task {
            Task::Mqar(Mqar { pairs, overwrites: 0, .. }) => write!(f, ", {pairs} pairs"),
            Task::Mqar(Mqar { pairs, overwrites, .. }) => {
                write!(f, ", {pairs} pairs, {overwrites} overwrites")
            }
            Task::Stack { stacks } => write!(f, ", {stacks} stacks"),
            Task::Passkey { key_length } => write!(f, ", key of {key_length}"),
            Task::Palindrome | Task::ContextTree(_) => Ok(()),
        }
    }
}
