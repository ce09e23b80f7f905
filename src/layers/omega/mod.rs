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
use super::cache::History;
use super::frame::{Frame, Recent, Variant};
use super::{Cache, Call, Declare, Mixer, Stream, Weights};
use crate::Result;
use crate::config::{AttentionConfig, InnerOptimizer, MemoryKind, OmegaConfig, RuleConfig};
use crate::ops::{self, Activation, NO_ROW, Omega, OmegaInputs, Segments, Value};
use deep::Deep;
use features::Features;

pub struct OmegaMixer {
    config: OmegaConfig,
    frame: Frame,
    features: Option<Features>,
    deep: Option<Deep>,
    attention: Option<AttentionMixer>,
}

#[derive(Default)]
struct Memory {
    recent: Recent,
    inputs: History,
    /// Each is `[sequences, ...]`.
    states: Vec<Tensor>,
    attention: History,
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
struct Stretch {
    /// From the start of a chunk.
    own: Range<usize>,
    /// Where the pairs before those begin.
    first: usize,
}

impl Stretch {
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
    pub fn new(config: &OmegaConfig, stream: Stream, declare: &mut Declare) -> Self {
        let RuleConfig { heads, head_dim, value_dim, .. } = config.frame;
        // The steps of one chunk all start from the same memory, so on one repeated key they add up.
        let variant = Variant {
            betas: config.window,
            beta_scale: 1.0 / (config.window * config.chunk) as f64,
            ..Variant::PLAIN
        };
        let fused = config.memory == MemoryKind::Matrix && config.optimizer == InnerOptimizer::Descent;
        let exact = config.optimizer == InnerOptimizer::NewtonSchulz;
        Self {
            config: *config,
            frame: Frame::new(&config.frame, variant, stream, &mut declare.exact_if(exact)),
            features: config.degree.map(|degree| Features::new(head_dim, degree, declare)),
            deep: (!fused).then(|| Deep::new(config, stream, &mut declare.exact_if(exact))),
            attention: config.gated_attention.map(|window| {
                let config = AttentionConfig {
                    heads,
                    head_dim,
                    kv_heads: heads,
                    forget_gate: false,
                    selection: None,
                    value_dim,
                    window: Some(window),
                    rope_base: Some(1e4),
                };
                AttentionMixer::new(&config, stream, &mut declare.within("attention"))
            }),
        }
    }

    /// For all heads, with any momentum.
    fn memory_size(&self) -> usize {
        self.config.frame.heads
            * deep::state_shapes(&self.config).iter().map(|[rows, cols]| rows * cols).sum::<usize>()
    }

    /// The output for each of the stretches' own rows. `states` goes to the end of their last whole chunks.
    fn run(&self, w: &Weights, x: &Tokens, stretches: &[Stretch], states: &mut Vec<Tensor>) -> Result<Value> {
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
            q: ops::gather(&x.q, &own)?,
            k: ops::gather(&x.k, &pairs)?,
            v: ops::gather(&x.v, &pairs)?,
            gamma: ops::gather(&x.gamma, &own)?,
            g: x.g.as_ref().map(|g| ops::gather(g, &own)).transpose()?,
            h0: states.pop().map(Value::from),
        };
        let (o, state) = ops::omega(op, &inputs)?;
        states.push(state.detached().clone());
        Ok(o)
    }

    fn resume(&self, call: &Call, x: &Tokens, memory: &mut Memory) -> Result<Value> {
        let OmegaConfig { chunk, window, .. } = self.config;
        let history = &mut memory.inputs;
        let unfinished: Vec<usize> =
            History::starts(Some(history), call.segments).iter().map(|seen| seen % chunk).collect();
        history.append(
            &x.list().into_iter().map(Value::detached).collect::<Vec<_>>(),
            call.segments,
            Some(chunk + window - 1),
        )?;
        let mut stretches = Vec::new();
        let mut new = Vec::new();
        let mut end = 0;
        for ((span, rows), unfinished) in history.spans.iter().zip(call.segments.iter()).zip(unfinished) {
            stretches.push(Stretch { own: span.end - rows.len() - unfinished..span.end, first: span.start });
            end += (unfinished + rows.len()) as u32;
            new.extend(end - rows.len() as u32..end);
        }
        ops::gather(&self.run(call.w, &x.refilled(&history.buffers), &stretches, &mut memory.states)?, &new)
    }
}

