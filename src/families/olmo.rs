//! OLMo Hybrid: pre-norm Gated DeltaNet with negative eigenvalues, beside OLMo's post-norm attention.

use serde_json::{Value, json};

use super::{Architecture, Family, Layout, Settings, merged, qwen};
use crate::Result;

pub const OLMO_HYBRID: Family = Family {
    name: "OLMo Hybrid",
    types: &["olmo_hybrid"],
    class: "OlmoHybridForCausalLM",
    mixers: &["gated_delta", "attention"],
    ties: true,
    renamed_on_load: &[],
    import,
    export,
    lay_out,
};

fn import(settings: &Settings) -> Result<Value> {
    let heads: usize = settings.required("num_attention_heads")?;
    let key_heads: usize = settings.typed("linear_num_key_heads", heads)?;
    let spanning = settings.required::<usize>("hidden_size")? as f64 * 0.75 / key_heads as f64;
    let head_dim: usize = settings.typed("linear_key_head_dim", spanning as usize)?;
    let linear = merged(
        qwen::import_gated_delta(settings, [heads, heads, head_dim, head_dim.saturating_mul(2)]),
        json!({ "negative_eigenvalues": settings.get("linear_allow_neg_eigval", true), "norm_eps": 1e-5 }),
    );
    // A base that is there, and null, switches RoPE off.
    let base = settings.given["rope_parameters"].get("rope_theta").or(settings.given.get("rope_theta"));
    let own = json!({ "rope": base != Some(&Value::Null), "qk_norm": "all_heads", "post_norm": true });
    let layers = settings.layers()?;
    let default = |layer: usize| {
        if layer.is_multiple_of(4) || layer == layers && layers < 4 {
            "full_attention"
        } else {
            "linear_attention"
        }
    };
    let model = json!({
        "pattern": settings.pattern(&qwen::LAYER_TYPES, default)?,
        "mixers": { "gated_delta": linear, "attention": merged(settings.attention(None, None)?, own) },
        "ffn": { "hidden_size": settings.required::<usize>("intermediate_size")? },
    });
    settings.model(1e-6, model)
}

fn export(model: &Architecture) -> Result<Value, String> {
    let own = json!({ "linear_allow_neg_eigval": model.layer("gated_delta")["negative_eigenvalues"] });
    Ok(merged(qwen::export_hybrid(model)?, own))
}

fn lay_out(model: &Architecture, layout: &mut Layout) {
    layout.unsqueeze("conv1d.weight", &[1]);
    for (layer, _) in model.each("gated_delta") {
        layout.rename(&layer, "self_attn.", "linear_attn.");
        layout.rename(&layer, "f_proj", "a_proj");
        layout.join_convolutions(&format!("{layer}linear_attn."));
    }
    for (layer, _) in model.each("attention") {
        layout.rename(&layer, "post_attention_layernorm", "post_feedforward_layernorm");
        layout.rename(&layer, "input_layernorm", "post_attention_layernorm");
    }
    // transformers reads these two under both names, and saves them under the second.
    for (module, saved) in
        [("input_layernorm", "attention_layer_norm"), ("post_attention_layernorm", "feedforward_layer_norm")]
    {
        layout.rename("", module, saved);
        layout.respell("", saved, module);
    }
}
