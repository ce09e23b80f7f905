//! The Omega rule and its family (Behrouz et al., ATLAS, 2025). docs/omega.md describes it.
//!
//! The memory is trained on a window of pairs at each token, with gradients taken at the start of each chunk.
//! A matrix under plain descent has a fused op. [`deep`] has the other memories and optimizers, as batched matmuls: a
//! [`network`] of [`matrix`]es gives each pair's steps, the gates give their [`shares`], and a [`schedule`] takes all
//! sequences and heads through their chunks together. [`context`] is the MAC layout.
//!
//! The cache holds the memory after the last whole chunk, and the inputs since a window before that. Each call
//! replays the unfinished chunk, so decoding computes the very function that training does.

mod context;
mod deep;
mod features;
mod matrix;
mod network;
mod schedule;
mod shares;
#[cfg(test)]
mod tests;

use candle_core::Tensor;

use super::attention::{AttentionCache, AttentionMixer};
use super::projections::{ProjectionOptions, Projections};
use super::short_conv::ConvState;
use crate::Result;
use crate::autograd::{self, Activation, Omega, OmegaInputs, Segments, Value};
use crate::config::{
    AttentionConfig, FeatureMap, Hybrid, InnerOptimizer, MemoryKind, OmegaConfig, RopeConfig, RuleConfig,
};
use crate::mixer::{Cache, Context, KvCache, Mixer, ResidualStream, WeightBuilder, Weights};
use context::ContextAttention;
use deep::Deep;
use features::Features;
use schedule::{Span, States, replay};

pub struct OmegaMixer {
    config: OmegaConfig,
    projections: Projections,
    features: Option<Features>,
    deep: Option<Deep>,
    /// MAG's.
    gated_attention: Option<AttentionMixer>,
    /// MAC's, which always goes with `deep`.
    context_attention: Option<ContextAttention>,
}

#[derive(Default)]
struct Memory {
    conv_state: ConvState,
    inputs: KvCache,
    states: States,
    attention: AttentionCache,
}

/// What the memory is given for each token: `[rows, heads, ...]`.
#[derive(Clone)]
struct Tokens {
    q: Value,
    k: Value,
    v: Value,
    gamma: Value,
    g: Option<Value>,
    /// The inner optimizer's own.
    gates: Option<Value>,
}

impl Tokens {
    fn list(&self) -> Vec<&Value> {
        [&self.q, &self.k, &self.v, &self.gamma].into_iter().chain(&self.g).chain(&self.gates).collect()
    }

    /// Like these, with others in the order of [`Self::list`].
    fn refilled(&self, list: &[Tensor]) -> Self {
        let [q, k, v, gamma] = [0, 1, 2, 3].map(|i| list[i].clone().into());
        let last = list.len() - 1;
        let [g, gates] =
            [(&self.g, 4), (&self.gates, last)].map(|(x, i)| x.as_ref().map(|_| list[i].clone().into()));
        Self { q, k, v, gamma, g, gates }
    }
}

/// Whether the projections stay in f32 under mixed precision. Newton-Schulz lifts a momentum's small singular values to one, and any
/// rounding in them with it. A variant's full steps pass rounding on from chunk to chunk.
fn magnifies_rounding(config: &OmegaConfig) -> bool {
    config.is_variant || config.optimizer == InnerOptimizer::NewtonSchulz
}

/// Attention with RoPE and the memory's heads.
fn attention_for(
    config: &OmegaConfig,
    window: Option<usize>,
    stream: ResidualStream,
    builder: &mut WeightBuilder,
) -> AttentionMixer {
    let RuleConfig { heads, head_dim, value_dim, .. } = config.projections;
    let rope = Some(RopeConfig { dims: head_dim, base: 1e4, scaling: None });
    let config = AttentionConfig { value_dim, window, rope, ..AttentionConfig::plain(heads, head_dim) };
    AttentionMixer::new(&config, stream, &mut builder.within("attention"))
}

