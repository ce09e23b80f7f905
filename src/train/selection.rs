//! Which weights a run changes.

use std::ops::Range;

use candle_core::Tensor;
use wildmatch::WildMatch;

use crate::Result;
use crate::config::{TrainConfig, suggest};
use crate::error::{refuse, require};
use crate::mixer::{Mode, WeightSpec};
use crate::model::{GradientOptions, Network};

/// What the optimizer takes as one weight: a whole one, or neighbours in a stack of which others are frozen.
struct Piece {
    /// Its index among all weights.
    weight: usize,
    spec: WeightSpec,
}

impl Piece {
    fn of(&self, whole: &Tensor) -> Result<Tensor> {
        let part = |numbers: &Range<usize>| whole.narrow(0, numbers.start, numbers.len());
        Ok(self.spec.numbers.as_ref().map_or(Ok(whole.clone()), part)?)
    }
}

pub struct Selection {
    /// How the run finds its gradients.
    pub options: GradientOptions,
    /// For each weight, whether any of it may change.
    pub free: Vec<bool>,
    pieces: Vec<Piece>,
}

/// For each of `names`, whether the config lets it change. Those from `adapters` on are LoRA's.
fn free_names(train: &TrainConfig, names: &[String], adapters: usize) -> Result<Vec<bool>> {
    let mut free = Vec::from_iter((0..names.len()).map(|index| train.lora.is_none() || index >= adapters));
    for (key, patterns, value) in [("freeze", &train.freeze, false), ("unfreeze", &train.unfreeze, true)] {
        for text in patterns {
            let pattern = WildMatch::new(text);
            let matching: Vec<usize> =
                (0..names.len()).filter(|&index| pattern.matches(&names[index])).collect();
            if matching.is_empty() {
                let hint = suggest(text, names.iter().map(String::as_str).take(200));
                refuse!(
                    Config,
                    "`train.{key}` has `{text}`, which matches no weight (`*` stands for any text); {hint}"
                );
            }
            matching.into_iter().for_each(|index| free[index] = value);
        }
    }
    if train.distil {
        free.iter_mut().zip(names).for_each(|(free, name)| *free &= name.ends_with("_features.weight"));
    }
    Ok(free)
}

impl Selection {
    pub fn new(train: &TrainConfig, network: &Network) -> Result<Self> {
        let names: Vec<String> =
            network.specs.iter().flat_map(WeightSpec::parts).map(|part| part.name).collect();
        let mut parts =
            free_names(train, &names, network.base_specs().iter().flat_map(WeightSpec::parts).count())?
                .into_iter();
        let mut options = GradientOptions {
            checkpointing: train.activation_checkpointing,
            wants_max_logits: train.optimizer.qk_clip.is_some(),
            ..GradientOptions::whole(network, if train.distil { Mode::Distil } else { Mode::Train })
        };
        let mut free = Vec::new();
        let mut pieces = Vec::new();
        for (weight, (spec, trained)) in network.specs.iter().zip(&mut options.trained).enumerate() {
            let own: Vec<bool> = parts.by_ref().take(spec.numbers.as_ref().map_or(1, Range::len)).collect();
            free.push(own.contains(&true));
            *trained &= free[weight];
            let mut first = 0;
            for run in own.chunk_by(|a, b| a == b).filter(|_| *trained) {
                if run[0] {
                    pieces.push(Piece { weight, spec: spec.narrow(first..first + run.len()) });
                }
                first += run.len();
            }
        }
        require!(!pieces.is_empty(), Config, "`train.freeze` leaves no weight to train");
        Ok(Self { options, free, pieces })
    }

    /// Of what the optimizer changes.
    pub fn specs(&self) -> Vec<WeightSpec> {
        self.pieces.iter().map(|piece| piece.spec.clone()).collect()
    }

    /// The same, as views of all the `weights`.
    pub fn weights(&self, weights: &[Tensor]) -> Result<Vec<Tensor>> {
        self.pieces.iter().map(|piece| piece.of(&weights[piece.weight])).collect()
    }

    /// Those that are part of one `weight`, each with its index and its view of that weight's `gradient`.
    pub fn parts(&self, weight: usize, gradient: &Tensor) -> impl Iterator<Item = (usize, Result<Tensor>)> {
        let first = self.pieces.partition_point(|piece| piece.weight < weight);
        let own = self.pieces[first..].iter().take_while(move |piece| piece.weight == weight);
        (first..).zip(own.map(|piece| piece.of(gradient)))
    }
}
