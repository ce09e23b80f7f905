//! Text files, joined end to end and cut into windows.

use std::ops::Range;
use std::path::PathBuf;

use rand::Rng;
use rand::seq::SliceRandom;
use xxhash_rust::xxh3::xxh3_64;

use super::{Dataset, Example, Examples, Slice};
use crate::config::{Config, TextConfig};
use crate::error::require;
use crate::model::Tokenizer;
use crate::{Error, Result, memory, random};

pub struct Corpus {
    pub tokens: Vec<u32>,
    /// The size of the text.
    pub bytes: usize,
    /// The files, for messages.
    pub name: String,
    digest: u64,
}

impl Corpus {
    pub fn read(files: &[PathBuf], tokenizer: &Tokenizer, vocab_size: usize) -> Result<Self> {
        require!(
            !matches!(tokenizer, Tokenizer::Ids),
            "this model has no text tokenizer, so it cannot read text"
        );
        let name = files.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ");
        let mut size = 0.0;
        for path in files {
            let metadata = path.metadata().map_err(Error::reading(path))?;
            require!(metadata.is_file(), "cannot read {}: it is not a regular file", path.display());
            size += metadata.len() as f64;
        }
        memory::require(&name, &[("the text", size), ("its tokens", tokenizer.working_bytes() * size)])?;
        let mut text = Vec::new();
        for path in files {
            text.append(&mut std::fs::read(path).map_err(Error::reading(path))?);
        }
        let tokens = tokenizer.encode(&text).map_err(|cause| Error::Input(format!("{name}: {cause}")))?;
        let largest = tokens.iter().max().map_or(0, |&token| token as usize);
        require!(
            largest < vocab_size,
            "{name} has token {largest}, outside the model's vocabulary of {vocab_size}"
        );
        Ok(Self { tokens, bytes: text.len(), name, digest: xxh3_64(&text) })
    }

    /// Up to `length` tokens from `start`, each to predict the next, all before `end`.
    fn window(&self, start: usize, length: usize, end: usize) -> Example {
        let end = (start + length).min(end - 1);
        Example { ids: self.tokens[start..end].to_vec(), targets: self.tokens[start + 1..end + 1].to_vec() }
    }

    /// The windows that predict every token of `part` but its first once, or `limit` of them, evenly spread.
    pub fn windows(&self, part: Range<usize>, length: usize, limit: usize) -> Examples<'_> {
        let all = (part.len() - 1).div_ceil(length);
        let count = all.min(limit);
        Box::new((0..count).map(move |index| {
            Ok(self.window(
                part.start + (index as u128 * all as u128 / count as u128) as usize * length,
                length,
                part.end,
            ))
        }))
    }
}

/// Trains on the start of a corpus, validates on what follows, and tests on its end.
pub struct Text {
    corpus: Corpus,
    /// The first token that is held out.
    split: usize,
    /// The first that is for tests.
    test_split: usize,
    seq_len: usize,
    validation_examples: usize,
    seed: u64,
    /// An epoch, and where each of its windows starts.
    order: Option<(u64, Vec<usize>)>,
}

impl Text {
    pub fn open(text: &TextConfig, config: &Config, tokenizer: &Tokenizer) -> Result<Self> {
        require!(!text.files.is_empty(), "there is no text to read: `data.files` is empty");
        let corpus = Corpus::read(&text.files, tokenizer, config.model.vocab_size)?;
        let (total, seq_len) = (corpus.tokens.len(), config.data.seq_len);
        let held_out = (total as f64 * text.validation_fraction).round() as usize;
        let test_split = total - (total as f64 * text.test_fraction).round() as usize;
        let split = test_split.saturating_sub(held_out);
        require!(
            split > seq_len && held_out >= 2,
            "the corpus is too short: {} has {total} tokens, {split} for training and {held_out} for validation, \
             but a `data.seq_len` of {seq_len} needs at least {} and 2",
            corpus.name,
            seq_len + 1
        );
        let validation_examples = config.data.validation_examples;
        Ok(Self { corpus, split, test_split, seq_len, validation_examples, seed: config.seed, order: None })
    }

