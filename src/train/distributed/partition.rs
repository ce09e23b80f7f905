//! Which rank updates which numbers, and which of them travel together.
//!
//! With `train.shard_optimizer`, Muon's matrices stay whole, and go one by one, the costliest first, to the rank with the least
//! work so far. AdamW's weights are taken as one line of rows, which is cut into equal parts.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use candle_core::Tensor;

use crate::Result;
use crate::backend::ranges;
use crate::config::TrainConfig;
use crate::mixer::WeightSpec;
use crate::train::optimizer::{is_orthogonalised, matrix_flops};

/// A bucket has at least this many numbers, but for the last.
const BUCKET: usize = 1 << 22;

/// What one rank updates of one weight.
#[derive(Clone, Debug)]
pub struct Shard {
    /// The index among the weights that train.
    pub weight: usize,
    /// Along its first axis.
    pub rows: Range<usize>,
    pub len: usize,
    pub owner: usize,
}

impl Shard {
    /// As a view of the `whole` weight, or of its gradient.
    pub fn of(&self, whole: &Tensor) -> Result<Tensor> {
        Ok(whole.narrow(0, self.rows.start, self.rows.len())?)
    }
}

/// Without sharding, each rank has a partition in which it owns everything.
pub struct Partition {
    /// Of the weights that train.
    pub specs: Vec<WeightSpec>,
    /// In the order of the weights, and within one in that of both rows and owners.
    pub shards: Vec<Shard>,
    /// See [`Self::with_buckets`].
    pub buckets: Vec<Vec<Shard>>,
    pub is_sharded: bool,
    pub rank: usize,
    pub size: usize,
}

impl Partition {
    pub fn new(train: &TrainConfig, specs: Vec<WeightSpec>, rank: usize, size: usize) -> Self {
        let is_sharded = train.shard_optimizer && size > 1;
        let rows = match is_sharded {
            true => share_out(train, &specs, size),
            false => Vec::from_iter(specs.iter().map(|spec| vec![(rank, spec.shape[0])])),
        };
        let mut shards = Vec::new();
        for (weight, (spec, rows)) in specs.iter().zip(rows).enumerate() {
            let (owners, counts): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
            let width = spec.len() / spec.shape[0];
            let shard =
                |(owner, rows): (usize, Range<usize>)| Shard { weight, len: rows.len() * width, rows, owner };
            shards.extend(owners.into_iter().zip(ranges(&counts)).map(shard));
        }
        Self { specs, shards, buckets: Vec::new(), is_sharded, rank, size }.with_buckets(BUCKET)
    }

    /// This rank's shards.
    pub fn own(&self) -> impl Iterator<Item = &Shard> {
        self.shards.iter().filter(|shard| shard.owner == self.rank)
    }

    /// The shards of each weight.
    pub fn by_weight(&self) -> impl DoubleEndedIterator<Item = &[Shard]> {
        self.shards.chunk_by(|a, b| a.weight == b.weight)
    }

    /// A shard, as the weight that the optimizer takes it for.
    pub fn spec(&self, shard: &Shard) -> WeightSpec {
        let whole = &self.specs[shard.weight];
        let numbers =
            whole.numbers.as_ref().map(|all| all.start + shard.rows.start..all.start + shard.rows.end);
        WeightSpec { shape: [&[shard.rows.len()], &whole.shape[1..]].concat(), numbers, ..whole.clone() }
    }

    /// Puts whole weights, from the last to the first as the backward pass roughly does, into buckets of at least `least`
    /// numbers. Each bucket's shards are sorted by owner.
    pub fn with_buckets(self, least: usize) -> Self {
        let mut buckets: Vec<Vec<Shard>> = Vec::new();
        let mut filled = least;
        for shards in self.by_weight().rev() {
            if filled >= least {
                buckets.push(Vec::new());
                filled = 0;
            }
            filled += self.specs[shards[0].weight].len();
            buckets.last_mut().into_iter().for_each(|bucket| bucket.extend_from_slice(shards));
        }
        buckets.iter_mut().for_each(|bucket| bucket.sort_by_key(|shard| shard.owner));
        Self { buckets, ..self }
    }

    /// How many numbers each rank owns of `shards`.
    pub fn counts(&self, shards: &[Shard]) -> Vec<usize> {
        let mut counts = vec![0; self.size];
        shards.iter().for_each(|shard| counts[shard.owner] += shard.len);
        counts
    }
}

/// For each weight, its owners in rising order, each with a number of rows.
fn share_out(train: &TrainConfig, specs: &[WeightSpec], size: usize) -> Vec<Vec<(usize, usize)>> {
    let mut rows = vec![Vec::new(); specs.len()];
    let (mut matrices, others): (Vec<_>, Vec<_>) =
        specs.iter().enumerate().partition(|(_, spec)| is_orthogonalised(&train.optimizer, spec));

    matrices.sort_by_key(|(_, spec)| Reverse(matrix_flops(spec)));
    let mut idlest = BinaryHeap::from_iter((0..size).map(|rank| Reverse((0, rank))));
    for (weight, spec) in matrices {
        // The rows of a stack are matrices.
        let (count, height) = if spec.shape.len() > 2 { (spec.shape[0], 1) } else { (1, spec.shape[0]) };
        let mut owners = Vec::new();
        for _ in 0..count {
            let Some(mut top) = idlest.peek_mut() else { break };
            let Reverse((work, rank)) = &mut *top;
            *work += matrix_flops(spec);
            owners.push(*rank);
        }
        owners.sort_unstable();
        rows[weight] = owners.chunk_by(usize::eq).map(|run| (run[0], run.len() * height)).collect();
    }

    let part = others.iter().map(|(_, spec)| spec.len()).sum::<usize>().div_ceil(size);
    let mut start = 0;
    for (weight, spec) in others {
        let (height, width) = (spec.shape[0], spec.len() / spec.shape[0]);
        // A row goes to the rank in whose part it starts.
        let rows_before = |rank: usize| (rank * part).saturating_sub(start).div_ceil(width).min(height);
        let owners = start / part..=(start + spec.len() - 1) / part;
        let counts = owners.map(|rank| (rank, rows_before(rank + 1) - rows_before(rank)));
        rows[weight] = counts.filter(|(_, count)| *count > 0).collect();
        start += spec.len();
    }
    rows
}
