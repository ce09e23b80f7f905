//! Generating one sequence through the caches. Each token is sampled on the device, and only its number comes back.
//!
//! Where the backend and every mixer allow it, a step is captured as a graph once and replayed for many tokens, each of
//! which then costs the host one launch.

use candle_core::{DType, Tensor};
use rand::distr::{Distribution, Uniform};

use super::Network;
use crate::Result;
use crate::autograd::{Segments, Value};
use crate::backend::{Graph, NO_ROW, Sampler};
use crate::mixer::{Cache, Weights};
use crate::random::Random;

pub struct Decoder<'a> {
    network: &'a Network,
    weights: Weights,
    caches: Vec<Cache>,
    sampler: Sampler,
    random: Random,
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
        random: Random,
        vocabulary: usize,
    ) -> Result<Self> {
        Ok(Self {
            network,
            weights: network.rounded(weights)?,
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

    /// Reads `ids`, and chooses the token after them, unless the logits are not finite. No graph may be under way.
    pub fn prefill(&mut self, ids: &[u32]) -> Result<Option<u32>> {
        let hidden =
            self.network.hidden(&self.weights, ids, &Segments::uniform(1, ids.len()), &mut self.caches)?;
        self.sample(&hidden, 1)?;
        self.chosen()
    }

    /// The same for `token`, which was the latest choice. At most `steps` more are made, this one included.
    pub fn step(&mut self, token: u32, steps: usize) -> Result<Option<u32>> {
        if self.horizon == 0 {
            return self.prefill(&[token]);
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
            self.sample(&hidden, steps)
        })?;
        // Capturing has counted the first.
        network.kv_caches(&mut self.caches)?.into_iter().for_each(|cache| cache.advance(steps - 1));
        Ok(graph)
    }

    /// From the last row of `hidden`, with a random draw for each of `steps`.
    fn sample(&mut self, hidden: &Value, steps: usize) -> Result<()> {
        let last = hidden.detached().narrow(0, hidden.dims()[0] - 1, 1)?;
        let logits =
            self.network.logits(&self.weights, &last)?.flatten_all()?.narrow(0, 0, self.vocabulary)?;
        let uniform = Uniform::new(0.0, 1.0).map_err(candle_core::Error::wrap)?;
        let draws: Vec<f64> = uniform.sample_iter(&mut self.random).take(steps).collect();
        self.network.runtime.backend.sample(&self.sampler, &logits, &draws, &self.token)
    }

    fn chosen(&self) -> Result<Option<u32>> {
        Ok(self.token.to_vec1::<u32>()?.pop().filter(|&token| token != NO_ROW))
    }
}
