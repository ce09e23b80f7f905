//! The Omega rule and its family (Behrouz et al., ATLAS, 2025). docs/omega.md describes it.
//!
//! The memory is trained on a window of pairs at each token, with gradients taken at the start of each chunk.
//! A matrix under plain descent has a fused op; [`deep`] has the other memories and optimizers.
//!
//! The cache holds the memory after the last whole chunk, and the inputs since a window before that. Each call
//! replays the unfinished chunk, so decoding computes the very function that training does.

mod deep;
mod features;
mod step;
#[cfg(test)]
mod tests;

use std::ops::Range;

use candle_core::Tensor;

use super::attention::AttentionMixer;
use super::projections::{ConvState, ProjectionOptions, Projections};
use crate::Result;
use crate::autograd::{self, Activation, NO_ROW, Omega, OmegaInputs, Segments, Value};
use crate::config::{AttentionConfig, InnerOptimizer, MemoryKind, OmegaConfig, RopeConfig, RuleConfig};
use crate::mixer::KvCache;
use crate::mixer::{Cache, Context, Mixer, ResidualStream, WeightBuilder, Weights};
use deep::Deep;
use features::Features;

pub struct OmegaMixer {
    config: OmegaConfig,
    projections: Projections,
    features: Option<Features>,
    deep: Option<Deep>,
    attention: Option<AttentionMixer>,
}

#[derive(Default)]
struct Memory {
    conv_state: ConvState,
    inputs: KvCache,
    /// Each is `[sequences, ...]`.
    states: Vec<Tensor>,
    attention: KvCache,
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

/// One sequence's rows of [`Tokens`].
struct Span {
    /// From the start of a chunk.
    own: Range<usize>,
    /// Where the pairs before those begin.
    first: usize,
}

impl Span {
    /// Chunk `index` of `size` and the `lead` rows before it, with [`NO_ROW`] outside the sequence.
    fn rows(&self, index: usize, size: usize, lead: usize) -> impl Iterator<Item = u32> + use<> {
        let start = self.own.start + index * size;
        let known = self.first..self.own.end;
        (start..start + size + lead).map(move |row| {
            row.checked_sub(lead).filter(|row| known.contains(row)).map_or(NO_ROW, |row| row as u32)
        })
    }
}

impl OmegaMixer {
    pub fn new(config: &OmegaConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let RuleConfig { heads, head_dim, value_dim, .. } = config.projections;
        // The steps of one chunk all start from the same memory, so on one repeated key they add up.
        let variant = ProjectionOptions {
            betas: config.window,
            beta_scale: 1.0 / (config.window * config.chunk) as f64,
            ..ProjectionOptions::PLAIN
        };
        let fused = config.memory == MemoryKind::Matrix && config.optimizer == InnerOptimizer::Descent;
        let exact = config.optimizer == InnerOptimizer::NewtonSchulz;
        Self {
            config: *config,
            projections: Projections::new(&config.projections, variant, stream, &mut builder.exact_if(exact)),
            features: config.degree.map(|degree| Features::new(head_dim, degree, builder)),
            deep: (!fused).then(|| Deep::new(config, stream, &mut builder.exact_if(exact))),
            attention: config.gated_attention.map(|window| {
                let rope = Some(RopeConfig { dims: head_dim, base: 1e4, scaling: None });
                let config = AttentionConfig {
                    value_dim,
                    window: Some(window),
                    rope,
                    ..AttentionConfig::plain(heads, head_dim)
                };
                AttentionMixer::new(&config, stream, &mut builder.within("attention"))
            }),
        }
    }

    /// For all heads, with any momentum.
    fn memory_size(&self) -> usize {
        self.config.projections.heads
            * deep::state_shapes(&self.config).iter().map(|[rows, cols]| rows * cols).sum::<usize>()
    }

    /// The output for each of the stretches' own rows. `states` goes to the end of their last whole chunks.
    fn run(&self, w: &Weights, x: &Tokens, stretches: &[Span], states: &mut Vec<Tensor>) -> Result<Value> {
        if let Some(deep) = &self.deep {
            return deep.run(w, x, stretches, states);
        }
        let OmegaConfig { chunk, window, objective, .. } = self.config;
        let op = Omega {
            segments: Segments::from_lengths(stretches.iter().map(|rows| rows.own.len())),
            chunk,
            window,
            objective,
        };
        let own: Vec<u32> =
            stretches.iter().flat_map(|rows| rows.own.start as u32..rows.own.end as u32).collect();
        let pairs: Vec<u32> = stretches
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
            h0: states.pop().map(Value::from),
        };
        let (o, state) = autograd::omega(op, &inputs)?;
        states.push(state.detached().clone());
        Ok(o)
    }

