//! Which weights a run trains.

use wildmatch::WildMatch;

use crate::Result;
use crate::config::{TrainConfig, suggest};
use crate::error::{refuse, require};
use crate::layers::WeightSpec;

/// For each weight, whether it is trained.
pub struct Selection(pub Vec<bool>);

impl Selection {
    pub fn new(train: &TrainConfig, specs: &[WeightSpec]) -> Result<Self> {
        let mut trained = vec![true; specs.len()];
        for (key, patterns, value) in [("freeze", &train.freeze, false), ("unfreeze", &train.unfreeze, true)]
        {
            for text in patterns {
                let pattern = WildMatch::new(text);
                let matching: Vec<usize> =
                    (0..specs.len()).filter(|&index| pattern.matches(&specs[index].name)).collect();
                if matching.is_empty() {
                    let hint = suggest(text, specs.iter().map(|spec| spec.name.as_str()));
                    refuse!(
                        "`train.{key}` has `{text}`, which matches no weight (`*` stands for any text); {hint}"
                    );
                }
                matching.into_iter().for_each(|index| trained[index] = value);
            }
        }
        if train.distil {
            trained
                .iter_mut()
                .zip(specs)
                .for_each(|(trained, spec)| *trained &= spec.name.ends_with("_features.weight"));
        }
        require!(trained.contains(&true), "`train.freeze` leaves no weight to train");
        Ok(Self(trained))
    }

    /// Of something for each weight, those of the trained ones.
    pub fn of<T: Clone>(&self, all: &[T]) -> Vec<T> {
        all.iter().zip(&self.0).filter(|(_, trained)| **trained).map(|(item, _)| item.clone()).collect()
    }
}
