//! Which projections of a network have low-rank adapters. The adapters are weights like any other, listed after the network's own.

use std::collections::BTreeSet;
use std::sync::Arc;

use candle_core::{DType, Tensor};
use wildmatch::WildMatch;

use super::Network;
use super::weight_file::Named;
use crate::autograd::{Adapter, Value};
use crate::config::{Config, LoraConfig, suggest};
use crate::error::refuse;
use crate::families::{self, Architecture};
use crate::mixer::{Init, Role, WeightSpec, Weights};
use crate::{Result, Runtime};

#[derive(Clone)]
pub struct Lora {
    pub config: LoraConfig,
    /// The indices of the weights that have an adapter.
    pub adapted: Vec<usize>,
}

/// The name of a projection's weight without its `.weight`.
pub fn module(name: &str) -> &str {
    name.strip_suffix(".weight").unwrap_or(name)
}

/// The names of `A` and `B`.
fn factor_names(name: &str) -> [String; 2] {
    ["A", "B"].map(|factor| format!("{}.lora_{factor}.weight", module(name)))
}

/// `A` and `B` of the weight `name`, if it has them.
pub fn factors<'a>(all: &'a Named, name: &str) -> Option<[&'a Tensor; 2]> {
    let [a, b] = factor_names(name);
    Some([all.get(&a)?, all.get(&b)?])
}

/// `A` starts with the variance that peft gives it, and `B` at zero, so that the model starts as its base.
fn factor_specs(spec: &WeightSpec, rank: usize) -> [WeightSpec; 2] {
    let (stack, [outputs, inputs]) =
        spec.shape.split_last_chunk().map_or((&[][..], [0; 2]), |(stack, &matrix)| (stack, matrix));
    let [a, b] = factor_names(&spec.name);
    let factors = [
        (a, [rank, inputs], Init::NormalWithStd((3.0 * inputs as f64).sqrt().recip())),
        (b, [outputs, rank], Init::Constant(0.0)),
    ];
    factors.map(|(name, matrix, init)| WeightSpec {
        name,
        shape: [stack, &matrix].concat(),
        init,
        is_addition: true,
        ..spec.clone()
    })
}

/// As in peft, a target is a module's name or the end of it, after a dot.
fn is_named(target: &str, name: &str) -> bool {
    let target = module(target);
    [target.to_owned(), format!("*.{target}")]
        .iter()
        .any(|pattern| WildMatch::new(pattern).matches(module(name)))
}

/// The indices of the projections that `target` names: in our words, or failing that in those of transformers.
fn resolve(target: &str, specs: &[WeightSpec], architecture: &Architecture) -> Result<Vec<usize>> {
    let having = |holds: &dyn Fn(&str) -> bool| {
        let is_chosen = |spec: &WeightSpec| {
            spec.role == Role::Projection && spec.parts().iter().any(|part| holds(&part.name))
        };
        Vec::from_iter((0..specs.len()).filter(|&index| is_chosen(&specs[index])))
    };
    let mut found = having(&|name| is_named(target, name));
    if found.is_empty() {
        let links = super::export::fitting(architecture)
            .flat_map(|family| families::modules(family, architecture, specs));
        let links = links.filter(|link| is_named(target, &link.theirs[0].0));
        let names = BTreeSet::from_iter(links.flat_map(|link| link.ours).map(|part| part.name));
        found = having(&|name| names.contains(name));
    }
    if found.is_empty() {
        let all =
            having(&|_| true).into_iter().filter_map(|index| module(&specs[index].name).rsplit('.').next());
        let hint = suggest(target, BTreeSet::from_iter(all));
        refuse!(Config, "`train.lora.targets` has `{target}`, which is no projection of the blocks; {hint}");
    }
    Ok(found)
}

pub(super) fn scaled(x: Tensor, scale: f64) -> Result<Tensor> {
    Ok(if scale == 1.0 { x } else { (x * scale)? })
}

impl Network {
    /// The model of `config`, with the adapters of its `train.lora`.
    pub fn of(config: &Config, runtime: &Runtime) -> Result<Self> {
        let network = Self::new(&config.model, runtime);
        let Some(lora) = &config.train.lora else { return Ok(network) };
        let architecture = config.architecture();
        let every = ["*".to_owned()];
        let mut adapted = BTreeSet::new();
        for target in if lora.targets.is_empty() { &every[..] } else { &lora.targets } {
            adapted.extend(resolve(target, &network.specs, &architecture)?);
        }
        Ok(network.with_lora(Lora { config: lora.clone(), adapted: adapted.into_iter().collect() }))
    }

    pub(super) fn with_lora(mut self, lora: Lora) -> Self {
        for &index in &lora.adapted {
            self.specs.extend(factor_specs(&self.specs[index], lora.config.rank));
        }
        self.lora = Some(lora);
        self
    }

    fn adapted(&self) -> &[usize] {
        self.lora.as_ref().map_or(&[], |lora| &lora.adapted)
    }

    fn scale(&self) -> f64 {
        self.lora.as_ref().map_or(1.0, |lora| lora.config.scale())
    }

    /// Of all weights but the adapters.
    pub fn base_specs(&self) -> &[WeightSpec] {
        &self.specs[..self.specs.len() - 2 * self.adapted().len()]
    }

    /// What each weight is multiplied by before a pass, and so its gradient afterwards. `B` carries its adapter's scale.
    pub(super) fn adapter_scales(&self) -> impl Iterator<Item = f64> {
        let adapters = self.adapted().iter().flat_map(|_| [1.0, self.scale()]);
        std::iter::repeat_n(1.0, self.base_specs().len()).chain(adapters)
    }

    /// Tells each adapted weight among `values` where its factors are.
    pub(super) fn with_adapters(&self, mut values: Vec<Value>) -> Weights {
        let (base, factors) = values.split_at_mut(self.base_specs().len());
        for (&index, [a, b]) in self.adapted().iter().zip(factors.as_chunks().0) {
            base[index].weight.adapter = Some(Arc::new(Adapter { a: a.clone(), b: b.clone() }));
        }
        Weights(values)
    }

    /// `weight` plus the adapter that it has in `all`, in f32. Without one it stays as it is.
    pub(super) fn merge(&self, all: &Named, name: &str, weight: &Tensor) -> Result<Tensor> {
        let Some([a, b]) = factors(all, name) else { return Ok(weight.clone()) };
        Ok((weight.to_dtype(DType::F32)? + (b * self.scale())?.matmul(a)?)?)
    }
}
