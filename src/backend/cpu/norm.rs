//! `y = n * weight * activation(gate)`, with `n = r x` and `r = (share sum(x^2) + eps)^-0.5`.
//!
//! Backward: `dx = r (dn - share (dn . n) n)`. Nothing is saved, since `r` is one pass over a row
//! that is being read anyway.

use candle_core::Tensor;

use super::Cpu;
use super::activate::activate;
use super::host::{Host, optional_tensor};
use super::parallel::{self, block_rows, optional_blocks};
use super::simd::{Simd, with_simd};
use super::uninit::{Uninit, UninitMat, optional_chunks};
use crate::Result;
use crate::backend::{Forward, Kernel, Norm, NormInputs, Pass};

#[inline(always)]
fn reciprocal_norm<S: Simd>(s: S, op: &Norm, x: &[f32]) -> f32 {
    (op.share as f32 * s.dot(x, x) + op.eps as f32).sqrt().recip()
}

impl Kernel<Norm> for Cpu {
    fn forward(&self, op: &Norm, inputs: &NormInputs, _: Pass) -> Result<Forward> {
        let x = Host::of(&inputs.x)?;
        let weight = Host::optional(&inputs.weight)?;
        let gate = Host::optional(&inputs.gate)?;
        let x = &x[..];
        let weight = weight.as_deref();
        let gate = gate.as_deref();
        let width = inputs.x.dim(candle_core::D::Minus1)?;
        let mut y = Uninit::new(x.len());
        let block = block_rows(width) * width;
        parallel::for_each(y.chunks(block).enumerate(), |(index, y)| {
            let y = y.init_row();
            with_simd!(self.isa, |s| {
                for (y, start) in y.chunks_mut(width).zip((index * block..).step_by(width)) {
                    let x = &x[start..start + width];
                    let r = reciprocal_norm(s, op, x);
                    for at in s.offsets(width) {
                        let mut value = s.load(x, at) * r;
                        if let Some(weight) = weight {
                            value *= s.load(weight, at);
                        }
                        if let Some(gate) = gate {
                            value *= activate(op.activation, s.load(&gate[start..start + width], at)).0;
                        }
                        value.store(y, at);
                    }
                }
            });
        });
        Ok(y.into_tensor(inputs.x.shape())?.into())
    }

    fn backward(
        &self,
        op: &Norm,
        inputs: &NormInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<NormInputs> {
        let x = Host::of(&inputs.x)?;
        let weight = Host::optional(&inputs.weight)?;
        let gate = Host::optional(&inputs.gate)?;
        let dy = Host::of(&upstream[0])?;
        let x = &x[..];
        let dy = &dy[..];
        let weight = weight.as_deref();
        let gate = gate.as_deref();
        let width = inputs.x.dim(candle_core::D::Minus1)?;
        let mut dx = Uninit::new(x.len());
        let block = block_rows(width) * width;
        let mut d_weight = weight.map(|_| vec![0.0; x.len().div_ceil(block) * width]);
        let mut d_gate = gate.map(|_| Uninit::new(x.len()));
        let blocks = dx
            .chunks(block)
            .zip(optional_blocks(&mut d_weight, width).zip(optional_chunks(&mut d_gate, block)));
        parallel::for_each(blocks.enumerate(), |(index, (dx, (d_weight, d_gate)))| {
            let dx = dx.init_row();
            let d_gate = d_gate.map(UninitMat::init_row);
            let mut weight = weight.zip(d_weight);
            let mut gate = gate.zip(d_gate);
            with_simd!(self.isa, |s| {
                for (row, dx) in dx.chunks_mut(width).enumerate() {
                    let start = index * block + row * width;
                    let (x, dy) = (&x[start..start + width], &dy[start..start + width]);
                    let r = reciprocal_norm(s, op, x);
                    let mut along = s.splat(0.0);
                    for at in s.offsets(width) {
                        let n = s.load(x, at) * r;
                        let mut dn = s.load(dy, at);
                        let w =
                            if let Some((weight, _)) = weight { s.load(weight, at) } else { s.splat(1.0) };
                        if let Some((gate, d_gate)) = &mut gate {
                            let (value, slope) =
                                activate(op.activation, s.load(&gate[start..start + width], at));
                            (dn * n * w * slope).store(&mut d_gate[row * width..][..width], at);
                            dn *= value;
                        }
                        if let Some((_, d_weight)) = &mut weight {
                            dn.mul_add(n, s.load(d_weight, at)).store(d_weight, at);
                        }
                        along = (dn * w).mul_add(n, along);
                        (dn * w * r).store(dx, at);
                    }
                    s.add_scaled(dx, -(op.share as f32) * along.sum() * r * r, x);
                }
            });
        });
        Ok(NormInputs {
            x: dx.into_tensor(inputs.x.shape())?,
            weight: optional_tensor(d_weight.map(|parts| self.sum_rows(parts, width)), &inputs.weight)?,
            gate: optional_tensor(d_gate.map(Uninit::finish), &inputs.gate)?,
        })
    }
}
