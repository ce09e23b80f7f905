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

#[allow(unsafe_code)]
pub mod cpu;
#[cfg(feature = "cuda")]
#[allow(unsafe_code)]
pub mod cuda;
mod layout;
mod machine;
mod op;
pub mod reference;
mod rule;
mod segments;
#[cfg(test)]
mod tests;

use candle_core::{DType, Device, Tensor};

use crate::Result;
use crate::error::refuse;
pub use layout::{Layout, NO_ROW};
pub use machine::{LaunchCounts, Machine};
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

    pub fn factors(&self) -> AdamFactors {
        AdamFactors {
            betas: self.betas.map(|beta| beta as f32),
            fresh: self.betas.map(|beta| (1.0 - beta) as f32),
            rate: (self.lr * self.corrections()[0]) as f32,
            unbias: self.corrections()[1] as f32,
            kept: (1.0 - self.lr * self.weight_decay) as f32,
            eps: self.eps as f32,
            gradient_scale: self.gradient_scale as f32,
        }
    }
}

/// An update as kernels apply it, with all that does not depend on the element worked out in f64.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct AdamFactors {
    pub betas: [f32; 2],
    /// `1 - beta`.
    pub fresh: [f32; 2],
    /// The learning rate, with the first moment's correction.
    pub rate: f32,
    /// The second moment's correction.
    pub unbias: f32,
    /// What weight decay leaves.
    pub kept: f32,
    pub eps: f32,
    pub gradient_scale: f32,
}

/// The precision of weights, gates, states and sums, when activations are `dtype`.
pub fn wide(dtype: DType) -> DType {
    if dtype == DType::F64 { dtype } else { DType::F32 }
}

/// The axes of a stack of matrices, and those of each matrix.
pub fn matrices(x: &Tensor) -> (&[usize], [usize; 2]) {
    x.dims().split_last_chunk().map_or((&[], [0, 0]), |(stack, &matrix)| (stack, matrix))
}

/// Everything that a device must provide.
pub trait Backend:
    Kernel<Recurrence>
    + Kernel<Attention>
    + Kernel<Omega>
    + Kernel<Combine>
    + Kernel<ShortConv>
    + Kernel<Filter>
    + Kernel<Norm>
    + Kernel<Activate>
    + Kernel<DecayGate>
    + Kernel<Rope>
    + Layout
    + Machine
    + Sync
{
    /// `addend + sum(a b)` over at least one pair of matrices or of equal stacks, any of which may be a transposed view.
    /// The result and the addend are of `dtype`: that of the matrices, or its [`wide`] form.
    fn matmul(&self, terms: &[(Tensor, Tensor)], addend: Option<&Tensor>, dtype: DType) -> Result<Tensor>;

    /// The same for matrices, where a backend may round the operands to bf16 first.
    fn coarse_matmul(
        &self,
        terms: &[(Tensor, Tensor)],
        addend: Option<&Tensor>,
        dtype: DType,
    ) -> Result<Tensor> {
        self.matmul(terms, addend, dtype)
    }

    fn add(&self, a: &Tensor, b: &Tensor) -> Result<Tensor>;

    /// `logits` is a wide `[rows, vocabulary]`, and each target is below the vocabulary size. `gradient`
    /// asks for one of that type.
    fn row_losses(&self, logits: &Tensor, targets: &[u32], gradient: Option<DType>) -> Result<RowLosses>;

    fn sparse_read(
        &self,
        op: &SparseRead,
        queries: &Tensor,
        pairs: &Tensor,
        memory: &SparseMemory,
    ) -> Result<Tensor>;

    /// The sum of the squares of all elements.
    fn squared_norm(&self, tensors: &[Tensor]) -> Result<f64>;

    /// Updates `weight` and its two moments in place.
    fn adamw(&self, step: &AdamStep, weight: &Tensor, moments: &[Tensor; 2], gradient: &Tensor)
    -> Result<()>;
}

/// The backend that computes on tensors like this one.
pub fn of(tensor: &Tensor) -> Result<&'static dyn Backend> {
    match (tensor.device(), tensor.dtype()) {
        (Device::Cpu, DType::F32) => Ok(cpu::Cpu::detect()?),
        (Device::Cpu, DType::F64) => Ok(&reference::Reference),
        #[cfg(feature = "cuda")]
        (Device::Cuda(device), DType::F32 | DType::BF16) => {
            Ok(cuda::Cuda::open(device.cuda_stream().context().ordinal())?)
        }
        (device, dtype) => refuse!("there are no {} kernels for {:?}", dtype.as_str(), device.location()),
    }
}
