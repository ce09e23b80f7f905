//! The builder: one network type, for any pattern of mixers.

use std::ops::Range;

use candle_core::{DType, Device, Tensor};
use rayon::prelude::*;

use super::batch::{Batch, Share};
use super::block::Block;
use super::lora::{Lora, scaled};
use crate::autograd::{self, CrossEntropy, Segments, Value};
use crate::backend::Precision;
use crate::config::{AnyMixerConfig, ModelConfig};
use crate::error::require;
use crate::layers::Norm;
use crate::mixer::{Cache, Context, KvCache, Mode, Ranks, Role, Weight, WeightBuilder, WeightSpec, Weights};
use crate::{Result, Runtime, random};

/// A language model's structure. Its weights are a list of tensors, in the order of [`Self::specs`].
pub struct Network {
    pub config: ModelConfig,
    pub specs: Vec<WeightSpec>,
    pub runtime: Runtime,
    pub lora: Option<Lora>,
    embedding: Weight,
    positions: Option<Weight>,
    blocks: Vec<Block>,
    norm: Norm,
    head: Weight,
}

impl Network {
    /// Allocates no weights, so it is safe for any size.
    pub fn new(config: &ModelConfig, runtime: &Runtime) -> Self {
        let mut specs = Vec::new();
        let width = config.hidden_size;
        let mut builder = WeightBuilder::new(&mut specs);
        let embedding = builder.vocabulary("model.embed_tokens", config.vocab_size, width);
        let positions =
            config.positions.map(|count| builder.vocabulary("model.embed_positions", count, width));
        let block = |layer| Block::new(config, layer, &mut builder.within(&format!("model.layers.{layer}")));
        let blocks = (0..config.layers.len()).map(block).collect();
        let norm = Norm::new("model.norm", config, &mut builder);
        let head = if config.tie_embeddings {
            embedding
        } else {
            builder.vocabulary("lm_head", config.vocab_size, width)
        };
        Self {
            config: config.clone(),
            specs,
            runtime: runtime.clone(),
            lora: None,
            embedding,
            positions,
            blocks,
            norm,
            head,
        }
    }

    /// Without adapters.
    pub fn parameters(&self) -> usize {
        self.base_specs().iter().filter(|spec| spec.role != Role::RouterBias).map(WeightSpec::len).sum()
    }

    /// How many parameters one token uses, without the embedding and the output projection.
    pub fn active_parameters(&self) -> f64 {
        let inner =
            self.base_specs().iter().filter(|spec| matches!(spec.role, Role::Projection | Role::Other));
        inner.map(|spec| spec.share * spec.len() as f64).sum()
    }

    /// About how many operations a token's forward pass takes, in a sequence of `length`.
    pub fn flops(&self, length: usize) -> f64 {
        let mixing: f64 = self.blocks.iter().map(|block| block.flops(length)).sum();
        2.0 * (self.active_parameters() + self.specs[self.head.index()].len() as f64) + mixing
    }

    /// The bytes of one f32 copy of the weights.
    pub fn weight_bytes(&self) -> f64 {
        4.0 * self.parameters() as f64
    }

    /// The bytes of the weights in use, where a number of a matrix that is not `free` takes `frozen_size`. Those that
    /// are wider than bf16 matmuls take may have a rounded copy beside them.
    pub fn placed_bytes(&self, free: &[bool], frozen_size: f64) -> f64 {
        let size = |(spec, &free): (&WeightSpec, &bool)| {
            let own = if free || !spec.role.is_rounded() { 4.0 } else { frozen_size };
            spec.len() as f64 * if own > 2.0 && self.runtime.dtype == DType::BF16 { own + 2.0 } else { own }
        };
        self.specs.iter().zip(free).map(size).sum()
    }

    fn bytes(&self, activations: f64) -> f64 {
        activations * self.runtime.dtype.size_in_bytes() as f64
    }

    /// About how many bytes of activations inference on a batch needs at its peak.
    pub fn inference_bytes(&self, sequences: usize, length: usize) -> f64 {
        let blocks = self.blocks.iter().map(|block| block.activations(self.config.hidden_size, length));
        let vocabulary = self.config.vocab_size;
        let logits =
            (sequences * length).min(self.runtime.backend.logit_rows(vocabulary)) as f64 * vocabulary as f64;
        // A slice of logits, and their gradient.
        self.bytes(sequences as f64 * blocks.fold(0.0, f64::max) + logits) + 4.0 * logits
    }

