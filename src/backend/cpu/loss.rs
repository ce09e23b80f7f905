//! Softmax cross-entropy of each row, and its gradient `softmax(row) - onehot(target)`.

use candle_core::Tensor;

use super::Cpu;
use super::host::modify;
use super::parallel::{self, BLOCK};
use super::simd::{Simd, with_simd};
use super::uninit::Uninit;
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

/// The gradient takes the place of the logits.
pub fn row_losses(cpu: &Cpu, logits: &Tensor, targets: &[u32], wants_gradient: bool) -> Result<RowLosses> {
    let (rows, width) = logits.dims2()?;
    let block = BLOCK.div_ceil(width);
    let mut scores = Uninit::new(2 * rows);
    let scratch = || vec![0.0; if wants_gradient { width } else { 0 }];
    modify(logits, |logits| {
        let blocks =
            scores.chunks(2 * block).zip(logits.chunks_mut(block * width)).zip(targets.chunks(block));
        parallel::for_each_with(blocks, scratch, |terms, ((scores, logits), targets)| {
            let scores = scores.init_row().as_chunks_mut().0;
            with_simd!(cpu.isa, |s| {
                for (([loss, hit], row), &target) in
                    scores.iter_mut().zip(logits.chunks_mut(width)).zip(targets)
                {
                    let target = target as usize;
                    let (top, total) = shifted_exp(s, row, terms);
                    *loss = total.ln() + (top - row[target]);
                    *hit = f32::from(row[target] == top && !row[..target].contains(&top));
                    if wants_gradient {
                        s.set_scaled(row, total.recip(), terms);
                        row[target] -= 1.0;
                    }
                }
            });
        });
        Ok(())
    })?;
    Ok(RowLosses { scores: scores.into_tensor((rows, 2))?, gradient: wants_gradient.then(|| logits.clone()) })
}