impl OmegaMixer {
    pub fn new(config: &OmegaConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let options = ProjectionOptions {
            betas: config.window,
            beta_scale: config.step_scale(),
            slow_decay: config.is_variant,
            ..ProjectionOptions::PLAIN
        };
        let (window, segment) = match config.hybrid {
            Some(Hybrid::Gate { window }) => (Some(window), None),
            Some(Hybrid::Context { segment }) => (None, Some(segment)),
            None => (None, None),
        };
        let is_fused = config.memory == MemoryKind::Matrix
            && config.optimizer == InnerOptimizer::Descent
            && config.sharpness().is_none()
            && segment.is_none();
        let exact = magnifies_rounding(config);
        Self {
            config: *config,
            projections: Projections::new(&config.projections, options, stream, &mut builder.exact_if(exact)),
            features: match config.feature_map {
                FeatureMap::Polynomial { degree } => {
                    Some(Features::new(config.projections.head_dim, degree, builder))
                }
                FeatureMap::Identity | FeatureMap::Exponential { .. } => None,
            },
            deep: (!is_fused).then(|| Deep::new(config, stream, &mut builder.exact_if(exact))),
            gated_attention: window.map(|window| attention_for(config, Some(window), stream, builder)),
            context_attention: segment.map(|segment| ContextAttention::new(config, segment, stream, builder)),
        }
    }

    /// For all heads, with any momentum, after `length` tokens.
    fn memory_size(&self, length: usize) -> usize {
        self.config.projections.heads * deep::state_size(&self.config, length)
    }

    fn features(&self, w: &Weights, x: Value) -> Result<Value> {
        self.features.as_ref().map_or(Ok(x.clone()), |features| features.of(w, &x))
    }

    /// Projects `x`, has `memory` answer, and normalises and gates that.
    fn through_memory(
        &self,
        context: &Context,
        x: &Value,
        conv_state: Option<&mut ConvState>,
        memory: impl FnOnce(&Tokens) -> Result<Value>,
    ) -> Result<Value> {
        let w = context.w;
        let own = if magnifies_rounding(&self.config) { autograd::upcast(x)? } else { x.clone() };
        let (inputs, gate) = self.projections.inputs(context, &own, None, conv_state)?;
        let gamma = inputs
            .beta
            .ok_or_else(|| candle_core::Error::msg("the Omega rule's projections have no gates"))?;
        let o = memory(&Tokens {
            q: self.features(w, inputs.q)?,
            k: self.features(w, inputs.k)?,
            v: inputs.v,
            gamma: gamma.reshape(((), self.config.projections.heads, self.config.window))?,
            g: inputs.g,
            gates: self.deep.as_ref().map(|deep| deep.gates(w, &own)).transpose()?.flatten(),
        })?;
        autograd::cast(&self.projections.output(w, &o, gate)?, x.detached().dtype())
    }

    /// The output for the own rows of `spans`. Any `states` go to the end of their last whole chunks.
    fn run(&self, w: &Weights, x: &Tokens, spans: &[Span], states: Option<&mut States>) -> Result<Value> {
        let start = states.as_deref().cloned().unwrap_or_default();
        if let Some(deep) = &self.deep {
            return deep.run(w, x, spans, &start, states);
        }
        let OmegaConfig { chunk, window, objective, .. } = self.config;
        let segments = Segments::from_lengths(spans.iter().map(|rows| rows.own.len()));
        let own: Vec<u32> =
            spans.iter().flat_map(|rows| rows.own.start as u32..rows.own.end as u32).collect();
        let pairs: Vec<u32> = spans
            .iter()
            .flat_map(|rows| {
                (0..rows.own.len().div_ceil(chunk)).flat_map(|index| rows.rows(index, chunk, window - 1))
            })
            .collect();
        let inputs = OmegaInputs {
            q: autograd::gather(&x.q, &own)?,
            k: autograd::gather(&x.k, &pairs)?,
            v: autograd::gather(&x.v, &pairs)?,
            gamma: autograd::gather(&x.gamma, &own)?,
            g: x.g.as_ref().map(|g| autograd::gather(g, &own)).transpose()?,
            h0: start.first().cloned(),
        };
        let (o, state) = autograd::omega(Omega { segments, chunk, window, objective }, &inputs)?;
        if let Some(states) = states {
            *states = vec![state];
        }
        Ok(o)
    }

    /// The memory's output, or MAC's, for sequences that start here.
    fn start(&self, context: &Context, x: &Value) -> Result<Value> {
        let spans = Span::of(context.segments);
        match self.context_attention.as_ref().zip(self.deep.as_ref()) {
            Some((attention, deep)) => attention.run((self, deep), context, x, &spans, &[], None),
            None => self.through_memory(context, x, None, |tokens| self.run(context.w, tokens, &spans, None)),
        }
    }

