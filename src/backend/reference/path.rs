//! PaTH attention, one token at a time, as a formula that candle differentiates.

use candle_core::{Result, Tensor};

use crate::backend::Segments;

/// The inputs are those of `autograd::path`: `q`, `k`, `v`, `w`, `beta`, and perhaps `g`.
pub fn path(segments: &Segments, inputs: &[Tensor]) -> Result<Tensor> {
    let (_, heads, key_dim) = inputs[0].dims3()?;
    // Each as `[heads, tokens, width]`, with a copy of its key head for each query head.
    let by_head = |x: &Tensor| {
        let (x, count) = (x.reshape((x.dim(0)?, x.dim(1)?, ()))?, x.dim(1)?);
        x.index_select(
            &Tensor::from_iter((0..heads).map(|head| (head * count / heads) as u32), x.device())?,
            1,
        )?
        .transpose(0, 1)
    };
    let inputs = inputs.iter().map(by_head).collect::<Result<Vec<_>>>()?;
    let mut outputs = Vec::new();
    let dots = |rows: &Tensor, row: &Tensor| rows.broadcast_mul(row)?.sum_keepdim(2);
    for rows in segments.iter() {
        // Each earlier key as the tokens since have rotated it, and the sum of their gates.
        let mut past: Option<[Tensor; 2]> = None;
        for t in rows.clone() {
            let now = inputs.iter().map(|x| x.narrow(1, t, 1)).collect::<Result<Vec<_>>>()?;
            let q = &now[0];
            let k = &now[1];
            let w = &now[3];
            let beta = &now[4];
            let zero = now[4].zeros_like()?;
            let [keys, biases] = match past {
                None => [k.clone(), zero],
                Some([keys, biases]) => {
                    let rotated = (&keys - dots(&keys, w)?.broadcast_mul(&w.broadcast_mul(beta)?)?)?;
                    [
                        Tensor::cat(&[&rotated, k], 1)?,
                        Tensor::cat(&[&biases.broadcast_add(now.get(5).unwrap_or(&zero))?, &zero], 1)?,
                    ]
                }
            };
            let scores = ((dots(&keys, q)? / (key_dim as f64).sqrt())? + &biases)?;
            let weights = scores.broadcast_sub(&scores.detach().max_keepdim(1)?)?.exp()?;
            let values = inputs[2].narrow(1, rows.start, t + 1 - rows.start)?;
            outputs.push(values.broadcast_mul(&weights)?.sum(1)?.broadcast_div(&weights.sum(1)?)?);
            past = Some([keys, biases]);
        }
    }
    Tensor::stack(&outputs, 0)
}
