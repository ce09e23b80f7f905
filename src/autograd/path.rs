//! PaTH attention (Yang et al., 2025): `score(t, j) = k_j^T M_(j+1) ... M_t q_t`, with `M = I - beta w w^T`.
//!
//! Cut the product at any point between `j` and `t`, and the score is a plain dot product of a key that has been
//! rotated forward and a query that has been rotated back. So PaTH is a few calls of tiled attention, joined by their
//! log-sums: one within chunks, and one for each doubling, in which a block's queries see the block before it.
//! docs/attention.md has the equations.

use std::ops::Range;

use candle_core::{DType, Tensor};

use super::Factor::{Plain, Transposed};
use super::{
    Attention, AttentionInputs, NO_ROW, Op, Segments, Value, batched_matmul, cast, combine, concat, gather,
    stacks, upcast,
};
use crate::Result;
use crate::backend::reference;
use crate::error::require;

const CHUNK: usize = 64;

/// Those of [`Attention`], with `w` shaped like `k`, and `beta` of `[N, HK]`.
pub struct PathInputs {
    pub attention: AttentionInputs<Value>,
    pub w: Value,
    pub beta: Value,
}

/// What decoding keeps: keys that have been rotated up to now, values and gates. A sequence-head is one key head of one sequence.
pub struct PathPast {
    seq_heads: Segments,
    /// `[k, v]` and perhaps `g`.
    rows: Vec<Value>,
}

impl PathInputs {
    fn check(&self, segments: &Segments) -> Result<()> {
        let x = &self.attention;
        let k = self.attention.k.dims();
        let op = Attention::within(segments, None, 1);
        op.check(&<Attention as crate::backend::Operands>::map(x, |_, x| Ok(x.detached().clone()))?)?;
        let (w, beta) = (self.w.dims(), self.beta.dims());
        require!(
            w == k && beta == &k[..2],
            Shape,
            "path: k is {k:?}, so w cannot be {w:?} with a beta of {beta:?}"
        );
        require!(k[0] == segments.tokens() && k[0] > 0, Shape, "path: it needs a token, and a key for each");
        Ok(())
    }

    /// The definition, token by token.
    pub fn reference(&self, segments: &Segments) -> Result<Value> {
        self.check(segments)?;
        let AttentionInputs { q, k, v, g } = &self.attention;
        let segments = segments.clone();
        let inputs: Vec<&Value> = [q, k, v, &self.w, &self.beta].into_iter().chain(g).collect();
        super::compose_all(&inputs, move |x| Ok(vec![reference::path(&segments, x)?])).map(super::only)
    }
}

/// One call of attention: the padded rows that asked, and their outputs and log-sums.
struct Part {
    rows: Vec<u32>,
    o: Value,
    log_sums: Value,
}

/// Sequence-heads, each padded to whole chunks. Tensors are `[chunks, rows, width]`, and a row of `q` has all heads of its group.
struct Chunks {
    chunk: usize,
    group: usize,
    dtype: DType,
    /// The chunks of each sequence-head.
    seq_heads: Segments,
    /// Rotated back to the start of their block, and forward to its end.
    q: Value,
    k: Value,
    v: Value,
    g: Option<Value>,
    /// What a whole block does to a query, as a row. Blocks are in the order of their chunks.
    rotations: Value,
    parts: Vec<Part>,
}

fn ids(range: Range<usize>) -> Range<u32> {
    range.start as u32..range.end as u32
}

/// `old`, with the entries that `places` name taken from `new`.
fn replaced(old: &Value, places: &[u32], new: &Value) -> Result<Value> {
    let mut sources: Vec<u32> = ids(0..old.dims()[0]).collect();
    for (&place, source) in places.iter().zip(old.dims()[0] as u32..).filter(|(place, _)| **place != NO_ROW) {
        sources[place as usize] = source;
    }
    gather(&concat(&[old, &new.reshape([&[places.len()], &old.dims()[1..]].concat())?], 0)?, &sources)
}

