//! One example of each task. docs/tasks.md shows them.

use rand::Rng;
use rand::seq::{SliceRandom, index};

use super::ContextTree;
use crate::config::{Mqar, Setting, Task};
use crate::data::Example;
use crate::random::Random;
use crate::{Error, Result};

/// Filler, and the separator in palindromes.
const BLANK: u32 = 0;

pub fn generate(
    Setting { seq_len, task }: Setting,
    vocab_size: usize,
    source: Option<&ContextTree>,
    random: &mut Random,
) -> Result<Example> {
    let mut example = Example::unscored(vec![BLANK; seq_len]);
    let vocab_size = vocab_size as u32;
    match task {
        Task::Mqar(task) => {
            mqar(&mut example, vocab_size, task, random)?;
            if task.random_filler {
                fill(&mut example, vocab_size, task.pairs + task.overwrites, random);
            }
        }
        Task::Palindrome => palindrome(&mut example, vocab_size, random),
        Task::Stack { stacks } => stack(&mut example, vocab_size, stacks, random),
        Task::Passkey { key_length } => passkey(&mut example, vocab_size, key_length, random),
        Task::ContextTree(_) => example = source.map_or(example, |source| source.generate(seq_len, random)),
    }
    Ok(example)
}

/// Multi-query associative recall (Arora et al., Zoology). The pairs come first; then each key comes
/// once more, in slot `s` with weight `(s + 1)^(power - 1)`, and its latest value is the target there.
fn mqar(example: &mut Example, vocab_size: u32, task: Mqar, random: &mut Random) -> Result<()> {
    let Mqar { pairs, overwrites, power, .. } = task;
    let half = vocab_size as usize / 2;
    let writes = pairs + overwrites;
    let room = example.ids.len() / 2 - writes;
    let keys = index::sample(random, half - 1, pairs);
    let values = index::sample(random, vocab_size as usize - half, writes);
    let slots = index::sample_weighted(random, room, |slot| (slot as f64 + 1.0).powf(power - 1.0), pairs);
    let mut slots =
        slots.map_err(|cause| Error::Input(format!("cannot place the queries: {cause}")))?.into_vec();
    slots.shuffle(random);
    // Which key each pair has. Overwrites are shuffled in, so that no place is sure to hold a key's last value.
    let mut written = Vec::from_iter(0..pairs);
    if overwrites > 0 {
        written.extend((0..overwrites).map(|_| random.random_range(0..pairs)));
        written.shuffle(random);
    }
    for (pair, index) in written.into_iter().enumerate() {
        let key = 1 + keys.index(index) as u32;
        let value = (half + values.index(pair)) as u32;
        let query = 2 * (writes + slots[index]);
        example.ids[2 * pair] = key;
        example.ids[2 * pair + 1] = value;
        example.ids[query] = key;
        example.targets[query] = value;
    }
    Ok(())
}

/// Replaces MQAR's blanks with any tokens but its keys, which would look like queries.
fn fill(example: &mut Example, vocab_size: u32, pairs: usize, random: &mut Random) {
    let mut keys: Vec<u32> = example.ids.iter().step_by(2).take(pairs).copied().collect();
    keys.sort_unstable();
    for id in example.ids.iter_mut().filter(|id| **id == BLANK) {
        let mut draws = std::iter::repeat_with(|| random.random_range(0..vocab_size));
        *id = draws.find(|token| keys.binary_search(token).is_err()).unwrap_or(BLANK);
    }
}

/// A word, a separator, and the word backwards (Kimi Linear, section 5.1). As there, the first token
/// after the separator, which only repeats the one before it, is given and not scored.
fn palindrome(Example { ids, targets, .. }: &mut Example, vocab_size: u32, random: &mut Random) {
    let word: Vec<u32> = (0..ids.len() / 2).map(|_| random.random_range(1..vocab_size)).collect();
    let whole: Vec<u32> = word.iter().chain(&[BLANK]).chain(word.iter().rev()).copied().collect();
    ids.iter_mut().zip(&whole).for_each(|(id, token)| *id = *token);
    targets[word.len() + 1..2 * word.len()].copy_from_slice(&whole[word.len() + 2..]);
}

/// Triples of an operation, a stack and an element (the same section). A pop's element is the target at its stack.
fn stack(Example { ids, targets, .. }: &mut Example, vocab_size: u32, count: usize, random: &mut Random) {
    const PUSH: u32 = 1;
    const POP: u32 = 2;
    // A stack is named once for each of its elements, so deep stacks are popped more often.
    let mut stacks = std::collections::HashMap::<u32, Vec<u32>>::new();
    let mut named = Vec::new();
    let first_element = 3 + count as u32;
    let last = ids.len() / 3 - 1;
    for (index, triple) in ids.chunks_exact_mut(3).enumerate() {
        if !named.is_empty() && (index == last || random.random_bool(0.4)) {
            let name = named.swap_remove(random.random_range(0..named.len()));
            targets[3 * index + 1] = stacks.entry(name).or_default().pop().unwrap_or(BLANK);
            triple.copy_from_slice(&[POP, name, targets[3 * index + 1]]);
        } else {
            let name = random.random_range(3..first_element);
            let element = random.random_range(first_element..vocab_size);
            stacks.entry(name).or_default().push(element);
            named.push(name);
            triple.copy_from_slice(&[PUSH, name, element]);
        }
    }
}

/// A marked key at any depth in noise, and a question at the end (after Mohtashami and Jaggi, 2023).
fn passkey(Example { ids, targets, .. }: &mut Example, vocab_size: u32, length: usize, random: &mut Random) {
    const MARK: u32 = 0;
    const ASK: u32 = 1;
    ids.fill_with(|| random.random_range(2..vocab_size / 2));
    let key: Vec<u32> = (0..length).map(|_| random.random_range(vocab_size / 2..vocab_size)).collect();
    let question = ids.len() - length;
    let depth = random.random_range(0..question - length);
    ids[depth] = MARK;
    ids[question] = ASK;
    ids[depth + 1..][..length].copy_from_slice(&key);
    ids[question + 1..].copy_from_slice(&key[..length - 1]);
    targets[question..].copy_from_slice(&key);
}
