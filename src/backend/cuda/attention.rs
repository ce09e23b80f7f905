//! Attention: one launch forward and two backward, or a streaming kernel for decoding.

use bytemuck::{Pod, Zeroable};
use candle_core::{DType, Tensor};

use super::Cuda;
use super::launch::{Grid, Plain, args, c_type, out};
use super::tiles::{HeadsArg, SIDE, Tiles, WARP};
use crate::Result;
use crate::backend::{Attention, AttentionInputs, Forward, Heads, Kernel, Pass};
use crate::error::refuse;

/// The widths of keys and values that the tiled kernels come in, in blocks.
const WIDTHS: [[usize; 2]; 4] = [[4, 4], [8, 8], [12, 8], [16, 16]];

/// One of the tiled kernels' instances.
#[derive(Clone, Copy)]
struct Tiled {
    tiles: Tiles,
    keys: usize,
    values: usize,
}

impl Tiled {
    fn fitting(heads: Heads, dtype: DType) -> Option<Self> {
        let fits =
            |[keys, values]: &[usize; 2]| heads.key_dim <= keys * SIDE && heads.value_dim <= values * SIDE;
        WIDTHS.into_iter().find(fits).map(|[keys, values]| Self { tiles: Tiles(dtype), keys, values })
    }

    fn for_training(heads: Heads, dtype: DType) -> Result<Self> {
        let Heads { key_dim, value_dim, .. } = heads;
        match Self::fitting(heads, dtype) {
            Some(tiled) => Ok(tiled),
            None => refuse!(
                "attention with heads of {key_dim} by {value_dim} cannot train on CUDA, where the limit is 256"
            ),
        }
    }

    fn kernel(self, name: &str) -> String {
        format!("{name}<{}, {}, {}>", c_type(self.tiles.0), self.keys, self.values)
    }

    fn forward_grid(self, blocks: usize) -> Grid {
        let warps = self.tiles.warps();
        let step = if self.tiles.0 == DType::BF16 && self.keys <= 8 { warps } else { warps / 2 };
        Grid {
            blocks,
            threads: warps * WARP,
            shared: self.tiles.bytes(warps * self.keys + 2 * step * (self.keys + self.values)),
        }
    }

    fn backward_grid(self, blocks: usize) -> Grid {
        let warps = self.tiles.warps();
        Grid {
            blocks,
            threads: warps * WARP,
            shared: self.tiles.bytes(2 * warps * (self.keys + self.values)) + 8 * self.tiles.height(),
        }
    }

    /// How many thread blocks share out the columns of a tile of keys.
    fn parts(self) -> usize {
        if self.keys + self.values > if self.tiles.0 == DType::BF16 { 20 } else { 8 } { 2 } else { 1 }
    }
}

/// `Sight` in `common.cuh`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Sight {
    window: i32,
    past_only: i32,
}

impl Plain for Sight {
    const C_TYPE: &str = "Sight";
}

fn sight(op: &Attention) -> Sight {
    Sight {
        window: op.window.unwrap_or(usize::MAX).min(i32::MAX as usize) as i32,
        past_only: op.past_only.into(),
    }
}

/// For the kernels of the gates.
fn warp_for_each_head(op: &Attention, heads: Heads) -> Grid {
    Grid { blocks: op.queries.count() * heads.count, threads: WARP, shared: 0 }
}

impl Kernel<Attention> for Cuda {
    fn forward(&self, op: &Attention, inputs: &AttentionInputs, pass: Pass) -> Result<Forward> {
        let (AttentionInputs { q, k, v, g }, heads, tokens) = (inputs, inputs.heads(), op.queries.tokens());
        let sizes = HeadsArg::new(op.queries.count(), heads, op.scale)?;
        let o = self.unwritten((tokens, heads.count, heads.value_dim), q.dtype())?;
        let log_sums = self.unwritten((tokens, heads.count), DType::F32)?;
        let tiled = match pass {
            Pass::Training => Some(Tiled::for_training(heads, q.dtype())?),
            Pass::Inference if op.queries.longest() == 1 => None,
            Pass::Inference => Tiled::fitting(heads, q.dtype())
                .filter(|tiled| tiled.forward_grid(0).shared <= self.shared_limit),
        };
        let height = tiled.map_or(1, |tiled| tiled.tiles.height());
        let (queries, keys) =
            (self.spans(op.queries.iter(), height)?, self.spans(op.keys.iter().cloned(), height)?);
        let gate_sums = g.as_ref().map(|g| self.unwritten((g.elem_count(), 2), DType::F32)).transpose()?;
        if g.is_some() {
            self.launch(
                "gate_sums",
                warp_for_each_head(op, heads),
                args![g, out(&gate_sums), &keys.table, sizes],
            )?;
        }
        let Some(tiled) = tiled else {
            self.launch(
                &format!("attention_step<{}>", c_type(q.dtype())),
                Grid {
                    blocks: tokens * heads.count,
                    threads: 4 * WARP,
                    shared: 4 * 4 * (heads.value_dim + 2),
                },
                args![
                    q,
                    k,
                    v,
                    out(&o),
                    out(&log_sums),
                    &queries.table,
                    &keys.table,
                    &gate_sums,
                    sight(op),
                    sizes
                ],
            )?;
            return Ok(Forward { outputs: vec![o, log_sums], saved: Vec::new() });
        };
        if pass == Pass::Training {
            self.check_fits("attention_keys", tiled.backward_grid(0))?;
        }
        let log2_sums = self.like(&log_sums)?;
        self.launch(
            &tiled.kernel("attention_forward"),
            tiled.forward_grid(queries.tiles * heads.count),
            args![
                q,
                k,
                v,
                out(&o),
                out(&log_sums),
                out(&log2_sums),
                &queries.table,
                &keys.table,
                &gate_sums,
                sight(op),
                sizes
            ],
        )?;
        Ok(Forward {
            outputs: vec![o.clone(), log_sums],
            saved: [o, log2_sums].into_iter().chain(gate_sums).collect(),
        })
    }

