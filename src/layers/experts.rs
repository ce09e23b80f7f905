//! Kimi Linear's mixture of experts, which is DeepSeek-V3's:
//!
//! ```text
//! s = sigmoid(W x)      chosen = the top k of s + bias, within the best groups
//! y = shared(x) + scale * sum over chosen e of (s_e / sum of the chosen s) expert_e(x)
//! ```
//!
//! The bias only selects, and no gradient reaches it. Each expert sees the rows that chose it and no others.

use candle_core::Tensor;

use super::routing::{self, Routing};
use super::swiglu::SwiGlu;
use super::{Call, Declare, FeedForward, Init, Load, Purpose, Stream, Weight};
use crate::Result;
use crate::config::ExpertsConfig;
use crate::ops::{self, Activation, Value};

pub struct Experts {
    config: ExpertsConfig,
    width: usize,
    router: Weight,
    bias: Weight,
    routed: Vec<SwiGlu>,
    shared: Option<SwiGlu>,
}

impl Experts {
    pub fn new(config: &ExpertsConfig, stream: Stream, declare: &mut Declare) -> Self {
        let ExpertsConfig { count, top_k, size, shared, .. } = *config;
        let expert = |index| {
            let mut declare =
                declare.within(&format!("experts.{index}")).used_by(top_k as f64 / count as f64);
            SwiGlu::named(["w1", "w3", "w2"], size, stream, &mut declare)
        };
        Self {
            config: *config,
            width: stream.width,
            routed: (0..count).map(expert).collect(),
            router: declare.tensor("gate.weight", &[count, stream.width], Init::Normal),
            bias: declare.counterweight("gate.e_score_correction_bias", count),
            shared: (shared > 0)
                .then(|| SwiGlu::new(shared * size, stream, &mut declare.within("shared_experts"))),
        }
    }

    /// A group is as good as its two best experts together.
    fn choose(&self, scores: &[f64], bias: &[f64]) -> Vec<u32> {
        let ExpertsConfig { count, groups, top_groups, top_k, .. } = self.config;
        let mut scores: Vec<f64> = scores.iter().zip(bias).map(|(score, bias)| score + bias).collect();
        if top_groups < groups {
            let merit = |group: &[f64]| routing::top(group, 2).iter().map(|&best| group[best as usize]).sum();
            let open =
                routing::top(&scores.chunks(count / groups).map(merit).collect::<Vec<f64>>(), top_groups);
            for (_, closed) in
                (0..).zip(scores.chunks_mut(count / groups)).filter(|(group, _)| !open.contains(group))
            {
                closed.fill(f64::NEG_INFINITY);
            }
        }
        routing::top(&scores, top_k)
    }

    /// Each token's weights for the experts that it chose.
    fn weights(&self, scores: &Value, choices: &[u32]) -> Result<Value> {
        let ExpertsConfig { top_k, normalise, scale, .. } = self.config;
        let chosen = Tensor::from_slice(choices, (choices.len() / top_k, top_k), scores.detached().device())?;
        let [weights] = ops::compose([scores], move |[scores]| {
            let own = scores.gather(&chosen, 1)?;
            Ok([(if normalise { own.broadcast_div(&(own.sum_keepdim(1)? + 1e-20)?)? } else { own } * scale)?])
        })?;
        Ok(weights)
    }
}

impl FeedForward for Experts {
    fn forward(&self, call: &mut Call, x: &Value, residual: &Value) -> Result<Value> {
        let (w, ExpertsConfig { count, top_k, bias_rate, .. }) = (call.w, self.config);
        let scores = ops::activate(Activation::Sigmoid, 1.0, ops::linear(&ops::widen(x)?, &w[self.router])?)?;
        let bias = routing::on_host(&w[self.bias].reshape((1, count))?)?;
        let choices: Vec<u32> =
            routing::on_host(&scores)?.iter().flat_map(|scores| self.choose(scores, &bias[0])).collect();
        let routing = Routing::new(&choices, top_k, count);
        if call.purpose == Purpose::Train {
            call.notes.loads.push(Load {
                router: self.router,
                bias: Some((self.bias, bias_rate)),
                counts: routing.loads().collect(),
            });
        }

        let (busy, idle): (Vec<_>, Vec<_>) =
            self.routed.iter().zip(routing.groups.iter()).partition(|(_, rows)| !rows.is_empty());
        let inputs = ops::pieces(
            &ops::gather(x, &routing.tokens)?,
            0,
            busy.iter().map(|(_, rows)| rows.len()).collect(),
        )?;
        let outputs = busy
            .iter()
            .zip(&inputs)
            .map(|((expert, _), x)| expert.apply(w, x, None))
            .collect::<Result<Vec<_>>>()?;
        let mixed = ops::combine(
            ops::concat(&Vec::from_iter(&outputs), 0)?,
            self.weights(&scores, &choices)?,
            routing.places,
        )?;
        let unused: Vec<&Value> =
            idle.iter().flat_map(|(expert, _)| expert.weights).map(|weight| &w[weight]).collect();
        let y = ops::add(residual, &ops::unaffected_by(&mixed, &unused)?)?;
        self.shared.as_ref().map_or(Ok(y.clone()), |shared| shared.apply(w, x, Some(&y)))
    }

    fn activations(&self, length: usize) -> f64 {
        let ExpertsConfig { count, top_k, size, shared, .. } = self.config;
        (3 * (top_k + shared) * size + 2 * top_k * self.width + 2 * count) as f64 * length as f64
    }
}
