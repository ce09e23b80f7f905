//! Muon (Jordan et al., 2024), scaled as in Moonlight (Liu et al., 2025) so that AdamW's rates carry over:
//!
//! ```text
//! M = mu M + G      W = (1 - lr decay) W - lr 0.2 sqrt(max(rows, cols)) orthogonalise(G + mu M)
//! ```

use candle_core::{D, Tensor};

use crate::Result;
use crate::backend::{self, AdamStep};
use crate::config::MuonConfig;

/// Each iteration takes a singular value `s` to `a s + b s^3 + c s^5`. Five bring any from 0.003 to 1 near 1.
const QUINTIC: [f64; 3] = [3.4445, -4.7750, 2.0315];

fn orthogonalise(x: &Tensor, steps: usize) -> Result<Tensor> {
    let (backend, [a, b, c], wide) = (backend::of(x)?, QUINTIC, x.dim(0)? <= x.dim(1)?);
    let product = |left: Tensor, right: Tensor, onto: Option<Tensor>| {
        backend.matmul(&[(left, right)], onto.as_ref(), x.dtype())
    };
    let size = (x.sqr()?.sum_keepdim(1)?.sum_keepdim(0)?.sqrt()? + 1e-12)?;
    (0..steps).try_fold(x.broadcast_div(&size)?, |x, _| {
        // The Gram matrix of the shorter side.
        let gram = if wide { product(x.clone(), x.t()?, None)? } else { product(x.t()?, x.clone(), None)? };
        let (powers, onto) = (product((&gram * c)?, gram.clone(), Some((&gram * b)?))?, Some((&x * a)?));
        if wide { product(powers, x, onto) } else { product(x, powers, onto) }
    })
}

/// Updates `weight`, a matrix or a stack of them, in place. Of `step` it takes the rate, the decay and the scale.
pub fn update(
    config: &MuonConfig,
    step: &AdamStep,
    weight: &Tensor,
    momentum: &mut Tensor,
    gradient: &Tensor,
) -> Result<()> {
    let (rows, cols, gradient) =
        (weight.dim(D::Minus2)?, weight.dim(D::Minus1)?, (gradient * step.gradient_scale)?);
    *momentum = ((&*momentum * config.momentum)? + &gradient)?;
    let ahead = ((&*momentum * config.momentum)? + gradient)?.reshape(((), rows, cols))?;
    let directions = (0..ahead.dim(0)?)
        .map(|index| orthogonalise(&ahead.get(index)?, config.steps))
        .collect::<Result<Vec<_>>>()?;
    let change = (Tensor::cat(&directions, 0)?.reshape(weight.shape())?
        * (step.lr * 0.2 * (rows.max(cols) as f64).sqrt()))?;
    Ok(weight.slice_set(&((weight * (1.0 - step.lr * step.weight_decay))? - change)?, 0, 0)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{self, Draw, assert_close};

    /// With gradients `U diag(s) V^T`, the update is the same arithmetic on each number of `s` alone.
    #[test]
    fn two_steps_move_each_singular_value_as_the_equations_say() -> Result<()> {
        let config = MuonConfig { momentum: 0.9, steps: 5 };
        let step = AdamStep {
            lr: 0.1,
            betas: [0.0; 2],
            eps: 0.0,
            weight_decay: 0.5,
            gradient_scale: 0.25,
            number: 1,
        };
        for (runtime, shape) in
            testing::runtimes().iter().flat_map(|runtime| [[3, 20], [20, 3]].map(|shape| (runtime, shape)))
        {
            // The first three rows of a reflection.
            let frame = |size: usize| -> Result<Tensor> {
                let normal = Draw::new(size as u64).unit(&[1, size]);
                Ok((Tensor::eye(size, normal.dtype(), normal.device())?
                    - (normal.t()?.matmul(&normal)? * 2.0)?)?
                    .narrow(0, 0, 3)?)
            };
            let (u, v) = (frame(shape[0])?, frame(shape[1])?);
            let stack = |s: [f64; 3]| -> Result<Tensor> {
                let matrix = u.t()?.matmul(&v.broadcast_mul(&Tensor::new(&s, v.device())?.unsqueeze(1)?)?)?;
                runtime.place_weight(&Tensor::stack(&[&matrix, &matrix.neg()?], 0)?)
            };
            let (mut w, mut m) = ([1.0, -2.0, 0.5], [0.0; 3]);
            let (weight, mut momentum) = (stack(w)?, stack(m)?);
            for g in [[4.0, 1.0, -0.2], [-1.0, 3.0, 0.6]] {
                update(&config, &step, &weight, &mut momentum, &stack(g)?)?;
                m = [0, 1, 2].map(|i| 0.9 * m[i] + 0.25 * g[i]);
                let ahead = [0, 1, 2].map(|i| 0.9 * m[i] + 0.25 * g[i]);
                let size = ahead.iter().map(|s| s * s).sum::<f64>().sqrt();
                let flat = ahead.map(|s| {
                    (0..5).fold(s / size, |s, _| 3.4445 * s - 4.7750 * s.powi(3) + 2.0315 * s.powi(5))
                });
                assert!(flat.iter().all(|s| (0.6..1.3).contains(&s.abs())));
                w = [0, 1, 2].map(|i| 0.95 * w[i] - 0.02 * 20_f64.sqrt() * flat[i]);
            }
            assert_close("the weight", &weight, &stack(w)?, 1e-5, 0.0);
        }
        Ok(())
    }
}
