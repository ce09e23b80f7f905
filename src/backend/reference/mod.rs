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

use super::*;
use crate::Result;
pub use formulas::{sigmoid, vjp};
pub use path::path;

pub struct Reference;

impl Layout for Reference {}

impl Route for Reference {}

impl Decode for Reference {}

impl Machine for Reference {
    fn describe(&self) -> String {
        "the reference".into()
    }
}

impl Matmul for Reference {
    fn gemm(&self, terms: &[(Tensor, Tensor)], output: Output, _: Precision) -> Result<Tensor> {
        let (a, b) = &terms[0];
        let start = match output {
            Output::Plus(c) | Output::Accumulate(c) => c.clone(),
            Output::New(dtype) => {
                self.empty(&[&a.dims()[..a.rank() - 1], &[b.dim(D::Minus1)?]].concat(), dtype)?
            }
            Output::Overwrite(c) => c.zeros_like()?,
        };
        let sum = terms.iter().try_fold(start, |sum, (a, b)| sum + a.matmul(b)?)?;
        if let Output::Overwrite(c) | Output::Accumulate(c) = output {
            c.slice_set(&sum, 0, 0)?;
            return Ok(c.clone());
        }
        Ok(sum)
    }
}

impl Backend for Reference {
    fn add(&self, a: &Tensor, b: &Tensor) -> Result<Tensor> {
        Ok((a + b)?)
    }

    fn row_losses(&self, logits: &Tensor, targets: &Tensor, gradient: Option<DType>) -> Result<RowLosses> {
        let classes = Tensor::arange(0, logits.dim(1)? as u32, logits.device())?;
        let chosen = targets.unsqueeze(1)?.broadcast_eq(&classes.unsqueeze(0)?)?.to_dtype(DType::F64)?;
        let log_p = logits.broadcast_sub(&logits.log_sum_exp(D::Minus1)?.unsqueeze(1)?)?;
        let losses = (&log_p * &chosen)?.sum(1)?.neg()?;
        let hits = logits.argmax(1)?.eq(targets)?.to_dtype(DType::F64)?;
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
}

impl Optimize for Reference {
    fn squared_norm(&self, tensors: &[Tensor]) -> Result<f64> {
        tensors.iter().map(|x| Ok(x.sqr()?.sum_all()?.to_scalar::<f64>()?)).sum()
    }

    fn adamw(&self, step: &AdamStep, parameters: &[Parameter]) -> Result<()> {
        let [beta1, beta2] = step.betas;
        let [unbias1, unbias2] = step.corrections();
        for &Parameter { weight, gradient, moments } in parameters {
            let m = &moments[0];
            let v = &moments[1];
            let g = (gradient * step.gradient_scale)?;
            m.slice_set(&((m * beta1)? + (&g * (1.0 - beta1))?)?, 0, 0)?;
            v.slice_set(&((v * beta2)? + (g.sqr()? * (1.0 - beta2))?)?, 0, 0)?;
            let direction = ((m * unbias1)? / ((v * unbias2)?.sqrt()? + step.eps)?)?;
            let change = ((direction + (weight * step.weight_decay)?)? * step.lr)?;
            weight.slice_set(&(weight - change)?, 0, 0)?;
        }
        Ok(())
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
        let data = vec![0.0; shape.iter().product()];
        let width = shape[2..].iter().product();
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
