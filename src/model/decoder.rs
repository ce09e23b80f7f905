//! Generating through the caches. Each token is sampled on the device, and only its number comes back.
//!
//! Where the backend and every mixer allow it, a step of one sequence is captured as a graph once and replayed for many tokens, each of
//! which then costs the host one launch.

use candle_core::{DType, Tensor};
use rand::distr::{Distribution, Uniform};

use super::Network;
use crate::Result;
use crate::autograd::{Segments, Value};
use crate::backend::{Graph, NO_ROW, Precision, Sampler};
use crate::mixer::{Cache, Weights};
use crate::random::Random;

pub struct Decoder<'a> {
    network: &'a Network,
    weights: Weights,
    caches: Vec<Cache>,
    sampler: Sampler,
    /// For each sequence.
    random: Vec<Random>,
    /// Tokens from this one on are never chosen.
    vocabulary: usize,
    /// The latest choice.
    token: Tensor,
    /// With the number of steps that it has left.
    graph: Option<(Box<dyn Graph>, usize)>,
    /// The most steps that one graph makes. The KV caches get room for them beforehand. At zero there are no graphs.
    pub(super) horizon: usize,
}

impl<'a> Decoder<'a> {
    pub fn new(
        network: &'a Network,
        weights: &[Tensor],
        sampler: Sampler,
        random: Vec<Random>,
        vocabulary: usize,
    ) -> Result<Self> {
        Ok(Self {
            network,
            weights: network.rounded_for_decoding(weights)?,
            caches: network.caches(),
            sampler,
            random,
            vocabulary: vocabulary.min(network.config.vocab_size),
            token: Tensor::zeros(1, DType::U32, &network.runtime.device)?,
            graph: None,
            horizon: if network.runtime.backend.has_graphs() && network.supports_cuda_graph() {
                1024
            } else {
                0
            },
        })
    }

    /// Reads `ids` as more of one `sequence`, and chooses the token after them, unless the logits are not finite. No graph may be
    /// under way. The others take no part, so each prompt is computed as it would be alone.
    pub fn prefill(&mut self, sequence: usize, ids: &[u32]) -> Result<Option<u32>> {
        let segments = Segments::from_lengths(
            (0..self.random.len()).map(|index| if index == sequence { ids.len() } else { 0 }),
        );
        let hidden = self.network.hidden(&self.weights, ids, &segments, &mut self.caches)?;
        self.sample(&self.last_logits(&hidden)?, sequence, 1)?;
        self.chosen()
    }

    /// The same for one of `tokens` for each sequence.
    pub fn step_all(&mut self, tokens: &[u32]) -> Result<Vec<Option<u32>>> {
        // A CPU does not round the activations of a single token, so it must not for several.
        let mut values = self.weights.0.clone();
        values.iter_mut().for_each(|value| value.weight.precision = Precision::Full);
        let weights = self.network.with_adapters(values);
        let hidden =
            self.network.hidden(&weights, tokens, &Segments::uniform(tokens.len(), 1), &mut self.caches)?;
        let logits = self.network.logits(&weights, hidden.detached())?;
        (0..tokens.len())
            .map(|sequence| self.sample(&logits.get(sequence)?, sequence, 1).and_then(|()| self.chosen()))
            .collect()
    }

    /// The same for a single sequence and `token`, which was the latest choice. At most `steps` more are made, this one included.
    pub fn step(&mut self, token: u32, steps: usize) -> Result<Option<u32>> {
        if self.horizon == 0 {
            return self.prefill(0, &[token]);
        }
        let (graph, left) = match self.graph.take() {
            Some(graph) => graph,
            None => (self.capture(steps.min(self.horizon))?, steps.min(self.horizon)),
        };
        graph.replay()?;
        let chosen = self.chosen();
        self.graph = (left > 1).then(|| (graph, left - 1));
        chosen
    }

    /// A graph that must be replayed `steps` times before the caches serve anything else.
    fn capture(&mut self, steps: usize) -> Result<Box<dyn Graph>> {
        let network = self.network;
        network.kv_caches(&mut self.caches)?.into_iter().try_for_each(|cache| cache.reserve(steps))?;
        let graph = network.runtime.backend.capture(&mut || {
            let hidden = network.step(&self.weights, &self.token, &mut self.caches)?;
            self.sample(&self.last_logits(&hidden)?, 0, steps)
        })?;
        // Capturing has counted the first.
        network.kv_caches(&mut self.caches)?.into_iter().for_each(|cache| cache.advance(steps - 1));
        Ok(graph)
    }

    fn last_logits(&self, hidden: &Value) -> Result<Tensor> {
        let last = hidden.detached().narrow(0, hidden.dims()[0] - 1, 1)?;
        Ok(self.network.logits(&self.weights, &last)?.flatten_all()?)
    }

    /// With a random draw of `sequence` for each of `steps`.
    fn sample(&mut self, logits: &Tensor, sequence: usize, steps: usize) -> Result<()> {
        let logits = logits.narrow(0, 0, self.vocabulary)?;
        let uniform = Uniform::new(0.0, 1.0).map_err(candle_core::Error::wrap)?;
        let draws: Vec<f64> = uniform.sample_iter(&mut self.random[sequence]).take(steps).collect();
        self.network.runtime.backend.sample(&self.sampler, &logits, &draws, &self.token)
    }

    fn chosen(&self) -> Result<Option<u32>> {
        Ok(self.token.to_vec1::<u32>()?.pop().filter(|&token| token != NO_ROW))
    }
}
