//! Attention in tiles: one launch forward and two backward. Decoding has [`super::attention_step`].

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use candle_core::{DType, Tensor};

use super::Cuda;
use super::launch::{Cost, Grid, Plain, args, bytes_of, c_type, out};
use super::tiles::{HeadsArg, SIDE, Tiles, WARP, bytes_in};
use crate::Result;
use crate::backend::{Attention, AttentionInputs, Forward, Heads, Kernel, Pass};
use crate::error::refuse;

/// `Tiling` in `attention.cuh`: the blocks of its own side that a warp keeps, and those of the other in a step.
#[derive(Clone, Copy)]
struct Tiling(usize, usize);

/// An instance of the three kernels, for widths of keys and values in blocks.
#[derive(Clone, Copy)]
struct Instance {
    key_blocks: usize,
    value_blocks: usize,
    /// In bf16, for each [`Stage`].
    tilings: [Tiling; 3],
}

const INSTANCES: [Instance; 4] = [
    Instance { key_blocks: 4, value_blocks: 4, tilings: [Tiling(2, 4), Tiling(2, 4), Tiling(1, 4)] },
    Instance { key_blocks: 8, value_blocks: 8, tilings: [Tiling(2, 4), Tiling(2, 2), Tiling(1, 2)] },
    Instance { key_blocks: 12, value_blocks: 8, tilings: [Tiling(2, 3), Tiling(1, 4), Tiling(1, 2)] },
    Instance { key_blocks: 16, value_blocks: 16, tilings: [Tiling(1, 2), Tiling(1, 2), Tiling(1, 2)] },
];

impl Instance {
    fn fitting(heads: Heads) -> Option<Self> {
        let fits =
            |x: &Self| heads.key_dim <= x.key_blocks * SIDE && heads.value_dim <= x.value_blocks * SIDE;
        INSTANCES.into_iter().find(fits)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Forward,
    /// The gradient of the queries.
    Queries,
    /// Those of the keys and values.
    Keys,
}

/// The launch of one of the three kernels.
struct Plan {
    kernel: String,
    grid: Grid,
    flops: f64,
    /// The tables of spans.
    queries: Tensor,
    keys: Tensor,
}

impl Plan {
    fn new(cuda: &Cuda, stage: Stage, op: &Attention, inputs: &AttentionInputs) -> Result<Self> {
        let heads @ Heads { key_dim, value_dim, .. } = inputs.heads();
        let tiles = Tiles(inputs.q.dtype());
        let Some(Instance { key_blocks, value_blocks, tilings }) = Instance::fitting(heads) else {
            refuse!(
                Shape,
                "attention with heads of {key_dim} by {value_dim} cannot train on CUDA, where the limit is 256"
            )
        };
        let half = tiles.0 == DType::BF16;
        let width = key_blocks + value_blocks;
        let Tiling(rows, step) = if half { tilings[stage as usize] } else { Tiling(1, 1) };
        let height = rows * tiles.warps();
        let queries = cuda.spans(op.queries.iter(), height * SIDE)?;
        let keys = cuda.spans(op.keys.iter().cloned(), height * SIDE)?;
        // `depth` counts the matmuls for each block of scores.
        let (name, blocks, shared, depth) = match stage {
            Stage::Forward => {
                let shared = tiles.bytes(height * key_blocks + step * width);
                ("attention_forward", queries.tiles * heads.count, shared, width)
            }
            Stage::Queries => {
                let shared = tiles.bytes((height + step) * width);
                ("attention_queries", queries.tiles * heads.count, shared, width + key_blocks)
            }
            Stage::Keys => {
                let parts = if width > if half { 20 } else { 8 } { 2 } else { 1 };
                let buffers = if key_blocks < 16 { 2 } else { 1 };
                let shared =
                    tiles.bytes(height * width) + buffers * step * (tiles.bytes(width) + 2 * 4 * SIDE);
                ("attention_keys", keys.tiles * heads.key_heads() * parts, shared, (parts + 1) * width)
            }
        };
        let steps: usize =
            reaches(op, stage, height * SIDE).map(|rows| rows.len().div_ceil(step * SIDE)).sum();
        Ok(Self {
            kernel: format!("{name}<{}, {key_blocks}, {value_blocks}>", c_type(tiles.0)),
            grid: Grid { blocks, threads: tiles.warps() * WARP, shared },
            flops: tiles.flops(heads.count * steps * height * step * depth),
            queries: queries.table,
            keys: keys.table,
        })
    }

