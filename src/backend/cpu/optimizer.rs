//! The gradient's norm, and AdamW in one pass over each weight.

use candle_core::Tensor;

use super::Cpu;
use super::host::{Host, modify, tensor};
use super::parallel::{self, BLOCK};
use super::simd::{Simd, with_simd};
use crate::Result;
use crate::backend::AdamStep;

pub fn squared_norm(cpu: &Cpu, tensors: &[Tensor]) -> Result<Tensor> {
    let held = tensors.iter().map(Host::of).collect::<Result<Vec<_>>>()?;
    let blocks: Vec<&[f32]> = held.iter().flat_map(|data| data.chunks(BLOCK)).collect();
    let mut sums = vec![0.0; blocks.len()];
    parallel::for_each(sums.iter_mut().zip(blocks), |(sum, block)| {
        *sum = f64::from(with_simd!(cpu.isa, |s| s.dot(block, block)));
    });
    tensor(vec![sums.iter().sum::<f64>() as f32], ())
}

pub fn adamw(
    cpu: &Cpu,
    step: &AdamStep,
    weight: &Tensor,
    [m, v]: &[Tensor; 2],
    gradient: &Tensor,
) -> Result<()> {
    let gradient = Host::of(gradient)?;
    modify(weight, |weight| {
        modify(m, |m| {
            modify(v, |v| {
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
    let [new1, new2] = step.betas.map(|beta| (1.0 - beta) as f32);
    let [unbias1, unbias2] = step.corrections();
    let (rate, kept) = ((step.lr * unbias1) as f32, (1.0 - step.lr * step.weight_decay) as f32);
    for at in s.offsets(weight.len()) {
        let g = s.load(gradient, at) * step.gradient_scale as f32;
        let mean = s.load(m, at) * step.betas[0] as f32 + g * new1;
        let square = s.load(v, at) * step.betas[1] as f32 + g * g * new2;
        let change = mean * rate / ((square * unbias2 as f32).sqrt() + step.eps as f32);
        mean.store(m, at);
        square.store(v, at);
        (s.load(weight, at) * kept - change).store(weight, at);
    }
}
