//! The trainer's autograd, and the differentiable ops that it knows.
//!
//! Each checks its shapes, runs on the backend that its tensors belong to, and records its backward
//! pass on the [`Tape`]. Layers are written in these terms only, so they never see a device.

mod bridge;
mod collectives;
mod compose;
mod layout;
mod linear;
mod lora;
mod loss;
mod path;
pub mod profile;
mod rosa;
mod routing;
mod stacks;
mod tape;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use candle_core::Tensor;

use crate::Result;
pub use crate::backend::reference::sigmoid;
use crate::backend::{self, Backend, Forward, Kernel, Pass};
pub use crate::backend::{
    Activate, ActivateInputs, Activation, Attention, AttentionInputs, DecayGate, DecayGateInputs, Filter,
    FilterInputs, MuonStep, NO_ROW, Norm, NormInputs, Omega, OmegaInputs, Op, Recurrence, RecurrenceInputs,
    Rope, RopeInputs, Router, Routing, Segments, ShortConv, ShortConvInputs, SparseMemory, SparseRead,
    Weighting,
};
pub use bridge::{as_candle_op, dense, without_gradient};
pub use collectives::all_gather;
pub use compose::{compose, compose_all, constant, constant_of, formula, softmax};
pub use layout::{
    add, broadcast, cast, centre, concat, embedding, gather, pieces, repeat_heads, split, unaffected_by,
    upcast,
};
pub use linear::{grouped_linear, grouped_linears, linear, linear_add, linears, logits, project_heads};
pub use lora::{Adapter, merged};
pub use loss::{CrossEntropy, Score, UNSCORED, cross_entropy};
pub use path::{PathInputs, PathPast, path};
pub use rosa::{MAX_BITS, Route, rosa};
pub use routing::{collect, combine, dispatch, route, route_weights, routed_sequences, scale_rows};
pub use stacks::{Factor, batched_matmul, identities, newton_schulz, row_dots};
pub use tape::{Gradients, Kept, Tape, Value, WeightState, checkpoint, recomputed};

/// Runs a fused op, and returns all its outputs.
pub fn apply<O: Op + Send + Sync>(op: O, inputs: &O::Inputs<Value>) -> Result<Vec<Value>>
where
    dyn Backend: Kernel<O>,
    O::Inputs<Kept>: Send + Sync,
    O::Inputs<Option<Kept>>: Send,
{
    let values: Vec<Value> = O::list(inputs).into_iter().map(|(_, value)| value).collect();
    let tensors = O::map(inputs, |_, value| Ok(value.detached().clone()))?;
    op.check(&tensors)?;
    let backend = backend::of(values[0].detached())?;
    let pass = tape::pass(&values);
    let Forward { outputs, saved } = Kernel::forward(backend, &op, &tensors, pass)?;
    if pass == Pass::Inference {
        return Ok(tape::record(O::NAME, &values, outputs, |_| Ok(Vec::new())));
    }
    let recomputes = O::IS_CHEAP && values.iter().any(Value::wants_recomputing);
    let saved = Some(saved).filter(|saved| !recomputes || saved.is_empty());
    let kept = O::map(inputs, |name, value| Ok((O::ADDEND != Some(name)).then(|| value.keep())))?;
    let op = Arc::new(op);
    let again = Arc::clone(&op);
    let mut outputs = tape::record(O::NAME, &values, outputs, move |upstream| {
        let tensors = O::map(&kept, |_, kept| kept.as_ref().map_or(Ok(upstream[0].clone()), |kept| kept()))?;
        let op = &*op;
        let saved = saved
            .map_or_else(|| Kernel::forward(backend, op, &tensors, pass).map(|again| again.saved), Ok)?;
        let gradients = Kernel::backward(backend, op, &tensors, &saved, &upstream)?;
        Ok(O::list(&gradients).into_iter().map(|(_, gradient)| Some(gradient)).collect())
    });
    if recomputes {
        let kept = O::map(inputs, |_, value| Ok(value.keep()))?;
        outputs[0].recipe = Some(Arc::new(move || {
            let tensors = O::map(&kept, |_, kept| kept())?;
            Ok(Kernel::forward(backend, &*again, &tensors, pass)?.outputs.swap_remove(0))
        }));
    }
    Ok(outputs)
}

fn only(mut outputs: Vec<Value>) -> Value {
    outputs.swap_remove(0)
}

fn pair(outputs: Vec<Value>) -> (Value, Value) {
    (outputs[0].clone(), outputs[1].clone())
}

/// The output and the final states.
pub fn recurrence(op: Recurrence, inputs: &RecurrenceInputs<Value>) -> Result<(Value, Value)> {
    apply(op, inputs).map(pair)
}

/// The output, and the memories after the last whole chunks.
pub fn omega(op: Omega, inputs: &OmegaInputs<Value>) -> Result<(Value, Value)> {
    apply(op, inputs).map(pair)
}

