//! Kimi Linear's mixture of experts, which is DeepSeek-V3's:
//!
//! ```text
//! s = sigmoid(W x)      chosen = the top k of s + bias, within the best groups
//! y = shared(x) + scale * sum over chosen e of (s_e / sum of the chosen s) expert_e(x)
//! ```
//!
//! Qwen's has a softmax for `s`, a load-balancing loss in place of the bias, and a sigmoid gate on the shared expert.
//!
//! The bias only selects, and no gradient reaches it. Each expert sees the rows that chose it and no others: the rows are
//! sorted by expert, and the experts' weights are stacked, so each projection is one grouped matmul.

use candle_core::Tensor;

use super::FeedForward;
use super::mlp::Mlp;
use crate::Result;
use crate::autograd::{self, Activation, Router, Value, Weighting};
use crate::backend::Collective;
use crate::config::{ExpertsConfig, RouterKind};
use crate::mixer::{Context, Init, Mode, Ranks, ResidualStream, RouterLoad, Weight, WeightBuilder};

pub struct Experts {
    config: ExpertsConfig,
    width: usize,
    router: Weight,
    /// With how far a step moves it.
    bias: Option<(Weight, f64)>,
    /// Gate, up and down.
    routed: [Weight; 3],
    shared: Option<Mlp>,
    shared_gate: Option<Weight>,
}

impl Experts {
    pub fn new(config: &ExpertsConfig, stream: ResidualStream, builder: &mut WeightBuilder) -> Self {
        let ExpertsConfig { count, top_k, size, shared_size, shared_gate, .. } = *config;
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
            bias: match config.router {
                RouterKind::Sigmoid { bias_rate } => {
                    Some((builder.router_bias("gate.e_score_correction_bias", count), bias_rate))
                }
                RouterKind::Softmax { .. } => None,
            },
            shared: (shared_size > 0)
                .then(|| Mlp::swiglu(shared_size, stream, &mut builder.within("shared_experts"))),
            shared_gate: shared_gate.then(|| builder.matrix("shared_expert_gate", 1, stream.width)),
        }
    }

    /// The Switch Transformer's loss: `E sum_e (share of choices) (mean probability)`. The shares are those of the batch of all ranks.
    fn imbalance(&self, ranks: &Ranks, probabilities: &Value, loads: &Tensor, weight: f64) -> Result<Value> {
        let loads = match &ranks.all {
            Some(all) => all.start(Collective::AllReduce, loads.force_contiguous()?)?()?,
            None => loads.clone(),
        };
        let scale = weight * self.config.count as f64;
        let [loss] = autograd::compose([probabilities, &loads.into()], move |[probabilities, loads]| {
            Ok([(((probabilities.mean(0)? * loads)?.sum_keepdim(0)? / loads.sum_keepdim(0)?)? * scale)?])
        })?;
        Ok(loss)
    }
}

impl FeedForward for Experts {
    fn forward(&self, context: &mut Context, x: &Value, residual: Option<&Value>) -> Result<Value> {
        let w = context.w;
        let ExpertsConfig { top_k, groups, top_groups, normalise, scale, router, .. } = self.config;
        let logits = autograd::linear(&autograd::upcast(x)?, &w[self.router])?;
        let scores = match router {
            RouterKind::Sigmoid { .. } => autograd::activate(Activation::Sigmoid, 1.0, logits)?,
            RouterKind::Softmax { .. } => autograd::route_weights(&logits, None, Weighting::Softmax, 1.0)?,
        };
        let bias = self.bias.map(|(bias, _)| &w[bias]);
        let routing = autograd::route(&Router { top_k, always: 0, groups, top_groups }, &scores, bias)?;
        if context.mode == Mode::Train {
            context.aux.loads.push(RouterLoad {
                router: self.router,
                bias: self.bias,
                counts: routing.loads.clone(),
            });
            if let RouterKind::Softmax { balance_loss } = router {
                context.losses.push(self.imbalance(&context.ranks, &scores, &routing.loads, balance_loss)?);
            }
        }

        let [gate, up, down] = self.routed.map(|weight| &w[weight]);
        let offsets = Some(&routing.offsets);
        let ([gate, up], []) =
            autograd::grouped_linears(&autograd::dispatch(x, &routing)?, offsets, [gate, up], [])?;
        let outputs =
            autograd::grouped_linear(&autograd::gate(Activation::Silu, 1.0, gate, up)?, offsets, down)?;
        let weighting = if normalise { Weighting::Normalised } else { Weighting::AsScored };
        let weights = autograd::route_weights(&scores, Some(&routing), weighting, scale)?;
        let y = autograd::collect(residual, outputs, weights, &routing)?;
        let Some(shared) = &self.shared else { return Ok(y) };
        let Some(gate) = self.shared_gate else { return shared.apply(w, x, Some(&y)) };
        let gate = autograd::activate(Activation::Sigmoid, 1.0, context.linear(x, gate)?)?;
        autograd::add(&y, &autograd::scale_rows(None, &shared.apply(w, x, None)?, &gate)?)
    }

    fn activations(&self, length: usize) -> f64 {
        let ExpertsConfig { count, top_k, size, shared_size, .. } = self.config;
        (3 * (top_k * size + shared_size) + 2 * top_k * self.width + 2 * count) as f64 * length as f64
    }

    fn supports_cuda_graph(&self) -> bool {
        self.shared_gate.is_none()
    }
}
