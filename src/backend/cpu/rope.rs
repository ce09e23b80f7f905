//! Rotary position encoding. A rotation's gradient is the opposite rotation.

use std::collections::BTreeMap;

use candle_core::Tensor;

use super::Cpu;
use super::host::Host;
use super::parallel::{self, block_rows};
use super::simd::{Simd, with_simd};
use super::uninit::Uninit;
use crate::Result;
use crate::backend::{Forward, Kernel, Pass, Rope, RopeInputs};

impl Cpu {
    /// Rotates each pair by `direction` times its angle.
    fn rotate(&self, op: &Rope, input: &Tensor, direction: f64) -> Result<Tensor> {
        let (_, heads, width) = input.dims3()?;
        let half = op.dims / 2;
        let x = Host::of(input)?;
        let positions: Vec<usize> = op.positions().collect();
        let mut turns = BTreeMap::<usize, (Vec<f32>, Vec<f32>)>::new();
        for &position in &positions {
            let sin_cos = op.angles(position).map(|angle| (direction * angle).sin_cos());
            turns
                .entry(position)
                .or_insert_with(|| sin_cos.map(|(sin, cos)| (sin as f32, cos as f32)).unzip());
        }
        let token = heads * width;
        let rows = block_rows(heads * width);
        let mut y = Uninit::new(x.len());
        let blocks = y.chunks(rows * token).zip(x.chunks(rows * token)).zip(positions.chunks(rows));
        parallel::for_each(blocks, |((y, x), positions)| {
            let y = y.init_row();
            y.copy_from_slice(x);
            with_simd!(self.isa, |s| {
                for (y, position) in y.chunks_mut(token).zip(positions) {
                    let (sin, cos) = &turns[position];
                    for head in y.chunks_mut(width) {
                        let (first, second) = head[width - op.dims..].split_at_mut(half);
                        for at in s.offsets(half) {
                            let a = s.load(first, at);
                            let b = s.load(second, at);
                            let sin = s.load(sin, at);
                            let cos = s.load(cos, at);
                            (a * cos - b * sin).store(first, at);
                            (a * sin + b * cos).store(second, at);
                        }
                    }
                }
            });
        });
        y.into_tensor(input.shape())
    }
}

impl Kernel<Rope> for Cpu {
    fn forward(&self, op: &Rope, inputs: &RopeInputs, _: Pass) -> Result<Forward> {
        Ok(self.rotate(op, &inputs.x, 1.0)?.into())
    }

    fn backward(&self, op: &Rope, _: &RopeInputs, _: &[Tensor], upstream: &[Tensor]) -> Result<RopeInputs> {
        Ok(RopeInputs { x: self.rotate(op, &upstream[0], -1.0)? })
    }
}