    /// The same for training, which keeps every block's activations while it works on one block's gradients. With
    /// `checkpointing` it keeps their inputs, and one block's activations.
    pub fn training_bytes(&self, sequences: usize, length: usize, checkpointing: bool) -> f64 {
        let blocks = self.blocks.iter().map(|block| block.activations(self.config.hidden_size, length));
        let inputs = (self.blocks.len() * self.config.hidden_size) as f64 * length as f64;
        let kept = if checkpointing { inputs + blocks.fold(0.0, f64::max) } else { blocks.sum() };
        self.bytes(sequences as f64 * kept) + self.inference_bytes(sequences, length)
    }

    /// The bytes that decoding must remember of one sequence of `length`, at four to a number.
    pub fn state_bytes(&self, length: usize) -> usize {
        4 * self.blocks.iter().map(|block| block.state_size(length)).sum::<usize>()
    }

    /// Fresh weights. Each depends only on the seed and its own name and shape.
    pub fn initialise(&self, seed: u64) -> Result<Vec<Tensor>> {
        self.specs
            .par_iter()
            .map(|spec| self.runtime.place_weight(&spec.join(|part| self.draw(part, seed))?))
            .collect()
    }

    /// One of them, on the host.
    pub fn draw(&self, part: &WeightSpec, seed: u64) -> Result<Tensor> {
        let mut random = random::stream(seed, &part.name, 0);
        let values = (0..part.len()).map(|_| part.init.draw(self.config.init_std, &mut random)).collect();
        Ok(Tensor::from_vec(values, &part.shape[..], &Device::Cpu)?)
    }

    /// `weights` for many passes, with each matrix of a matmul rounded once and not on every use.
    pub fn rounded(&self, weights: &[Tensor]) -> Result<Weights> {
        self.rounded_to(weights, self.runtime.dtype)
    }

    /// The same for decoding, which waits for its weights to come from memory. So in bf16 a CPU gets rounded ones too.
    pub(super) fn rounded_for_decoding(&self, weights: &[Tensor]) -> Result<Weights> {
        self.rounded_to(weights, if self.runtime.is_bf16() { DType::BF16 } else { self.runtime.dtype })
    }

    fn rounded_to(&self, weights: &[Tensor], dtype: DType) -> Result<Weights> {
        let mut values: Vec<Value> = weights
            .iter()
            .zip(self.adapter_scales())
            .map(|(weight, scale)| Ok(scaled(weight.clone(), scale)?.into()))
            .collect::<Result<_>>()?;
        let precision = if self.runtime.low_precision_matmuls { Precision::Low } else { Precision::Full };
        let mut wide = Vec::new();
        for (index, (value, spec)) in values.iter_mut().zip(&self.specs).enumerate() {
            if spec.role == Role::Projection && !spec.is_exact || index == self.head.index() {
                value.weight.precision = precision;
                wide.extend((value.detached().dtype() != DType::BF16).then_some(value));
            }
        }
        let matrices = Vec::from_iter(wide.iter().map(|value| value.detached().clone()));
        for (value, rounded) in wide.into_iter().zip(self.runtime.backend.round_weights(&matrices, dtype)?) {
            value.weight.rounded = Some(rounded);
        }
        Ok(self.with_adapters(values))
    }

    /// An empty cache for each block, and one for the positions.
    pub fn caches(&self) -> Vec<Cache> {
        (0..=self.blocks.len()).map(|_| Cache::default()).collect()
    }

    /// The last hidden state of each token. `caches` is empty, or from [`Self::caches`].
    pub fn hidden(
        &self,
        w: &Weights,
        ids: &[u32],
        segments: &Segments,
        caches: &mut [Cache],
    ) -> Result<Value> {
        self.pass(&mut Context::new(w, ids, segments, Mode::Predict), 0..self.blocks.len(), None, caches)
    }

    /// Whether a step of decoding may be captured as a graph.
    pub(super) fn supports_cuda_graph(&self) -> bool {
        !self.config.layer_norm
            && self.positions.is_none()
            && self.blocks.iter().all(Block::supports_cuda_graph)
    }