impl Chunks {
    /// Attends within chunks, which are the first blocks. `rows` has the token and key head of each padded row.
    fn start(inputs: &PathInputs, seq_heads: Segments, chunk: usize, rows: &[u32]) -> Result<Self> {
        let x = &inputs.attention;
        let count = seq_heads.tokens();
        let (tokens, key_heads, key_dim) = x.k.detached().dims3()?;
        let group = x.q.dims()[1] / key_heads;
        let flat = |x: &Value| x.reshape((tokens * key_heads, ()));
        let chunked = |x: &Value, height: usize| gather(&flat(x)?, rows)?.reshape((count, height, ()));
        let q = chunked(&upcast(&x.q)?, chunk * group)?;
        let k = chunked(&upcast(&x.k)?, chunk)?;
        let w = chunked(&upcast(&inputs.w)?, chunk)?;
        let beta = chunked(&upcast(&inputs.beta)?, chunk)?.reshape(((), 1))?;
        let beta_w =
            combine(w.reshape(((), key_dim))?, beta, ids(0..rows.len()).collect())?.reshape(w.dims())?;

        let solve = stacks::unit_inverse(&batched_matmul(None, Plain(&beta_w), Transposed(&w))?)?;
        let u = batched_matmul(None, Plain(&stacks::masked(&solve, |_, _| -1.0)?), Plain(&beta_w))?;
        let reach = stacks::masked(&batched_matmul(None, Plain(&q), Transposed(&w))?, |t, p| {
            f64::from(p <= t / group)
        })?;
        let later =
            stacks::masked(&batched_matmul(None, Plain(&k), Transposed(&beta_w))?, |j, p| -f64::from(p > j))?;
        let later = batched_matmul(None, Plain(&later), Transposed(&solve))?;
        let mut walk = Self {
            chunk,
            group,
            dtype: x.q.detached().dtype(),
            seq_heads,
            q: batched_matmul(Some(&q), Plain(&reach), Plain(&u))?,
            k: batched_matmul(Some(&k), Plain(&later), Plain(&w))?,
            v: chunked(&x.v, chunk)?,
            g: x.g.as_ref().map(|g| chunked(g, chunk)).transpose()?,
            rotations: batched_matmul(
                Some(&stacks::identities(count, key_dim, &w)?),
                Transposed(&w),
                Plain(&u),
            )?,
            parts: Vec::new(),
        };
        let inputs = AttentionInputs {
            q: concat(&[&q, &reach], 2)?,
            k: concat(&[&k, &later], 2)?,
            v: walk.v.clone(),
            g: walk.g.clone(),
        };
        walk.attend(
            Attention::within(&Segments::uniform(count, chunk), None, key_dim),
            ids(0..rows.len()).collect(),
            inputs,
        )?;
        Ok(walk)
    }

    fn attend(&mut self, op: Attention, rows: Vec<u32>, x: AttentionInputs<Value>) -> Result<()> {
        let heads =
            |x: &Value, heads: usize| cast(x, self.dtype)?.reshape(((), heads, x.dims()[x.dims().len() - 1]));
        let g = x.g.map(|g| g.reshape(((), self.group))).transpose()?;
        let (o, log_sums) = super::attention_and_log_sums(
            op,
            &AttentionInputs { q: heads(&x.q, self.group)?, k: heads(&x.k, 1)?, v: heads(&x.v, 1)?, g },
        )?;
        self.parts.push(Part {
            o: o.reshape((rows.len() * self.group, ()))?,
            log_sums: log_sums.reshape(((), 1))?,
            rows,
        });
        Ok(())
    }

    /// Attention to the rows of `keys` that come before each sequence of `queries`.
    fn to_the_past(&self, queries: Segments, keys: Vec<Range<usize>>) -> Attention {
        Attention { keys, past_only: true, ..Attention::within(&queries, None, self.k.dims()[2]) }
    }

