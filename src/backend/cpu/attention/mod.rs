//! Tiled softmax attention (after Dao et al., FlashAttention). Only one tile of scores exists at a
//! time, and the backward pass recomputes it from each query's saved log-sum-exp.
//!
//! A tile is held transposed, keys down and queries across. Each lane then belongs to one query, so
//! the softmax needs no sums across lanes, and keys and values are used as they lie.

mod backward;
mod forward;
mod gates;

use std::ops::Range;

use candle_core::Tensor;

use super::host::{Host, optional_tensor, tensor};
use super::matrix::{Mat, MatMut};
use super::simd::{Simd, with_simd};
use super::uninit::Uninit;
use super::{Cpu, parallel, steps};
use crate::Result;
use crate::backend::{Attention, AttentionInputs, Forward, Heads, Kernel, Operands, Pass};

/// The size of a tile of scores.
const QUERIES: usize = 64;
const KEYS: usize = 64;
/// With up to this many queries in a sequence, as in decoding, they are taken one by one.
const FEW_QUERIES: usize = 2;

/// One query head of one sequence. The views hold all rows of the call.
struct Head<'a> {
    op: &'a Attention,
    sequence: usize,
    x: AttentionInputs<Mat<'a>>,
    gates: Option<&'a gates::Sums>,
}

/// The inputs, and each head's sums of gates if there are any.
type HostInputs<'a> = (AttentionInputs<Host<'a>>, Vec<gates::Sums>);

fn hold<'a>(op: &Attention, inputs: &'a AttentionInputs) -> Result<HostInputs<'a>> {
    let x = Attention::map(inputs, |_, x| Host::of(x))?;
    let count = inputs.heads().count;
    let sums =
        x.g.iter()
            .flat_map(|g| (0..count).map(|head| gates::Sums::new(op, g.matrix(count).head(head, 1))))
            .collect();
    Ok((x, sums))
}

impl<'a> Head<'a> {
    fn new(
        op: &'a Attention,
        (x, gates): &'a HostInputs,
        heads: Heads,
        sequence: usize,
        head: usize,
    ) -> Self {
        let shared =
            |data: &'a Host, width| data.matrix(heads.key_heads() * width).head(head / heads.group, width);
        let q = x.q.matrix(heads.count * heads.key_dim).head(head, heads.key_dim);
        Self {
            op,
            sequence,
            x: AttentionInputs {
                q,
                k: shared(&x.k, heads.key_dim),
                v: shared(&x.v, heads.value_dim),
                g: None,
            },
            gates: gates.get(head),
        }
    }

    /// The tiles of keys that any of `queries` sees.
    #[inline(always)]
    fn key_tiles(&self, queries: &Range<usize>) -> impl Iterator<Item = Range<usize>> + use<> {
        let first = self.op.visible(self.sequence, queries.start);
        let last = self.op.visible(self.sequence, queries.end - 1);
        steps(first.start..last.end, KEYS)
    }

    /// The rows of `k` that belong to `queries`.
    #[inline(always)]
    fn own(&self, queries: &Range<usize>) -> Range<usize> {
        self.op.own(self.sequence, queries.start)..self.op.own(self.sequence, queries.end - 1) + 1
    }

    /// Applies the gates, and sets the scores that a query does not see to minus infinity.
    #[inline(always)]
    fn mask<S: Simd>(&self, s: S, mut scores: MatMut, queries: &Range<usize>, keys: &Range<usize>) {
        let first = self.op.visible(self.sequence, queries.start);
        let last = self.op.visible(self.sequence, queries.end - 1);
        if let Some(gates) = self.gates {
            gates.add_to(s, scores.reborrow(), self.own(queries), keys.clone());
        }
        if last.start <= keys.start && keys.end <= first.end {
            return;
        }
        let hidden = s.splat(f32::NEG_INFINITY);
        let window = self.op.window.map_or(f64::INFINITY, |w| w as f64);
        for (row, key) in keys.clone().enumerate() {
            // This key is seen by `window` columns, from the one whose query it belongs to.
            let own = (key + 1) as f64 - first.end as f64;
            let from = s.splat(own as f32);
            let to = s.splat((own + window) as f32);
            let row = scores.row(row);
            for at in s.offsets(row.len()) {
                let column = s.lane_numbers() + at as f32;
                column
                    .if_below(from, hidden, column.if_below(to, s.load_whole(row, at), hidden))
                    .store_whole(row, at);
            }
        }
    }
}

/// The queries of each task of the backward pass: a whole sequence, unless that would leave only one task.
fn pieces(op: &Attention, heads: usize) -> Vec<Range<usize>> {
    let tokens = op.queries.tokens();
    if op.queries.count() * heads > 1 || tokens <= QUERIES {
        return op.queries.iter().collect();
    }
    let work = (0..tokens).scan(0, |work, row| {
        *work += op.visible(0, row).len();
        Some(*work)
    });
    let work: Vec<usize> = work.collect();
    let cut = work.partition_point(|&so_far| 2 * so_far < work[tokens - 1]);
    vec![0..cut, cut..tokens]
}