    fn backward(
        &self,
        op: &Attention,
        inputs: &AttentionInputs,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<AttentionInputs> {
        let (AttentionInputs { q, k, v, g }, heads) = (inputs, inputs.heads());
        let (o, log_sums, d_o) = (&saved[0], &saved[1], &upstream[0]);
        let (tiled, sizes) =
            (Tiled::for_training(heads, q.dtype())?, HeadsArg::new(op.queries.count(), heads, op.scale)?);
        let height = tiled.tiles.height();
        let (queries, keys) =
            (self.spans(op.queries.iter(), height)?, self.spans(op.keys.iter().cloned(), height)?);
        // The kernel writes only the rows that belong to a sequence.
        let covered = op.keys.iter().map(|keys| keys.len()).sum::<usize>() == k.dim(0)?;
        let room = |x: &Tensor| if covered { self.like(x) } else { Ok(x.zeros_like()?) };
        let (dq, dk, dv, means) = (self.like(q)?, room(k)?, room(v)?, self.like(log_sums)?);
        let (gate_sums, by_query) =
            (saved.get(2).cloned(), g.as_ref().map(|_| self.like(log_sums)).transpose()?);
        let zeros = || g.as_ref().map(Tensor::zeros_like).transpose();
        let (by_key, dg) = (zeros()?, zeros()?);
        self.launch(
            &tiled.kernel("attention_queries"),
            tiled.backward_grid(queries.tiles * heads.count),
            args![
                q,
                k,
                v,
                o,
                d_o,
                log_sums,
                &upstream.get(1).cloned(),
                out(&dq),
                out(&means),
                out(&by_query),
                &queries.table,
                &keys.table,
                &gate_sums,
                sight(op),
                sizes
            ],
        )?;
        self.launch(
            &tiled.kernel("attention_keys"),
            tiled.backward_grid(keys.tiles * heads.key_heads() * tiled.parts()),
            args![
                q,
                k,
                v,
                d_o,
                log_sums,
                &means,
                out(&dk),
                out(&dv),
                out(&by_key),
                &queries.table,
                &keys.table,
                &gate_sums,
                sight(op),
                sizes
            ],
        )?;
        if g.is_some() {
            self.launch(
                "gate_gradients",
                warp_for_each_head(op, heads),
                args![&by_query, &by_key, out(&dg), &queries.table, &keys.table, sizes],
            )?;
        }
        Ok(AttentionInputs { q: dq, k: dk, v: dv, g: dg })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::Segments;
    use crate::testing::{Draw, bits};

    #[test]
    #[ignore = "needs 5 GB on the device"]
    fn rows_past_element_two_to_the_31_are_found() -> Result<()> {
        let (cuda, far, segments) = (Cuda::open(0)?, (1 << 31) / 64 + 5, Segments::uniform(1, 70));
        let x = Draw::new(0).normal(&[70, 1, 64]).to_dtype(DType::BF16)?.to_device(&cuda.device)?;
        let huge = cuda.unwritten((far + 70, 1, 64), DType::BF16)?;
        huge.slice_set(&x, 0, far)?;
        let [near, far] = [(0, &x), (far, &huge)].map(|(start, rows)| {
            let op = Attention {
                keys: std::iter::once(start..start + 70).collect(),
                ..Attention::within(&segments, None, 64)
            };
            let inputs = AttentionInputs { q: x.clone(), k: rows.clone(), v: rows.clone(), g: None };
            cuda.forward(&op, &inputs, Pass::Inference).map(|result| bits(&result.outputs[0]))
        });
        assert!(near? == far?);
        Ok(())
    }
}
