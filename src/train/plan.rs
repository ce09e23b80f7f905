//! What a run will cost, worked out without allocating it.

use serde::Serialize;

use super::selection::Selection;
use super::{ProcessGroup, optimizer};
use crate::config::Config;
use crate::mixer::WeightSpec;
use crate::model::{Base, Network};
use crate::{Result, Runtime, eval};

/// Estimates for a run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// The model's size.
    pub parameters: usize,
    /// How many of those one token uses, without the embedding and the output projection.
    pub active_parameters: usize,
    /// How many the optimizer changes, adapters included.
    pub trained_parameters: usize,
    /// Forward and backward: three times the forward pass, or twice under LoRA. Activation checkpointing adds about a third.
    pub flops_per_token: f64,
    /// In the whole run, at most.
    pub tokens: f64,
    /// For the weights, their gradients and the optimizer's state, in each process.
    pub weight_bytes: f64,
    /// For the activations of one process's share of a batch.
    pub activation_bytes: f64,
    /// The sum of those two.
    pub memory_bytes: f64,
}

impl Plan {
    /// Reads no data and allocates no weights.
    ///
    /// # Errors
    /// If `train.freeze` or `train.lora` does not fit the model.
    pub fn new(config: &Config, runtime: &Runtime, group: &ProcessGroup) -> Result<Self> {
        let network = Network::of(config, runtime)?;
        let train = &config.train;
        let seq_len = config.data.seq_len;
        let selection = Selection::new(train, &network)?;
        let gradients: usize = selection.options.of(&network.specs).iter().map(WeightSpec::len).sum();
        let moments =
            |spec: &WeightSpec| optimizer::moments(&train.optimizer, spec).len() as f64 * spec.len() as f64;
        let state = gradients as f64 + selection.specs().iter().map(moments).sum::<f64>();
        let frozen_size = match (&train.lora, &train.init_from) {
            (Some(_), Some(base)) => Base::open(base, runtime)?.frozen_size()?,
            _ => 4.0,
        };
        let weight_bytes = network.placed_bytes(&selection.free, frozen_size) + 4.0 * state;
        let training = network.training_bytes(
            train.batch_size.div_ceil(group.world_size()),
            seq_len,
            train.activation_checkpointing,
        );
        let activation_bytes = training.max(network.inference_bytes(eval::batch_size(seq_len), seq_len));
        Ok(Self {
            parameters: network.parameters(),
            active_parameters: network.active_parameters().round() as usize,
            trained_parameters: selection.specs().iter().map(WeightSpec::len).sum(),
            flops_per_token: if train.lora.is_some() { 2.0 } else { 3.0 } * network.flops(seq_len),
            tokens: [train.steps, train.grad_accumulation, train.batch_size, seq_len]
                .map(|count| count as f64)
                .iter()
                .product(),
            weight_bytes,
            activation_bytes,
            memory_bytes: weight_bytes + activation_bytes,
        })
    }

    /// Refuses a run that would not fit in memory.
    pub(crate) fn require_fit(config: &Config, runtime: &Runtime, group: &ProcessGroup) -> Result<()> {
        let Self { parameters, weight_bytes, activation_bytes, .. } = Self::new(config, runtime, group)?;
        runtime.require_memory(
            &format!(
                "training {parameters} parameters on batches of {} x {} tokens",
                config.train.batch_size, config.data.seq_len
            ),
            &[("weights, gradients and optimizer state", weight_bytes), ("activations", activation_bytes)],
        )
    }
}
