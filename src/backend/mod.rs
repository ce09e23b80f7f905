//! The seam between what is computed and where.
//!
//! An [`Op`] names a differentiable function: its settings, its inputs and their shapes. A
//! [`Kernel`] computes one op and its gradients on plain tensors. A [`Backend`] has a kernel for
//! every op, and the few routines that need no gradient. [`of`] picks the backend from a tensor:
//!
//! | tensor | backend |
//! |---|---|
//! | f32 on the CPU | [`cpu::Cpu`]: SIMD on all cores |
//! | f32 or bf16 on a GPU | `cuda::Cuda`, with the `cuda` feature: tensor cores |
//! | f64 on the CPU | [`reference::Reference`]: the definitions, which the others are tested against |
//!
//! Activations are contiguous and have no batch axis: sequences lie end to end along the first
//! axis, and [`Segments`] says where each begins.

mod collectives;
#[allow(unsafe_code)]
pub mod cpu;
#[cfg(feature = "cuda")]
#[allow(unsafe_code)]
pub mod cuda;
mod decode;
mod layout;
mod machine;
mod matmul;
mod op;
mod optimizer;
pub mod reference;
mod routing;
mod rule;
mod segments;
#[cfg(test)]
mod tests;

use candle_core::{DType, Device, Tensor};

use crate::Result;
use crate::error::refuse;
pub use collectives::{Collective, Communicator, Pending, ranges};
pub use decode::{Decode, Graph, Sampler, last_rows};
pub use layout::{Layout, NO_ROW};
pub use machine::{LaunchCounts, Machine, Timestamp};
pub use matmul::{Matmul, Output, Precision, Projection, matrices};
pub use op::*;
pub use optimizer::{AdamFactors, AdamStep, MuonStep, Optimize, Parameter};
pub use routing::{Route, Router, Routing};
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

    /// The gradient of each input, given that of each output. Those of the last outputs are left out if
    /// they are zero, but the first is always there.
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
    /// `[rows, 2]`: the loss in nats, and 1 if the first largest logit is the target's, else 0.
    pub scores: Tensor,
    /// `[rows, vocabulary]`: each row's gradient of its own loss, if it was asked for.
    pub gradient: Option<Tensor>,
}

/// The precision of weights, gates, states and sums, when activations are `dtype`.
pub fn accumulation_dtype(dtype: DType) -> DType {
    if dtype == DType::F64 { dtype } else { DType::F32 }
}

/// Everything that a device must provide.
pub trait Backend:
    Kernel<Recurrence>
    + Kernel<Attention>
    + Kernel<Omega>
    + Kernel<Combine>
    + Kernel<ShortConv>
    + Kernel<NormalisedConv>
    + Kernel<Filter>
    + Kernel<Norm>
    + Kernel<Activate>
    + Kernel<DecayGate>
    + Kernel<Rope>
    + Kernel<RouteWeights>
    + Layout
    + Matmul
    + Route
    + Optimize
    + Decode
    + Machine
    + Sync
{
    fn add(&self, a: &Tensor, b: &Tensor) -> Result<Tensor>;

    /// `logits` is an f32 `[rows, vocabulary]`, and each target is a u32 below the vocabulary size. `gradient`
    /// asks for one of that type, which may overwrite the logits.
    fn row_losses(&self, logits: &Tensor, targets: &Tensor, gradient: Option<DType>) -> Result<RowLosses>;

    /// For how many positions the loss should make logits at once. On a CPU that is about a million logits, which stay in
    /// the cache, but never so few rows that adding up the head's gradient would dominate.
    fn logit_rows(&self, vocabulary: usize) -> usize {
        ((1 << 20) / vocabulary).max(256)
    }

    fn sparse_read(
        &self,
        op: &SparseRead,
        queries: &Tensor,
        pairs: &Tensor,
        memory: &SparseMemory,
    ) -> Result<Tensor>;
}

/// The backend that computes on tensors like this one.
pub fn of(tensor: &Tensor) -> Result<&'static dyn Backend> {
    on(tensor.device(), tensor.dtype())
}

/// The same for a weight, which may be kept in bf16 on any device.
pub fn of_weight(weight: &Tensor) -> Result<&'static dyn Backend> {
    on(weight.device(), accumulation_dtype(weight.dtype()))
}

fn on(device: &Device, dtype: DType) -> Result<&'static dyn Backend> {
    match (device, dtype) {
        (Device::Cpu, DType::F32) => Ok(cpu::Cpu::detect()?),
        (Device::Cpu, DType::F64) => Ok(&reference::Reference),
        #[cfg(feature = "cuda")]
        (Device::Cuda(device), DType::F32 | DType::BF16) => Ok(cuda::Cuda::of(device)?),
        (device, dtype) => {
            refuse!(Shape, "there are no {} kernels for {:?}", dtype.as_str(), device.location())
        }
    }
}
