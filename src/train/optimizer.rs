//! AdamW's state. The update itself is one fused kernel for each weight.

use std::path::Path;

use candle_core::Tensor;

use crate::backend::{self, AdamStep};
use crate::config::AdamConfig;
use crate::files::write_tensors;
use crate::layers::WeightSpec;
use crate::model::WeightFile;
use crate::model::checkpoint::STEP;
use crate::{Result, Runtime};

pub struct AdamW {
    config: AdamConfig,
    specs: Vec<WeightSpec>,
    /// Each weight's running mean and mean square of its gradient.
    moments: Vec<[Tensor; 2]>,
}

/// The moments as they are named in a checkpoint.
fn stored(specs: &[WeightSpec]) -> Vec<WeightSpec> {
    let named = |spec: &WeightSpec| {
        ["m", "v"].map(|moment| WeightSpec { name: format!("{moment}.{}", spec.name), ..spec.clone() })
    };
    specs.iter().flat_map(named).collect()
}

impl AdamW {
    pub fn new(config: &AdamConfig, specs: &[WeightSpec], weights: &[Tensor]) -> Result<Self> {
        let moments = weights.iter().map(|weight| Ok([weight.zeros_like()?, weight.zeros_like()?]));
        Ok(Self { config: config.clone(), specs: specs.to_vec(), moments: moments.collect::<Result<_>>()? })
    }

    pub fn load(config: &AdamConfig, specs: &[WeightSpec], path: &Path, runtime: &Runtime) -> Result<Self> {
        let moments = WeightFile::open(path, &stored(specs))?.read(runtime)?.as_chunks().0.to_vec();
        Ok(Self { config: config.clone(), specs: specs.to_vec(), moments })
    }

    pub fn save(&self, path: &Path, step: usize) -> std::io::Result<()> {
        write_tensors(
            path,
            stored(&self.specs).into_iter().map(|spec| spec.name).zip(self.moments.as_flattened()),
            Some((STEP, step.to_string())),
        )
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
        let AdamConfig { betas, eps, weight_decay, .. } = self.config;
        for ((spec, moments), (weight, gradient)) in
            self.specs.iter().zip(&self.moments).zip(weights.iter().zip(gradients))
        {
            let weight_decay = if spec.decays() { weight_decay } else { 0.0 };
            let step = AdamStep { lr, betas, eps, weight_decay, gradient_scale, number };
            backend::of(weight)?.adamw(&step, weight, moments, gradient)?;
        }
        Ok(())
    }
}