    /// The same from and to `memory`.
    fn resume(&self, context: &Context, x: &Value, memory: &mut Memory) -> Result<Value> {
        let Memory { conv_state, inputs, states, .. } = memory;
        let y = match self.context_attention.as_ref().zip(self.deep.as_ref()) {
            Some((attention, deep)) => {
                replay(inputs, &[x], context.segments, [attention.segment, 0], |x, spans| {
                    attention.run(
                        (self, deep),
                        context,
                        &x[0].clone().into(),
                        spans,
                        &states.clone(),
                        Some(states),
                    )
                })
            }
            None => self.through_memory(context, x, Some(conv_state), |tokens| {
                let sizes = [self.config.chunk, self.config.window - 1];
                replay(inputs, &tokens.list(), context.segments, sizes, |all, spans| {
                    self.run(context.w, &tokens.refilled(all), spans, Some(states))
                })
            }),
        }?;
        states.iter_mut().for_each(|state| *state = state.detached().clone().into());
        if let Some(deep) = &self.deep {
            deep.trim(
                states,
                KvCache::starts(Some(inputs), context.segments).into_iter().max().unwrap_or(0),
            )?;
        }
        Ok(y)
    }

    /// Any attention, with how many rows it has for each token and how many tokens of `length` it takes at once.
    fn attention(&self, length: usize) -> Option<(&AttentionMixer, usize, usize)> {
        let in_segments =
            self.context_attention.as_ref().map(|own| (&own.attention, 2, length.min(own.segment)));
        in_segments.or(self.gated_attention.as_ref().map(|attention| (attention, 1, length)))
    }
}

impl Mixer for OmegaMixer {
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let mut memory = cache.map(Cache::get::<Memory>).transpose()?;
        let y = match &mut memory {
            Some(memory) => self.resume(context, x, memory)?,
            None => self.start(context, x)?,
        };
        let Some(attention) = &self.gated_attention else { return Ok(y) };
        let attended = attention.attend(context, x, memory.map(|memory| &mut memory.attention))?;
        autograd::gate(Activation::Sigmoid, 2.0, y, attended)
    }

    fn width(&self) -> usize {
        self.projections.width()
    }

    fn activations(&self, length: usize) -> f64 {
        let OmegaConfig { projections, chunk, window, memory_size, memory_depth, .. } = self.config;
        let features = self.config.features();
        let span = chunk + window - 1;
        // Under the exponential kernel, the mean over the sequence.
        let states = self.memory_size(length / 2);
        let hidden = 6 * (memory_depth - 1) * network::branches(&self.config) * memory_size;
        let kernels = self.config.sharpness().map_or(0, |_| 2 * length * span / chunk);
        let per_pair = 2 * (features + projections.value_dim) + 4 * chunk + hidden + kernels;
        let per_chunk = 2 * states + projections.heads * span * per_pair;
        // The backward pass of Newton-Schulz holds a dozen or so copies of a matrix for each token of one chunk.
        let orthogonalises = self.config.optimizer == InnerOptimizer::NewtonSchulz;
        let at_once =
            if orthogonalises { (4 + 2 * self.config.newton_schulz_steps) * span * states } else { 0 };
        let expanded = match self.config.feature_map {
            FeatureMap::Polynomial { degree } => 4 * degree * projections.heads * features,
            _ => 0,
        };
        (per_chunk as f64 * length.div_ceil(chunk) as f64 + at_once as f64 + expanded as f64 * length as f64)
            + self.projections.activations(length)
            + self.attention(length).map_or(0.0, |(attention, rows, _)| attention.activations(rows * length))
    }

    fn flops(&self, length: usize) -> f64 {
        // The memory is read for keys and for queries, and written.
        6.0 * self.memory_size(length / 2) as f64
            + self
                .attention(length)
                .map_or(0.0, |(attention, rows, tokens)| rows as f64 * attention.flops(rows * tokens))
    }

    fn state_size(&self, length: usize) -> usize {
        let OmegaConfig { projections, chunk, window, .. } = self.config;
        let inputs = match &self.context_attention {
            Some(attention) => attention.stream.width * length.min(attention.segment - 1),
            None => {
                let pair = projections.heads * (self.config.features() + projections.value_dim);
                pair * length.min(chunk + window - 2)
                    + self.projections.conv_state_sizes().iter().sum::<usize>()
            }
        };
        self.memory_size(length)
            + inputs
            + self.gated_attention.as_ref().map_or(0, |attention| attention.state_size(length))
    }
}
