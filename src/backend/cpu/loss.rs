//! Softmax cross-entropy of each row, and its gradient `softmax(row) - onehot(target)`.

use candle_core::Tensor;

use super::Cpu;
use super::host::Host;
use super::parallel::{self, BLOCK};
use super::simd::{Simd, with_simd};
use super::uninit::{Uninit, UninitMat, optional_chunks};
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
    let top = top.largest();
    let mut total = s.splat(0.0);
    for at in s.offsets(row.len()) {
        let left = s.splat((row.len() - at) as f32);
        let term = s.lane_numbers().if_below(left, (s.load(row, at) - top).exp(), s.splat(0.0));
        term.store(terms, at);
        total += term;
    }
    (top, total.sum())
}

pub fn row_losses(cpu: &Cpu, logits: &Tensor, targets: &[u32], wants_gradient: bool) -> Result<RowLosses> {
    let (rows, width) = logits.dims2()?;
    let logits = Host::of(logits)?;
    let logits = logits.matrix(width);
    let block = BLOCK.div_ceil(width);
    let mut scores = Uninit::new(2 * rows);
    let mut gradient = wants_gradient.then(|| Uninit::new(rows * width));
    let blocks = scores.chunks(2 * block).zip(optional_chunks(&mut gradient, block * width));
    parallel::for_each(blocks.enumerate(), |(index, (scores, gradient))| {
        let scores = scores.init_row();
        let mut gradient = gradient.map(UninitMat::init_row);
        with_simd!(cpu.isa, |s| {
            for (i, [loss, hit]) in scores.as_chunks_mut().0.iter_mut().enumerate() {
                let row = logits.row(index * block + i);
                let target = targets[index * block + i] as usize;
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
    let gradient = gradient.map(|gradient| gradient.into_tensor((rows, width))).transpose()?;
    Ok(RowLosses { scores: scores.into_tensor((rows, 2))?, gradient })
}
