//! The seam between what is computed and where.
//!
//! An [`Op`] names a differentiable function: its settings, its inputs and their shapes. A
//! [`Kernel`] computes one op and its gradients on plain tensors. A [`Backend`] has a kernel for
//! every op, and the few routines that need no gradient. [`of`] picks the backend from a tensor:
//!
//! | tensor | backend |
//! |---|---|
//! | f32 on the CPU | [`cpu::Cpu`]: SIMD on all cores |
//! | f64 on the CPU | [`reference::Reference`]: the definitions, which the others are tested against |
//!
//! Activations are contiguous and have no batch axis: sequences lie end to end along the first
//! axis, and [`Segments`] says where each begins.

#[allow(unsafe_code)]
pub mod cpu;
mod op;
pub mod reference;
mod rule;
mod segments;
#[cfg(test)]
mod tests;

use candle_core::{DType, Device, Tensor};

use crate::Result;
use crate::error::refuse;
pub use op::*;
pub use rule::{Decay, Rule, Write};
pub use segments::Segments;

/// What the caller of a forward pass will do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pass {
    /// Nothing: the kernel need not save anything.
    Inference,
    /// Call [`Kernel::backward`].
    Training,
}

/// The result of a forward pass.
pub struct Forward {
    pub outputs: Vec<Tensor>,
    /// Whatever the same kernel wants back for its backward pass.
    pub saved: Vec<Tensor>,
}

impl From<Tensor> for Forward {
    fn from(output: Tensor) -> Self {
        Self { outputs: vec![output], saved: Vec::new() }
    }
}

/// One op on one backend. The inputs have passed [`Op::check`].
pub trait Kernel<O: Op> {
    fn forward(&self, op: &O, inputs: &O::Inputs<Tensor>, pass: Pass) -> Result<Forward>;

    /// The gradient of each input, given the gradient of each output.
    fn backward(
        &self,
        op: &O,
        inputs: &O::Inputs<Tensor>,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<O::Inputs<Tensor>>;
}

/// Softmax cross-entropy of each row of logits.
pub struct RowLosses {
    /// `[rows]`, in nats.
    pub losses: Tensor,
    /// `[rows]`: 1 where the first largest logit is the target's, else 0.
    pub hits: Tensor,
    /// `[rows, vocabulary]`: each row's gradient of its own loss. Only in training.
    pub gradient: Option<Tensor>,
}

/// One AdamW update (Loshchilov and Hutter, 2019).
#[derive(Clone, Copy, Debug)]
pub struct AdamStep {
    pub lr: f64,
    pub betas: [f64; 2],
    pub eps: f64,
    pub weight_decay: f64,
    /// Multiplies the gradient first: this is how it is clipped.
    pub gradient_scale: f64,
    /// Counts updates from 1.
    pub number: usize,
}

impl AdamStep {
    /// What undoes each moment's bias towards its start at zero.
    pub fn corrections(&self) -> [f64; 2] {
        self.betas.map(|beta| 1.0 / (1.0 - beta.powf(self.number as f64)))
    }
}

/// Everything that a device must provide.
pub trait Backend:
    Kernel<Recurrence>
    + Kernel<Attention>
    + Kernel<ShortConv>
    + Kernel<Norm>
    + Kernel<Activate>
    + Kernel<DecayGate>
    + Kernel<Rope>
    + Sync
{
    /// `addend + sum(a b)` over at least one pair of matrices, any of which may be a transposed view.
    fn matmul(&self, terms: &[(Tensor, Tensor)], addend: Option<&Tensor>) -> Result<Tensor>;

    fn add(&self, a: &Tensor, b: &Tensor) -> Result<Tensor>;

    /// `logits` is `[rows, vocabulary]`, and each target is below the vocabulary size.
    fn row_losses(&self, logits: &Tensor, targets: &[u32], pass: Pass) -> Result<RowLosses>;

    /// The sum of the squares of all elements, as a tensor of one element.
    fn squared_norm(&self, tensors: &[Tensor]) -> Result<Tensor>;

    /// Updates `weight` and its two moments in place.
    fn adamw(&self, step: &AdamStep, weight: &Tensor, moments: &[Tensor; 2], gradient: &Tensor)
    -> Result<()>;
}

/// The backend that computes on tensors like this one.
pub fn of(tensor: &Tensor) -> Result<&'static dyn Backend> {
    match (tensor.device(), tensor.dtype()) {
        (Device::Cpu, DType::F32) => Ok(cpu::Cpu::detect()?),
        (Device::Cpu, DType::F64) => Ok(&reference::Reference),
        (device, dtype) => refuse!("there are no {} kernels for {:?}", dtype.as_str(), device.location()),
    }
}
