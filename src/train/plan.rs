//! What a run will cost, worked out without allocating it.

use serde::Serialize;

use super::distributed::{ContextCost, Partition, data_parallel_size};
use super::selection::Selection;
use super::{ProcessGroup, optimizer};
use crate::config::{Config, MAX_RANKS};
use crate::error::require;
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
    /// How many processes this is for.
    pub ranks: usize,
    /// The optimizer's state among `weight_bytes`, in the process that has the most.
    pub optimizer_bytes: f64,
    /// Of one update, in the process that has the most to do.
    pub optimizer_flops: f64,
    /// What a process sends in one step, if the collectives go round a ring. Under context parallelism, it is the most.
    pub sent_bytes: f64,
}

impl Plan {
    /// Reads no data and allocates no weights.
    ///
    /// # Errors
    /// If `train.freeze` or `train.lora` does not fit the model, or the batches cannot be shared among the group.
    pub fn new(config: &Config, runtime: &Runtime, group: &ProcessGroup) -> Result<Self> {
        Self::for_ranks(config, runtime, group.world_size())
    }

    /// The same for so many processes.
    ///
    /// # Errors
    /// As for [`Self::new`].
    pub fn for_ranks(config: &Config, runtime: &Runtime, ranks: usize) -> Result<Self> {
        require!(
            (1..=MAX_RANKS).contains(&ranks),
            Limit,
            "there can be from 1 to {MAX_RANKS} ranks, and not {ranks}"
        );
        let sequences = config.train.batch_size.div_ceil(data_parallel_size(config, ranks)?);
        let network = Network::of(config, runtime)?;
        let train = &config.train;
        let seq_len = config.data.seq_len;
        let selection = Selection::new(train, &network)?;
        let gradients: usize = selection.options.of(&network.specs).iter().map(WeightSpec::len).sum();
        let partition = Partition::new(train, selection.specs(), 0, ranks);
        let most = |amount: &dyn Fn(&WeightSpec) -> f64| {
            let mut totals = vec![0.0; ranks];
            partition.shards.iter().for_each(|shard| totals[shard.owner] += amount(&partition.spec(shard)));
            totals.into_iter().fold(0.0, f64::max)
        };
        let optimizer_bytes =
            most(&|spec| 4.0 * optimizer::moments(&train.optimizer, spec).len() as f64 * spec.len() as f64);
        let frozen_size = match (&train.lora, &train.init_from) {
            (Some(_), Some(base)) => Base::open(base, runtime)?.frozen_size()?,
            _ => 4.0,
        };
        let weight_bytes =
            network.placed_bytes(&selection.free, frozen_size) + 4.0 * gradients as f64 + optimizer_bytes;
        let piece = seq_len.div_ceil(train.context_parallel);
        let training = network.training_bytes(sequences, piece, train.activation_checkpointing);
        let context = ContextCost::new(config, runtime);
        let activation_bytes =
            training.max(network.inference_bytes(eval::batch_size(seq_len), piece)) + context.held_bytes;
        let trained_parameters = selection.specs().iter().map(WeightSpec::len).sum();
        // An all-reduce is a reduce-scatter and an all-gather, so sharding sends the same.
        let ring_bytes = 2.0 * 4.0 * trained_parameters as f64 * (ranks - 1) as f64 / ranks as f64;
        Ok(Self {
            parameters: network.parameters(),
            active_parameters: network.active_parameters().round() as usize,
            trained_parameters,
            flops_per_token: if train.lora.is_some() { 2.0 } else { 3.0 } * network.flops(seq_len),
            tokens: [train.steps, train.grad_accumulation, train.batch_size, seq_len]
                .map(|count| count as f64)
                .iter()
                .product(),
            weight_bytes,
            activation_bytes,
            memory_bytes: weight_bytes + activation_bytes,
            ranks,
            optimizer_bytes,
            optimizer_flops: most(&|spec| optimizer::flops(&train.optimizer, spec)),
            sent_bytes: ring_bytes + train.grad_accumulation as f64 * context.sent_bytes,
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