    /// An epoch has one window fewer than would fit, which leaves room to shift them all.
    fn windows_per_epoch(&self) -> usize {
        ((self.split - 1) / self.seq_len - 1).max(1)
    }

    /// Windows that do not overlap, shifted and shuffled anew for each epoch.
    fn shuffled(&self, epoch: u64) -> Vec<usize> {
        let (mut random, span) =
            (random::stream(self.seed, "epoch", epoch), self.windows_per_epoch() * self.seq_len);
        let shift = random.random_range(0..self.split - span);
        let mut starts: Vec<usize> = (shift..shift + span).step_by(self.seq_len).collect();
        starts.shuffle(&mut random);
        starts
    }
}

impl Dataset for Text {
    fn training_example(&mut self, index: u64) -> Result<Example> {
        let count = self.windows_per_epoch() as u64;
        let (epoch, starts) = match self.order.take() {
            Some((epoch, starts)) if epoch == index / count => (epoch, starts),
            _ => (index / count, self.shuffled(index / count)),
        };
        let example = self.corpus.window(starts[(index % count) as usize], self.seq_len, self.split);
        self.order = Some((epoch, starts));
        Ok(example)
    }

    fn validation(&self) -> Examples<'_> {
        self.corpus.windows(self.split..self.test_split, self.seq_len, self.validation_examples)
    }

    fn tests(&self) -> Result<Vec<Slice<'_>>> {
        let (part, seq_len) = (self.test_split..self.corpus.tokens.len(), self.seq_len);
        require!(
            part.len() >= 2,
            "the text has no test data; it is the `data.test_fraction` that training holds out"
        );
        Ok(vec![Slice {
            name: format!("length {seq_len}"),
            seq_len,
            examples: self.corpus.windows(part, seq_len, self.validation_examples),
        }])
    }

    fn training_tokens(&self) -> Box<dyn Iterator<Item = u32> + '_> {
        Box::new(self.corpus.tokens[..self.split].iter().copied())
    }

    fn fingerprint(&self) -> Option<String> {
        Some(format!("{:016x}", self.corpus.digest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each token is its own position.
    fn counting(total: u32, split: usize, seq_len: usize) -> Text {
        let corpus = Corpus { tokens: (0..total).collect(), bytes: 0, name: String::new(), digest: 0 };
        Text {
            corpus,
            split,
            test_split: total as usize,
            seq_len,
            validation_examples: 1000,
            seed: 3,
            order: None,
        }
    }

    #[test]
    fn an_epoch_repeats_no_token_and_never_reaches_the_held_out_end() -> Result<()> {
        for (split, seq_len) in [(9, 8), (17, 8), (100, 8), (100, 1)] {
            let mut text = counting(120, split, seq_len);
            let count = text.windows_per_epoch() as u64;
            for epoch in 0..20 {
                let examples = (epoch * count..(epoch + 1) * count).map(|index| text.training_example(index));
                let mut targets = crate::data::batch(examples)?.targets;
                targets.sort_unstable();
                assert_eq!(targets.len(), count as usize * seq_len);
                assert!(targets.windows(2).all(|pair| pair[1] == pair[0] + 1));
                assert!(targets.iter().all(|&target| (target as usize) < split));
            }
        }
        Ok(())
    }

    #[test]
    fn examples_depend_on_their_index_alone_and_epochs_differ() -> Result<()> {
        let mut text = counting(2000, 1800, 8);
        let forwards = (0..500).map(|index| text.training_example(index)).collect::<Result<Vec<_>>>()?;
        for index in (0..500).rev() {
            assert_eq!(text.training_example(index as u64)?, forwards[index]);
        }
        assert_ne!(forwards[..10], forwards[text.windows_per_epoch()..][..10]);
        Ok(())
    }

    #[test]
    fn validation_predicts_each_held_out_token_once() -> Result<()> {
        let batch = crate::data::batch(counting(120, 100, 8).validation())?;
        assert_eq!(batch.ids, (100..119).collect::<Vec<_>>());
        assert_eq!(batch.targets, (101..120).collect::<Vec<_>>());
        Ok(())
    }
}
