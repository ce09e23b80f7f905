//! The definitions, in f64, written to be read. Every other backend is tested against them.
//!
//! The recurrence and attention are loops over tokens. The other ops are formulas that candle
//! differentiates, so their gradients owe nothing to the hand-derived ones.

mod attention;
mod formulas;
mod omega;
mod path;
mod recurrence;
mod sparse;

use candle_core::{D, DType, Tensor};

use super::{AdamStep, Backend, Layout, Machine, RowLosses, SparseMemory, SparseRead};
use crate::Result;
pub use formulas::{pull_back, sigmoid};
pub use path::path;

pub struct Reference;

impl Layout for Reference {}

impl Machine for Reference {
    fn describe(&self) -> String {
        "the reference".into()
    }
}

impl Backend for Reference {
    fn matmul(&self, terms: &[(Tensor, Tensor)], addend: Option<&Tensor>, _: DType) -> Result<Tensor> {
        let (a, b) = &terms[0];
        let zero =
            Tensor::zeros([&a.dims()[..a.rank() - 1], &[b.dim(D::Minus1)?]].concat(), a.dtype(), a.device())?;
        terms.iter().try_fold(addend.unwrap_or(&zero).clone(), |sum, (a, b)| Ok((sum + a.matmul(b)?)?))
    }

    fn add(&self, a: &Tensor, b: &Tensor) -> Result<Tensor> {
        Ok((a + b)?)
    }

    fn row_losses(&self, logits: &Tensor, targets: &[u32], gradient: Option<DType>) -> Result<RowLosses> {
        let targets = Tensor::new(targets, logits.device())?;
        let classes = Tensor::arange(0, logits.dim(1)? as u32, logits.device())?;
        let chosen = targets.unsqueeze(1)?.broadcast_eq(&classes.unsqueeze(0)?)?.to_dtype(DType::F64)?;
        let log_p = logits.broadcast_sub(&logits.log_sum_exp(D::Minus1)?.unsqueeze(1)?)?;
        let (losses, hits) =
            ((&log_p * &chosen)?.sum(1)?.neg()?, logits.argmax(1)?.eq(&targets)?.to_dtype(DType::F64)?);
        let gradient = gradient.map(|_| log_p.exp()? - chosen).transpose()?;
        Ok(RowLosses { scores: Tensor::stack(&[losses, hits], 1)?, gradient })
    }

    fn sparse_read(
        &self,
        op: &SparseRead,
        queries: &Tensor,
        pairs: &Tensor,
        memory: &SparseMemory,
    ) -> Result<Tensor> {
        sparse::read(op, queries, pairs, memory)
    }

    fn squared_norm(&self, tensors: &[Tensor]) -> Result<f64> {
        tensors.iter().map(|x| Ok(x.sqr()?.sum_all()?.to_scalar::<f64>()?)).sum()
    }

    fn adamw(
        &self,
        step: &AdamStep,
        weight: &Tensor,
        moments: &[Tensor; 2],
        gradient: &Tensor,
    ) -> Result<()> {
        let ([m, v], [beta1, beta2], [unbias1, unbias2]) = (moments, step.betas, step.corrections());
        let g = (gradient * step.gradient_scale)?;
        m.slice_set(&((m * beta1)? + (&g * (1.0 - beta1))?)?, 0, 0)?;
        v.slice_set(&((v * beta2)? + (g.sqr()? * (1.0 - beta2))?)?, 0, 0)?;
        let direction = ((m * unbias1)? / ((v * unbias2)?.sqrt()? + step.eps)?)?;
        let change = ((direction + (weight * step.weight_decay)?)? * step.lr)?;
        Ok(weight.slice_set(&(weight - change)?, 0, 0)?)
    }
}

/// A tensor on the host. Its first two axes choose a row; the others, if any, lie along the row.
struct Rows {
    data: Vec<f64>,
    shape: Vec<usize>,
    width: usize,
}

impl Rows {
    fn zeros(shape: &[usize]) -> Self {
        let (data, width) = (vec![0.0; shape.iter().product()], shape[2..].iter().product());
        Self { data, shape: shape.to_vec(), width }
    }

    fn of(tensor: &Tensor) -> Result<Self> {
        Ok(Self { data: tensor.flatten_all()?.to_vec1()?, ..Self::zeros(tensor.dims()) })
    }

    fn at(&self, row: usize, head: usize) -> &[f64] {
        &self.data[(row * self.shape[1] + head) * self.width..][..self.width]
    }

    fn at_mut(&mut self, row: usize, head: usize) -> &mut [f64] {
        &mut self.data[(row * self.shape[1] + head) * self.width..][..self.width]
    }

    fn tensor(&self) -> Result<Tensor> {
        Ok(Tensor::from_slice(&self.data, &self.shape[..], &candle_core::Device::Cpu)?)
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// `sum += factor * x`.
fn add_scaled(sum: &mut [f64], factor: f64, x: &[f64]) {
    sum.iter_mut().zip(x).for_each(|(sum, x)| *sum += factor * x);
}