impl Mixer for OmegaMixer {
    fn forward(&self, call: &mut Call, x: &Value, cache: Option<&mut Cache>) -> Result<Value> {
        let w = call.w;
        let mut memory = cache.map(Cache::get::<Memory>).transpose()?;
        // Newton-Schulz lifts a momentum's small singular values to one, and any rounding in them with it.
        let own =
            if self.config.optimizer == InnerOptimizer::NewtonSchulz { ops::widen(x)? } else { x.clone() };
        let (inputs, gate) =
            self.frame.inputs(call, &own, None, memory.as_mut().map(|memory| &mut memory.recent))?;
        let expand = |x: Value| self.features.as_ref().map_or(Ok(x.clone()), |features| features.of(w, &x));
        let gamma =
            inputs.beta.ok_or_else(|| candle_core::Error::msg("the Omega rule's frame has no gates"))?;
        let tokens = Tokens {
            q: expand(inputs.q)?,
            k: expand(inputs.k)?,
            v: inputs.v,
            gamma: gamma.reshape(((), self.config.frame.heads, self.config.window))?,
            g: inputs.g,
            gates: self.deep.as_ref().map(|deep| deep.gates(w, &own)).transpose()?.flatten(),
        };
        let o = match &mut memory {
            Some(memory) => self.resume(call, &tokens, memory)?,
            None => {
                let stretches: Vec<_> =
                    call.segments.iter().map(|own| Stretch { first: own.start, own }).collect();
                self.run(w, &tokens, &stretches, &mut Vec::new())?
            }
        };
        let y = ops::cast(&self.frame.output(w, &o, gate)?, x.detached().dtype())?;
        let Some(attention) = &self.attention else { return Ok(y) };
        ops::gate(
            Activation::Sigmoid,
            2.0,
            y,
            attention.attend(call, x, memory.map(|memory| &mut memory.attention))?,
        )
    }

    fn width(&self) -> usize {
        self.frame.width()
    }

    fn activations(&self, length: usize) -> f64 {
        let OmegaConfig { frame, chunk, window, .. } = self.config;
        let features = self.config.features();
        let span = chunk + window - 1;
        let per_chunk =
            2 * self.memory_size() + frame.heads * span * (2 * (features + frame.value_dim) + 4 * chunk);
        // The backward pass of a deep memory holds a few dozen matrices for each token of one chunk.
        let at_once = if self.config.optimizer == InnerOptimizer::NewtonSchulz {
            64 * chunk * self.memory_size()
        } else {
            0
        };
        let expanded = self.config.degree.map_or(0, |degree| (4 + 4 * degree) * frame.heads * features);
        (per_chunk as f64 * length.div_ceil(chunk) as f64 + at_once as f64 + expanded as f64 * length as f64)
            + self.frame.activations(length)
            + self.attention.as_ref().map_or(0.0, |attention| attention.activations(length))
    }

    fn flops(&self, length: usize) -> f64 {
        // The memory is read for keys and for queries, and written.
        6.0 * self.memory_size() as f64
            + self.attention.as_ref().map_or(0.0, |attention| attention.flops(length))
    }

    fn state_size(&self, length: usize) -> usize {
        let OmegaConfig { frame, chunk, window, .. } = self.config;
        let pairs = frame.heads * (self.config.features() + frame.value_dim) * length.min(chunk + window - 2);
        let attention = self.attention.as_ref().map_or(0, |attention| attention.state_size(length));
        self.memory_size() + pairs + self.frame.recent_sizes().iter().sum::<usize>() + attention
    }
}