pub fn attention(op: Attention, q: Value, k: Value, v: Value) -> Result<Value> {
    apply(op, &AttentionInputs { q, k, v, g: None }).map(only)
}

/// The output, and the logarithm of each softmax's denominator.
pub fn attention_and_log_sums(op: Attention, inputs: &AttentionInputs<Value>) -> Result<(Value, Value)> {
    apply(op, inputs).map(pair)
}

/// It has no gradient.
pub fn sparse_read(
    op: &SparseRead,
    queries: &Tensor,
    pairs: &Tensor,
    memory: &SparseMemory,
) -> Result<Value> {
    Ok(backend::of(pairs)?.sparse_read(op, queries, pairs, memory)?.into())
}

pub fn short_conv(op: ShortConv, x: &Value, weight: &Value) -> Result<Value> {
    apply(op, &ShortConvInputs { x: x.clone(), weight: weight.clone() }).map(only)
}

/// The same, and then [`l2_norm`] on each head.
pub fn normalised_conv(conv: ShortConv, x: &Value, weight: &Value, head_dim: usize) -> Result<Value> {
    let inputs = backend::NormalisedConvInputs { x: x.clone(), weight: weight.clone() };
    apply(backend::NormalisedConv { conv, head_dim }, &inputs).map(only)
}

/// [`short_conv`] for one token of each sequence, with no gradient. It also gives the history that follows.
pub fn conv_step(x: &Value, weight: &Value, history: Tensor) -> Result<(Value, Tensor)> {
    let inputs = ShortConvInputs { x: x.detached().clone(), weight: weight.detached().clone() };
    ShortConv { segments: Segments::uniform(x.dims()[0], 1), history: Some(history.clone()) }
        .check(&inputs)?;
    backend::of(&history)?.conv_step(&inputs, history).map(|(y, history)| (y.into(), history))
}

/// The largest of each column of an f32 matrix. It has no gradient.
pub fn maxima(x: &Value) -> Result<Tensor> {
    backend::of(x.detached())?.maxima(x.detached())
}

pub fn filter(op: ShortConv, x: &Value, weight: &Value) -> Result<Value> {
    apply(Filter(op), &FilterInputs { x: x.clone(), weight: weight.clone() }).map(only)
}

pub fn rope(op: Rope, x: Value) -> Result<Value> {
    apply(op, &RopeInputs { x }).map(only)
}

pub fn decay_gate(op: DecayGate, x: Value, a_log: &Value, bias: &Value) -> Result<Value> {
    apply(op, &DecayGateInputs { x, a_log: a_log.clone(), bias: bias.clone() }).map(only)
}

/// `x / sqrt(sum(x^2) + 1e-6)` along the last axis.
pub fn l2_norm(x: Value) -> Result<Value> {
    apply(Norm::L2, &NormInputs { x, weight: None, gate: None }).map(only)
}

pub fn rms_norm(x: &Value, weight: &Value, eps: f64) -> Result<Value> {
    gated_rms_norm(x, weight, eps, None)
}

pub fn gated_rms_norm(
    x: &Value,
    weight: &Value,
    eps: f64,
    gate: Option<(Activation, Value)>,
) -> Result<Value> {
    let (activation, gate) = gate.unzip();
    let share = 1.0 / weight.detached().elem_count() as f64;
    let op = Norm { share, eps, activation: activation.unwrap_or(Activation::Sigmoid) };
    apply(op, &NormInputs { x: x.clone(), weight: Some(weight.clone()), gate }).map(only)
}

/// `scale * activation(x)`.
pub fn activate(activation: Activation, scale: f64, x: Value) -> Result<Value> {
    apply(Activate { activation, scale }, &ActivateInputs { x, factor: None }).map(only)
}

/// `scale * activation(gate) * x`. With SiLU this is SwiGLU.
pub fn gate(activation: Activation, scale: f64, gate: Value, x: Value) -> Result<Value> {
    apply(Activate { activation, scale }, &ActivateInputs { x: gate, factor: Some(x) }).map(only)
}

/// Element by element.
pub fn multiply(a: &Value, b: &Value) -> Result<Value> {
    gate(Activation::Identity, 1.0, a.clone(), b.reshape(a.dims())?)
}

pub fn scale(x: &Value, factor: f64) -> Result<Value> {
    activate(Activation::Identity, factor, x.clone())
}

/// `x`, with a backward pass that clips the gradient `g` of each entry along the first axis to `g / sqrt(1 + |g / limit|^2)`.
pub fn clip_gradient(x: &Value, limit: f64) -> Value {
    only(tape::record("clip_gradient", [x], vec![x.detached().clone()], move |upstream| {
        let inputs = NormInputs { x: upstream[0].flatten_from(1)?.into(), weight: None, gate: None };
        let clipped = apply(Norm { share: limit.powi(-2), eps: 1.0, ..Norm::L2 }, &inputs)?;
        Ok(vec![Some(only(clipped).detached().clone())])
    }))
}
