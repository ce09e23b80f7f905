//! The tokens that a baseline is fitted to and scored on.

use std::collections::HashMap;
use std::io::BufRead;
use std::ops::Range;
use std::path::Path;

use crate::config::{Encoding, Reading};
use crate::data::{self, Dataset};
use crate::error::require;
use crate::files::Tokenizer;
use crate::files::decoding::{Decoded, failure};
use crate::{Error, Result, memory};

/// So that a position of any of its bits fits in 32.
const MOST_TOKENS: usize = 250_000_000;
/// The first words of every vocabulary.
pub const MARKS: [&str; 3] = ["<unk>", "<s>", "</s>"];

/// Documents, end to end.
#[derive(Default)]
pub struct Text {
    pub tokens: Vec<u32>,
    pub ends: Vec<usize>,
    pub alphabet: usize,
    /// A token that starts every document, and is never predicted.
    pub start: Option<u32>,
}

impl Text {
    pub fn new(alphabet: usize) -> Self {
        Self { alphabet, ..Self::default() }
    }

    /// Adds to the last document, and `ends` it or not.
    pub fn add(&mut self, tokens: impl IntoIterator<Item = u32>, ends: bool) -> Result<()> {
        self.tokens.extend(tokens.into_iter().take(MOST_TOKENS + 1));
        require!(
            self.tokens.len() <= MOST_TOKENS,
            "a baseline takes at most {MOST_TOKENS} tokens; `--set max_tokens=N` fits it to the first N"
        );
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

    /// Also returns the size of the text in bytes.
    pub fn read(path: &Path, tokenizer: &Tokenizer) -> Result<(Self, usize)> {
        let size = data::sizes(&[path.to_owned()])?[0];
        memory::require(&path.display().to_string(), &[("its tokens", 8.0 * size as f64)])?;
        let reading = Reading {
            encoding: if tokenizer.is_bytes() { Encoding::Raw } else { Encoding::Unicode },
            ..Reading::default()
        };
        let (mut text, mut bytes) = (Self::new(tokenizer.size().unwrap_or(0)), 0);
        data::tokenise(path, &reading, &tokenizer.clone().ending_with([]), |piece, tokens, _| {
            bytes += piece.text.len();
            text.add(tokens.iter().copied(), piece.ends)
        })?;
        Ok((text, bytes))
    }

    /// Each line with any words is a sentence between marks. A word that is new joins the `vocabulary` if that `grows`.
    pub fn read_words(path: &Path, vocabulary: &mut HashMap<String, u32>, grows: bool) -> Result<Self> {
        data::sizes(&[path.to_owned()])?;
        let (file, mut text) = (std::fs::File::open(path).map_err(Error::reading(path))?, Self::default());
        for line in Decoded::new(file, path, None, "save the file as UTF-8").lines() {
            let line = line.map_err(failure(path))?;
            let mut number = |word: &str| match vocabulary.get(word) {
                Some(&number) => number,
                None if !grows || MARKS.contains(&word) => 0,
                None => {
                    vocabulary.insert(word.to_owned(), (MARKS.len() + vocabulary.len()) as u32);
                    vocabulary[word]
                }
            };
            if !line.trim_ascii().is_empty() {
                text.add(
                    std::iter::once(1).chain(line.split_ascii_whitespace().map(&mut number)).chain([2]),
                    true,
                )?;
            }
        }
        Ok(Self { alphabet: MARKS.len() + vocabulary.len(), start: Some(1), ..text })
    }

    /// Up to `most` of the tokens that a run trains on.
    pub fn of_training(dataset: &dyn Dataset, alphabet: usize, most: usize) -> Result<Self> {
        let mut text = Self::new(alphabet);
        for document in dataset.training_documents() {
            text.add(document.take(most - text.tokens.len()), true)?;
            if text.tokens.len() == most {
                break;
            }
        }
        require!(
            text.tokens.iter().all(|&token| (token as usize) < alphabet),
            "the corpus has a token that its tokenizer lacks"
        );
        Ok(text)
    }
}
