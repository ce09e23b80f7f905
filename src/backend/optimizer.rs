//! The optimizers' updates. Each takes many weights, so that a GPU needs few launches for all of them.

use candle_core::{DType, Tensor};

use super::{Matmul, matrices};
use crate::Result;

/// A weight with its gradient, and its moments: two under AdamW, and one under Muon.
#[derive(Clone, Copy)]
pub struct Parameter<'a> {
    pub weight: &'a Tensor,
    pub gradient: &'a Tensor,
    pub moments: &'a [Tensor],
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

/// One update of Muon (Jordan et al., 2024), scaled as in Moonlight (Liu et al., 2025) so that AdamW's rates carry over:
///
/// ```text
/// M = mu M + G      W = (1 - lr decay) W - lr 0.2 sqrt(max(rows, cols)) orthogonalise(G + mu M)
/// ```
#[derive(Clone, Copy, Debug)]
pub struct MuonStep {
    pub lr: f64,
    pub momentum: f64,
    pub weight_decay: f64,
    /// As for [`AdamStep`].
    pub gradient_scale: f64,
    /// How many Newton-Schulz iterations orthogonalise a matrix, and their type: that of the activations.
    pub iterations: usize,
    pub dtype: DType,
}

impl MuonStep {
    /// Each iteration takes a singular value `s` to `a s + b s^3 + c s^5`. Five bring any from 0.003 to 1 near 1.
    pub const QUINTIC: [f64; 3] = [3.4445, -4.7750, 2.0315];

    /// What weight decay leaves.
    pub fn kept(&self) -> f64 {
        1.0 - self.lr * self.weight_decay
    }

    pub fn rate(&self, [rows, cols]: [usize; 2]) -> f64 {
        self.lr * 0.2 * (rows.max(cols) as f64).sqrt()
    }
}

fn orthogonalise(backend: &(impl Matmul + ?Sized), x: &Tensor, iterations: usize) -> Result<Tensor> {
    let [a, b, c] = MuonStep::QUINTIC;
    let is_f32 = x.dim(0)? <= x.dim(1)?;
    let matmul = |left: Tensor, right: Tensor, addend: Option<Tensor>| {
        backend.matmul(&[(left, right)], addend.as_ref(), x.dtype())
    };
    let norm = (x.sqr()?.sum_keepdim(1)?.sum_keepdim(0)?.sqrt()? + 1e-12)?;
    (0..iterations).try_fold(x.broadcast_div(&norm)?, |x, _| {
        // The Gram matrix of the shorter side.
        let gram = if is_f32 { matmul(x.clone(), x.t()?, None)? } else { matmul(x.t()?, x.clone(), None)? };
        let powers = matmul((&gram * c)?, gram.clone(), Some((&gram * b)?))?;
        let addend = Some((&x * a)?);
        if is_f32 { matmul(powers, x, addend) } else { matmul(x, powers, addend) }
    })
}

/// Weights and moments change in place.
pub trait Optimize: Matmul {
    /// The sum of the squares of all elements.
    fn squared_norm(&self, tensors: &[Tensor]) -> Result<f64>;

    fn adamw(&self, step: &AdamStep, parameters: &[Parameter]) -> Result<()>;

    /// Each weight is a matrix, or a stack of them.
    fn muon(&self, step: &MuonStep, parameters: &[Parameter]) -> Result<()> {
        for Parameter { weight, gradient, moments } in parameters {
            let (stack, shape @ [rows, cols]) = matrices(weight);
            for index in 0..stack.iter().product() {
                let own = |x: &Tensor| x.reshape(((), rows, cols))?.get(index);
                let weight = own(weight)?;
                let momentum = own(&moments[0])?;
                let gradient = own(gradient)?;
                let gradient = (gradient * step.gradient_scale)?;
                momentum.slice_set(&((&momentum * step.momentum)? + &gradient)?, 0, 0)?;
                let ahead = ((momentum * step.momentum)? + gradient)?.to_dtype(step.dtype)?;
                let direction = orthogonalise(self, &ahead, step.iterations)?.to_dtype(weight.dtype())?;
                weight.slice_set(&((&weight * step.kept())? - (direction * step.rate(shape))?)?, 0, 0)?;
            }
        }
        Ok(())
    }
}