    fn resume(&self, context: &Context, x: &Tokens, memory: &mut Memory) -> Result<Value> {
        let OmegaConfig { chunk, window, .. } = self.config;
        let history = &mut memory.inputs;
        let unfinished: Vec<usize> =
            KvCache::starts(Some(history), context.segments).iter().map(|seen| seen % chunk).collect();
        history.append(
            &x.list().into_iter().map(Value::detached).collect::<Vec<_>>(),
            context.segments,
            Some(chunk + window - 1),
        )?;
        let mut stretches = Vec::new();
        let mut new = Vec::new();
        let mut end = 0;
        for ((span, rows), unfinished) in history.spans.iter().zip(context.segments.iter()).zip(unfinished) {
            stretches.push(Span { own: span.end - rows.len() - unfinished..span.end, first: span.start });
            end += (unfinished + rows.len()) as u32;
            new.extend(end - rows.len() as u32..end);
        }
        autograd::gather(
            &self.run(context.w, &x.refilled(&history.buffers), &stretches, &mut memory.states)?,
            &new,
        )
    }
}

impl Mixer for OmegaMixer {
    fn forward(&self, context: &mut Context, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let w = context.w;
        let mut memory = cache.map(Cache::get::<Memory>).transpose()?;
        // Newton-Schulz lifts a momentum's small singular values to one, and any rounding in them with it.
        let own = if self.config.optimizer == InnerOptimizer::NewtonSchulz {
            autograd::upcast(x)?
        } else {
            x.clone()
        };
        let (inputs, gate) = self.projections.inputs(
            context,
            &own,
            None,
            memory.as_mut().map(|memory| &mut memory.conv_state),
        )?;
        let expand = |x: Value| self.features.as_ref().map_or(Ok(x.clone()), |features| features.of(w, &x));
        let gamma = inputs
            .beta
            .ok_or_else(|| candle_core::Error::msg("the Omega rule's projections have no gates"))?;
        let tokens = Tokens {
            q: expand(inputs.q)?,
            k: expand(inputs.k)?,
            v: inputs.v,
            gamma: gamma.reshape(((), self.config.projections.heads, self.config.window))?,
            g: inputs.g,
            gates: self.deep.as_ref().map(|deep| deep.gates(w, &own)).transpose()?.flatten(),
        };
        let o = match &mut memory {
            Some(memory) => self.resume(context, &tokens, memory)?,
            None => {
                let stretches: Vec<_> =
                    context.segments.iter().map(|own| Span { first: own.start, own }).collect();
                self.run(w, &tokens, &stretches, &mut Vec::new())?
            }
        };
        let y = autograd::cast(&self.projections.output(w, &o, gate)?, x.detached().dtype())?;
        let Some(attention) = &self.attention else { return Ok(y) };
        autograd::gate(
            Activation::Sigmoid,
            2.0,
            y,
            attention.attend(context, x, memory.map(|memory| &mut memory.attention))?,
        )
    }

    fn width(&self) -> usize {
        self.projections.width()
    }

    fn activations(&self, length: usize) -> f64 {
        let OmegaConfig { projections, chunk, window, .. } = self.config;
        let features = self.config.features();
        let span = chunk + window - 1;
        let per_chunk = 2 * self.memory_size()
            + projections.heads * span * (2 * (features + projections.value_dim) + 4 * chunk);
        // The backward pass of a deep memory holds a few dozen matrices for each token of one chunk.
        let at_once = if self.config.optimizer == InnerOptimizer::NewtonSchulz {
            64 * chunk * self.memory_size()
        } else {
            0
        };
        let expanded = self.config.degree.map_or(0, |degree| (4 + 4 * degree) * projections.heads * features);
        (per_chunk as f64 * length.div_ceil(chunk) as f64 + at_once as f64 + expanded as f64 * length as f64)
            + self.projections.activations(length)
            + self.attention.as_ref().map_or(0.0, |attention| attention.activations(length))
    }

    fn flops(&self, length: usize) -> f64 {
        // The memory is read for keys and for queries, and written.
        6.0 * self.memory_size() as f64
            + self.attention.as_ref().map_or(0.0, |attention| attention.flops(length))
    }

    fn state_size(&self, length: usize) -> usize {
        let OmegaConfig { projections, chunk, window, .. } = self.config;
        let pairs = projections.heads
            * (self.config.features() + projections.value_dim)
            * length.min(chunk + window - 2);
        let attention = self.attention.as_ref().map_or(0, |attention| attention.state_size(length));
        self.memory_size() + pairs + self.projections.conv_state_sizes().iter().sum::<usize>() + attention
    }
}
