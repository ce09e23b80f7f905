//! Kimi Linear's parameterisation (section 4 of its report), which surrounds every recurrent memory:
//!
//! ```text
//! q, k = l2norm(silu(conv(W x)))      v = silu(conv(W x))      beta = sigmoid(W x)
//! g = -exp(A_log) softplus(f(x) + dt_bias)
//! y = rmsnorm(memory(q, k, v, g, beta)) * gate(W W x)
//! ```
//!
//! `f` has low rank for a decay per channel, and is one projection for a decay per head. Other models have gates of full rank,
//! and Ling bounds the decay: `g = lower_bound sigmoid(exp(A_log) (f(x) + dt_bias))`.

use candle_core::Tensor;

use super::short_conv::{ConvState, ShortConvs, normalised};
use crate::Result;
use crate::autograd::{self, Activation, DecayGate, Recurrence, RecurrenceInputs, Segments, Value};
use crate::backend::{Decay, Write};
use crate::config::RuleConfig;
use crate::mixer::{Context, Init, ResidualStream, Weight, WeightBuilder, Weights};

/// How the projections differ from those of a plain rule.
#[derive(Clone, Copy)]
pub struct ProjectionOptions {
    /// With several memories, each has its own projections for `k`, `v`, `g` and `beta`.
    pub memories: Option<usize>,
    /// The share of them that a token writes to.
    pub share: f64,
    /// How many `beta` a head has for each token, and what multiplies them.
    pub betas: usize,
    pub beta_scale: f64,
    /// Starts every decay's rate at 1, and not at up to 16.
    pub slow_decay: bool,
}

impl ProjectionOptions {
    pub const PLAIN: Self = Self { memories: None, share: 1.0, betas: 1, beta_scale: 1.0, slow_decay: false };
}

pub struct Projections {
    pub config: RuleConfig,
    beta_scale: f64,
    norm_eps: f64,
    /// For `q`, `k` and `v`.
    qkv: [Weight; 3],
    convolutions: Option<ShortConvs>,
    decay: Option<DecayWeights>,
    beta: Option<Weight>,
    /// Down, and up unless it has full rank.
    output_gate: Option<(Weight, Option<Weight>)>,
    norm: Weight,
}

struct DecayWeights {
    down: Weight,
    up: Option<Weight>,
    a_log: Weight,
    dt_bias: Weight,
}

/// The rows that write to several memories.
pub struct RoutedTokens<'a> {
    pub x: &'a Value,
    /// Where the rows of each memory begin.
    pub offsets: &'a Tensor,
    /// Within those, the rows of each sequence.
    pub segments: &'a Segments,
}

/// What a recurrent layer keeps for decoding.
#[derive(Default)]
pub struct RecurrentState {
    pub conv_state: ConvState,
    state: Option<Tensor>,
}

