//! Attention for one query at a time, with split-K for long caches. `kernels/attention_step.cu` has the plan.
//!
//! No grid or argument depends on how full a cache is, so a graph can replay these launches while the lengths in
//! the table of keys grow.

use bytemuck::{Pod, Zeroable};
use candle_core::DType;

use super::attention::{Outputs, mask, rows_seen};
use super::launch::{Cost, Grid, Plain, args, bytes_of, int, out};
use super::tiles::{HeadsArg, SIDE, Tiles, WARP, bytes_in};
use super::{Cuda, typed};
use crate::Result;
use crate::backend::{Attention, AttentionInputs, Heads};

/// A thread block's warps, each of which takes 16 keys of a step.
const WARPS: usize = 4;
const STEP_KEYS: usize = WARPS * SIDE;
/// A cache of up to this many keys is not worth a second launch.
const SHORT_CACHE: usize = 4 * STEP_KEYS;
/// Each split of a full cache gets at least this many, which outweigh the result that it writes.
const SPLIT_KEYS: usize = 2 * STEP_KEYS;
const MAX_SPLITS: usize = 128;
/// The most value columns whose sums a thread block keeps, in 64 KiB.
const MAX_COLUMNS: usize = 1024;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Splits {
    count: i32,
    columns: i32,
}

impl Plain for Splits {
    const C_TYPE: &str = "Splits";
}

impl Cuda {
    /// Enough splits to give each multiprocessor four thread blocks, where one split has `blocks`.
    fn splits(&self, op: &Attention, capacity: usize, blocks: usize) -> usize {
        let keys = capacity.div_ceil(op.keys.len().max(1)).min(op.window.unwrap_or(usize::MAX));
        let most = if keys <= SHORT_CACHE { 1 } else { keys.div_ceil(SPLIT_KEYS).min(MAX_SPLITS) };
        (4 * self.multiprocessors / blocks.max(1)).clamp(1, most)
    }

    pub(super) fn attention_step(
        &self,
        op: &Attention,
        inputs: &AttentionInputs,
        outputs: &Outputs,
    ) -> Result<()> {
        let AttentionInputs { q, k, v, .. } = inputs;
        let Outputs { o, log_sums, max_logits } = outputs;
        let heads @ Heads { group, key_dim, value_dim, .. } = inputs.heads();
        let tokens = op.queries.tokens();
        let queries = self.spans(op.queries.iter(), 1)?.table;
        let keys = self.growing_spans(&op.keys)?;
        let gate_sums = self.gate_sums(op, inputs, &keys)?;

        // The width of a `Slab`, and the padding of a row of sums.
        let (slab, padding) = if q.dtype() == DType::BF16 { (32, 4) } else { (16, 16) };
        let columns = value_dim.next_multiple_of(32).min(MAX_COLUMNS);
        let parts = value_dim.div_ceil(columns);
        let query_tiles = heads.key_heads() * group.div_ceil(SIDE);
        let blocks = tokens * query_tiles * parts;
        let rows = tokens * heads.count;
        let splits = self.splits(op, k.dim(0)?, blocks);
        let by_split = |width| self.uninit((splits, rows, width), DType::F32);
        let partial = (splits > 1).then(|| -> Result<_> {
            Ok(Outputs {
                o: by_split(value_dim)?,
                log_sums: by_split(1)?,
                max_logits: op.max_logits.then(|| by_split(1)).transpose()?,
            })
        });
        let partial = partial.transpose()?;
        let written = partial.as_ref().unwrap_or(outputs);

        let (steps, busy) = work(op, splits);
        let depth = (parts * key_dim.next_multiple_of(slab) + value_dim.next_multiple_of(slab)) / SIDE;
        let idle_bytes = (written.bytes() - bytes_of(&written.log_sums))
            * (1.0 - busy as f64 / (splits * tokens).max(1) as f64);
        let written_bytes = written.bytes() - idle_bytes;
        let read_bytes = rows_seen(op) as f64 * self.key_row_bytes(inputs)? + bytes_in([q, &queries, &keys]);
        let flops = Tiles(q.dtype()).flops(steps * query_tiles * WARPS * depth);
        let shared = Tiles(DType::F32).bytes(2 * WARPS) + 4 * (SIDE + group.min(SIDE) * (columns + padding));
        self.launch_at(
            Cost { flops, bytes: Some(read_bytes + written_bytes) },
            &typed("attention_step", q),
            Grid { blocks: blocks * splits, threads: WARPS * WARP, shared },
            args![
                q,
                k,
                v,
                out(partial.is_none().then_some(o)),
                out(partial.as_ref().map(|partial| &partial.o)),
                out(&written.log_sums),
                out(&written.max_logits),
                &queries,
                &keys,
                &gate_sums,
                mask(op),
                Splits { count: int(splits)?, columns: int(columns)? },
                HeadsArg::new(op.queries.count(), heads, op.scale)?
            ],
        )?;
        let Some(partial) = partial else { return Ok(()) };
        self.launch_at(
            Cost { flops: 0.0, bytes: Some(written_bytes + outputs.bytes()) },
            &typed("attention_merge", q),
            Grid { blocks: rows * value_dim.div_ceil(WARP), threads: WARPS * WARP, shared: 0 },
            args![
                &partial.o,
                &partial.log_sums,
                &partial.max_logits,
                out(o),
                out(log_sums),
                out(max_logits),
                splits,
                rows,
                value_dim
            ],
        )
    }
}

/// Summed over the queries: the steps of keys, and the splits that have any.
fn work(op: &Attention, splits: usize) -> (usize, usize) {
    let queries =
        op.queries.iter().enumerate().flat_map(|(sequence, rows)| rows.map(move |row| (sequence, row)));
    let steps = queries.map(|(sequence, row)| op.visible(sequence, row).len().div_ceil(STEP_KEYS));
    steps.fold((0, 0), |(all, busy), steps| (all + steps, busy + steps.div_ceil(steps.div_ceil(splits))))
}
