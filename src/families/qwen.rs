//! Qwen3.5 and Qwen3-Next: Gated DeltaNet beside gated attention, with dense layers or softmax-routed experts.
//!
//! Qwen3.5's multimodal RoPE is the ordinary one for text, where all three of its positions are equal.

use serde_json::{Value, json};

use super::architecture::size;
use super::{Architecture, Family, Layout, Settings, merged};
use crate::Result;

pub const QWEN3_5: Family = Family {
    name: "Qwen3.5",
    types: &["qwen3_5_text", "qwen3_5"],
    class: "Qwen3_5ForCausalLM",
    mixers: &["gated_delta", "attention"],
    ties: true,
    renamed_on_load: &[],
    import: |settings| {
        import(settings, json!({ "hidden_size": settings.required::<usize>("intermediate_size")? }))
    },
    export: export_qwen3_5,
    lay_out: |model, layout| lay_out(model, layout, fuse_qwen3_5),
};

pub const QWEN3_5_MOE: Family = Family {
    name: "Qwen3.5 with experts",
    types: &["qwen3_5_moe_text", "qwen3_5_moe"],
    class: "Qwen3_5MoeForCausalLM",
    import: |settings| import(settings, experts(settings, 256, 8)),
    ..QWEN3_5
};

pub const QWEN3_NEXT: Family = Family {
    name: "Qwen3-Next",
    types: &["qwen3_next"],
    class: "Qwen3NextForCausalLM",
    import: import_next,
    export: export_next,
    lay_out: |model, layout| lay_out(model, layout, fuse_next),
    ..QWEN3_5
};

pub const LAYER_TYPES: [(&str, &str); 2] =
    [("linear_attention", "gated_delta"), ("full_attention", "attention")];

fn import(settings: &Settings, ffn: Value) -> Result<Value> {
    settings.lacks("attn_output_gate", &[true.into()], "attention without its gate")?;
    let period = settings.typed::<usize>("full_attention_interval", 4)?;
    let default =
        |layer: usize| if layer.is_multiple_of(period) { "full_attention" } else { "linear_attention" };
    let attention =
        merged(settings.attention(Some(256), Some(0.25))?, json!({ "qk_norm": "head", "output_gate": true }));
    let mixers =
        json!({ "gated_delta": import_gated_delta(settings, [16, 32, 128, 128]), "attention": attention });
    settings.model(
        1e-6,
        json!({ "pattern": settings.pattern(&LAYER_TYPES, default)?, "mixers": mixers, "ffn": ffn }),
    )
}

/// With the family's default sizes.
pub fn import_gated_delta(
    settings: &Settings,
    [heads, value_heads, head_dim, value_dim]: [usize; 4],
) -> Value {
    json!({
        "heads": settings.get("linear_num_key_heads", heads),
        "value_heads": settings.get("linear_num_value_heads", value_heads),
        "head_dim": settings.get("linear_key_head_dim", head_dim),
        "value_dim": settings.get("linear_value_head_dim", value_dim),
        "conv_size": settings.get("linear_conv_kernel_dim", 4),
        "output_gate": "swish",
        "full_rank_gates": true,
    })
}

fn experts(settings: &Settings, count: usize, top_k: usize) -> Value {
    json!({
        "type": "moe",
        "router": "softmax",
        "dense_layers": 0,
        "experts": settings.get("num_experts", count),
        "top_k": settings.get("num_experts_per_tok", top_k),
        "expert_size": settings.get("moe_intermediate_size", 512),
        "shared_size": settings.get("shared_expert_intermediate_size", 512),
        "shared_gate": true,
        "normalise": true,
        "balance_loss": settings.get("router_aux_loss_coef", 0.001),
    })
}

fn import_next(settings: &Settings) -> Result<Value> {
    let listed: Vec<usize> = settings.typed("mlp_only_layers", json!([]))?;
    let period = settings.typed::<usize>("decoder_sparse_step", 1)?;
    let has_experts = settings.given["num_experts"] != 0;
    let is_sparse =
        |layer: usize| has_experts && !listed.contains(&layer) && (layer + 1).is_multiple_of(period);
    let sparse = Vec::from_iter((0..settings.layers()?).map(is_sparse));
    if !sparse.is_sorted() {
        return settings
            .refuse("mlp_only_layers` or `decoder_sparse_step", "a dense layer after one of experts");
    }
    let dense = json!({ "hidden_size": settings.get("intermediate_size", 5632) });
    let Some(dense_layers) = sparse.iter().position(|&sparse| sparse) else { return import(settings, dense) };
    let own = json!({ "dense_layers": dense_layers, "normalise": settings.get("norm_topk_prob", true) });
    import(settings, merged(merged(dense, experts(settings, 512, 10)), own))
}

