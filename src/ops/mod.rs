//! Differentiable functions on candle tensors.
//!
//! Each checks its shapes, runs on the backend that its tensors belong to, and records its backward
//! pass on the [`Tape`]. Layers are written in these terms only, so they never see a device.

mod layout;
mod linear;
mod loss;
mod tape;
#[cfg(test)]
mod tests;

use candle_core::Tensor;

use crate::Result;
use crate::backend::{self, Backend, Forward, Kernel};
pub use crate::backend::{
    Activate, ActivateInputs, Activation, Attention, AttentionInputs, DecayGate, DecayGateInputs, Norm,
    NormInputs, Op, Recurrence, RecurrenceInputs, Rope, RopeInputs, Segments, ShortConv, ShortConvInputs,
};
pub use layout::{concat, embedding, repeat_heads, split};
pub use linear::{linear, linear_onto, linears, logits, project_heads};
pub use loss::{Score, UNSCORED, cross_entropy, logits_held};
pub use tape::{Tape, Value};

/// Runs a fused op, and returns all its outputs.
pub fn apply<O: Op + Send>(op: O, inputs: &O::Inputs<Value>) -> Result<Vec<Value>>
where
    dyn Backend: Kernel<O>,
    O::Inputs<Tensor>: Send,
{
    let values: Vec<Value> = O::list(inputs).into_iter().map(|(_, value)| value).collect();
    let tensors = O::map(inputs, |_, value| Ok(value.detached().clone()))?;
    op.check(&tensors)?;
    let backend = backend::of(values[0].detached())?;
    let Forward { outputs, saved } = Kernel::forward(backend, &op, &tensors, tape::pass(&values))?;
    Ok(tape::record(&values, outputs, move |upstream| {
        let gradients = Kernel::backward(backend, &op, &tensors, &saved, &upstream)?;
        Ok(O::list(&gradients).into_iter().map(|(_, gradient)| Some(gradient)).collect())
    }))
}

fn only(mut outputs: Vec<Value>) -> Value {
    outputs.swap_remove(0)
}

/// The output and the final states.
pub fn recurrence(op: Recurrence, inputs: &RecurrenceInputs<Value>) -> Result<(Value, Value)> {
    let outputs = apply(op, inputs)?;
    Ok((outputs[0].clone(), outputs[1].clone()))
}

pub fn attention(op: Attention, q: Value, k: Value, v: Value) -> Result<Value> {
    apply(op, &AttentionInputs { q, k, v }).map(only)
}

pub fn short_conv(op: ShortConv, x: &Value, weight: &Value) -> Result<Value> {
    apply(op, &ShortConvInputs { x: x.clone(), weight: weight.clone() }).map(only)
}

pub fn rope(op: Rope, x: Value) -> Result<Value> {
    apply(op, &RopeInputs { x }).map(only)
}

pub fn decay_gate(x: Value, a_log: &Value, bias: &Value) -> Result<Value> {
    apply(DecayGate, &DecayGateInputs { x, a_log: a_log.clone(), bias: bias.clone() }).map(only)
}

/// `x / sqrt(sum(x^2) + 1e-6)` along the last axis.
pub fn l2_norm(x: Value) -> Result<Value> {
    let op = Norm { share: 1.0, eps: 1e-6, activation: Activation::Sigmoid };
    apply(op, &NormInputs { x, weight: None, gate: None }).map(only)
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

/// `silu(gate) * up`.
pub fn swiglu(gate: Value, up: Value) -> Result<Value> {
    apply(
        Activate { activation: Activation::Silu, scale: 1.0 },
        &ActivateInputs { x: gate, factor: Some(up) },
    )
    .map(only)
}
