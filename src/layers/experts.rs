//! Kimi Linear's mixture of experts, which is DeepSeek-V3's:
//!
//! ```text
//! s = sigmoid(W x)      chosen = the top k of s + bias, within the best groups
//! y = shared(x) + scale * sum over chosen e of (s_e / sum of the chosen s) expert_e(x)
//! ```
//!
//! The bias only selects, and no gradient reaches it. Each expert sees the rows that chose it and no others: the rows are
//! sorted by expert, and the experts' weights are stacked, so each projection is one grouped matmul.

use super::FeedForward;
use super::swiglu::SwiGlu;
use crate::Result;
use crate::autograd::{self, Activation, Router, Value, Weighting};
use crate::config::ExpertsConfig;
use crate::mixer::{Context, Init, Mode, ResidualStream, RouterLoad, Weight, WeightBuilder};

pub struct Experts {
    config: ExpertsConfig,
    width: usize,
    router: Weight,
    bias: Weight,
    /// Gate, up and down.
    routed: [Weight; 3],
    shared: Option<SwiGlu>,
}

impl Experts {
    pub fn new(config: &ExpertsConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let ExpertsConfig { count, top_k, size, shared, .. } = *config;
        let shapes = [("w1", size, stream.width), ("w3", size, stream.width), ("w2", stream.width, size)];
        Self {
            config: *config,
            width: stream.width,
            routed: shapes.map(|(name, outputs, inputs)| {
                builder
                    .within("experts")
                    .used_by(top_k as f64 / count as f64)
                    .numbered(name, count, outputs, inputs)
            }),
            router: builder.tensor("gate.weight", &[count, stream.width], Init::Normal),
            bias: builder.router_bias("gate.e_score_correction_bias", count),
            shared: (shared > 0)
                .then(|| SwiGlu::new(shared * size, stream, &mut builder.within("shared_experts"))),
        }
    }
}

impl FeedForward for Experts {
    fn forward(&self, context: &mut Context, x: &Value, residual: &Value) -> Result<Value> {
        let w = context.w;
        let ExpertsConfig { top_k, groups, top_groups, normalise, scale, bias_rate, .. } = self.config;
        let scores = autograd::activate(
            Activation::Sigmoid,
            1.0,
            autograd::linear(&autograd::upcast(x)?, &w[self.router])?,
        )?;
        let routing =
            autograd::route(&Router { top_k, always: 0, groups, top_groups }, &scores, Some(&w[self.bias]))?;
        if context.mode == Mode::Train {
            context.aux.loads.push(RouterLoad {
                router: self.router,
                bias: Some((self.bias, bias_rate)),
                counts: routing.loads.clone(),
            });
        }

        let [gate, up, down] = self.routed.map(|weight| &w[weight]);
        let offsets = Some(&routing.offsets);
        let ([gate, up], []) =
            autograd::grouped_linears(&autograd::dispatch(x, &routing)?, offsets, [gate, up], [])?;
        let outputs =
            autograd::grouped_linear(&autograd::gate(Activation::Silu, 1.0, gate, up)?, offsets, down)?;
        let weighting = if normalise { Weighting::Normalised } else { Weighting::AsScored };
        let weights = autograd::route_weights(&scores, Some(&routing), weighting, scale)?;
        let y = autograd::collect(Some(residual), outputs, weights, &routing)?;
        self.shared.as_ref().map_or(Ok(y.clone()), |shared| shared.apply(w, x, Some(&y)))
    }

    fn activations(&self, length: usize) -> f64 {
        let ExpertsConfig { count, top_k, size, shared, .. } = self.config;
        (3 * (top_k + shared) * size + 2 * top_k * self.width + 2 * count) as f64 * length as f64
    }
}
