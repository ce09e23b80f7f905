//! Softmax attention, one query at a time.

use candle_core::Tensor;

use super::{Reference, Rows, add_scaled, dot};
use crate::Result;
use crate::backend::{Attention, AttentionInputs, Forward, Kernel, Operands, Pass};

/// Calls `visit(query row, head, key head, weights, [log-sum, largest score])`, with the weight of each visible key row.
fn each_query(
    op: &Attention,
    x: &AttentionInputs<Rows>,
    mut visit: impl FnMut(usize, usize, usize, Vec<(usize, f64)>, [f64; 2]),
) {
    let (heads, key_heads) = (x.q.shape[1], x.k.shape[1]);
    for (sequence, rows) in op.queries.iter().enumerate() {
        for (i, head) in rows.flat_map(|i| (0..heads).map(move |head| (i, head))) {
            let keys = op.visible(sequence, i);
            let key_head = head / (heads / key_heads);
            let forgotten = |j| {
                x.g.as_ref().map_or(0.0, |g| (j + 1..=op.own(sequence, i)).map(|s| g.at(s, head)[0]).sum())
            };
            let score = |j| op.scale * dot(x.q.at(i, head), x.k.at(j, key_head)) + forgotten(j);
            let scores: Vec<f64> = keys.clone().map(score).collect();
            let top = scores.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            let total: f64 = scores.iter().map(|score| (score - top).exp()).sum();
            let weights = scores.iter().map(|score| (score - top).exp() / total);
            visit(i, head, key_head, keys.zip(weights).collect(), [top + total.ln(), top]);
        }
    }
}

impl Kernel<Attention> for Reference {
    fn forward(&self, op: &Attention, inputs: &AttentionInputs, _: Pass) -> Result<Forward> {
        let x = Attention::map(inputs, |_, x| Rows::of(x))?;
        let heads = inputs.heads();
        let mut o = Rows::zeros(&[op.queries.tokens(), heads.count, heads.value_dim]);
        let mut log_sums = Rows::zeros(&o.shape[..2]);
        let mut max_logits = Rows::zeros(&o.shape[..2]);
        each_query(op, &x, |i, head, key_head, weights, [log_sum, max_logit]| {
            log_sums.at_mut(i, head)[0] = log_sum;
            max_logits.at_mut(i, head)[0] = max_logit;
            weights.into_iter().for_each(|(j, p)| add_scaled(o.at_mut(i, head), p, x.v.at(j, key_head)));
        });
        let outputs =
            [o, log_sums].into_iter().chain(op.max_logits.then_some(max_logits)).map(|rows| rows.tensor());
        Ok(Forward { outputs: outputs.collect::<Result<_>>()?, saved: Vec::new() })
    }

    fn backward(
        &self,
        op: &Attention,
        inputs: &AttentionInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<AttentionInputs> {
        let x = Attention::map(inputs, |_, x| Rows::of(x))?;
        let d_o = Rows::of(&upstream[0])?;
        let mut d = Attention::map(inputs, |_, x| Ok(Rows::zeros(x.dims())))?;
        let d_log_sums = upstream.get(1).map(Rows::of).transpose()?;
        each_query(op, &x, |i, head, key_head, weights, _| {
            let d_log_sum = d_log_sums.as_ref().map_or(0.0, |d| d.at(i, head)[0]);
            let dp = |j| dot(d_o.at(i, head), x.v.at(j, key_head));
            let mean: f64 = weights.iter().map(|&(j, p)| p * dp(j)).sum();
            for (j, p) in weights {
                let ds = op.scale * p * (dp(j) - mean + d_log_sum);
                if let Some(dg) = &mut d.g {
                    (j + 1..=op.own(op.queries.locate(i).0, i))
                        .for_each(|s| dg.at_mut(s, head)[0] += ds / op.scale);
                }
                add_scaled(d.q.at_mut(i, head), ds, x.k.at(j, key_head));
                add_scaled(d.k.at_mut(j, key_head), ds, x.q.at(i, head));
                add_scaled(d.v.at_mut(j, key_head), p, d_o.at(i, head));
            }
        });
        Attention::map(&d, |_, rows| rows.tensor())
    }
}
