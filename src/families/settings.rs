//! Reading a `config.json`, and the keys that most families share.

use std::path::Path;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{FAMILIES, Family, merged};
use crate::error::{refuse, require};
use crate::{Error, Result};

/// Layers are listed one by one, so their number is checked first.
const MOST_LAYERS: usize = 1 << 12;

#[derive(Clone, Copy)]
pub struct Settings<'a> {
    pub given: &'a Value,
    pub path: &'a Path,
}

impl Settings<'_> {
    /// The family, and the `model` section.
    pub fn import(&self) -> Result<(&'static Family, Value)> {
        let kind = &self.given["model_type"];
        let Some(family) = FAMILIES.into_iter().find(|family| family.types.iter().any(|name| kind == name))
        else {
            let known = Vec::from_iter(FAMILIES.iter().flat_map(|family| family.types).copied()).join(", ");
            refuse!(
                "{}: the model_type is {kind}, and only these can be loaded: {known}",
                self.path.display()
            )
        };
        // A model with a vision tower has the settings of its language model in a table of their own.
        let text = Self { given: self.given.get("text_config").unwrap_or(self.given), ..*self };
        self.lacks("quantization_config", &[], "quantised weights")?;
        text.lacks("hidden_act", &["silu".into(), "swish".into()], "an activation other than silu")?;
        let tied = self.get("tie_word_embeddings", text.get("tie_word_embeddings", Value::Null));
        let mut model = (family.import)(&text)?;
        model["vocab_size"] = text.required::<usize>("vocab_size")?.into();
        if !tied.is_null() {
            model["tie_embeddings"] = tied;
        }
        Ok((family, model))
    }

    /// A key that is null counts as absent. `names` may be several spellings with `|` between them.
    pub fn get(&self, names: &str, default: impl Into<Value>) -> Value {
        names
            .split('|')
            .map(|name| &self.given[name])
            .find(|value| !value.is_null())
            .cloned()
            .unwrap_or_else(|| default.into())
    }

    pub fn typed<T: DeserializeOwned>(&self, names: &str, default: impl Into<Value>) -> Result<T> {
        serde_json::from_value(self.get(names, default))
            .map_err(|cause| Error::reading(self.path)(format!("`{names}`: {cause}")))
    }

    pub fn required<T: DeserializeOwned>(&self, names: &str) -> Result<T> {
        require!(!self.get(names, Value::Null).is_null(), "{}: `{names}` is missing", self.path.display());
        self.typed(names, Value::Null)
    }

    pub fn refuse<T>(&self, key: &str, feature: impl std::fmt::Display) -> Result<T> {
        refuse!("{}: this model has {feature} (`{key}`), which cannot be loaded", self.path.display())
    }

    /// Refuses a `key` that is set to anything but one of the `harmless` values, as it then stands for `feature`.
    pub fn lacks(&self, key: &str, harmless: &[Value], feature: &str) -> Result<()> {
        let value = &self.given[key];
        if value.is_null() || harmless.contains(value) { Ok(()) } else { self.refuse(key, feature) }
    }

    pub fn layers(&self) -> Result<usize> {
        let count = self.required("num_hidden_layers|n_layer")?;
        require!(count <= MOST_LAYERS, Limit, "{}: {count} layers are too many", self.path.display());
        Ok(count)
    }

    /// Our name for each entry of `layer_types`. Without that key, `default` gives the entry for a layer counted from 1.
    pub fn pattern(
        &self,
        names: &[(&str, &'static str)],
        default: impl Fn(usize) -> &'static str,
    ) -> Result<Vec<&'static str>> {
        let count = self.layers()?;
        let types: Vec<String> = self.typed("layer_types", Vec::from_iter((1..=count).map(default)))?;
        require!(types.len() == count, "{}: `layer_types` does not have {count} layers", self.path.display());
        let ours = |kind: &String| match names.iter().find(|(theirs, _)| theirs == kind) {
            Some(&(_, ours)) => Ok(ours),
            None => self.refuse("layer_types", format_args!("a layer of type `{kind}`")),
        };
        types.iter().map(ours).collect()
    }

    /// The keys of `model` that all families but GPT-2 spell alike, with `more`.
    pub fn model(&self, norm_eps: f64, more: Value) -> Result<Value> {
        let common = json!({ "hidden_size": self.required::<usize>("hidden_size")?, "norm_eps": self.get("rms_norm_eps", norm_eps) });
        Ok(merged(common, more))
    }

    /// Where RoPE's settings are: in a table under either name, or beside the others as in older files.
    fn rope_setting(&self, key: &str, default: impl Into<Value>) -> Value {
        let table = self.get("rope_scaling|rope_parameters", Value::Null);
        Self::within(&table, self.path).get(key, self.get(key, default))
    }

    fn within<'v>(given: &'v Value, path: &'v Path) -> Settings<'v> {
        Settings { given, path }
    }

    /// The keys of a mixer for RoPE, where `base` is the family's default.
    pub fn rope(&self, base: f64) -> Result<Value> {
        let setting = |key: &str| self.rope_setting(key, Value::Null);
        let kind = self.rope_setting("rope_type|type", "default");
        let scaling = match kind.as_str() {
            Some("default") => Value::Null,
            Some("linear") => json!({ "type": kind, "factor": setting("factor") }),
            Some("llama3") => {
                let keys =
                    ["factor", "low_freq_factor", "high_freq_factor", "original_max_position_embeddings"];
                merged(json!({ "type": kind }), keys.into_iter().map(|key| (key, setting(key))).collect())
            }
            _ => return self.refuse("rope_type", format_args!("RoPE of type {kind}")),
        };
        Ok(
            json!({ "rope": true, "rope_base": self.rope_setting("rope_theta", base), "rope_scaling": scaling }),
        )
    }

    /// An `attention` mixer. The family's defaults are `head_dim`, or else the width over the heads, and the `share` of a head that
    /// is rotated. A family without that setting rotates all of it.
    pub fn attention(&self, head_dim: Option<usize>, share: Option<f64>) -> Result<Value> {
        let heads: usize = self.required("num_attention_heads")?;
        let spanning = self.required::<usize>("hidden_size")? / heads.max(1);
        let head_dim: usize = self.typed("head_dim", head_dim.unwrap_or(spanning))?;
        let given = self.rope_setting("partial_rotary_factor", share.unwrap_or(1.0)).as_f64();
        let Some(share) = given.filter(|&given| share.is_some() || given == 1.0) else {
            return self.refuse("partial_rotary_factor", "RoPE on a part of each head");
        };
        let sizes = json!({
            "type": "attention",
            "heads": heads,
            "head_dim": head_dim,
            "kv_heads": self.get("num_key_value_heads", heads),
            "rope_dim": (head_dim as f64 * share) as usize,
            "bias": self.get("attention_bias", false),
        });
        Ok(merged(sizes, self.rope(10_000.0)?))
    }
}