    fn cost(&self, bytes: f64) -> Cost {
        Cost { flops: self.flops, bytes: Some(bytes + bytes_in([&self.queries, &self.keys])) }
    }
}

/// For each tile of `height` rows, the rows of the other side that it meets, as in `Band`.
fn reaches(op: &Attention, stage: Stage, height: usize) -> impl Iterator<Item = Range<usize>> {
    op.queries.iter().zip(&op.keys).flat_map(move |(queries, keys)| {
        let (queries, keys) = (queries.len(), keys.len());
        let cached = keys - queries;
        let window = op.window.unwrap_or(keys).min(keys);
        let hidden = if op.past_only { cached } else { keys };
        (0..if stage == Stage::Keys { hidden } else { queries }).step_by(height).map(move |top| {
            if stage == Stage::Keys {
                top.saturating_sub(cached)..(top + height - 1 + window).saturating_sub(cached).min(queries)
            } else {
                (top + cached + 1).saturating_sub(window)..(top + height + cached).min(hidden)
            }
        })
    })
}

/// `AttentionMask` in `common.cuh`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct AttentionMask {
    window: i32,
    past_only: i32,
}

impl Plain for AttentionMask {
    const C_TYPE: &str = "AttentionMask";
}

pub(super) fn mask(op: &Attention) -> AttentionMask {
    AttentionMask {
        window: op.window.unwrap_or(usize::MAX).min(i32::MAX as usize) as i32,
        past_only: op.past_only.into(),
    }
}

/// How many rows of `k` belong to a sequence.
fn rows_in_use(op: &Attention) -> usize {
    op.keys.iter().map(Range::len).sum()
}

/// How many of them some query sees.
pub(super) fn rows_seen(op: &Attention) -> usize {
    let asking = op.queries.iter().enumerate().filter(|(_, rows)| !rows.is_empty());
    asking.map(|(i, rows)| op.visible(i, rows.end - 1).end - op.visible(i, rows.start).start).sum()
}

/// For the kernels of the gates.
fn warp_for_each_head(op: &Attention, heads: Heads) -> Grid {
    Grid { blocks: op.queries.count() * heads.count, threads: WARP, shared: 0 }
}

/// What the forward pass writes.
pub(super) struct Outputs {
    pub o: Tensor,
    pub log_sums: Tensor,
    pub max_logits: Option<Tensor>,
}

impl Outputs {
    pub fn bytes(&self) -> f64 {
        bytes_in([&self.o, &self.log_sums]) + bytes_in(&self.max_logits)
    }

    fn list(self) -> Vec<Tensor> {
        [self.o, self.log_sums].into_iter().chain(self.max_logits).collect()
    }
}

impl Cuda {
    /// The running sums of the forget gates, if there are any.
    pub(super) fn gate_sums(
        &self,
        op: &Attention,
        inputs: &AttentionInputs,
        keys: &Tensor,
    ) -> Result<Option<Tensor>> {
        let (Some(g), heads) = (&inputs.g, inputs.heads()) else { return Ok(None) };
        let sums = self.uninit((g.elem_count(), 2), DType::F32)?;
        self.launch_at(
            Cost { flops: 0.0, bytes: Some((3 * 4 * rows_in_use(op) * heads.count) as f64 + bytes_of(keys)) },
            "gate_sums",
            warp_for_each_head(op, heads),
            args![g, out(&sums), keys, HeadsArg::new(op.queries.count(), heads, op.scale)?],
        )?;
        Ok(Some(sums))
    }

    /// The bytes in one row of the keys, the values and the sums of gates. MLA's cache is both `k` and `v`.
    pub(super) fn key_row_bytes(&self, AttentionInputs { k, v, g, .. }: &AttentionInputs) -> Result<f64> {
        let values = (self.address(k)? != self.address(v)?).then_some(v);
        Ok((bytes_in([Some(k), values]) + 2.0 * bytes_in(g)) / k.dim(0)?.max(1) as f64)
    }
}

