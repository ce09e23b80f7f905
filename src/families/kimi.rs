//! Kimi Linear (Kimi Team, 2025): KDA, MLA without RoPE, and DeepSeek-V3's experts. Our own weights have its names.

use serde_json::{Value, json};

use super::architecture::size;
use super::{Architecture, Family, Layout, Settings, merged};
use crate::Result;

pub const KIMI_LINEAR: Family = Family {
    name: "Kimi Linear",
    types: &["kimi_linear"],
    class: "KimiLinearForCausalLM",
    mixers: &["kda", "mla"],
    ties: false,
    renamed_on_load: &[
        (".block_sparse_moe.", ".mlp."),
        (".f_a_proj", ".forget_gate.f_a_proj"),
        (".f_b_proj", ".forget_gate.f_b_proj"),
    ],
    import,
    export,
    lay_out,
};

pub const LAYER_TYPES: [(&str, &str); 2] = [("linear_attention", "kda"), ("full_attention", "mla")];

fn import(settings: &Settings) -> Result<Value> {
    // The released model has this table, where transformers writes keys of their own.
    let linear = Settings { given: &settings.given["linear_attn_config"], ..*settings };
    let [kda, mla]: [Vec<usize>; 2] =
        [linear.typed("kda_layers", json!([]))?, linear.typed("full_attn_layers", json!([]))?];
    let listed = |layer: usize| match (kda.contains(&layer), mla.contains(&layer)) {
        (true, _) => "linear_attention",
        (_, true) => "full_attention",
        _ => "neither linear nor full attention",
    };
    let kda = json!({
        "heads": linear.get("num_heads", settings.get("linear_num_heads", 32)),
        "head_dim": linear.get("head_dim", settings.get("linear_head_dim", 128)),
        "conv_size": linear.get("short_conv_kernel_size", settings.get("linear_conv_kernel_dim", 4)),
    });
    let defaults = json!({ "dense_layers": 1, "experts": 256, "expert_size": 1024, "groups": 1, "top_groups": 1, "scale": 2.446 });
    let own = json!({
        "pattern": settings.pattern(&LAYER_TYPES, listed)?,
        "mixers": { "kda": kda, "mla": import_mla(settings)? },
        "ffn": import_experts(settings, &defaults)?,
    });
    settings.model(1e-5, own)
}

pub fn import_mla(settings: &Settings) -> Result<Value> {
    let heads: usize = settings.required("num_attention_heads")?;
    settings.lacks("num_key_value_heads", &[heads.into()], "grouped MLA heads")?;
    settings.lacks("attention_bias", &[false.into()], "biases in attention")?;
    Ok(json!({
        "heads": heads,
        "kv_rank": settings.get("kv_lora_rank", 512),
        "q_rank": settings.given["q_lora_rank"],
        "nope_dim": settings.get("qk_nope_head_dim", 128),
        "shared_dim": settings.get("qk_rope_head_dim", 64),
        "value_dim": settings.get("v_head_dim", 128),
    }))
}

/// transformers knows most of these settings by two names.
pub fn import_experts(settings: &Settings, defaults: &Value) -> Result<Value> {
    settings.lacks("moe_router_activation_func", &["sigmoid".into()], "a router other than sigmoid")?;
    let setting = |theirs: &str, ours: &str| settings.get(theirs, defaults[ours].clone());
    let dense_layers = match settings.typed::<Option<Vec<String>>>("mlp_layer_types", Value::Null)? {
        Some(types) if !types.is_sorted() => {
            return settings.refuse("mlp_layer_types", "a dense layer after one of experts");
        }
        Some(types) => types.iter().filter(|kind| *kind == "dense").count(),
        None => settings.typed("first_k_dense_replace", defaults["dense_layers"].clone())?,
    };
    let dense = json!({ "hidden_size": settings.get("intermediate_size", 1) });
    let experts = json!({
        "type": "moe",
        "dense_layers": dense_layers,
        "experts": setting("num_experts|num_local_experts", "experts"),
        "top_k": settings.get("num_experts_per_token|num_experts_per_tok", 8),
        "expert_size": setting("moe_intermediate_size", "expert_size"),
        "shared_experts": settings.get("num_shared_experts|n_shared_experts", 1),
        "groups": setting("num_expert_group|n_group", "groups"),
        "top_groups": setting("topk_group", "top_groups"),
        "normalise": settings.get("moe_renormalize|norm_topk_prob", true),
        "scale": setting("routed_scaling_factor", "scale"),
    });
    Ok(if dense_layers >= settings.layers()? { dense } else { merged(dense, experts) })
}

