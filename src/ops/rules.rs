//! The six rules.

use candle_core::Tensor;

use super::{Invocation, Options};
use crate::Result;
use crate::autograd::{self, Recurrence, RecurrenceInputs, Value};
use crate::backend::{Decay, Rule, Shapes, Write};
pub use chunk_delta_rule as fused_recurrent_delta_rule;
pub use chunk_gated_delta_rule as fused_recurrent_gated_delta_rule;
pub use chunk_gla as fused_recurrent_gla;
pub use chunk_kda as fused_recurrent_kda;
pub use chunk_linear_attn as fused_recurrent_linear_attn;
pub use chunk_simple_gla as fused_recurrent_simple_gla;

/// Linear attention (Katharopoulos et al., 2020), without a feature map or a normaliser.
///
/// # Errors
/// If the tensors do not have [the shapes of a rule](super#the-six-rules).
pub fn chunk_linear_attn(q: &Tensor, k: &Tensor, v: &Tensor, options: &Options) -> Result<(Tensor, Tensor)> {
    recurrence("chunk_linear_attn", Decay::None, [q, k, v], None, None, options)
}

/// Gated linear attention with one decay for each head, as in RetNet and Mamba-2.
///
/// # Errors
/// If the tensors do not have [the shapes of a rule](super#the-six-rules).
pub fn chunk_simple_gla(
    q: &Tensor,
    k: &Tensor,
    v: &Tensor,
    g: &Tensor,
    options: &Options,
) -> Result<(Tensor, Tensor)> {
    recurrence("chunk_simple_gla", Decay::Head, [q, k, v], Some(g), None, options)
}

/// Gated linear attention (Yang et al., 2023), with a decay for each key channel.
///
/// # Errors
/// If the tensors do not have [the shapes of a rule](super#the-six-rules).
pub fn chunk_gla(
    q: &Tensor,
    k: &Tensor,
    v: &Tensor,
    g: &Tensor,
    options: &Options,
) -> Result<(Tensor, Tensor)> {
    recurrence("chunk_gla", Decay::Channel, [q, k, v], Some(g), None, options)
}

/// The delta rule of DeltaNet (Schlag et al., 2021; Yang et al., 2024).
///
/// # Errors
/// If the tensors do not have [the shapes of a rule](super#the-six-rules).
pub fn chunk_delta_rule(
    q: &Tensor,
    k: &Tensor,
    v: &Tensor,
    beta: &Tensor,
    options: &Options,
) -> Result<(Tensor, Tensor)> {
    recurrence("chunk_delta_rule", Decay::None, [q, k, v], None, Some(beta), options)
}

/// The delta rule with one decay for each head, as in Gated DeltaNet (Yang et al., 2024).
///
/// # Errors
/// If the tensors do not have [the shapes of a rule](super#the-six-rules).
pub fn chunk_gated_delta_rule(
    q: &Tensor,
    k: &Tensor,
    v: &Tensor,
    g: &Tensor,
    beta: &Tensor,
    options: &Options,
) -> Result<(Tensor, Tensor)> {
    recurrence("chunk_gated_delta_rule", Decay::Head, [q, k, v], Some(g), Some(beta), options)
}

/// Kimi Delta Attention (Kimi Team, 2025): the delta rule with a decay for each key channel.
///
/// # Errors
/// If the tensors do not have [the shapes of a rule](super#the-six-rules).
pub fn chunk_kda(
    q: &Tensor,
    k: &Tensor,
    v: &Tensor,
    g: &Tensor,
    beta: &Tensor,
    options: &Options,
) -> Result<(Tensor, Tensor)> {
    recurrence("chunk_kda", Decay::Channel, [q, k, v], Some(g), Some(beta), options)
}

fn recurrence(
    name: &'static str,
    decay: Decay,
    [q, k, v]: [&Tensor; 3],
    g: Option<&Tensor>,
    beta: Option<&Tensor>,
    options: &Options,
) -> Result<(Tensor, Tensor)> {
    options.require_only(name, &["initial_state", "scale", "l2_normalize_qk"])?;
    let shapes = Shapes(name);
    let [batch, tokens, key_heads, key_dim] = shapes.axes("q", q)?;
    let [_, _, heads, value_dim] = shapes.axes("v", v)?;
    let call = Invocation::new(name, q, options.cu_seqlens.as_deref())?;
    let gates = [batch, tokens, heads, key_dim];
    shapes.is("k", k, q.dims())?;
    shapes.is("v", v, &[batch, tokens, heads, value_dim])?;
    shapes.groups("v", heads, key_heads)?;
    shapes.is_if_given("g", &g.cloned(), if decay == Decay::Channel { &gates } else { &gates[..3] })?;
    shapes.is_if_given("beta", &beta.cloned(), &gates[..3])?;
    shapes.is_if_given(
        "initial_state",
        &options.initial_state,
        &[call.segments.count(), heads, key_dim, value_dim],
    )?;

    let per_token = [("q", Some(q)), ("k", Some(k)), ("v", Some(v)), ("g", g), ("beta", beta)];
    let inputs = per_token.into_iter().filter_map(|(name, x)| Some(call.rows(name, x?)));
    let inputs = inputs.chain(options.initial_state.iter().map(|state| call.place("h0", state)));
    let rule = Rule { decay, write: if beta.is_some() { Write::Delta } else { Write::Additive } };
    let op = Recurrence { rule, segments: call.segments.clone() };
    let Options { scale, l2_normalize_qk, .. } = *options;
    let outputs = call.run(&inputs.collect::<Result<Vec<_>>>()?, move |x| {
        let mut rest = x[3..].iter().cloned();
        let inputs = RecurrenceInputs {
            q: x[0].clone(),
            k: x[1].clone(),
            v: x[2].clone(),
            g: (decay != Decay::None).then(|| rest.next()).flatten(),
            beta: (rule.write == Write::Delta).then(|| rest.next()).flatten(),
            h0: rest.next(),
        };
        apply(op.clone(), inputs, scale, l2_normalize_qk)
    })?;
    Ok((call.output(&outputs[0], v.dims())?, outputs[1].clone()))
}

/// A rule on the tape, with the options that its kernels lack.
pub(super) fn apply(
    op: Recurrence,
    mut x: RecurrenceInputs<Value>,
    scale: Option<f64>,
    l2_normalize_qk: bool,
) -> Result<Vec<Value>> {
    if l2_normalize_qk {
        (x.q, x.k) = (autograd::l2_norm(x.q)?, autograd::l2_norm(x.k)?);
    }
    let mut outputs = autograd::apply(op, &x)?;
    // The kernels have the usual scale built in, and the output is linear in it.
    if let Some(scale) = scale {
        outputs[0] = autograd::scale(&outputs[0], scale * (x.q.dims()[2] as f64).sqrt())?;
    }
    Ok(outputs)
}
