//! The gradient's norm, and AdamW in one pass over each weight.

use candle_core::Tensor;

use super::Cpu;
use super::host::{Host, modify};
use super::parallel::{self, BLOCK};
use super::simd::{Simd, with_simd};
use crate::Result;
use crate::backend::{AdamFactors, AdamStep, Optimize, Parameter};

impl Optimize for Cpu {
    fn squared_norm(&self, tensors: &[Tensor]) -> Result<f64> {
        let held = tensors.iter().map(Host::of).collect::<Result<Vec<_>>>()?;
        let blocks: Vec<&[f32]> = held.iter().flat_map(|data| data.chunks(BLOCK)).collect();
        let mut sums = vec![0.0; blocks.len()];
        parallel::for_each(sums.iter_mut().zip(blocks), |(sum, block)| {
            *sum = f64::from(with_simd!(self.isa, |s| s.dot(block, block)));
        });
        Ok(sums.iter().sum())
    }

    fn adamw(&self, step: &AdamStep, parameters: &[Parameter]) -> Result<()> {
        parameters.iter().try_for_each(|&parameter| adamw(self, step, parameter))
    }
}

fn adamw(cpu: &Cpu, step: &AdamStep, Parameter { weight, gradient, moments }: Parameter) -> Result<()> {
    let gradient = Host::of(gradient)?;
    modify(weight, |weight| {
        modify(&moments[0], |m| {
            modify(&moments[1], |v| {
                let moments = m.chunks_mut(BLOCK).zip(v.chunks_mut(BLOCK));
                let blocks = weight.chunks_mut(BLOCK).zip(moments).zip(gradient.chunks(BLOCK));
                parallel::for_each(blocks, |((weight, (m, v)), gradient)| {
                    with_simd!(cpu.isa, |s| update(s, step, weight, [m, v], gradient));
                });
                Ok(())
            })
        })
    })
}

#[inline(always)]
fn update<S: Simd>(s: S, step: &AdamStep, weight: &mut [f32], [m, v]: [&mut [f32]; 2], gradient: &[f32]) {
    let AdamFactors { betas, fresh, rate, unbias, kept, eps, gradient_scale } = step.factors();
    for at in s.offsets(weight.len()) {
        let g = s.load(gradient, at) * gradient_scale;
        let mean = s.load(m, at) * betas[0] + g * fresh[0];
        let square = s.load(v, at) * betas[1] + g * g * fresh[1];
        let change = mean * rate / ((square * unbias).sqrt() + eps);
        // The moments of a weight that gets no gradient fade for ever.
        mean.flushed().store(m, at);
        square.if_below(s.splat(f32::MIN_POSITIVE), s.splat(0.0), square).store(v, at);
        (s.load(weight, at) * kept - change).store(weight, at);
    }
}
