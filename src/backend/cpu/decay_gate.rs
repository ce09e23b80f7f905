//! `g = max(rate * softplus(x + bias), floor)`, with `rate = -exp(a_log)`.
//!
//! Backward: `dg` is zero at the floor, `dx = dg rate sigmoid(x + bias)`, and `d a_log` is the sum of `dg g` over a head.

use candle_core::Tensor;

use super::Cpu;
use super::host::{Host, tensor};
use super::parallel::{self, block_rows};
use super::simd::{Simd, with_simd};
use super::uninit::Uninit;
use crate::Result;
use crate::backend::{DecayGate, DecayGateInputs, Forward, Kernel, Pass};

/// The rate of each channel.
fn rates(inputs: &DecayGateInputs) -> Result<Vec<f32>> {
    let a_log = Host::of(&inputs.a_log)?;
    let channels = inputs.bias.elem_count() / a_log.len();
    let rate = |a_log: f32| -a_log.clamp(f32::MIN, DecayGate::LARGEST_A_LOG as f32).exp();
    Ok(a_log.iter().flat_map(|&a_log| std::iter::repeat_n(rate(a_log), channels)).collect())
}

impl Kernel<DecayGate> for Cpu {
    fn forward(&self, op: &DecayGate, inputs: &DecayGateInputs, _: Pass) -> Result<Forward> {
        let x = Host::of(&inputs.x)?;
        let bias = Host::of(&inputs.bias)?;
        let rates = rates(inputs)?;
        let (bias, width) = (&bias[..], bias.len());
        let mut g = Uninit::new(x.len());
        let block = block_rows(width) * width;
        parallel::for_each(g.chunks(block).zip(x.chunks(block)), |(g, x)| {
            let g = g.init_row();
            with_simd!(self.isa, |s| {
                let floor = s.splat(op.floor as f32);
                for (g, x) in g.chunks_mut(width).zip(x.chunks(width)) {
                    for at in s.offsets(width) {
                        let value = (s.load(x, at) + s.load(bias, at)).softplus() * s.load(&rates, at);
                        value.if_below(floor, floor, value).store(g, at);
                    }
                }
            });
        });
        let g = g.into_tensor(inputs.x.shape())?;
        Ok(Forward { outputs: vec![g.clone()], saved: vec![g] })
    }

    fn backward(
        &self,
        op: &DecayGate,
        inputs: &DecayGateInputs,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<DecayGateInputs> {
        let x = Host::of(&inputs.x)?;
        let bias = Host::of(&inputs.bias)?;
        let rates = rates(inputs)?;
        let g = Host::of(&saved[0])?;
        let dg = Host::of(&upstream[0])?;
        let (bias, width) = (&bias[..], bias.len());
        let x = x.matrix(width);
        let g = g.matrix(width);
        let dg = dg.matrix(width);
        let rows = block_rows(width);
        let mut dx = Uninit::new(x.height() * width);
        let mut sums = vec![0.0; x.height().div_ceil(rows) * 2 * width];
        parallel::for_each(
            dx.chunks(rows * width).zip(sums.chunks_mut(2 * width)).enumerate(),
            |(block, (dx, sums))| {
                let dx = dx.init_row();
                let (d_bias, d_rate) = sums.split_at_mut(width);
                with_simd!(self.isa, |s| {
                    for (dx, row) in dx.chunks_mut(width).zip(block * rows..) {
                        let (x, g, dg) = (x.row(row), g.row(row), dg.row(row));
                        for at in s.offsets(width) {
                            let dg = s.splat(op.floor as f32).if_below(
                                s.load(g, at),
                                s.load(dg, at),
                                s.splat(0.0),
                            );
                            let dz = dg * (s.load(&rates, at) * (s.load(x, at) + s.load(bias, at)).sigmoid());
                            dz.store(dx, at);
                            (dz + s.load(d_bias, at)).store(d_bias, at);
                            dg.mul_add(s.load(g, at), s.load(d_rate, at)).store(d_rate, at);
                        }
                    }
                });
            },
        );
        let mut d_bias = self.sum_rows(sums, 2 * width);
        let heads = inputs.a_log.elem_count();
        let d_a_log = d_bias.split_off(width).chunks(width / heads).map(|head| head.iter().sum()).collect();
        Ok(DecayGateInputs {
            x: dx.into_tensor(inputs.x.shape())?,
            a_log: tensor(d_a_log, heads)?,
            bias: tensor(d_bias, width)?,
        })
    }
}
