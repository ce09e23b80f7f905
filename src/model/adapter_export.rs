//! Writing LoRA's adapters as peft saves them.
//!
//! Where transformers has several of our projections in one tensor, their adapters become one of the summed rank: the `A`s are
//! stacked, and the `B`s lie on a block diagonal.

use std::collections::HashSet;
use std::path::Path;

use candle_core::{DType, Device, Tensor};
use serde_json::{Map, json};

use super::lora::{factors, module};
use super::weight_file::Named;
use super::{Model, export, named};
use crate::error::{refuse, require};
use crate::families::{self, Link};
use crate::files::{self, hub};
use crate::{Error, Result, runtime};

const CONFIG: &str = "adapter_config.json";
const WEIGHTS: &str = "adapter_model.safetensors";

/// The adapter of one of their tensors.
struct Fused {
    a: Tensor,
    b: Tensor,
    rank: usize,
}

/// The number of experts, if their tensor has a matrix for each. peft calls it a parameter, and any other a module.
fn experts(link: &Link) -> Option<usize> {
    link.theirs[0].1.first().copied().filter(|_| link.theirs[0].1.len() == 3)
}

fn fuse(link: &Link, all: &Named, rank: usize) -> Result<Option<Fused>> {
    let matrices = experts(link).unwrap_or(1);
    let downs = Vec::from_iter(link.ours.iter().filter_map(|part| Some(factors(all, &part.name)?[0])));
    if downs.is_empty() {
        return Ok(None);
    }
    let blocks = downs.len() / matrices;
    let mut places = (0..blocks).cycle();
    let mut rows = Vec::new();
    for part in &link.ours {
        rows.push(match factors(all, &part.name).and_then(|[_, b]| Some((b, places.next()?))) {
            Some((b, place)) => b.pad_with_zeros(1, place * rank, (blocks - 1 - place) * rank)?,
            None => Tensor::zeros((part.shape[0], blocks * rank), DType::F32, &Device::Cpu)?,
        });
    }
    // Readers divide alpha by the summed rank, and not all of them take an alpha for each module.
    let b = (link.in_their_order(Tensor::cat(&rows, 0)?)? * blocks as f64)?;
    let b = b.reshape((matrices, (), blocks * rank))?.permute((1, 2, 0))?.flatten_from(1)?;
    Ok(Some(Fused { a: Tensor::cat(&downs, 0)?, b, rank: blocks * rank }))
}

impl Model {
    /// Writes the new folder `out` with the adapters of a LoRA run, as `dtype`, for peft to load onto the base model.
    ///
    /// # Errors
    /// If it has no adapters, differs from its base in anything else, or no family can express it, or `out` exists or
    /// cannot be written.
    pub fn export_adapter(&self, out: &Path, dtype: &str) -> Result<()> {
        let dtype = runtime::dtype(dtype)?;
        let Some((lora, base)) = self.network.lora.as_ref().zip(self.source.base.as_ref()) else {
            refuse!("this model has no adapter to export: it was not trained with `train.lora`")
        };
        let (specs, architecture) = (self.network.base_specs(), self.config.architecture());
        let (family, _) =
            export::choose(&architecture, base.stored.hugging_face.as_ref().map(|folder| folder.family))?;
        if let Some(difference) = architecture.difference(&base.config.architecture()) {
            refuse!(
                "an adapter cannot say how this model differs from its base ({difference}); export it without --adapter"
            );
        }
        let trained = HashSet::<&str>::from_iter(self.source.file.tensors.names());
        for part in specs.iter().flat_map(|spec| spec.parts()) {
            let name = part.name;
            require!(
                !trained.contains(&*name),
                "`{name}` was trained too, and an adapter cannot hold it; export without --adapter"
            );
        }

        let all = named(&self.network.specs[specs.len()..], &self.weights[specs.len()..])?;
        let mut adapters = Vec::new();
        for link in families::modules(family, &architecture, specs) {
            adapters.extend(fuse(&link, &all, lora.config.rank)?.map(|fused| (link, fused)));
        }
        let names = |are_experts: bool| {
            let own = adapters.iter().filter(|(link, _)| experts(link).is_some() == are_experts);
            Vec::from_iter(own.map(|(link, _)| module(&link.theirs[0].0)))
        };
        let (modules, parameters) = (names(false), names(true));
        let mut ranks = Map::new();
        let mut tensors = Vec::new();
        for (link, Fused { a, b, rank }) in &adapters {
            let name = module(&link.theirs[0].0);
            ranks.extend((*rank != lora.config.rank).then(|| (name.to_owned(), json!(rank))));
            // peft wraps the module of the experts once for each of its parameters, the first one innermost.
            let owner = match name.rsplit_once('.').filter(|_| experts(link).is_some()) {
                Some((owner, "gate_up_proj")) if parameters.contains(&&*format!("{owner}.down_proj")) => {
                    format!("{owner}.base_layer")
                }
                other => other.map_or(name, |(owner, _)| owner).to_owned(),
            };
            for (factor, tensor) in [("A", a), ("B", b)] {
                tensors.push((
                    format!("base_model.model.{owner}.lora_{factor}.weight"),
                    tensor.to_dtype(dtype)?,
                ));
            }
        }
        let source = self.config.train.init_from.as_deref().filter(|_| base.stored.hugging_face.is_some());
        let (repository, revision) = source.and_then(hub::repository).unzip();
        let config = json!({
            "peft_type": "LORA",
            "task_type": "CAUSAL_LM",
            "base_model_name_or_path": repository.or(source.and_then(Path::to_str)),
            "revision": revision,
            "inference_mode": true,
            "r": lora.config.rank,
            "lora_alpha": lora.config.alpha,
            "lora_dropout": 0.0,
            "bias": "none",
            "fan_in_fan_out": adapters.iter().any(|(link, _)| link.is_transposed()),
            "target_modules": modules,
            "target_parameters": (!parameters.is_empty()).then_some(&parameters),
            "rank_pattern": ranks,
        });
        let write = |aside: &Path| {
            files::write_json(&aside.join(CONFIG), &config)?;
            let named = tensors.iter().map(|(name, tensor)| (name.clone(), tensor));
            files::write_tensors(&aside.join(WEIGHTS), named, Some(("format", "pt".into())))
        };
        files::publish_folder(&files::new_folder(out)?, |aside| write(aside).map_err(Error::writing(out)))
    }
}
