//! The `data` section.

use std::ops::Bound::Excluded;
use std::path::PathBuf;

use super::{MAX_LENGTH, MAX_VOCABULARY, POSITIVE, Table};

#[derive(Clone, Debug)]
pub struct DataConfig {
    pub source: Source,
    pub vocab_size: usize,
    /// The longest of training.
    pub seq_len: usize,
    /// For validation, and for each test slice. For text this is an upper limit.
    pub validation_examples: usize,
}

#[derive(Clone, Debug)]
pub enum Source {
    Text(TextConfig),
    Task(TaskConfig),
}

#[derive(Clone, Debug)]
pub struct TextConfig {
    pub files: Vec<PathBuf>,
    pub validation_fraction: f64,
    pub test_fraction: f64,
}

#[derive(Clone, Debug)]
pub struct TaskConfig {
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
    Mqar { pairs: usize, power: f64, random_filler: bool },
    Palindrome,
    Stack { stacks: usize },
    Passkey { key_length: usize },
}

impl DataConfig {
    pub(super) fn read(table: &mut Table) -> Self {
        let types = [
            ("text", None),
            // A count of zero stands for a default that depends on the length.
            ("mqar", Some((256, Task::Mqar { pairs: 0, power: 0.01, random_filler: false }))),
            ("palindrome", Some((64, Task::Palindrome))),
            ("stack", Some((64, Task::Stack { stacks: 8 }))),
            ("passkey", Some((64, Task::Passkey { key_length: 4 }))),
        ];
        let (source, vocab_size, seq_len) = match table.choice("type", "text", &types) {
            Some((vocab_size, task)) => {
                let vocab_size = table.size("vocab_size", vocab_size, 3..=MAX_VOCABULARY);
                let config = TaskConfig::read(table, Setting { seq_len: 64, task }, vocab_size);
                let longest = config.mixture.iter().map(|(setting, _)| setting.seq_len).max().unwrap_or(1);
                (Source::Task(config), vocab_size, longest)
            }
            None => {
                let seq_len = table.size("seq_len", 512, 1..=MAX_LENGTH);
                (
                    Source::Text(TextConfig::read(table)),
                    table.choice("tokenizer", "bytes", &[("bytes", 256)]),
                    seq_len,
                )
            }
        };
        Self {
            source,
            vocab_size,
            seq_len,
            validation_examples: table.size("validation_examples", 512, 1..=1 << 24),
        }
    }

    /// Those that the data is read from.
    pub fn files(&self) -> &[PathBuf] {
        match &self.source {
            Source::Text(text) => &text.files,
            Source::Task(_) => &[],
        }
    }
}

impl TextConfig {
    fn read(table: &mut Table) -> Self {
        let files = table.paths("files");
        let validation_fraction = table.number("validation_fraction", 0.1, (Excluded(0.0), Excluded(1.0)));
        Self {
            files,
            validation_fraction,
            test_fraction: table.number("test_fraction", 0.0, 0.0..1.0 - validation_fraction),
        }
    }
}

impl TaskConfig {
    fn read(table: &mut Table, defaults: Setting, vocab_size: usize) -> Self {
        let base = defaults.read(table, vocab_size);
        let mut mixture = table
            .tables("mixture", |part| (base.read(part, vocab_size), part.number("weight", 1.0, POSITIVE)));
        let mut tests = table.tables("test", |slice| base.read(slice, vocab_size));
        mixture.extend(mixture.is_empty().then_some((base, 1.0)));
        if tests.is_empty() {
            tests = mixture.iter().map(|(setting, _)| *setting).collect();
        }
        Self { mixture, tests }
    }
}

impl Setting {
    /// With `self` as the defaults.
    fn read(self, table: &mut Table, vocab_size: usize) -> Self {
        let seq_len = table.size("seq_len", self.seq_len, 1..=MAX_LENGTH);
        // The key that decides the least length and vocabulary, and those.
        let (task, key, count, least) = match self.task {
            Task::Mqar { pairs, power, random_filler } => {
                let pairs = table.size("pairs", if pairs > 0 { pairs } else { seq_len / 8 }, 1..=MAX_LENGTH);
                let power = table.number("power", power, 0.0..=10.0);
                let fillers = [("zero", false), ("random", true)];
                let random_filler = table.choice("filler", fillers[usize::from(random_filler)].0, &fillers);
                (Task::Mqar { pairs, power, random_filler }, "pairs", pairs, [4 * pairs, 2 * pairs + 2])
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
            Task::Mqar { pairs, .. } => write!(f, ", {pairs} pairs"),
            Task::Stack { stacks } => write!(f, ", {stacks} stacks"),
            Task::Passkey { key_length } => write!(f, ", key of {key_length}"),
            Task::Palindrome => Ok(()),
        }
    }
}
