//! The `data` section.

use std::ops::Bound::Excluded;
use std::path::PathBuf;

use super::{MAX_LENGTH, MAX_VOCABULARY, Table};

#[derive(Clone, Debug)]
pub struct DataConfig {
    pub source: Source,
    pub vocab_size: usize,
    pub seq_len: usize,
    /// For text this is an upper limit.
    pub validation_examples: usize,
}

#[derive(Clone, Debug)]
pub enum Source {
    Text(TextConfig),
    Mqar(MqarConfig),
    Palindrome,
}

#[derive(Clone, Debug)]
pub struct TextConfig {
    pub files: Vec<PathBuf>,
    pub validation_fraction: f64,
}

#[derive(Clone, Debug)]
pub struct MqarConfig {
    pub pairs: usize,
}

type Reader = fn(&mut Table, usize) -> (Source, usize);

impl DataConfig {
    pub(super) fn read(table: &mut Table) -> Self {
        // Each type's default length, and the function that reads its source and vocabulary size.
        let types: [(&str, (usize, Reader)); 3] =
            [("text", (512, text)), ("mqar", (64, mqar)), ("palindrome", (64, palindrome))];
        let (seq_len, reader) = table.choice("type", "text", &types);
        let seq_len = table.size("seq_len", seq_len, 1..=MAX_LENGTH);
        let (source, vocab_size) = reader(table, seq_len);
        Self {
            source,
            vocab_size,
            seq_len,
            validation_examples: table.size("validation_examples", 512, 1..=1 << 24),
        }
    }
}

fn text(table: &mut Table, _: usize) -> (Source, usize) {
    let files = table.paths("files");
    let validation_fraction = table.number("validation_fraction", 0.1, (Excluded(0.0), Excluded(1.0)));
    (
        Source::Text(TextConfig { files, validation_fraction }),
        table.choice("tokenizer", "bytes", &[("bytes", 256)]),
    )
}

fn mqar(table: &mut Table, seq_len: usize) -> (Source, usize) {
    let vocab_size = table.size("vocab_size", 256, 4..=MAX_VOCABULARY);
    let pairs = table.size("pairs", seq_len / 8, 1..=MAX_LENGTH);
    let needs = |what: &str, least: usize, is: usize| {
        format!("is {pairs}, which needs a {what} of at least {least}, not {is}")
    };
    table.require(4 * pairs <= seq_len, "pairs", needs("seq_len", 4 * pairs, seq_len));
    table.require(pairs < vocab_size / 2, "pairs", needs("vocab_size", 2 * pairs + 2, vocab_size));
    (Source::Mqar(MqarConfig { pairs }), vocab_size)
}

fn palindrome(table: &mut Table, seq_len: usize) -> (Source, usize) {
    table.require(seq_len >= 4, "seq_len", format!("is {seq_len}, but a palindrome needs at least 4"));
    (Source::Palindrome, table.size("vocab_size", 64, 3..=MAX_VOCABULARY))
}
