//! Recall tasks, generated on the fly.
//!
//! An example's own hash decides whether it is held out. So training and validation share no example,
//! even for a task so small that separate random streams would meet.

use rand::Rng;
use rand::seq::{SliceRandom, index};
use xxhash_rust::xxh3::xxh3_64;

use super::{Dataset, Example};
use crate::config::DataConfig;
use crate::error::refuse;
use crate::ops::UNSCORED;
use crate::random::{self, Random};
use crate::{Error, Result};

/// Filler in MQAR, and the separator in palindromes.
const BLANK: u32 = 0;
/// The exponent `a` of the power law that places MQAR's queries.
const POWER: f64 = 0.01;
/// One example in this many is held out.
const HELD_OUT: u64 = 8;

pub enum Task {
    Mqar { pairs: usize },
    Palindrome,
}

pub struct Synthetic {
    pub task: Task,
    pub data: DataConfig,
    pub seed: u64,
}

/// Multi-query associative recall (Arora et al., Zoology). The pairs come first; then each key comes
/// once more, in slot `s` with weight `(s + 1)^(a - 1)`, and its value is the target there.
fn mqar(vocab_size: usize, seq_len: usize, pairs: usize, random: &mut Random) -> Result<Example> {
    let half = vocab_size / 2;
    let (keys, values) =
        (index::sample(random, half - 1, pairs), index::sample(random, vocab_size - half, pairs));
    let slots = index::sample_weighted(
        random,
        seq_len / 2 - pairs,
        |slot| (slot as f64 + 1.0).powf(POWER - 1.0),
        pairs,
    );
    let mut slots =
        slots.map_err(|cause| Error::Input(format!("cannot place the queries: {cause}")))?.into_vec();
    slots.shuffle(random);
    let mut example = Example { ids: vec![BLANK; seq_len], targets: vec![UNSCORED; seq_len] };
    for (pair, slot) in slots.into_iter().enumerate() {
        let (key, value, query) =
            (1 + keys.index(pair) as u32, (half + values.index(pair)) as u32, 2 * (pairs + slot));
        (example.ids[2 * pair], example.ids[2 * pair + 1]) = (key, value);
        (example.ids[query], example.targets[query]) = (key, value);
    }
    Ok(example)
}

/// A word, a separator, and the word backwards (Kimi Linear, section 5.1). As there, the first token
/// after the separator, which only repeats the one before it, is given and not scored.
fn palindrome(vocab_size: usize, seq_len: usize, random: &mut Random) -> Example {
    let word: Vec<u32> = (0..seq_len / 2).map(|_| random.random_range(1..vocab_size as u32)).collect();
    let mut ids: Vec<u32> = word.iter().chain(&[BLANK]).chain(word.iter().rev()).copied().collect();
    let scored = word.len() + 1..2 * word.len();
    let targets = (0..seq_len).map(|at| if scored.contains(&at) { ids[at + 1] } else { UNSCORED }).collect();
    ids.truncate(seq_len);
    Example { ids, targets }
}

impl Synthetic {
    fn example(&self, held_out: bool, index: u64) -> Result<Example> {
        let DataConfig { vocab_size, seq_len, .. } = self.data;
        let mut random = random::stream(self.seed, if held_out { "validation" } else { "training" }, index);
        for _ in 0..100 * HELD_OUT {
            let example = match self.task {
                Task::Mqar { pairs } => mqar(vocab_size, seq_len, pairs, &mut random)?,
                Task::Palindrome => palindrome(vocab_size, seq_len, &mut random),
            };
            let bytes: Vec<u8> = example.ids.iter().flat_map(|id| id.to_le_bytes()).collect();
            if xxh3_64(&bytes).is_multiple_of(HELD_OUT) == held_out {
                return Ok(example);
            }
        }
        refuse!(
            "the task has too few different examples to hold some out; raise `data.vocab_size` or `data.seq_len`"
        )
    }
}

impl Dataset for Synthetic {
    fn training_example(&mut self, index: u64) -> Result<Example> {
        self.example(false, index)
    }

    fn validation(&self) -> Box<dyn Iterator<Item = Result<Example>> + '_> {
        Box::new((0..self.data.validation_examples as u64).map(|index| self.example(true, index)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use super::*;
    use crate::config::Source;

    #[test]
    fn every_mqar_key_is_asked_once_and_answered_by_its_pair() -> Result<()> {
        for (vocab_size, seq_len, pairs) in [(256, 64, 8), (19, 33, 8), (4, 4, 1)] {
            for index in 0..50 {
                let Example { ids, targets } =
                    mqar(vocab_size, seq_len, pairs, &mut random::stream(0, "test", index))?;
                let mut table: HashMap<u32, u32> =
                    ids[..2 * pairs].chunks(2).map(|pair| (pair[0], pair[1])).collect();
                let half = vocab_size as u32 / 2;
                assert_eq!(table.values().collect::<HashSet<_>>().len(), pairs);
                assert!(
                    table
                        .iter()
                        .all(|(key, value)| (1..half).contains(key)
                            && (half..vocab_size as u32).contains(value))
                );
                for at in 0..seq_len {
                    let asked = at >= 2 * pairs && ids[at] != BLANK;
                    assert_eq!(
                        Some(targets[at]),
                        if asked { table.remove(&ids[at]) } else { Some(UNSCORED) }
                    );
                }
                assert!(table.is_empty());
            }
        }
        Ok(())
    }

    #[test]
    fn a_palindrome_is_scored_on_its_mirror_image() {
        for seq_len in [8, 9] {
            let Example { ids, targets } = palindrome(64, seq_len, &mut random::stream(0, "test", 0));
            assert_eq!((ids.len(), &ids[4..8]), (seq_len, &[BLANK, ids[3], ids[2], ids[1]][..]));
            let expected = [[UNSCORED; 5].as_slice(), &[ids[2], ids[1], ids[0], UNSCORED]].concat();
            assert_eq!(targets, expected[..seq_len]);
        }
    }

    #[test]
    fn a_tiny_task_still_shares_no_example_between_its_streams() -> Result<()> {
        let data =
            DataConfig { source: Source::Palindrome, vocab_size: 5, seq_len: 6, validation_examples: 200 };
        let mut task = Synthetic { task: Task::Palindrome, data, seed: 1 };
        let training = (0..2000).map(|index| task.training_example(index)).collect::<Result<HashSet<_>>>()?;
        let validation = task.validation().collect::<Result<HashSet<_>>>()?;
        assert!(training.is_disjoint(&validation));
        assert_eq!(training.len() + validation.len(), 4 * 4 * 4);
        Ok(())
    }
}
