//! The families of models that transformers saves. Each is options on our one model type, and one file here.
//!
//! A [`Family`] translates its `config.json` into a `model` section and back, and lays our weights out as its tensors. What is
//! imported is checked like any other config. An export is right if importing it gives the same [`Architecture`] again, so a family
//! need not list the options that it lacks.

mod architecture;
mod folder;
mod gpt2;
mod kimi;
mod layout;
mod ling;
mod llama;
mod olmo;
mod qwen;
mod settings;

use serde_json::Value;

use crate::Result;
use crate::mixer::WeightSpec;
pub use architecture::Architecture;
pub use folder::{CONFIG, Folder, GENERATION_CONFIG};
pub use kimi::KIMI_LINEAR;
pub use layout::{HEAD, Layout, Link};
pub use settings::Settings;

pub struct Family {
    /// For people.
    pub name: &'static str,
    /// What `model_type` is in an export, and then what else it may be.
    pub types: &'static [&'static str],
    /// transformers' class.
    pub class: &'static str,
    /// The types of mixer that it has.
    pub mixers: &'static [&'static str],
    /// Whether transformers can tie its embeddings. If not, a tied one is written twice.
    pub ties: bool,
    /// The `model` section, without the vocabulary and the tying.
    pub import: fn(&Settings) -> Result<Value>,
    /// The way back, or a reason why there is none that importing would not show. Nulls are left to transformers' defaults.
    pub export: fn(&Architecture) -> Result<Value, String>,
    /// Changes a layout from our own names to the family's.
    pub lay_out: fn(&Architecture, &mut Layout),
    /// What transformers replaces in the names of projections as it loads them.
    pub renamed_on_load: &'static [(&'static str, &'static str)],
}

/// An export is of the first that fits.
pub const FAMILIES: [&Family; 9] = [
    &KIMI_LINEAR,
    &ling::LING,
    &llama::LLAMA,
    &llama::QWEN3,
    &gpt2::GPT2,
    &qwen::QWEN3_5,
    &qwen::QWEN3_5_MOE,
    &qwen::QWEN3_NEXT,
    &olmo::OLMO_HYBRID,
];

/// How the projections among `specs` lie in a model that transformers has loaded, which is how peft sees them.
pub fn modules(family: &Family, model: &Architecture, specs: &[WeightSpec]) -> Vec<Link> {
    let mut layout = Layout::new(specs, None);
    (family.lay_out)(model, &mut layout);
    family.renamed_on_load.iter().for_each(|(stored, loaded)| layout.rename("", stored, loaded));
    let (layers, experts) = (model.layers().len(), architecture::size(&model.0["ffn"]["experts"]));
    layout.name_experts(layers, experts);
    layout.fuse_experts(layers, experts);
    layout.into_links()
}

/// `base` with the keys of `more`. Tables within both are merged in the same way.
pub fn merged(mut base: Value, more: Value) -> Value {
    let (Some(table), Value::Object(more)) = (base.as_object_mut(), &more) else { return more };
    for (key, value) in more {
        let slot = table.entry(key).or_insert(Value::Null);
        *slot = merged(slot.take(), value.clone());
    }
    base
}