    /// Those among the `caches` of such a network.
    pub(super) fn kv_caches<'a>(&self, caches: &'a mut [Cache]) -> Result<Vec<&'a mut KvCache>> {
        self.blocks
            .iter()
            .zip(caches)
            .filter_map(|(block, cache)| block.kv_cache(cache).transpose())
            .collect()
    }

    /// Like [`Self::hidden`], for one `token` that only the device knows. The network must support CUDA graphs.
    pub(super) fn step(&self, w: &Weights, token: &Tensor, caches: &mut [Cache]) -> Result<Value> {
        let x = self.runtime.backend.gather(w[self.embedding].detached(), token, self.runtime.dtype)?;
        let segments = Segments::uniform(1, 1);
        self.pass(
            &mut Context::new(w, &[], &segments, Mode::Predict),
            0..self.blocks.len(),
            Some(x.into()),
            caches,
        )
    }

    /// Takes `x`, or else the embedding of the call's tokens, through `blocks`. The last block is followed by the final norm.
    pub(super) fn pass(
        &self,
        context: &mut Context,
        blocks: Range<usize>,
        x: Option<Value>,
        caches: &mut [Cache],
    ) -> Result<Value> {
        let mut x = x.map_or_else(|| self.embed(context, caches.last_mut()), Ok)?;
        let mut caches = caches.iter_mut();
        for block in &self.blocks[blocks.clone()] {
            x = block.forward(context, &x, caches.next())?;
        }
        if blocks.end == self.blocks.len() { self.norm.apply(context.w, &x) } else { Ok(x) }
    }

    /// The `cache` counts each sequence's tokens.
    fn embed(&self, context: &Context, cache: Option<&mut Cache>) -> Result<Value> {
        let x = autograd::embedding(&context.w[self.embedding], context.ids, self.runtime.dtype)?;
        let Some(table) = self.positions else { return Ok(x) };
        let mut unused = context.starts(None);
        let seen: &mut Vec<usize> = cache.map_or(Ok(&mut unused), Cache::get)?;
        seen.resize(context.segments.count(), 0);
        let mut positions = Vec::new();
        for (seen, rows) in seen.iter_mut().zip(context.segments.iter()) {
            self.require_positions(*seen + rows.len())?;
            positions.extend((*seen..*seen + rows.len()).map(|position| position as u32));
            *seen += rows.len();
        }
        autograd::add(&x, &autograd::embedding(&context.w[table], &positions, self.runtime.dtype)?)
    }

    /// Refuses a sequence that is longer than the model's learned positions reach.
    pub fn require_positions(&self, length: usize) -> Result<()> {
        let limit = self.config.positions.unwrap_or(usize::MAX);
        require!(
            length <= limit,
            Limit,
            "a sequence of {length} tokens is above this model's limit of {limit} positions"
        );
        Ok(())
    }

    pub fn logits(&self, w: &Weights, hidden: &Tensor) -> Result<Tensor> {
        autograd::logits(hidden, &w[self.head])
    }

    pub fn score(&self, w: &Weights, batch: &Batch) -> Result<CrossEntropy> {
        self.score_share(w, &Share::of(batch, &Ranks::default()))
    }

    /// The same for this rank's part of a batch.
    pub fn score_share(&self, w: &Weights, share: &Share) -> Result<CrossEntropy> {
        let hidden = self.pass(&mut share.context(w, Mode::Predict), 0..self.blocks.len(), None, &mut [])?;
        self.predict(w, &hidden, share)
    }

    pub(super) fn predict(&self, w: &Weights, hidden: &Value, share: &Share) -> Result<CrossEntropy> {
        match share.is_idle() {
            true => CrossEntropy::of_nothing(hidden, &w[self.head]),
            false => autograd::cross_entropy(hidden, &w[self.head], &share.batch.targets),
        }
    }

    /// Whether `weight` is used again before the stage that has these `blocks`.
    pub(super) fn is_used_before(&self, weight: usize, blocks: &Range<usize>) -> bool {
        weight == self.embedding.index() && blocks.start > 0
    }

    /// Whether the model's predictions have a gradient. LoLA's sparse cache has none.
    pub fn is_differentiable(&self) -> bool {
        !self.config.layers.iter().any(|mixer| matches!(mixer, AnyMixerConfig::Lola(lola) if lola.cache > 0))
    }
}
