//! One step that reads no corpus and writes nothing, for `scripts/gpu-estimate` to count on the simulator.

use std::cell::RefCell;
use std::path::PathBuf;

use candle_core::Tensor;
use rand::Rng;

use super::optimizer::Optimizer;
use super::{Partition, ProcessGroup, Selection, State, Trainer};
use crate::config::{Config, Source};
use crate::data::{self, Dataset, Example, Examples, Slice};
use crate::files::Tokenizer;
use crate::model::Network;
use crate::{Plan, Result, Runtime, backend, random};

/// In place of a corpus: one document of random tokens for each example.
struct RandomText {
    vocabulary: u32,
    length: usize,
}

impl Dataset for RandomText {
    fn training_example(&self, index: u64) -> Result<Example> {
        let mut random = random::stream(0, "rehearsal", index);
        let tokens: Vec<u32> = (0..=self.length).map(|_| random.random_range(0..self.vocabulary)).collect();
        Ok(Example { ids: tokens[..self.length].to_vec(), targets: tokens[1..].to_vec(), cuts: Vec::new() })
    }

    fn validation(&self) -> Examples<'_> {
        Box::new(std::iter::empty())
    }

    fn tests(&self) -> Result<Vec<Slice<'_>>> {
        Ok(Vec::new())
    }
}

impl Trainer {
    /// It serves the project's own scripts, and is no part of the API.
    #[doc(hidden)]
    pub fn rehearse(config: Config, runtime: &Runtime) -> Result<()> {
        Plan::require_fit(&config, runtime, &ProcessGroup::default())?;
        let network = Network::of(&config, runtime)?;
        let tokenizer = Tokenizer::IDS;
        let selection = Selection::new(&config.train, &network)?;
        let dataset = match config.data.source {
            Source::Task(_) => data::open(&config, &tokenizer)?,
            Source::Corpus(_) => Box::new(RandomText {
                vocabulary: config.model.vocab_size as u32,
                length: config.data.seq_len,
            }),
        };
        let weights = if runtime.backend.executes() {
            network.initialise(config.seed)?
        } else {
            let zeros = |shape: &[usize]| {
                Tensor::zeros(shape, backend::accumulation_dtype(runtime.dtype), &runtime.device)
            };
            network.specs.iter().map(|spec| zeros(&spec.shape)).collect::<Result<_, _>>()?
        };
        let partition = Partition::new(&config.train, selection.specs(), 0, 1);
        let optimizer = Optimizer::new(&config.train.optimizer, &partition, runtime)?;
        let trainer = RefCell::new(Self {
            config,
            network,
            selection,
            partition,
            tokenizer,
            dataset,
            state: State { weights, optimizer, progress: Default::default(), origin: Default::default() },
            group: ProcessGroup::default(),
            directory: PathBuf::new(),
            records: None,
            profile: None,
            notices: Vec::new(),
            provisional: None,
        });
        runtime.backend.count(&|| trainer.borrow_mut().step().map(drop)).map(drop)
    }
}
