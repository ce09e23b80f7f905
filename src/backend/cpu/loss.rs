//! Softmax cross-entropy of each row, and its gradient `softmax(row) - onehot(target)`.

use candle_core::Tensor;

use super::Cpu;
use super::host::{Host, tensor, unwritten};
use super::parallel::{self, BLOCK, optional_blocks};
use super::simd::{Simd, with_simd};
use crate::Result;
use crate::backend::RowLosses;

/// The largest element of `row`, and the sum of `exp(x - largest)`, whose terms go to `terms`.
#[inline(always)]
pub fn shifted_exp<S: Simd>(s: S, row: &[f32], terms: &mut [f32]) -> (f32, f32) {
    let (whole, rest) = row.split_at(row.len() - row.len() % S::LANES);
    let mut top = s.splat(rest.iter().copied().fold(f32::NEG_INFINITY, f32::max));
    for at in s.offsets(whole.len()) {
        top = top.max(s.load_whole(whole, at));
    }
    let (top, mut total) = (top.largest(), s.splat(0.0));
    for at in s.offsets(row.len()) {
        let left = s.splat((row.len() - at) as f32);
        let term = s.lane_numbers().if_below(left, (s.load(row, at) - top).exp(), s.splat(0.0));
        term.store(terms, at);
        total += term;
    }
    (top, total.sum())
}

pub fn row_losses(cpu: &Cpu, logits: &Tensor, targets: &[u32], wants_gradient: bool) -> Result<RowLosses> {
    let ((rows, width), logits) = (logits.dims2()?, Host::of(logits)?);
    let (logits, block) = (logits.matrix(width), BLOCK.div_ceil(width));
    let (mut scores, mut gradient) = (unwritten(2 * rows), wants_gradient.then(|| unwritten(rows * width)));
    let blocks = scores.chunks_mut(2 * block).zip(optional_blocks(&mut gradient, block * width));
    parallel::for_each(blocks.enumerate(), |(index, (scores, mut gradient))| {
        with_simd!(cpu.isa, |s| {
            for (i, [loss, hit]) in scores.as_chunks_mut().0.iter_mut().enumerate() {
                let (row, target) = (logits.row(index * block + i), targets[index * block + i] as usize);
                let terms =
                    gradient.as_mut().map_or(&mut [][..], |gradient| &mut gradient[i * width..][..width]);
                let (top, total) = shifted_exp(s, row, terms);
                *loss = total.ln() + (top - row[target]);
                *hit = f32::from(row[target] == top && !row[..target].contains(&top));
                if wants_gradient {
                    s.scale(terms, total.recip());
                    terms[target] -= 1.0;
                }
            }
        });
    });
    let gradient = gradient.map(|gradient| tensor(gradient, (rows, width))).transpose()?;
    Ok(RowLosses { scores: tensor(scores, (rows, 2))?, gradient })
}
