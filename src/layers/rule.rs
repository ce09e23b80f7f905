//! The six recurrent rules, parameterised as in Kimi Linear (section 4 of its report):
//!
//! ```text
//! q, k = l2norm(silu(conv(W x)))      v = silu(conv(W x))      beta = sigmoid(W x)
//! g = -exp(A_log) softplus(f(x) + dt_bias)
//! y = rmsnorm(recurrence(q, k, v, g, beta)) * gate(W W x)
//! ```
//!
//! `f` has low rank for a decay per channel, and is one projection for a decay per head.

use candle_core::Tensor;

use super::cache::last_rows;
use super::{Cache, Declare, Init, Mixer, Stream, Weight, Weights};
use crate::Result;
use crate::backend::{Decay, Write};
use crate::config::RuleConfig;
use crate::ops::{self, Activation, Recurrence, RecurrenceInputs, Segments, ShortConv, Value};

pub struct RuleMixer {
    config: RuleConfig,
    norm_eps: f64,
    /// For `q`, `k` and `v`.
    projections: [Weight; 3],
    convolutions: Option<[Weight; 3]>,
    decay: Option<DecayWeights>,
    beta: Option<Weight>,
    /// Down and up.
    output_gate: Option<[Weight; 2]>,
    norm: Weight,
}

struct DecayWeights {
    down: Weight,
    up: Option<Weight>,
    a_log: Weight,
    dt_bias: Weight,
}

#[derive(Default)]
struct Memory {
    /// The last inputs of each convolution.
    recent: [Option<Tensor>; 3],
    state: Option<Tensor>,
}

impl RuleMixer {
    pub fn new(config: &RuleConfig, stream: Stream, declare: &mut Declare) -> Self {
        let RuleConfig { rule, heads, head_dim, value_heads, value_dim, conv_size, .. } = *config;
        let (keys, values, gates) =
            (heads * head_dim, value_heads * value_dim, value_heads * rule.gates(head_dim));
        let branches = [("q", keys), ("k", keys), ("v", values)];
        Self {
            config: config.clone(),
            norm_eps: stream.norm_eps,
            projections: branches
                .map(|(name, width)| declare.matrix(&format!("{name}_proj"), width, stream.width)),
            convolutions: (conv_size > 0).then(|| {
                branches.map(|(name, width)| {
                    declare.tensor(&format!("{name}_conv1d.weight"), &[width, conv_size], Init::Normal)
                })
            }),
            decay: (rule.decay != Decay::None).then(|| {
                let low_rank = rule.decay == Decay::Channel;
                let (name, width) = if low_rank { ("f_a_proj", head_dim) } else { ("f_proj", gates) };
                DecayWeights {
                    down: declare.matrix(name, width, stream.width),
                    up: low_rank.then(|| declare.matrix("f_b_proj", gates, head_dim)),
                    a_log: declare.tensor("A_log", &[value_heads], Init::DecayRate),
                    dt_bias: declare.tensor("dt_bias", &[gates], Init::TimeStep),
                }
            }),
            beta: (rule.write == Write::Delta).then(|| declare.matrix("b_proj", value_heads, stream.width)),
            output_gate: config.output_gate.map(|_| {
                [
                    declare.matrix("g_a_proj", value_dim, stream.width),
                    declare.matrix("g_b_proj", values, value_dim),
                ]
            }),
            norm: declare.norm("o_norm", value_dim),
        }
    }

    /// The convolution and SiLU of `q`, `k` or `v`.
    fn convolve(
        &self,
        w: &Weights,
        branch: usize,
        x: Value,
        segments: &Segments,
        memory: Option<&mut Memory>,
    ) -> Result<Value> {
        let Some(convolutions) = self.convolutions else { return ops::activate(Activation::Silu, 1.0, x) };
        let (keep, mut history) = (self.config.conv_size - 1, None);
        if let Some(memory) = memory.filter(|_| keep > 0) {
            let recent = last_rows(memory.recent[branch].as_ref(), x.detached(), segments, keep)?;
            history = memory.recent[branch].replace(recent);
        }
        ops::short_conv(ShortConv { segments: segments.clone(), history }, &x, &w[convolutions[branch]])
    }

    fn log_decay(&self, w: &Weights, decay: &DecayWeights, x: Value) -> Result<Value> {
        let Some(up) = decay.up else { return ops::decay_gate(x, &w[decay.a_log], &w[decay.dt_bias]) };
        let g = ops::decay_gate(ops::linear(&x, &w[up])?, &w[decay.a_log], &w[decay.dt_bias])?;
        g.reshape(((), self.config.value_heads, self.config.head_dim))
    }
}

impl Mixer for RuleMixer {
    fn forward(
        &self,
        w: &Weights,
        x: &Value,
        segments: &Segments,
        cache: Option<&mut Cache>,
    ) -> Result<Value> {
        let RuleConfig { rule, heads, head_dim, value_heads, value_dim, .. } = self.config;
        let mut memory = cache.map(Cache::get::<Memory>).transpose()?;
        let optional =
            [self.decay.as_ref().map(|decay| decay.down), self.beta, self.output_gate.map(|[down, _]| down)];
        let ([q, k, v], [decay, beta, gate]) = ops::linears(
            x,
            self.projections.map(|weight| &w[weight]),
            optional.map(|weight| weight.map(|weight| &w[weight])),
        )?;

        let mut convolve = |branch, x| self.convolve(w, branch, x, segments, memory.as_deref_mut());
        let largest_beta = if self.config.negative_eigenvalues { 2.0 } else { 1.0 };
        let inputs = RecurrenceInputs {
            q: ops::l2_norm(convolve(0, q)?.reshape(((), heads, head_dim))?)?,
            k: ops::l2_norm(convolve(1, k)?.reshape(((), heads, head_dim))?)?,
            v: convolve(2, v)?.reshape(((), value_heads, value_dim))?,
            g: self
                .decay
                .as_ref()
                .zip(decay)
                .map(|(weights, x)| self.log_decay(w, weights, x))
                .transpose()?,
            beta: beta.map(|x| ops::activate(Activation::Sigmoid, largest_beta, x)).transpose()?,
            h0: memory.as_mut().and_then(|memory| memory.state.take()).map(Value::from),
        };
        let (o, state) = ops::recurrence(Recurrence { rule, segments: segments.clone() }, &inputs)?;
        if let Some(memory) = memory {
            memory.state = Some(state.detached().clone());
        }

        let gate = self.output_gate.zip(gate).map(|([_, up], x)| ops::linear(&x, &w[up])?.reshape(o.dims()));
        let gate = self.config.output_gate.zip(gate.transpose()?);
        ops::gated_rms_norm(&o, &w[self.norm], self.norm_eps, gate)?.reshape(((), self.width()))
    }

    fn width(&self) -> usize {
        self.config.value_heads * self.config.value_dim
    }

    fn activations(&self, length: usize) -> f64 {
        let RuleConfig { rule, heads, head_dim, value_heads, value_dim, .. } = self.config;
        let token = 6 * heads * head_dim + 5 * self.width() + 2 * value_heads * rule.gates(head_dim);
        token as f64 * length as f64
            + value_heads as f64 * Recurrence::kept_per_head(head_dim, value_dim, length)
    }
}