    /// Every second block of `span` chunks attends to the one before it. If it `continues`, the two become one.
    fn double(&mut self, span: usize, continues: bool) -> Result<()> {
        let chunk = self.chunk;
        let key_dim = self.k.dims()[2];
        // The chunks of each pair, and the number of its first block; and the first block of each block to come.
        let mut pairs = Vec::new();
        let mut firsts = Vec::new();
        let mut block = 0;
        for chunks in self.seq_heads.iter().flat_map(|seq_head| {
            seq_head.clone().step_by(2 * span).map(move |start| start..seq_head.end.min(start + 2 * span))
        }) {
            firsts.push(block);
            pairs.extend((chunks.len() > span).then_some((chunks.clone(), block)));
            block += chunks.len().div_ceil(span) as u32;
        }
        let half = |second: usize| -> Vec<u32> {
            let own = |(chunks, _): &(Range<usize>, u32)| {
                ids(chunks.clone()).chain(std::iter::repeat(NO_ROW)).skip(second * span).take(span)
            };
            pairs.iter().flat_map(own).collect()
        };
        let (early, late) = (half(0), half(1));
        let (queries, present): (_, Vec<u32>) =
            (gather(&self.q, &late)?, ids(0..late.len()).filter(|&at| late[at as usize] != NO_ROW).collect());
        let op = self.to_the_past(
            Segments::from_lengths(pairs.iter().map(|(chunks, _)| (chunks.len() - span) * chunk)),
            pairs.iter().map(|(chunks, _)| chunks.start * chunk..chunks.end * chunk).collect(),
        );
        let rows = pairs
            .iter()
            .flat_map(|(chunks, _)| ids((chunks.start + span) * chunk..chunks.end * chunk))
            .collect();
        self.attend(
            op,
            rows,
            AttentionInputs {
                q: gather(&queries, &present)?,
                k: self.k.clone(),
                v: self.v.clone(),
                g: self.g.clone(),
            },
        )?;
        if continues {
            let blocks = [0, 1].map(|second| Vec::from_iter(pairs.iter().map(|(_, block)| block + second)));
            let first = gather(&self.rotations, &blocks[0])?;
            let second = gather(&self.rotations, &blocks[1])?;
            let whole = (pairs.len(), (), key_dim);
            self.q = replaced(
                &self.q,
                &late,
                &batched_matmul(None, Plain(&queries.reshape(whole)?), Plain(&first))?,
            )?;
            self.k = replaced(
                &self.k,
                &early,
                &batched_matmul(None, Plain(&gather(&self.k, &early)?.reshape(whole)?), Transposed(&second))?,
            )?;
            self.rotations = gather(
                &replaced(
                    &self.rotations,
                    &blocks[0],
                    &batched_matmul(None, Plain(&second), Plain(&first))?,
                )?,
                &firsts,
            )?;
        }
        Ok(())
    }

    /// Once each sequence-head is one block: attends to `past`, and returns it with this call's `lengths` rows added to each sequence-head.
    fn remember(&mut self, past: Option<PathPast>, lengths: &[usize]) -> Result<PathPast> {
        let key_dim = self.k.dims()[2];
        let own = |seq_head: usize| {
            ids(self.seq_heads.rows(seq_head).start * self.chunk
                ..self.seq_heads.rows(seq_head).start * self.chunk + lengths[seq_head])
        };
        let own: Vec<Range<u32>> = (0..lengths.len()).map(own).collect();
        let new = [&self.k, &self.v]
            .into_iter()
            .chain(&self.g)
            .map(|x| x.reshape(((), x.dims()[2])))
            .collect::<Result<Vec<_>>>()?;
        let Some(mut past) = past else {
            let rows = new
                .iter()
                .map(|x| gather(x, &Vec::from_iter(own.iter().cloned().flatten())))
                .collect::<Result<_>>()?;
            return Ok(PathPast { seq_heads: Segments::from_lengths(lengths.iter().copied()), rows });
        };
        require!(
            past.seq_heads.count() == lengths.len(),
            Shape,
            "path: the cache has another number of sequences"
        );
        let seq_heads =
            Segments::from_lengths(past.seq_heads.iter().zip(lengths).map(|(rows, more)| rows.len() + more));
        let kept = past.seq_heads.tokens() as u32;
        let order: Vec<u32> = past
            .seq_heads
            .iter()
            .zip(&own)
            .flat_map(|(rows, own)| ids(rows).chain(own.clone().map(|row| kept + row)))
            .collect();
        let joined = |old: &[Value]| {
            old.iter()
                .zip(&new)
                .map(|(old, new)| gather(&concat(&[old, new], 0)?, &order))
                .collect::<Result<Vec<_>>>()
        };

        let asking: Vec<usize> = (0..lengths.len())
            .filter(|&seq_head| lengths[seq_head] > 0 && !past.seq_heads.rows(seq_head).is_empty())
            .collect();
        let mut all = joined(&past.rows)?;
        let rows = Vec::from_iter(asking.iter().flat_map(|&seq_head| own[seq_head].clone()));
        if !asking.is_empty() {
            let op = self.to_the_past(
                Segments::from_lengths(asking.iter().map(|&seq_head| lengths[seq_head])),
                asking.iter().map(|&seq_head| seq_heads.rows(seq_head)).collect(),
            );
            let q = gather(&self.q.reshape(((), self.group, key_dim))?, &rows)?;
            self.attend(
                op,
                rows,
                AttentionInputs { q, k: all[0].clone(), v: all[1].clone(), g: all.get(2).cloned() },
            )?;
        }
        let busy: Vec<u32> =
            ids(0..lengths.len()).filter(|&seq_head| lengths[seq_head as usize] > 0).collect();
        let rotations =
            replaced(&stacks::identities(lengths.len(), key_dim, &self.k)?, &busy, &self.rotations)?;
        let offsets = past.seq_heads.offsets(rotations.detached().device())?;
        past.rows[0] = super::grouped_linear(&past.rows[0], Some(&offsets), &rotations)?;
        all[0] = joined(&past.rows[..1])?.remove(0);
        Ok(PathPast { seq_heads, rows: all })
    }