impl Kernel<Attention> for Cpu {
    fn forward(&self, op: &Attention, inputs: &AttentionInputs, _: Pass) -> Result<Forward> {
        let x = hold(op, inputs)?;
        let heads = inputs.heads();
        let tokens = op.queries.tokens();
        let blocks: Vec<(usize, Range<usize>)> = op
            .queries
            .iter()
            .enumerate()
            .flat_map(|(sequence, rows)| steps(rows, QUERIES).map(move |rows| (sequence, rows)))
            .collect();
        let [mut o, mut log_sums, mut max_logits] =
            [heads.value_dim, 1, 1].map(|width| Uninit::new(tokens * heads.count * width));
        let share = |room, width| {
            Uninit::matrix(room, heads.count * width)
                .grid(blocks.iter().map(|(_, rows)| rows.len()), &vec![width; heads.count])
        };
        let shares = share(&mut o, heads.value_dim)
            .into_iter()
            .zip(share(&mut log_sums, 1))
            .zip(share(&mut max_logits, 1));
        let mut tasks: Vec<_> =
            shares.map(|((o, log_sums), max_logits)| [o, log_sums, max_logits]).enumerate().collect();
        // Head by head, so that its keys stay in the cache; and in each the longest rows first.
        tasks.sort_by_key(|(index, _)| (index % heads.count, std::cmp::Reverse(*index)));
        let task = |index: usize| {
            let (sequence, rows) = blocks[index / heads.count].clone();
            (Head::new(op, &x, heads, sequence, index % heads.count), rows)
        };
        if op.queries.longest() <= FEW_QUERIES {
            parallel::for_each(tasks.into_iter(), |(index, outputs)| {
                let (head, rows) = task(index);
                with_simd!(self.isa, |s| forward::one_by_one(
                    s,
                    &head,
                    rows,
                    forward::Outputs::init(outputs)
                ));
            });
        } else {
            parallel::for_each_with(
                tasks.into_iter(),
                || forward::Scratch::new(heads),
                |scratch, (index, outputs)| {
                    let (head, rows) = task(index);
                    with_simd!(self.isa, |s| scratch.run(s, &head, rows, forward::Outputs::init(outputs)));
                },
            );
        }
        let o = o.into_tensor((tokens, heads.count, heads.value_dim))?;
        let saved = vec![o, log_sums.into_tensor((tokens, heads.count))?];
        let max_logits = op.max_logits.then(|| max_logits.into_tensor((tokens, heads.count))).transpose()?;
        Ok(Forward { outputs: saved.iter().cloned().chain(max_logits).collect(), saved })
    }

    fn backward(
        &self,
        op: &Attention,
        inputs: &AttentionInputs,
        saved: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<AttentionInputs> {
        let x = hold(op, inputs)?;
        let heads = inputs.heads();
        let key_rows = inputs.k.dim(0)?;
        let o = Host::of(&saved[0])?;
        let log_sums = Host::of(&saved[1])?;
        let d_o = Host::of(&upstream[0])?;
        let Heads { count, group, key_dim, value_dim } = heads;
        let d_log_sums = upstream.get(1).map(Host::of).transpose()?;

        // A task is one query head of one sequence, and writes its own dk and dv, which are added up by
        // group afterwards. It owns the rows up to the next sequence's keys, so that all get written.
        let pieces = pieces(op, count);
        let parts = pieces.len() / op.queries.count().max(1);
        let mut dq = Uninit::new(inputs.q.elem_count());
        let mut dk = Uninit::new(inputs.k.elem_count() * group * parts);
        let mut dv = Uninit::new(inputs.v.elem_count() * group * parts);
        let starts = op.keys.iter().skip(1).map(|keys| keys.start);
        let bounds: Vec<usize> = std::iter::once(0).chain(starts).chain([key_rows]).collect();
        let owned: Vec<usize> = bounds.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let share = |room, width| {
            Uninit::matrix(room, parts * count * width)
                .grid(owned.iter().copied(), &vec![width; parts * count])
        };
        let dq_shares = dq.matrix(count * key_dim).grid(pieces.iter().map(Range::len), &vec![key_dim; count]);
        let mut dg = inputs.g.as_ref().map(|g| Uninit::new(g.elem_count() * parts));
        let mut dg_shares = dg.as_mut().map_or(Vec::new(), |dg| share(dg, 1)).into_iter();
        let shares = dq_shares.into_iter().zip(share(&mut dk, key_dim)).zip(share(&mut dv, value_dim));
        let shares = shares.map(move |((q, k), v)| AttentionInputs { q, k, v, g: dg_shares.next() });
        let longest = owned.iter().copied().max().unwrap_or(0);
        parallel::for_each_with(
            shares.enumerate(),
            || backward::Scratch::new(heads, longest),
            |scratch, (index, d)| {
                let sequence = index / count / parts;
                let head = index % count;
                let given = backward::BackwardInputs {
                    head: Head::new(op, &x, heads, sequence, head),
                    o: o.matrix(count * value_dim).head(head, value_dim),
                    d_o: d_o.matrix(count * value_dim).head(head, value_dim),
                    log_sums: log_sums.matrix(count).head(head, 1),
                    d_log_sums: d_log_sums.as_ref().map(|d| d.matrix(count).head(head, 1)),
                    queries: pieces[index / count].clone(),
                    keys: bounds[sequence]..bounds[sequence + 1],
                };
                with_simd!(self.isa, |s| scratch.run(s, &given, d));
            },
        );
        Ok(AttentionInputs {
            q: dq.into_tensor(inputs.q.shape())?,
            k: tensor(self.sum_parts(dk.finish(), group * parts, key_dim), inputs.k.shape())?,
            v: tensor(self.sum_parts(dv.finish(), group * parts, value_dim), inputs.v.shape())?,
            g: optional_tensor(dg.map(|dg| self.sum_parts(dg.finish(), parts, 1)), &inputs.g)?,
        })
    }
}
