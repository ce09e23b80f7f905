//! Which weights a run changes.

use wildmatch::WildMatch;

use crate::Result;
use crate::config::{TrainConfig, suggest};
use crate::error::{refuse, require};
use crate::layers::Purpose;
use crate::model::{Method, Network};

/// How the run finds its gradients, and for each weight whether it may change at all.
pub fn select(train: &TrainConfig, network: &Network) -> Result<(Method, Vec<bool>)> {
    let (specs, mut free) = (&network.specs, vec![true; network.specs.len()]);
    for (key, patterns, value) in [("freeze", &train.freeze, false), ("unfreeze", &train.unfreeze, true)] {
        for text in patterns {
            let pattern = WildMatch::new(text);
            let matching: Vec<usize> =
                (0..specs.len()).filter(|&index| pattern.matches(&specs[index].name)).collect();
            if matching.is_empty() {
                let hint = suggest(text, specs.iter().map(|spec| spec.name.as_str()).take(200));
                refuse!(
                    "`train.{key}` has `{text}`, which matches no weight (`*` stands for any text); {hint}"
                );
            }
            matching.into_iter().for_each(|index| free[index] = value);
        }
    }
    if train.distil {
        free.iter_mut().zip(specs).for_each(|(free, spec)| *free &= spec.name.ends_with("_features.weight"));
    }
    let mut method = Method::whole(network, if train.distil { Purpose::Distil } else { Purpose::Train });
    method.trained.iter_mut().zip(&free).for_each(|(trained, free)| *trained &= free);
    require!(method.trained.contains(&true), "`train.freeze` leaves no weight to train");
    Ok((
        Method {
            checkpointing: train.activation_checkpointing,
            score_limit: train.optimizer.qk_clip,
            ..method
        },
        free,
    ))
}
