//! What is done to every weight once a step, in launches that each take up to [`MANY`] of them.

use std::collections::BTreeMap;

use candle_core::{DType, Tensor};

use super::launch::{Arg, Grid, MANY, Plain, args, list, out};
use super::{Cuda, typed};
use crate::Result;
use crate::backend::{AdamFactors, AdamStep, Layout, MuonStep, Optimize, Parameter, matrices};

/// As in `optimizer.cu`: how many numbers a thread block takes.
const STRETCH: usize = 1 << 14;

/// Muon takes weights of one shape together until they have this many numbers. That fills any GPU, and bounds the scratch.
const MUON_BATCH: usize = 1 << 27;

impl Plain for AdamFactors {
    const C_TYPE: &str = "Adam";
}

/// The grid for a list of tensors, and their sizes.
fn stretches<'a>(tensors: impl IntoIterator<Item = &'a Tensor>) -> (Grid, Arg<'static>) {
    let sizes: Vec<usize> = tensors.into_iter().map(Tensor::elem_count).collect();
    (Grid::blocks(sizes.iter().map(|size| size.div_ceil(STRETCH)).sum()), list(sizes))
}

fn weights<'a>(parameters: &[Parameter<'a>]) -> Arg<'a> {
    list(parameters.iter().map(|parameter| out(parameter.weight)))
}

fn gradients<'a>(parameters: &[Parameter<'a>]) -> Arg<'a> {
    list(parameters.iter().map(|parameter| parameter.gradient))
}

fn moments<'a>(parameters: &[Parameter<'a>], which: usize) -> Arg<'a> {
    list(parameters.iter().map(|parameter| out(&parameter.moments[which])))
}

impl Cuda {
    pub(super) fn round_to_bf16(&self, weights: &[Tensor]) -> Result<Vec<Tensor>> {
        let rounded = weights.iter().map(|weight| self.uninit(weight.shape(), DType::BF16));
        let rounded = rounded.collect::<Result<Vec<_>>>()?;
        for (weights, rounded) in weights.chunks(MANY).zip(rounded.chunks(MANY)) {
            let (grid, sizes) = stretches(weights);
            self.launch("round_weights", grid, args![list(weights), list(rounded.iter().map(out)), sizes])?;
        }
        Ok(rounded)
    }

    /// Newton-Schulz on a stack of matrices of norm one: `X <- (a I + b A + c A^2) X`, where `A` is the Gram matrix of the
    /// shorter side. An iteration is three batched GEMMs.
    fn orthogonalise(&self, mut x: Tensor, iterations: usize) -> Result<Tensor> {
        let [a, b, c] = MuonStep::QUINTIC;
        let (count, rows, cols) = x.dims3()?;
        let side = rows.min(cols);
        let gram = self.uninit((count, side, side), x.dtype())?;
        let (polynomial, mut next) = (self.like(&gram)?, self.like(&x)?);
        let in_order =
            |left: Tensor, right: Tensor| [if rows <= cols { (left, right) } else { (right, left) }];
        for _ in 0..iterations {
            self.cublas(&in_order(x.clone(), x.t()?), 1.0, 0.0, &gram)?;
            let args = args![&gram, out(&polynomial), count * side, side, a as f32, b as f32];
            self.launch(&typed("muon_linear_terms", &x), Grid::cells(count * side, side), args)?;
            self.cublas(&[(gram.clone(), gram.clone())], c, 1.0, &polynomial)?;
            self.cublas(&in_order(polynomial.clone(), x.clone()), 1.0, 0.0, &next)?;
            std::mem::swap(&mut x, &mut next);
        }
        Ok(x)
    }

    /// For weights whose matrices all have one `shape`.
    fn muon_batch(
        &self,
        step: &MuonStep,
        shape @ [rows, cols]: [usize; 2],
        batch: &[Parameter],
    ) -> Result<()> {
        let size = rows * cols;
        let counts = || batch.iter().map(|parameter| parameter.weight.elem_count() / size);
        let x = self.uninit((counts().sum::<usize>(), rows, cols), step.dtype)?;
        let grid = Grid::blocks(x.dim(0)? * size.div_ceil(STRETCH));
        let sums = self.uninit(grid.blocks, DType::F32)?;
        let (mu, scale) = (step.momentum as f32, step.gradient_scale as f32);
        self.launch(
            &typed("muon_momentum", &x),
            grid,
            args![moments(batch, 0), gradients(batch), list(counts()), out(&x), out(&sums), size, mu, scale],
        )?;
        self.launch(&typed("muon_normalise", &x), grid, args![out(&x), &sums, size])?;
        let x = self.orthogonalise(x, step.iterations)?;
        let kept = step.kept() as f32;
        let rate = step.rate(shape) as f32;
        self.launch(
            &typed("muon_apply", &x),
            grid,
            args![weights(batch), list(counts()), &x, size, kept, rate],
        )
    }
}

impl Optimize for Cuda {
    fn squared_norm(&self, tensors: &[Tensor]) -> Result<f64> {
        let sums = self.uninit((stretches(tensors).0.blocks, 1), DType::F32)?;
        let mut done = 0;
        for tensors in tensors.chunks(MANY) {
            let (grid, sizes) = stretches(tensors);
            let own = sums.narrow(0, done, grid.blocks)?;
            self.launch("sum_squares", grid, args![list(tensors), sizes, out(&own)])?;
            done += grid.blocks;
        }
        Ok(self.read(&[self.totals(&sums)?])?[0])
    }

    fn adamw(&self, step: &AdamStep, parameters: &[Parameter]) -> Result<()> {
        parameters.chunks(MANY).try_for_each(|batch| {
            let (grid, sizes) = stretches(batch.iter().map(|parameter| parameter.weight));
            let (means, squares) = (moments(batch, 0), moments(batch, 1));
            self.launch(
                "adamw",
                grid,
                args![weights(batch), means, squares, gradients(batch), sizes, step.factors()],
            )
        })
    }

    fn muon(&self, step: &MuonStep, parameters: &[Parameter]) -> Result<()> {
        let mut batches = BTreeMap::<[usize; 2], Vec<Parameter>>::new();
        for &parameter in parameters {
            let shape = matrices(parameter.weight).1;
            let batch = batches.entry(shape).or_default();
            batch.push(parameter);
            if batch.len() == MANY
                || batch.iter().map(|own| own.weight.elem_count()).sum::<usize>() >= MUON_BATCH
            {
                self.muon_batch(step, shape, &std::mem::take(batch))?;
            }
        }
        let mut rest = batches.iter().filter(|(_, batch)| !batch.is_empty());
        rest.try_for_each(|(&shape, batch)| self.muon_batch(step, shape, batch))
    }
}
