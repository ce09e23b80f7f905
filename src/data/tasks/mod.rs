//! Synthetic tasks, generated on the fly.
//!
//! An example's own hash decides which stream it belongs to. So the streams share no example, even for a
//! task so small that separate random generators would meet.

mod context_tree;
mod generators;
#[cfg(test)]
mod tests;

use rand::seq::IndexedRandom;
use xxhash_rust::xxh3::xxh3_64;

use super::{Dataset, Example, Examples, Slice, Stream};
use crate::config::{Setting, TaskConfig};
use crate::error::refuse;
use crate::{Error, Result, random};
pub use context_tree::ContextTree;

/// Of this many examples, one is for validation and one for tests.
const SHARES: u64 = 8;

pub struct Synthetic {
    task: TaskConfig,
    source: Option<ContextTree>,
    /// How many examples validation and each test slice have.
    held_out: u64,
    seed: u64,
}

fn stream_of(example: &Example) -> Stream {
    let bytes: Vec<u8> = example.ids.iter().flat_map(|id| id.to_le_bytes()).collect();
    match xxh3_64(&bytes) % SHARES {
        0 => Stream::Validation,
        1 => Stream::Test,
        _ => Stream::Training,
    }
}

impl Synthetic {
    pub fn new(task: &TaskConfig, held_out: u64, seed: u64) -> Result<Self> {
        let source =
            task.context_tree().map(|tree| ContextTree::new(tree, task.vocab_size, seed)).transpose()?;
        Ok(Self { task: task.clone(), source, held_out, seed })
    }

    fn example(&self, stream: Stream, setting: Setting, index: u64) -> Result<Example> {
        let mode = match stream {
            Stream::Training => "training",
            Stream::Validation => "validation",
            Stream::Test => "test",
        };
        let mut random = random::stream(self.seed, mode, index);
        for _ in 0..100 * SHARES {
            let example =
                generators::generate(setting, self.task.vocab_size, self.source.as_ref(), &mut random)?;
            if stream_of(&example) == stream {
                return Ok(example);
            }
        }
        refuse!(
            "the task has too few different examples to hold some out; raise `data.vocab_size` or `data.seq_len`"
        )
    }

    fn mixed(&self, stream: Stream, index: u64) -> Result<Example> {
        let part = self
            .task
            .mixture
            .choose_weighted(&mut random::stream(self.seed, "mixture", index), |(_, weight)| *weight);
        self.example(
            stream,
            part.map_err(|cause| Error::Input(format!("cannot draw from the mixture: {cause}")))?.0,
            index,
        )
    }
}

impl Dataset for Synthetic {
    fn training_example(&self, index: u64) -> Result<Example> {
        self.mixed(Stream::Training, index)
    }

    fn validation(&self) -> Examples<'_> {
        Box::new((0..self.held_out).map(|index| self.mixed(Stream::Validation, index)))
    }

    fn tests(&self) -> Result<Vec<Slice<'_>>> {
        let slice = |&setting: &Setting| Slice {
            name: setting.to_string(),
            seq_len: setting.seq_len,
            examples: Box::new(
                (0..self.held_out).map(move |index| self.example(Stream::Test, setting, index)),
            ),
        };
        Ok(self.task.tests.iter().map(slice).collect())
    }

    fn source(&self) -> Option<&ContextTree> {
        self.source.as_ref()
    }
}
