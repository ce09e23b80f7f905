//! A model's structure as JSON, to export and to compare.

use serde_json::{Value, json};

use super::merged;

static NULL: Value = Value::Null;

/// A resolved `model` section, with a table for each layer in place of `pattern` and `mixers`. Models that compute the same with the
/// same weights have equal ones: keys that only bear on training are gone, and so are those without effect.
#[derive(Clone, Debug)]
pub struct Architecture(pub Value);

fn remove(table: &mut Value, keys: &[&str]) {
    table.as_object_mut().into_iter().for_each(|table| table.retain(|key, _| !keys.contains(&key.as_str())));
}

impl Architecture {
    pub fn new(resolved: &Value) -> Self {
        let pattern = resolved["pattern"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let layer = |name: &str| {
            let mut layer = resolved["mixers"][name].clone();
            for (key, default) in
                [("rope_dim", layer["head_dim"].clone()), ("norm_eps", resolved["norm_eps"].clone())]
            {
                layer
                    .get_mut(key)
                    .into_iter()
                    .filter(|value| value.is_null())
                    .for_each(|value| *value = default.clone());
            }
            let idle: &[&str] =
                if layer["rope"] == false { &["rope_base", "rope_dim", "rope_scaling"] } else { &[] };
            remove(&mut layer, &[idle, &["select_share"]].concat());
            layer
        };
        let count = size(&resolved["num_layers"]);
        let mut model = merged(
            resolved.clone(),
            json!({ "layers": Value::from_iter(pattern.cycle().take(count).map(layer)) }),
        );
        remove(&mut model, &["pattern", "mixers", "init_std", "tie_embeddings"]);
        let ffn = &mut model["ffn"];
        if ffn["type"] == "moe" && size(&ffn["dense_layers"]) >= count {
            *ffn = json!({ "type": "swiglu", "hidden_size": ffn["hidden_size"], "bias": false });
        } else if ffn["type"] == "moe" {
            let each = ffn["shared_size"].as_u64().map_or(size(&ffn["expert_size"]), |size| size as usize);
            ffn["shared_size"] = (size(&ffn["shared_experts"]) * each).into();
            let idle: &[&str] = if ffn["dense_layers"] == 0 { &["hidden_size"] } else { &[] };
            remove(ffn, &[idle, &["shared_experts", "bias_rate", "balance_loss"]].concat());
        }
        Self(model)
    }

    pub fn layers(&self) -> &[Value] {
        self.0["layers"].as_array().map_or(&[], Vec::as_slice)
    }

    /// The first layer of a type, or null.
    pub fn layer(&self, kind: &str) -> &Value {
        self.layers().iter().find(|layer| layer["type"] == kind).unwrap_or(&NULL)
    }

    /// Each layer of a type, with what the names of its weights start with.
    pub fn each(&self, kind: &str) -> impl Iterator<Item = (String, &Value)> {
        let layers = self.layers().iter().enumerate().filter(move |(_, layer)| layer["type"] == kind);
        layers.map(|(index, layer)| (format!("model.layers.{index}."), layer))
    }

    /// The keys of `config.json` that all families but GPT-2 spell alike, with `more`.
    pub fn config(&self, more: Value) -> Value {
        let common = json!({
            "hidden_size": self.0["hidden_size"],
            "intermediate_size": self.0["ffn"]["hidden_size"],
            "num_hidden_layers": self.layers().len(),
            "rms_norm_eps": self.0["norm_eps"],
        });
        merged(common, more)
    }

    /// For a hybrid whose softmax layers are of type `full`.
    pub fn layer_types(&self, full: &str) -> Vec<&'static str> {
        Vec::from_iter(
            self.layers()
                .iter()
                .map(|layer| if layer["type"] == full { "full_attention" } else { "linear_attention" }),
        )
    }

    /// The keys for the first `attention` layer, with `more`.
    pub fn attention_config(&self, more: Value) -> Value {
        let layer = self.layer("attention");
        let own = json!({
            "num_attention_heads": layer["heads"],
            "num_key_value_heads": layer["kv_heads"],
            "head_dim": layer["head_dim"],
            "attention_bias": layer["bias"],
            "rope_parameters": rope_parameters(layer),
        });
        merged(self.config(own), more)
    }

    /// The first key at which `theirs` is otherwise, in words.
    pub fn difference(&self, theirs: &Self) -> Option<String> {
        fn first(key: &str, ours: &Value, theirs: &Value) -> Option<String> {
            match (ours, theirs) {
                _ if ours == theirs => None,
                (Value::Object(a), Value::Object(b)) => a
                    .keys()
                    .chain(b.keys())
                    .find_map(|name| first(&format!("{key}.{name}"), &ours[name], &theirs[name])),
                _ => Some(format!("`{}` is {ours}, and would be {theirs}", &key[1..])),
            }
        }
        let in_layer =
            |(index, (ours, theirs))| Some(format!("in layer {index}, {}", first("", ours, theirs)?));
        self.layers()
            .iter()
            .zip(theirs.layers())
            .enumerate()
            .find_map(in_layer)
            .or_else(|| first("", &self.0, &theirs.0))
    }
}

/// A size from a resolved config, and 0 for one that is absent.
pub fn size(value: &Value) -> usize {
    value.as_u64().unwrap_or(0) as usize
}

pub fn rope_parameters(layer: &Value) -> Value {
    let mut scaling = merged(
        json!({ "type": "default" }),
        layer["rope_scaling"].as_object().cloned().unwrap_or_default().into(),
    );
    let kind = scaling["type"].take();
    remove(&mut scaling, &["type"]);
    merged(json!({ "rope_type": kind, "rope_theta": layer["rope_base"] }), scaling)
}
