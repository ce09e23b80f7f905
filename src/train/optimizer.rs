//! The optimizer's state. Each weight is AdamW's, whose update is one fused kernel, or Muon's.

use std::path::Path;

use candle_core::Tensor;

use super::muon;
use crate::backend::{self, AdamStep};
use crate::config::OptimizerConfig;
use crate::files::write_tensors;
use crate::layers::{Role, WeightSpec};
use crate::model::WeightFile;
use crate::model::checkpoint::STEP;
use crate::{Result, Runtime};

pub struct Optimizer {
    config: OptimizerConfig,
    specs: Vec<WeightSpec>,
    /// In the order of [`stored`].
    moments: Vec<Tensor>,
}

/// AdamW keeps a running mean and mean square of a gradient, and Muon a running sum.
pub fn moments(config: &OptimizerConfig, spec: &WeightSpec) -> &'static [&'static str] {
    if config.muon.is_some() && spec.role == Role::Projection { &["m"] } else { &["m", "v"] }
}

/// The moments as they are named in a checkpoint.
fn stored(config: &OptimizerConfig, specs: &[WeightSpec]) -> Vec<WeightSpec> {
    let named =
        |spec: &WeightSpec, moment| WeightSpec { name: format!("{moment}.{}", spec.name), ..spec.clone() };
    specs.iter().flat_map(|spec| moments(config, spec).iter().map(|moment| named(spec, moment))).collect()
}

impl Optimizer {
    pub fn new(config: &OptimizerConfig, specs: Vec<WeightSpec>, runtime: &Runtime) -> Result<Self> {
        let zeros =
            |spec: WeightSpec| Ok(Tensor::zeros(spec.shape, backend::wide(runtime.dtype), &runtime.device)?);
        Ok(Self {
            moments: stored(config, &specs).into_iter().map(zeros).collect::<Result<_>>()?,
            config: *config,
            specs,
        })
    }

    pub fn load(
        config: &OptimizerConfig,
        specs: Vec<WeightSpec>,
        path: &Path,
        runtime: &Runtime,
    ) -> Result<Self> {
        Ok(Self {
            moments: WeightFile::open(path, &stored(config, &specs))?.read(runtime)?,
            config: *config,
            specs,
        })
    }

    pub fn save(&self, path: &Path, step: usize) -> std::io::Result<()> {
        let names = stored(&self.config, &self.specs).into_iter().map(|spec| spec.name);
        write_tensors(path, names.zip(&self.moments), Some((STEP, step.to_string())))
    }

    /// Makes update `number`, counting from 1, with `gradient_scale` times `gradients`.
    pub fn update(
        &mut self,
        number: usize,
        lr: f64,
        weights: &[Tensor],
        gradients: &[Tensor],
        gradient_scale: f64,
    ) -> Result<()> {
        let (OptimizerConfig { betas, eps, weight_decay, .. }, mut at) = (self.config, 0);
        for (spec, (weight, gradient)) in self.specs.iter().zip(weights.iter().zip(gradients)) {
            let weight_decay = if spec.decays() { weight_decay } else { 0.0 };
            let step = AdamStep { lr, betas, eps, weight_decay, gradient_scale, number };
            let own = &mut self.moments[at..][..moments(&self.config, spec).len()];
            at += own.len();
            match (own, self.config.muon) {
                ([momentum], Some(config)) => muon::update(&config, &step, weight, momentum, gradient)?,
                (pair, _) => backend::of(weight)?.adamw(
                    &step,
                    weight,
                    &[pair[0].clone(), pair[1].clone()],
                    gradient,
                )?,
            }
        }
        Ok(())
    }
}