impl Kernel<Attention> for Cuda {
    fn forward(&self, op: &Attention, inputs: &AttentionInputs, pass: Pass) -> Result<Forward> {
        let AttentionInputs { q, k, v, .. } = inputs;
        let heads = inputs.heads();
        let tokens = op.queries.tokens();
        let by_query = || self.uninit((tokens, heads.count), DType::F32);
        let outputs = Outputs {
            o: self.uninit((tokens, heads.count, heads.value_dim), q.dtype())?,
            log_sums: by_query()?,
            max_logits: op.max_logits.then(by_query).transpose()?,
        };
        if pass == Pass::Inference && (op.queries.longest() == 1 || Instance::fitting(heads).is_none()) {
            self.attention_step(op, inputs, &outputs)?;
            return Ok(Forward { outputs: outputs.list(), saved: Vec::new() });
        }
        let plan = Plan::new(self, Stage::Forward, op, inputs)?;
        let Outputs { o, log_sums, max_logits } = &outputs;
        let gate_sums = self.gate_sums(op, inputs, &plan.keys)?;
        let log2_sums = by_query()?;
        let seen = rows_seen(op) as f64 * self.key_row_bytes(inputs)?;
        self.launch_at(
            plan.cost(seen + bytes_in([q, &log2_sums]) + outputs.bytes()),
            &plan.kernel,
            plan.grid,
            args![
                q,
                k,
                v,
                out(o),
                out(log_sums),
                out(&log2_sums),
                out(max_logits),
                &plan.queries,
                &plan.keys,
                &gate_sums,
                mask(op),
                HeadsArg::new(op.queries.count(), heads, op.scale)?
            ],
        )?;
        let saved = [o.clone(), log2_sums].into_iter().chain(gate_sums).collect();
        Ok(Forward { outputs: outputs.list(), saved })
    }

    fn backward(
        &self,
        op: &Attention,
        inputs: &AttentionInputs,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<AttentionInputs> {
        let AttentionInputs { q, k, v, g } = inputs;
        let heads = inputs.heads();
        let o = &saved[0];
        let log_sums = &saved[1];
        let gate_sums = saved.get(2).cloned();
        let d_o = &upstream[0];
        let d_log_sums = upstream.get(1).cloned();
        let sizes = HeadsArg::new(op.queries.count(), heads, op.scale)?;
        let in_use = rows_in_use(op);
        // The kernels write only the rows that belong to a sequence.
        let covered = in_use == k.dim(0)?;
        let room = |x: &Tensor| if covered { self.like(x) } else { Ok(x.zeros_like()?) };
        let dq = self.like(q)?;
        let dk = room(k)?;
        let dv = room(v)?;
        let means = self.like(log_sums)?;
        let by_query = g.as_ref().map(|_| self.like(log_sums)).transpose()?;
        let by_key = self.like_optional(g)?;
        let dg = g.as_ref().map(Tensor::zeros_like).transpose()?;
        let row_bytes = self.key_row_bytes(inputs)?;
        let in_both = bytes_in([q, d_o, log_sums, &means]);

        let plan = Plan::new(self, Stage::Queries, op, inputs)?;
        let others = bytes_in([Some(o), Some(&dq), d_log_sums.as_ref(), by_query.as_ref()]);
        self.launch_at(
            plan.cost(rows_seen(op) as f64 * row_bytes + in_both + others),
            &plan.kernel,
            plan.grid,
            args![
                q,
                k,
                v,
                o,
                d_o,
                log_sums,
                &d_log_sums,
                out(&dq),
                out(&means),
                out(&by_query),
                &plan.queries,
                &plan.keys,
                &gate_sums,
                mask(op),
                sizes
            ],
        )?;
        let plan = Plan::new(self, Stage::Keys, op, inputs)?;
        let written = bytes_in([Some(&dk), Some(&dv), by_key.as_ref()]) / k.dim(0)?.max(1) as f64;
        self.launch_at(
            plan.cost(in_use as f64 * (row_bytes + written) + in_both),
            &plan.kernel,
            plan.grid,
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
                &plan.queries,
                &plan.keys,
                &gate_sums,
                mask(op),
                sizes
            ],
        )?;
        if g.is_some() {
            self.launch_at(
                Cost { flops: 0.0, bytes: Some((2 * 4 * in_use * heads.count) as f64 + bytes_in(&by_query)) },
                "gate_gradients",
                warp_for_each_head(op, heads),
                args![&by_query, &by_key, out(&dg), &plan.queries, &plan.keys, sizes],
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
        let cuda = Cuda::open(0)?;
        let far = (1 << 31) / 64 + 5;
        let segments = Segments::uniform(1, 70);
        let x = Draw::new(0).normal(&[70, 1, 64]).to_dtype(DType::BF16)?.to_device(&cuda.device)?;
        let huge = cuda.uninit((far + 70, 1, 64), DType::BF16)?;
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
