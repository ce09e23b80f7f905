//! Gradients on their way to the ranks that update them, and weights on their way back. Many travel as one vector.

use candle_core::Tensor;

use super::ProcessGroup;
use super::partition::{Partition, Shard};
use crate::autograd::Gradients;
use crate::autograd::profile::{Label, mark};
use crate::backend::{Collective, Communicator, Pending, accumulation_dtype, ranges};
use crate::{Result, Runtime};

/// One step's sum over the ranks. A bucket sets off as soon as it has all its gradients and those before it have gone, so it
/// travels while the backward pass goes on.
pub struct Reduction<'a> {
    exchange: Exchange<'a>,
    /// For each weight, its gradient from when it is found until it is sent.
    waiting: Vec<Option<Tensor>>,
    sent: Vec<Pending>,
}

/// What moving buckets needs.
#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub partition: &'a Partition,
    /// Unless this rank is alone.
    group: Option<&'a dyn Communicator>,
    runtime: &'a Runtime,
}

impl<'a> Exchange<'a> {
    pub fn new(partition: &'a Partition, group: &'a ProcessGroup, runtime: &'a Runtime) -> Self {
        Self { partition, group: group.ranks.all.as_deref(), runtime }
    }

    pub fn reduction(self) -> Reduction<'a> {
        Reduction { exchange: self, waiting: vec![None; self.partition.specs.len()], sent: Vec::new() }
    }

    /// Brings each rank's updates to the `weights` of all the others. One bucket travels while the one before is unpacked.
    pub fn all_gather(&self, weights: &[Tensor]) -> Result<()> {
        let Some(group) = self.sharded_over() else { return Ok(()) };
        let start = |bucket: &'a Vec<Shard>| {
            let own = self.own(bucket).map(|shard| shard.of(&weights[shard.weight]));
            Ok::<_, crate::Error>((bucket, self.start_gathering(group, bucket, own.collect::<Result<_>>()?)?))
        };
        let mut started = self.partition.buckets.iter().map(start).peekable();
        while let Some(next) = started.next() {
            started.peek();
            let (bucket, pending) = next?;
            for (shard, part) in unpack(&Vec::from_iter(bucket), &pending()?)? {
                if shard.owner != self.partition.rank {
                    shard.of(&weights[shard.weight])?.flatten_all()?.slice_set(&part, 0, 0)?;
                }
            }
        }
        mark(Label::Forward("all_gather_weights"));
        Ok(())
    }

    /// The numbers of a whole weight or moment, from the `own` part, if any, of its `shards`.
    pub fn whole(&self, shards: &[Shard], own: Option<&Tensor>) -> Result<Tensor> {
        let own = Vec::from_iter(own.cloned());
        match self.sharded_over() {
            Some(group) => self.start_gathering(group, shards, own)?(),
            None => Ok(own[0].clone()),
        }
    }

    /// The sum of the squares of all gradients, from those of this rank's shards.
    pub fn squared_norm(&self, own: &[Tensor]) -> Result<f64> {
        let sum = if own.is_empty() { 0.0 } else { self.runtime.backend.squared_norm(own)? };
        self.sharded_over().map_or(Ok(sum), |group| Ok(group.sum_numbers(&[sum])?[0]))
    }

    fn sharded_over(&self) -> Option<&'a dyn Communicator> {
        self.group.filter(|_| self.partition.is_sharded)
    }

    fn own(&self, shards: &'a [Shard]) -> impl Iterator<Item = &'a Shard> {
        shards.iter().filter(|shard| shard.owner == self.partition.rank)
    }

    fn start_gathering(
        &self,
        group: &dyn Communicator,
        shards: &[Shard],
        own: Vec<Tensor>,
    ) -> Result<Pending> {
        group.start(Collective::AllGather(self.partition.counts(shards)), self.pack(&own)?)
    }

    /// `parts` end to end, in memory of their own.
    fn pack(&self, parts: &[Tensor]) -> Result<Tensor> {
        let (backend, dtype) = (self.runtime.backend, accumulation_dtype(self.runtime.dtype));
        match &parts.iter().map(Tensor::flatten_all).collect::<Result<Vec<_>, _>>()?[..] {
            [] => backend.empty(&[0], dtype),
            [only] => backend.copy(only, dtype),
            several => backend.concat(several, 0),
        }
    }
}

/// Each of `shards`, with a view of its numbers in `packed`.
fn unpack<'a>(shards: &[&'a Shard], packed: &Tensor) -> Result<Vec<(&'a Shard, Tensor)>> {
    let lengths = Vec::from_iter(shards.iter().map(|shard| shard.len));
    let view = |(shard, range): (&&'a Shard, std::ops::Range<usize>)| {
        Ok((*shard, packed.narrow(0, range.start, range.len())?))
    };
    shards.iter().zip(ranges(&lengths)).map(view).collect()
}

impl Reduction<'_> {
    /// Takes this rank's gradient of one weight.
    pub fn add(&mut self, weight: usize, gradient: Tensor) -> Result<()> {
        self.waiting[weight] = Some(gradient);
        let Exchange { partition, group: Some(group), .. } = self.exchange else { return Ok(()) };
        while let Some(bucket) = partition.buckets.get(self.sent.len()) {
            let parts = bucket.iter().map(|shard| Some(shard.of(self.waiting[shard.weight].as_ref()?)));
            let Some(parts) = parts.collect::<Option<Result<Vec<_>>>>() else { break };
            let collective = match partition.is_sharded {
                true => Collective::ReduceScatter(partition.counts(bucket)),
                false => Collective::AllReduce,
            };
            self.sent.push(group.start(collective, self.exchange.pack(&parts?)?)?);
            bucket.iter().for_each(|shard| self.waiting[shard.weight] = None);
        }
        Ok(())
    }

    /// The summed gradient of each of this rank's shards.
    pub fn finish(mut self) -> Result<Vec<Tensor>> {
        let partition = self.exchange.partition;
        // A rank has at most one shard of a weight.
        for (bucket, pending) in partition.buckets.iter().zip(self.sent) {
            for (shard, sum) in unpack(&Vec::from_iter(self.exchange.own(bucket)), &pending()?)? {
                self.waiting[shard.weight] = Some(sum.reshape(partition.spec(shard).shape)?);
            }
        }
        let missing = |shard: &Shard| Gradients::missing(&partition.specs[shard.weight].name);
        partition.own().map(|shard| self.waiting[shard.weight].take().ok_or_else(|| missing(shard))).collect()
    }
}