impl Projections {
    pub fn new(
        config: &RuleConfig,
        variant: ProjectionOptions,
        stream: ResidualStream,
        builder: &mut WeightBuilder,
    ) -> Self {
        let RuleConfig { rule, heads, head_dim, value_heads, value_dim, conv_size, .. } = *config;
        let keys = heads * head_dim;
        let values = value_heads * value_dim;
        let gates = value_heads * rule.gates(head_dim);
        let stack = variant.memories;
        let branches = [("q", keys), ("k", keys), ("v", values)];
        let written = |builder: &mut WeightBuilder, name: &str, outputs, inputs| {
            builder.reborrow().used_by(variant.share).matrices(name, stack, outputs, inputs)
        };
        Self {
            config: *config,
            beta_scale: variant.beta_scale * if config.negative_eigenvalues { 2.0 } else { 1.0 },
            norm_eps: config.norm_eps.unwrap_or(stream.norm_eps),
            qkv: branches.map(|(name, width)| match name {
                "q" => builder.matrix("q_proj", width, stream.width),
                _ => written(builder, &format!("{name}_proj"), width, stream.width),
            }),
            convolutions: ShortConvs::new(&branches, conv_size, Init::Normal, builder),
            decay: (rule.decay != Decay::None).then(|| {
                let low_rank = rule.decay == Decay::Channel && !config.full_rank_gates;
                let (name, width) = if low_rank { ("f_a_proj", head_dim) } else { ("f_proj", gates) };
                // Rates of up to 16 would start the bounded gate's sigmoid saturated, with no decay and no gradient.
                let is_slow = variant.slow_decay || config.decay_lower_bound.is_some();
                let rate = if is_slow { Init::Constant(0.0) } else { Init::DecayRate };
                DecayWeights {
                    down: written(builder, name, width, stream.width),
                    up: low_rank.then(|| written(builder, "f_b_proj", gates, head_dim)),
                    a_log: builder.tensor("A_log", &[value_heads], rate),
                    dt_bias: builder.tensor("dt_bias", &[gates], Init::TimeStep),
                }
            }),
            beta: (rule.write == Write::Delta)
                .then(|| written(builder, "b_proj", value_heads * variant.betas, stream.width)),
            output_gate: config.output_gate.map(|_| match config.full_rank_gates {
                true => (builder.matrix("g_proj", values, stream.width), None),
                false => (
                    builder.matrix("g_a_proj", value_dim, stream.width),
                    Some(builder.matrix("g_b_proj", values, value_dim)),
                ),
            }),
            norm: builder.norm("o_norm", value_dim),
        }
    }

    /// The memory's inputs, and what [`Self::output`] needs for its gate. With `routed`, all but `q` have
    /// their rows.
    pub fn inputs(
        &self,
        context: &Context,
        x: &Value,
        routed: Option<RoutedTokens>,
        mut conv_state: Option<&mut ConvState>,
    ) -> Result<(RecurrenceInputs<Value>, Option<Value>)> {
        let w = context.w;
        let RuleConfig { heads, head_dim, value_heads, value_dim, .. } = self.config;
        let [q, k, v] = self.qkv.map(|weight| &w[weight]);
        let [decay, beta, gate] =
            [self.decay.as_ref().map(|decay| decay.down), self.beta, self.output_gate.map(|(down, _)| down)]
                .map(|weight| weight.map(|weight| &w[weight]));
        let (offsets, written) = routed
            .as_ref()
            .map_or((None, context.segments), |routed| (Some(routed.offsets), routed.segments));
        let ([q, k, v], [decay, beta, gate]) = match &routed {
            None => autograd::linears(x, [q, k, v], [decay, beta, gate])?,
            Some(routed) => {
                let ([q], [gate]) = autograd::linears(x, [q], [gate])?;
                let ([k, v], [decay, beta]) =
                    autograd::grouped_linears(routed.x, offsets, [k, v], [decay, beta])?;
                ([q, k, v], [decay, beta, gate])
            }
        };
        let mut convolve =
            |branch, x, segments| self.convolve(context, branch, x, segments, conv_state.as_deref_mut());
        let inputs = RecurrenceInputs {
            q: convolve(0, q, context.segments)?.reshape(((), heads, head_dim))?,
            k: convolve(1, k, written)?.reshape(((), heads, head_dim))?,
            v: convolve(2, v, written)?.reshape(((), value_heads, value_dim))?,
            g: self
                .decay
                .as_ref()
                .zip(decay)
                .map(|(weights, x)| self.log_decay(w, weights, x, offsets))
                .transpose()?,
            beta: beta.map(|x| autograd::activate(Activation::Sigmoid, self.beta_scale, x)).transpose()?,
            h0: None,
        };
        Ok((inputs, gate))
    }

