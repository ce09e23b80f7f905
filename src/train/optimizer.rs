//! The optimizer's state. Each weight is AdamW's or Muon's.

use std::path::Path;

use candle_core::Tensor;

use crate::autograd::profile::{Label, mark};
use crate::backend::{self, AdamStep, MuonStep, Parameter};
use crate::config::{MuonConfig, OptimizerConfig};
use crate::files::TensorSet;
use crate::files::checkpoint::STEP;
use crate::files::write_tensors;
use crate::mixer::{Role, WeightSpec, as_stored};
use crate::model::WeightFile;
use crate::{Result, Runtime};

pub struct Optimizer {
    config: OptimizerConfig,
    specs: Vec<WeightSpec>,
    /// In the order of [`stored`].
    moments: Vec<Tensor>,
    runtime: Runtime,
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
        let zeros = |spec: WeightSpec| {
            Ok(Tensor::zeros(spec.shape, backend::accumulation_dtype(runtime.dtype), &runtime.device)?)
        };
        Ok(Self {
            moments: stored(config, &specs).into_iter().map(zeros).collect::<Result<_>>()?,
            config: *config,
            specs,
            runtime: runtime.clone(),
        })
    }

    pub fn load(
        config: &OptimizerConfig,
        specs: Vec<WeightSpec>,
        path: &Path,
        runtime: &Runtime,
    ) -> Result<Self> {
        Ok(Self {
            moments: WeightFile::open(TensorSet::single(path)?, &stored(config, &specs), None)?
                .read(runtime)?,
            config: *config,
            specs,
            runtime: runtime.clone(),
        })
    }

    pub fn save(&self, path: &Path, step: usize) -> std::io::Result<()> {
        let parts =
            as_stored(&stored(&self.config, &self.specs), &self.moments).map_err(std::io::Error::other)?;
        let named = parts.iter().map(|(part, moment)| (part.name.clone(), moment));
        write_tensors(path, named, Some((STEP, step.to_string())))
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