    /// Weighs the parts by their log-sums. `rows` is as for [`Self::start`], and the result is in its order of `count`.
    fn join(&self, rows: &[u32], count: usize) -> Result<Value> {
        // The padding goes last, where it is cut off.
        let mut spare = count as u32..;
        let terms = self.parts.len();
        let group = self.group;
        let homes: Vec<usize> = rows
            .iter()
            .filter_map(|&row| if row == NO_ROW { spare.next() } else { Some(row) })
            .map(|row| row as usize)
            .collect();
        let mut places = vec![NO_ROW; rows.len() * group * terms];
        let mut next = 0..;
        for (term, part) in self.parts.iter().enumerate() {
            let heads = part
                .rows
                .iter()
                .flat_map(|&row| homes[row as usize] * group..(homes[row as usize] + 1) * group);
            heads.zip(&mut next).for_each(|(head, place)| places[head * terms + term] = place);
        }
        let all = |pick: fn(&Part) -> &Value| concat(&Vec::from_iter(self.parts.iter().map(pick)), 0);
        let log_sums = gather(&all(|part| &part.log_sums)?, &places)?.reshape(((), terms))?;
        let absent = super::constant(
            places.iter().map(|&place| if place == NO_ROW { -1e30 } else { 0.0 }).collect(),
            &log_sums,
        )?;
        let [weights] = super::compose([&log_sums, &absent], |[log_sums, absent]: [&Tensor; 2]| {
            Ok([super::softmax(&(log_sums + absent)?)?])
        })?;
        let o = combine(all(|part| &part.o)?, weights, places)?;
        if rows.len() == count { Ok(o) } else { Ok(super::split(&o, 0, count * group)?.0) }
    }
}

/// The output, `[N, H, V]`. With a cache, the sequences continue from it.
pub fn path(inputs: &PathInputs, segments: &Segments, cache: Option<&mut Option<PathPast>>) -> Result<Value> {
    inputs.check(segments)?;
    let (tokens, key_heads, key_dim) = inputs.w.detached().dims3()?;
    // Many more reflections than dimensions are far from independent, and their solve loses digits.
    let chunk = segments.longest().min(4 * key_dim).next_power_of_two().min(CHUNK);
    let seq_heads: Vec<_> =
        segments.iter().flat_map(|rows| (0..key_heads).map(move |head| (rows.clone(), head))).collect();
    let padded = |(rows, head): (Range<usize>, usize)| {
        let len = rows.len().next_multiple_of(chunk);
        rows.map(move |token| (token * key_heads + head) as u32).chain(std::iter::repeat(NO_ROW)).take(len)
    };
    let (rows, lengths) = (
        Vec::from_iter(seq_heads.iter().cloned().flat_map(padded)),
        Vec::from_iter(seq_heads.iter().map(|(rows, _)| rows.len())),
    );
    let mut walk = Chunks::start(
        inputs,
        Segments::from_lengths(lengths.iter().map(|length| length.div_ceil(chunk))),
        chunk,
        &rows,
    )?;
    let longest = walk.seq_heads.longest();
    for span in (0..longest.next_power_of_two().ilog2()).map(|level| 1 << level) {
        walk.double(span, 2 * span < longest || cache.is_some())?;
    }
    if let Some(past) = cache {
        *past = Some(walk.remember(past.take(), &lengths)?);
    }
    walk.join(&rows, tokens * key_heads)?.reshape((tokens, inputs.attention.q.dims()[1], ()))
}