    /// Runs the config's rule, from and to `memory`.
    pub fn recur(
        &self,
        mut inputs: RecurrenceInputs<Value>,
        segments: &Segments,
        mut memory: Option<&mut RecurrentState>,
    ) -> Result<Value> {
        inputs.h0 = memory.as_mut().and_then(|memory| memory.state.take()).map(Value::from).or(inputs.h0);
        let (o, state) =
            autograd::recurrence(Recurrence { rule: self.config.rule, segments: segments.clone() }, &inputs)?;
        if let Some(memory) = memory {
            memory.state = Some(state.detached().clone());
        }
        Ok(o)
    }

    /// Normalises and gates what the memory gave.
    pub fn output(&self, w: &Weights, o: &Value, gate: Option<Value>) -> Result<Value> {
        let o = o.reshape(((), self.config.value_dim))?;
        let up = self.output_gate.and_then(|(_, up)| up);
        let gate =
            gate.map(|x| up.map_or(Ok(x.clone()), |up| autograd::linear(&x, &w[up]))?.reshape(o.dims()));
        let gate = self.config.output_gate.zip(gate.transpose()?);
        autograd::gated_rms_norm(&o, &w[self.norm], self.norm_eps, gate)?.reshape(((), self.width()))
    }

    pub fn width(&self) -> usize {
        self.config.value_heads * self.config.value_dim
    }

    /// As for a mixer, with one call of the recurrence.
    pub fn activations(&self, length: usize) -> f64 {
        let RuleConfig { rule, heads, head_dim, value_heads, value_dim, .. } = self.config;
        let token = 6 * heads * head_dim + 5 * self.width() + 2 * value_heads * rule.gates(head_dim);
        token as f64 * length as f64
            + value_heads as f64 * Recurrence::kept_per_head(head_dim, value_dim, length)
    }

    /// Of one token in one call of the recurrence.
    pub fn flops(&self) -> f64 {
        self.config.value_heads as f64 * Recurrence::flops(self.config.head_dim, self.config.value_dim)
    }

    /// How many numbers the convolutions remember for `q`, and for `k` and `v`.
    pub fn conv_state_sizes(&self) -> [usize; 2] {
        let keys = self.config.heads * self.config.head_dim;
        [keys, keys + self.width()].map(|width| width * self.config.conv_size.saturating_sub(1))
    }

    /// The convolution and SiLU of `q`, `k` or `v`, and for the first two the L2 norm.
    fn convolve(
        &self,
        context: &Context,
        branch: usize,
        x: Value,
        segments: &Segments,
        conv_state: Option<&mut ConvState>,
    ) -> Result<Value> {
        let head_dim = (branch < 2).then_some(self.config.head_dim);
        match &self.convolutions {
            Some(convolutions) => convolutions.apply(context, branch, &x, head_dim, segments, conv_state),
            None => normalised(autograd::activate(Activation::Silu, 1.0, x)?, head_dim),
        }
    }

    fn log_decay(
        &self,
        w: &Weights,
        decay: &DecayWeights,
        x: Value,
        offsets: Option<&Tensor>,
    ) -> Result<Value> {
        let RuleConfig { rule, value_heads, head_dim, decay_lower_bound, .. } = self.config;
        let x = decay.up.map_or(Ok(x.clone()), |up| autograd::grouped_linear(&x, offsets, &w[up]))?;
        let (a_log, bias) = (&w[decay.a_log], &w[decay.dt_bias]);
        let [g] = match decay_lower_bound {
            None => [autograd::decay_gate(DecayGate::OF_STATE, x, a_log, bias)?],
            Some(bound) => autograd::compose([&x, a_log, bias], move |[x, a_log, bias]| {
                let by_head =
                    x.broadcast_add(bias)?.reshape((x.dim(0)?, value_heads, rule.gates(head_dim)))?;
                let rates = a_log.minimum(DecayGate::LARGEST_A_LOG)?.exp()?.unsqueeze(1)?;
                Ok([(autograd::sigmoid(&by_head.broadcast_mul(&rates)?)? * bound)?.reshape(x.shape())?])
            })?,
        };
        if rule.decay == Decay::Channel { g.reshape(((), value_heads, head_dim)) } else { Ok(g) }
    }
}