/// What OLMo Hybrid has too.
pub fn export_hybrid(model: &Architecture) -> Result<Value, String> {
    let linear = model.layer("gated_delta");
    if linear.is_null() || model.layer("attention").is_null() {
        return Err("it needs both gated_delta and attention layers".into());
    }
    if linear["conv_size"] == 0 {
        return Err("gated_delta has no convolution".into());
    }
    Ok(model.attention_config(json!({
        "layer_types": model.layer_types("attention"),
        "linear_num_key_heads": linear["heads"],
        "linear_num_value_heads": linear["value_heads"],
        "linear_key_head_dim": linear["head_dim"],
        "linear_value_head_dim": linear["value_dim"],
        "linear_conv_kernel_dim": linear["conv_size"],
    })))
}

fn export(model: &Architecture) -> Result<Value, String> {
    let (attention, ffn) = (model.layer("attention"), &model.0["ffn"]);
    let share = size(&attention["rope_dim"]) as f64 / size(&attention["head_dim"]) as f64;
    let own = json!({
        "rope_parameters": { "partial_rotary_factor": share },
        "full_attention_interval": model.layers().iter().position(|layer| layer["type"] == "attention").map(|first| first + 1),
        "num_experts": ffn["experts"],
        "num_experts_per_tok": ffn["top_k"],
        "moe_intermediate_size": ffn["expert_size"],
        "shared_expert_intermediate_size": ffn["shared_size"],
    });
    Ok(merged(export_hybrid(model)?, own))
}

fn export_qwen3_5(model: &Architecture) -> Result<Value, String> {
    let pairs = size(&model.layer("attention")["rope_dim"]) / 2;
    let sections = [2, 1, 0].map(|more| (pairs + more) / 3);
    Ok(merged(
        export(model)?,
        json!({ "rope_parameters": { "mrope_interleaved": true, "mrope_section": sections } }),
    ))
}

fn export_next(model: &Architecture) -> Result<Value, String> {
    let ffn = &model.0["ffn"];
    let dense_layers = if ffn["type"] == "moe" { size(&ffn["dense_layers"]) } else { model.layers().len() };
    Ok(merged(
        export(model)?,
        json!({ "mlp_only_layers": Vec::from_iter(0..dense_layers), "norm_topk_prob": ffn["normalise"] }),
    ))
}

fn fuse_qwen3_5(layout: &mut Layout, scope: &str, _: usize) {
    layout.fuse(scope, &["q_proj.weight", "k_proj.weight", "v_proj.weight"], "in_proj_qkv.weight", 1);
    for (ours, theirs) in [("g_proj", "in_proj_z"), ("b_proj", "in_proj_b"), ("f_proj", "in_proj_a")] {
        layout.rename(scope, ours, theirs);
    }
}

/// Each key head has all its rows together.
fn fuse_next(layout: &mut Layout, scope: &str, heads: usize) {
    layout.fuse(
        scope,
        &["q_proj.weight", "k_proj.weight", "v_proj.weight", "g_proj.weight"],
        "in_proj_qkvz.weight",
        heads,
    );
    layout.fuse(scope, &["b_proj.weight", "f_proj.weight"], "in_proj_ba.weight", heads);
}

fn lay_out(model: &Architecture, layout: &mut Layout, fuse_inputs: fn(&mut Layout, &str, usize)) {
    layout.unsqueeze("conv1d.weight", &[1]);
    for (layer, linear) in model.each("gated_delta") {
        let scope = format!("{layer}linear_attn.");
        layout.rename(&layer, "self_attn.", "linear_attn.");
        fuse_inputs(layout, &scope, size(&linear["heads"]));
        layout.fuse(&scope, &["q_conv1d.weight", "k_conv1d.weight", "v_conv1d.weight"], "conv1d.weight", 1);
        layout.rename(&scope, "o_norm", "norm");
        layout.rename(&scope, "o_proj", "out_proj");
    }
    for (layer, attention) in model.each("attention") {
        // RoPE rotates a head's first channels there, and here its last.
        let scope = format!("{layer}self_attn.");
        let mut order = Vec::from_iter(0..size(&attention["head_dim"]));
        order.rotate_right(size(&attention["rope_dim"]));
        for name in
            ["q_proj.weight", "k_proj.weight", "q_proj.bias", "k_proj.bias", "q_norm.weight", "k_norm.weight"]
        {
            layout.reorder(&format!("{scope}{name}"), &order);
        }
        for kind in ["weight", "bias"] {
            let parts = [format!("q_proj.{kind}"), format!("g_proj.{kind}")];
            layout.fuse(&scope, &parts, &parts[0], size(&attention["heads"]));
        }
    }
    layout.store_less_one(&["layernorm.weight", "q_norm.weight", "k_norm.weight", "model.norm.weight"]);
    layout.name_experts(model.layers().len(), size(&model.0["ffn"]["experts"]));
    layout.rename("", "shared_experts.", "shared_expert.");
    layout.respell("", "model.", "model.language_model.");
    layout.towers.extend(["visual.", "mtp."].map(String::from));
}
