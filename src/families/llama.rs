//! Llama, and Qwen3, which adds a norm of queries and keys and may have a sliding window.

use serde_json::{Value, json};

use super::{Architecture, Family, Settings, merged};
use crate::Result;

pub const LLAMA: Family = Family {
    name: "Llama",
    types: &["llama"],
    class: "LlamaForCausalLM",
    mixers: &["attention"],
    ties: true,
    renamed_on_load: &[],
    import: import_llama,
    export: |model| Ok(model.attention_config(json!({ "mlp_bias": model.0["ffn"]["bias"] }))),
    lay_out: |_, _| (),
};

pub const QWEN3: Family = Family {
    name: "Qwen3",
    types: &["qwen3"],
    class: "Qwen3ForCausalLM",
    import: import_qwen3,
    export: export_qwen3,
    ..LLAMA
};

fn import_llama(settings: &Settings) -> Result<Value> {
    let own = json!({
        "pattern": ["attention"],
        "num_layers": settings.layers()?,
        "mixers": { "attention": settings.attention(None, None)? },
        "ffn": { "hidden_size": settings.required::<usize>("intermediate_size")?, "bias": settings.get("mlp_bias", false) },
    });
    settings.model(1e-6, own)
}

fn import_qwen3(settings: &Settings) -> Result<Value> {
    let window =
        settings.typed::<bool>("use_sliding_window", false)?.then(|| settings.get("sliding_window", 4096));
    let unwindowed: usize = settings.typed("max_window_layers", 28)?;
    let default =
        |layer| if window.is_some() && layer > unwindowed { "sliding_attention" } else { "full_attention" };
    let pattern =
        settings.pattern(&[("full_attention", "attention"), ("sliding_attention", "sliding")], default)?;
    let attention = merged(settings.attention(Some(128), None)?, json!({ "qk_norm": "head" }));
    let mut mixers = json!({ "attention": attention });
    if pattern.contains(&"sliding") {
        mixers["sliding"] = merged(attention, json!({ "window": window }));
    }
    let ffn = json!({ "hidden_size": settings.required::<usize>("intermediate_size")? });
    settings.model(1e-6, json!({ "pattern": pattern, "mixers": mixers, "ffn": ffn }))
}

fn export_qwen3(model: &Architecture) -> Result<Value, String> {
    let windows = model.layers().iter().map(|layer| &layer["window"]);
    let window = windows.clone().find(|window| !window.is_null());
    let types = windows.map(|window| if window.is_null() { "full_attention" } else { "sliding_attention" });
    Ok(model.attention_config(json!({ "layer_types": Vec::from_iter(types), "use_sliding_window": window.is_some(), "sliding_window": window })))
}
