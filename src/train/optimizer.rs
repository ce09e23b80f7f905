//! The optimizer's state. Each weight is AdamW's or Muon's.

use std::path::Path;

use candle_core::Tensor;

use super::distributed::{Exchange, Partition};
use crate::autograd::profile::{Label, mark};
use crate::backend::{AdamStep, MuonStep, Parameter, accumulation_dtype};
use crate::config::{MuonConfig, OptimizerConfig};
use crate::files::checkpoint::STEP;
use crate::files::{TensorSet, TensorWriter};
use crate::mixer::{Role, WeightSpec};
use crate::model::WeightFile;
use crate::{Result, Runtime};

pub struct Optimizer {
    config: OptimizerConfig,
    /// Of the shards that this rank updates.
    specs: Vec<WeightSpec>,
    /// In the order of [`stored`].
    moments: Vec<Tensor>,
    runtime: Runtime,
}

pub fn is_orthogonalised(config: &OptimizerConfig, spec: &WeightSpec) -> bool {
    config.muon.is_some() && spec.role == Role::Projection
}

/// AdamW keeps a running mean and mean square of a gradient, and Muon a running sum.
pub fn moments(config: &OptimizerConfig, spec: &WeightSpec) -> &'static [&'static str] {
    if is_orthogonalised(config, spec) { &["m"] } else { &["m", "v"] }
}

/// Of the three matmuls of one Newton-Schulz iteration on one of a weight's matrices.
pub fn matrix_flops(spec: &WeightSpec) -> u128 {
    let sides = spec.shape.iter().rev().take(2).map(|&side| side as u128);
    let (short, long) = (sides.clone().min().unwrap_or(0), sides.max().unwrap_or(0));
    short * short * (4 * long + 2 * short)
}

/// About how many operations an update of a weight takes.
pub fn flops(config: &OptimizerConfig, spec: &WeightSpec) -> f64 {
    const ELEMENTWISE: f64 = 12.0;
    let iterations = config.muon.filter(|_| is_orthogonalised(config, spec)).map_or(0, |muon| muon.steps);
    let matrices: usize = spec.shape.iter().rev().skip(2).product();
    ELEMENTWISE * spec.len() as f64 + (iterations * matrices) as f64 * matrix_flops(spec) as f64
}

/// The moments as they are named in a checkpoint.
fn stored(config: &OptimizerConfig, specs: &[WeightSpec]) -> Vec<WeightSpec> {
    let named =
        |spec: &WeightSpec, moment| WeightSpec { name: format!("{moment}.{}", spec.name), ..spec.clone() };
    specs.iter().flat_map(|spec| moments(config, spec).iter().map(|moment| named(spec, moment))).collect()
}

impl Optimizer {
    pub fn new(config: &OptimizerConfig, partition: &Partition, runtime: &Runtime) -> Result<Self> {
        let specs = Vec::from_iter(partition.own().map(|shard| partition.spec(shard)));
        let zeros = |spec: WeightSpec| {
            Ok(Tensor::zeros(spec.shape, accumulation_dtype(runtime.dtype), &runtime.device)?)
        };
        let moments = stored(config, &specs).into_iter().map(zeros).collect::<Result<_>>()?;
        Ok(Self { config: *config, specs, moments, runtime: runtime.clone() })
    }

    /// Reads one weight's moments at a time, and keeps this rank's part.
    pub fn load(
        config: &OptimizerConfig,
        partition: &Partition,
        path: &Path,
        runtime: &Runtime,
    ) -> Result<Self> {
        let file = WeightFile::open(TensorSet::single(path)?, &stored(config, &partition.specs), None)?;
        let read = |part: &WeightSpec| {
            Ok(file.floats(&part.name, accumulation_dtype(runtime.dtype))?.reshape(&part.shape[..])?)
        };
        let mut moments = Vec::new();
        for shard in partition.own() {
            for spec in stored(config, &partition.specs[shard.weight..=shard.weight]) {
                moments.push(runtime.place_weight(&shard.of(&spec.join(read)?)?.force_contiguous()?)?);
            }
        }
        let specs = Vec::from_iter(partition.own().map(|shard| partition.spec(shard)));
        Ok(Self { config: *config, specs, moments, runtime: runtime.clone() })
    }

    /// Starts the file of the whole optimizer, for what [`Self::gather`] gives.
    pub fn writer(&self, partition: &Partition, path: &Path, step: usize) -> std::io::Result<TensorWriter> {
        let all = stored(&self.config, &partition.specs);
        let shapes = all.iter().flat_map(WeightSpec::parts).map(|part| (part.name, part.shape));
        TensorWriter::create(path, shapes, accumulation_dtype(self.runtime.dtype), (STEP, step.to_string()))
    }

    /// Shows `take` each moment of each weight in turn, whole. If they are sharded, all ranks must call this.
    pub fn gather(&self, exchange: Exchange, mut take: impl FnMut(&Tensor) -> Result<()>) -> Result<()> {
        let partition = exchange.partition;
        let mut own = self.moments.iter();
        for (spec, shards) in partition.specs.iter().zip(partition.by_weight()) {
            let has_part = shards.iter().any(|shard| shard.owner == partition.rank);
            for _ in moments(&self.config, spec) {
                take(&exchange.whole(shards, has_part.then(|| own.next()).flatten())?)?;
            }
        }
        Ok(())
    }

    /// Makes update `number`, counting from 1, with `gradient_scale` times `gradients`. Both lists are of this rank's shards.
    pub fn update(
        &mut self,
        number: usize,
        lr: f64,
        weights: &[Tensor],
        gradients: &[Tensor],
        gradient_scale: f64,
    ) -> Result<()> {
        let OptimizerConfig { betas, eps, weight_decay, muon, .. } = self.config;
        let backend = self.runtime.backend;
        let [mut decayed, mut undecayed, mut orthogonalised] = [const { Vec::new() }; 3];
        let mut rest = &self.moments[..];
        for (spec, (weight, gradient)) in self.specs.iter().zip(weights.iter().zip(gradients)) {
            let own;
            (own, rest) = rest.split_at(moments(&self.config, spec).len());
            let group = match own {
                [_] => &mut orthogonalised,
                _ if spec.decays() => &mut decayed,
                _ => &mut undecayed,
            };
            group.push(Parameter { weight, gradient, moments: own });
        }
        for (group, weight_decay) in [(decayed, weight_decay), (undecayed, 0.0)] {
            backend.adamw(&AdamStep { lr, betas, eps, weight_decay, gradient_scale, number }, &group)?;
        }
        mark(Label::Forward("adamw"));
        if let Some(MuonConfig { momentum, steps: iterations }) = muon {
            let step = MuonStep {
                lr,
                momentum,
                weight_decay,
                gradient_scale,
                iterations,
                dtype: self.runtime.dtype,
            };
            backend.muon(&step, &orthogonalised)?;
            mark(Label::Forward("muon"));
        }
        Ok(())
    }
}