fn export(model: &Architecture) -> Result<Value, String> {
    let kda = model.layer("kda");
    if model.layer("mla")["rope"] == true {
        return Err("mla has RoPE".into());
    }
    let counted = |kind: &str| {
        Vec::from_iter(
            (1..).zip(model.layers()).filter(|(_, layer)| layer["type"] == kind).map(|(number, _)| number),
        )
    };
    let [heads, head_dim, conv_size] =
        [("heads", 1), ("head_dim", 2), ("conv_size", 4)].map(|(key, unused)| or(&kda[key], unused));
    let own = json!({
        "linear_num_heads": heads,
        "linear_head_dim": head_dim,
        "linear_conv_kernel_dim": conv_size,
        // The released spelling, which the model's own code and llama.cpp read.
        "linear_attn_config": {
            "num_heads": heads,
            "head_dim": head_dim,
            "short_conv_kernel_size": conv_size,
            "kda_layers": counted("kda"),
            "full_attn_layers": counted("mla"),
        },
        "mla_use_nope": true,
        "moe_router_activation_func": "sigmoid",
    });
    Ok(merged(export_shared(model)?, own))
}

/// Sizes are read even where no layer has a use for them.
pub fn or(value: &Value, unused: usize) -> Value {
    if value.is_null() { unused.into() } else { value.clone() }
}

/// What Ling has too.
pub fn export_shared(model: &Architecture) -> Result<Value, String> {
    let (mla, ffn) = (model.layer("mla"), &model.0["ffn"]);
    let has_experts = ffn["type"] == "moe";
    let faults = [
        (model.layer("kda")["conv_size"] == 0, "kda has no convolution"),
        (ffn["type"] == "none", "there are no feed-forward layers"),
        (ffn["shared_size"] == 0, "there is no shared expert"),
        (
            has_experts && size(&ffn["experts"]) < 2 * size(&ffn["groups"]),
            "a group has fewer than two experts",
        ),
        (
            model
                .layers()
                .iter()
                .any(|layer| layer["heads"] != model.layer(layer["type"].as_str().unwrap_or(""))["heads"]),
            "layers of one type have different sizes",
        ),
    ];
    if let Some((_, fault)) = faults.into_iter().find(|(present, _)| *present) {
        return Err(fault.into());
    }
    let dense_layers = if has_experts { size(&ffn["dense_layers"]) } else { model.layers().len() };
    Ok(model.config(json!({
        "intermediate_size": or(&ffn["hidden_size"], 1),
        "layer_types": model.layer_types("mla"),
        "num_attention_heads": or(&mla["heads"], 1),
        "num_key_value_heads": or(&mla["heads"], 1),
        "kv_lora_rank": or(&mla["kv_rank"], 2),
        "q_lora_rank": mla["q_rank"],
        "qk_nope_head_dim": or(&mla["nope_dim"], 2),
        "qk_rope_head_dim": or(&mla["shared_dim"], 2),
        "v_head_dim": or(&mla["value_dim"], 2),
        "first_k_dense_replace": dense_layers,
        "mlp_layer_types": Vec::from_iter((0..model.layers().len()).map(|layer| if layer < dense_layers { "dense" } else { "sparse" })),
        "num_experts": or(&ffn["experts"], 2),
        "num_experts_per_token": or(&ffn["top_k"], 1),
        "moe_intermediate_size": or(&ffn["expert_size"], 1),
        "num_shared_experts": size(&ffn["shared_size"]).checked_div(size(&ffn["expert_size"])).unwrap_or(1),
        "num_expert_group": or(&ffn["groups"], 1),
        "topk_group": or(&ffn["top_groups"], 1),
        "moe_renormalize": ffn["normalise"].as_bool().unwrap_or(true),
        "routed_scaling_factor": ffn["scale"].as_f64().unwrap_or(1.0),
    })))
}

fn lay_out(model: &Architecture, layout: &mut Layout) {
    layout.unsqueeze("A_log", &[1, 0, 0]);
    layout.unsqueeze("conv1d.weight", &[1]);
    // The released model has the second name for layers of experts only, and transformers saves all layers under it.
    for layer in size(&model.0["ffn"]["dense_layers"])..model.layers().len() {
        if model.0["ffn"]["type"] == "moe" {
            layout.rename(&format!("model.layers.{layer}."), "mlp.", "block_sparse_moe.");
        }
    }
    layout.respell("", ".block_sparse_moe.", ".mlp.");
    layout.respell("", ".mlp.", ".block_sparse_moe.");
}
