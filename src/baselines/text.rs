//! Documents of tokens in memory, and how files become those.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

use crate::config::{Config, Reading};
use crate::data::{self, CorpusReport, Dataset, Documents, Listing};
use crate::error::require;
use crate::files::Tokenizer;
use crate::model::Batch;
use crate::{Result, memory};

/// So that a position of any of its bits fits in 32.
const MOST_TOKENS: usize = 250_000_000;
const FOREIGN_TOKEN: &str = "the corpus has a token that its tokenizer lacks";
/// The first words of every vocabulary.
pub const MARKS: [&str; 3] = ["<unk>", "<s>", "</s>"];
pub const UNKNOWN: u32 = 0;
pub const START: u32 = 1;
pub const END: u32 = 2;

/// Documents, end to end.
#[derive(Default)]
pub struct Text {
    pub tokens: Vec<u32>,
    pub ends: Vec<usize>,
    pub alphabet: usize,
    /// A token that starts every document, and is never predicted.
    pub start: Option<u32>,
}

/// The files at `path`, if their tokens fit in memory.
fn list(path: &Path, report: &mut CorpusReport) -> Result<(Listing, memory::Allowance)> {
    let mut listing = Listing::of(&[path.to_owned()])?;
    report.left_out.append(&mut listing.left_out);
    let mut allowance = memory::Allowance::new(path.display().to_string(), "its tokens");
    allowance.reserve(8.0 * listing.size() as f64)?;
    Ok((listing, allowance))
}

fn require_few(tokens: usize) -> Result<()> {
    require!(
        tokens <= MOST_TOKENS,
        Limit,
        "a baseline takes at most {MOST_TOKENS} tokens; `--set max_tokens=N` fits it to the first N"
    );
    Ok(())
}

impl Text {
    pub fn new(alphabet: usize) -> Self {
        Self { alphabet, ..Self::default() }
    }

    /// Adds to the last document, and `ends` it or not.
    pub fn add(&mut self, tokens: impl IntoIterator<Item = u32>, ends: bool) -> Result<()> {
        self.tokens.extend(tokens.into_iter().take(MOST_TOKENS + 1));
        require_few(self.tokens.len())?;
        if ends && self.tokens.len() > self.ends.last().copied().unwrap_or(0) {
            self.ends.push(self.tokens.len());
        }
        Ok(())
    }

    pub fn documents(&self) -> impl Iterator<Item = &[u32]> {
        self.ends.iter().scan(0, |start, &end| Some(&self.tokens[std::mem::replace(start, end)..end]))
    }

    pub fn part(&self, range: Range<usize>) -> Self {
        let inner = self
            .ends
            .iter()
            .filter(|&&end| range.start < end && end < range.end)
            .map(|end| end - range.start);
        Self { ends: inner.chain([range.len()]).collect(), tokens: self.tokens[range].to_vec(), ..*self }
    }

    /// Also returns the size of the text in bytes. How each file was read goes into `report`.
    pub fn read(
        path: &Path,
        reading: &Reading,
        tokenizer: &Tokenizer,
        report: &mut CorpusReport,
    ) -> Result<(Self, usize)> {
        let (listing, mut allowance) = list(path, report)?;
        let mut text = Self::new(tokenizer.size().unwrap_or(0));
        let mut bytes = 0;
        for (path, _) in &listing.files {
            report.files.push(data::tokenise(path, reading, tokenizer, |tokens| {
                bytes += tokens.bytes;
                allowance.grow_to(size_of_val(&text.tokens[..]))?;
                text.add(tokens.ids.iter().copied(), tokens.ends)
            })?);
        }
        Ok((text, bytes))
    }

    /// Each line with any words is a sentence between marks. A word that is new joins the `vocabulary` if that `grows`.
    pub fn read_words(
        path: &Path,
        reading: &Reading,
        vocabulary: &mut HashMap<String, u32>,
        grows: bool,
        report: &mut CorpusReport,
    ) -> Result<Self> {
        let (listing, mut allowance) = list(path, report)?;
        let mut number = |word: &str| match vocabulary.get(word) {
            Some(&number) => number,
            None if !grows || MARKS.contains(&word) => UNKNOWN,
            None => {
                vocabulary.insert(word.to_owned(), (MARKS.len() + vocabulary.len()) as u32);
                vocabulary[word]
            }
        };
        let mut text = Self::default();
        let mut unread = Vec::new();
        for (path, _) in &listing.files {
            let mut documents = Documents::open(path, reading)?;
            let before = text.ends.len();
            while let Some(piece) = documents.next_piece()? {
                let last_line =
                    piece.text.iter().rposition(|&byte| byte == b'\n').map(|at| unread.len() + at);
                unread.extend(piece.text);
                allowance.grow_to(size_of_val(&text.tokens[..]) + unread.len())?;
                let whole = if piece.ends { unread.len() } else { last_line.unwrap_or(0) };
                for line in String::from_utf8_lossy(&unread[..whole])
                    .lines()
                    .filter(|line| !line.trim_ascii().is_empty())
                {
                    text.add(
                        std::iter::once(START)
                            .chain(line.split_ascii_whitespace().map(&mut number))
                            .chain([END]),
                        true,
                    )?;
                }
                unread.drain(..whole);
            }
            documents.report.documents = text.ends.len() - before;
            report.files.push(documents.report);
        }
        Ok(Self { alphabet: MARKS.len() + vocabulary.len(), start: Some(START), ..text })
    }

    /// Up to `most` of the tokens that a run of `config` trains on. `dataset` is its data.
    pub fn of_training(config: &Config, dataset: &dyn Dataset, alphabet: usize, most: usize) -> Result<Self> {
        let mut text = Self::new(alphabet);
        let train = &config.train;
        let examples = dataset
            .source()
            .map_or(0, |_| train.steps.saturating_mul(train.batch_size * train.grad_accumulation));
        require_few(examples.saturating_mul(config.data.seq_len + 1).min(most))?;
        let drawn = (0..examples as u64).map(|index| {
            let example = dataset.training_example(index)?;
            let last = example.targets.last().copied();
            Ok::<Box<dyn Iterator<Item = u32>>, crate::Error>(Box::new(example.ids.into_iter().chain(last)))
        });
        for document in dataset.training_documents().map(Ok).chain(drawn) {
            text.add(document?.take(most - text.tokens.len()), true)?;
            if text.tokens.len() == most {
                break;
            }
        }
        require!(text.tokens.iter().all(|&token| (token as usize) < alphabet), Data, "{FOREIGN_TOKEN}");
        Ok(text)
    }

    /// Adds each sequence of `batch` as a document, so that a baseline has the context that a model has. All tokens but the
    /// first `given` of each must be scored.
    pub fn add_windows(&mut self, batch: &Batch, given: usize) -> Result<()> {
        for rows in batch.segments.iter() {
            let (ids, targets) = (&batch.ids[rows.clone()], &batch.targets[rows]);
            let is_known = |&token: &u32| (token as usize) < self.alphabet;
            require!(ids.iter().chain(&targets[given - 1..]).all(is_known), "{FOREIGN_TOKEN}");
            self.add(ids.iter().chain(targets.last()).copied(), true)?;
        }
        Ok(())
    }
}
