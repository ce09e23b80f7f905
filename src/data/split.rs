//! A corpus as a dataset: training on its start, validation on what follows, and tests on its end.

use std::ops::Range;

use rand::Rng;

use super::{Corpus, CorpusReport, Dataset, Example, Examples, Slice};
use crate::config::{Config, CorpusConfig};
use crate::error::require;
use crate::{Result, random};

pub struct Split {
    corpus: Corpus,
    /// Positions. Training has those before, and tests those after.
    validation: Range<usize>,
    seq_len: usize,
    validation_examples: usize,
    seed: u64,
}

impl Split {
    pub fn new(corpus: Corpus, shares: &CorpusConfig, config: &Config) -> Result<Self> {
        let total = corpus.positions();
        let seq_len = config.data.seq_len;
        let [held_out, tested] = [shares.validation_fraction, shares.test_fraction]
            .map(|share| (total as f64 * share).round() as usize);
        let validation = (total - tested).saturating_sub(held_out)..total - tested;
        require!(
            validation.start >= seq_len && held_out > 0,
            "the corpus is too short: {} has {total} tokens to predict, {} for training and {held_out} for validation, \
             but a `data.seq_len` of {seq_len} needs at least {seq_len} and 1",
            corpus.name,
            validation.start
        );
        Ok(Self {
            corpus,
            validation,
            seq_len,
            validation_examples: config.data.validation_examples,
            seed: config.seed,
        })
    }

    /// An epoch has one window fewer than would fit, which leaves room to shift them all.
    fn windows_per_epoch(&self) -> usize {
        (self.validation.start / self.seq_len - 1).max(1)
    }
}

impl Dataset for Split {
    /// An epoch's windows do not overlap, and are shifted and shuffled anew.
    fn training_example(&self, index: u64) -> Result<Example> {
        let count = self.windows_per_epoch();
        let mut random = random::stream(self.seed, "epoch", index / count as u64);
        let shift = random.random_range(0..=(self.validation.start - count * self.seq_len) as u64) as usize;
        let start =
            shift + random::shuffled(index % count as u64, count as u64, &mut random) as usize * self.seq_len;
        Ok(self.corpus.window(start..start + self.seq_len))
    }

    fn validation(&self) -> Examples<'_> {
        self.corpus.windows(self.validation.clone(), self.seq_len, self.validation_examples)
    }

    fn tests(&self) -> Result<Vec<Slice<'_>>> {
        let part = self.validation.end..self.corpus.positions();
        let seq_len = self.seq_len;
        require!(
            !part.is_empty(),
            "the text has no test data; it is the `data.test_fraction` that training holds out"
        );
        Ok(vec![Slice {
            name: format!("length {seq_len}"),
            seq_len,
            examples: self.corpus.windows(part, seq_len, self.validation_examples),
        }])
    }

    fn training_documents(&self) -> Box<dyn Iterator<Item = Box<dyn Iterator<Item = u32> + '_>> + '_> {
        Box::new(self.corpus.runs(0..self.validation.start).map(|run| Box::new(run) as _))
    }

    fn fingerprint(&self) -> Option<String> {
        Some(self.corpus.digest.clone())
    }

    fn report(&self) -> Option<&CorpusReport> {
        Some(&self.corpus.report)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::batch;
    use crate::files::shards::Writer;

    /// Shards with documents of these lengths, whose tokens count up.
    fn counting(shards: &[&[u32]], split: usize, seq_len: usize) -> Split {
        let mut tokens = 0..;
        let shard = |lengths: &&[u32]| {
            let mut writer = Writer::in_memory(256);
            for &length in *lengths {
                writer.write(&tokens.by_ref().take(length as usize).collect::<Vec<_>>(), true).unwrap();
            }
            writer.finish().0
        };
        let corpus = Corpus::new(shards.iter().map(shard).collect(), String::new(), String::new());
        Split { validation: split..corpus.positions(), corpus, seq_len, validation_examples: 1000, seed: 3 }
    }

    #[test]
    fn an_epoch_repeats_no_token_and_never_reaches_the_held_out_end() -> Result<()> {
        for (split, seq_len) in [(8, 8), (17, 8), (100, 8), (100, 1)] {
            let text = counting(&[&[120]], split, seq_len);
            let count = text.windows_per_epoch() as u64;
            for epoch in 0..20 {
                let mut ids =
                    batch((epoch * count..(epoch + 1) * count).map(|index| text.training_example(index)))?
                        .ids;
                ids.sort_unstable();
                assert_eq!(ids.len(), count as usize * seq_len);
                assert!(ids.windows(2).all(|pair| pair[1] == pair[0] + 1));
                assert!(ids.iter().all(|&id| (id as usize) < split));
            }
        }
        Ok(())
    }

    #[test]
    fn epochs_are_shuffled_each_in_its_own_way() -> Result<()> {
        let text = counting(&[&[2000]], 1800, 8);
        let starts =
            (0..448).map(|index| Ok(text.training_example(index)?.ids[0])).collect::<Result<Vec<_>>>()?;
        let rises: Vec<bool> = starts.windows(2).map(|pair| pair[0] < pair[1]).collect();
        assert!((190..260).contains(&rises.iter().filter(|&&rises| rises).count()));
        assert_ne!(rises[..30], rises[text.windows_per_epoch()..][..30]);
        Ok(())
    }

    #[test]
    fn windows_predict_each_token_once_and_only_from_its_own_document() -> Result<()> {
        let found = batch(counting(&[&[1, 3, 1], &[1], &[6, 2]], 1, 4).validation())?;
        assert_eq!(found.ids, [2, 6, 7, 8, 9, 10, 12]);
        assert_eq!(found.targets, [3, 7, 8, 9, 10, 11, 13]);
        assert_eq!(found.segments.iter().map(|rows| rows.len()).collect::<Vec<_>>(), [1, 3, 2, 1]);
        Ok(())
    }

    #[test]
    fn a_start_token_comes_before_each_document_and_nowhere_else() -> Result<()> {
        let corpus = counting(&[&[1, 3], &[5]], 0, 1).corpus.starting_with(Some(99));
        let found = batch(corpus.windows(0..corpus.positions(), 6, 9))?;
        assert_eq!(found.ids, [99, 99, 1, 2, 99, 4, 5, 6, 7]);
        assert_eq!(found.targets, [0, 1, 2, 3, 4, 5, 6, 7, 8]);
        assert_eq!(found.segments.iter().map(|rows| rows.len()).collect::<Vec<_>>(), [1, 3, 2, 3]);
        Ok(())
    }
}
