//! Assigning tokens to slots. All tokens of a chunk see the slots as they were at its start, and all sequence-heads (a head of a
//! sequence) take their chunks together.

use candle_core::Tensor;

use crate::Result;
use crate::autograd::Factor::{Plain, Transposed};
use crate::autograd::{self, NO_ROW, Segments, Value};
use crate::config::{RsaConfig, RuleConfig};

/// For each sequence-head and slot, the weighted sum of `[k, v, 1]`.
pub struct Sums {
    /// Of all tokens so far.
    pub running: Value,
    /// Of those before the current chunk.
    frozen: Value,
}

impl Sums {
    /// From the first keys, `[H, slots, K]`.
    pub fn new(keys: &Value, value_dim: usize, sequences: usize) -> Result<Self> {
        let heads = keys.dims()[0] as u32;
        let [first] = autograd::compose([keys], move |[keys]| {
            Ok([Tensor::cat(
                &[&keys.pad_with_zeros(2, 0, value_dim)?, &keys.narrow(2, 0, 1)?.ones_like()?],
                2,
            )?])
        })?;
        let running =
            autograd::gather(&first, &Vec::from_iter((0..heads).cycle().take(sequences * heads as usize)))?;
        Ok(Self { frozen: running.clone(), running })
    }
}

pub struct Chunks {
    config: RsaConfig,
    /// The sequence-heads, those with the most chunks first.
    order: Vec<u32>,
    /// How many of them take part in each step.
    active: Vec<usize>,
    /// The rows of `[N * H, ...]` by step, sequence-head and place in the chunk; and where each of them is in that.
    rows: Vec<u32>,
    places: Vec<u32>,
    /// Each sequence-head's sums at the end, running and frozen: as places among both at the start, and those after each step.
    ends: [Vec<u32>; 2],
    /// The height of a step: a chunk, or less where the call is shorter.
    height: usize,
}

impl Chunks {
    /// Each sequence has had `seen` tokens.
    pub fn new(config: &RsaConfig, segments: &Segments, seen: &[usize]) -> Self {
        let heads = config.projections.heads;
        let chunk = config.chunk;
        let height = config.chunk.min(segments.longest());
        // A sequence-head's tokens, and how far into a chunk they start.
        let seq_head = |seq_head: u32| {
            (segments.rows(seq_head as usize / heads), seen[seq_head as usize / heads] % chunk)
        };
        let steps = |index: u32| {
            if seq_head(index).0.is_empty() {
                0
            } else {
                (seq_head(index).1 + seq_head(index).0.len()).div_ceil(chunk)
            }
        };
        let mut order: Vec<u32> = (0..(segments.count() * heads) as u32).collect();
        let mut ends = [order.clone(), order.iter().map(|seq_head| seq_head + order.len() as u32).collect()];
        order.sort_by_key(|&seq_head| std::cmp::Reverse(steps(seq_head)));
        let active: Vec<usize> = (0..steps(order[0]))
            .map(|step| order.partition_point(|&seq_head| steps(seq_head) > step))
            .collect();
        let mut rows = Vec::new();
        let mut places = vec![0; segments.tokens() * heads];
        let turns = active
            .iter()
            .enumerate()
            .flat_map(|(step, &count)| order[..count].iter().map(move |&index| (step, index)));
        for ((step, index), sums) in turns.zip(2 * order.len() as u32..) {
            let (tokens, offset) = seq_head(index);
            let next = rows.len() + height;
            let first = (step * chunk).saturating_sub(offset);
            let end = (step + 1) * chunk - offset;
            for row in
                tokens.clone().take(end).skip(first).map(|token| token * heads + index as usize % heads)
            {
                places[row] = rows.len() as u32;
                rows.push(row as u32);
            }
            rows.resize(next, NO_ROW);
            ends[..1 + usize::from(end <= tokens.len())]
                .iter_mut()
                .for_each(|ends| ends[index as usize] = sums);
        }
        Self { config: *config, order, active, rows, places, ends, height }
    }

    /// How the slots with these `sums` share out each row of `x`, and the negatives of their means.
    fn fit(&self, x: &Value, sums: &Value) -> Result<(Value, Value)> {
        let RsaConfig { sharpness, projections: RuleConfig { head_dim, .. }, .. } = self.config;
        let width = x.dims()[2];
        let [probes, negated] = autograd::compose([sums], move |[sums]| {
            let means = sums.broadcast_div(&sums.narrow(2, width - 1, 1)?)?;
            Ok([
                (means.narrow(2, 0, head_dim)? * sharpness)?.pad_with_zeros(2, 0, width - head_dim)?,
                means.neg()?,
            ])
        })?;
        let logits = autograd::batched_matmul(None, Plain(x), Transposed(&probes))?;
        let [f] = autograd::compose([&logits], |[logits]| Ok([autograd::softmax(logits)?]))?;
        Ok((f, negated))
    }

    /// From `[k, v, 1]` of `[N, H, ...]` to the assignments `[N, H, slots]`, what the slots fail to recall of each row if
    /// those `residuals` are wanted, and the sums afterwards.
    pub fn assign(&self, x: &Value, sums: Sums, residuals: bool) -> Result<(Value, Option<Value>, Sums)> {
        let (tokens, heads, width) = x.detached().dims3()?;
        let RsaConfig { slots, sequential, .. } = self.config;
        let all =
            autograd::gather(&x.reshape(((), width))?, &self.rows)?.reshape(((), self.height, width))?;
        let mut running = autograd::gather(&sums.running, &self.order)?;
        let mut frozen = autograd::gather(&sums.frozen, &self.order)?;
        let mut assigned = Vec::new();
        let mut missed = Vec::new();
        let mut history = vec![sums.running, sums.frozen];
        for x in autograd::pieces(&all, 0, self.active.clone())? {
            let seq_heads = Vec::from_iter(0..x.dims()[0] as u32);
            let (f, negated_means) = self.fit(&x, &autograd::gather(&frozen, &seq_heads)?)?;
            running = autograd::batched_matmul(
                Some(&autograd::gather(&running, &seq_heads)?),
                Transposed(&f),
                Plain(&x),
            )?;
            if residuals {
                let (f, negated_means) =
                    if sequential { self.fit(&x, &running)? } else { (f.clone(), negated_means) };
                missed.push(autograd::batched_matmul(Some(&x), Plain(&f), Plain(&negated_means))?);
            }
            frozen = running.clone();
            history.push(running.clone());
            assigned.push(f);
        }
        let joined = |parts: &[Value]| autograd::concat(&Vec::from_iter(parts), 0);
        let by_token = |parts: &[Value], width: usize| {
            autograd::gather(&joined(parts)?.reshape(((), width))?, &self.places)
        };
        let history = joined(&history)?;
        Ok((
            by_token(&assigned, slots)?.reshape((tokens, heads, slots))?,
            residuals.then(|| by_token(&missed, width)).transpose()?,
            Sums {
                running: autograd::gather(&history, &self.ends[0])?,
                frozen: autograd::gather(&history, &self.ends[1])?,
            },
        ))
    }
}
