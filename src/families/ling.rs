//! Ling (`bailing_hybrid`): Kimi Linear with gates of full rank, a bounded decay, and MLA that has RoPE and a gate for each head.

use serde_json::{Value, json};

use super::architecture::{rope_parameters, size};
use super::kimi;
use super::{Architecture, Family, Layout, Settings, merged};
use crate::Result;

pub const LING: Family = Family {
    name: "Ling",
    types: &["bailing_hybrid"],
    class: "BailingHybridForCausalLM",
    mixers: &["kda", "mla"],
    ties: true,
    renamed_on_load: &[
        (".attention.", ".self_attn."),
        (".dense.", ".o_proj."),
        (".f_proj", ".forget_gate.f_proj"),
    ],
    import,
    export,
    lay_out,
};

fn import(settings: &Settings) -> Result<Value> {
    for key in ["expert_swiglu_limit_list", "share_expert_swiglu_limit_list"] {
        if settings.typed::<Vec<f64>>(key, json!([]))?.iter().any(|&limit| limit != 0.0) {
            return settings.refuse(key, "experts that clamp their activations");
        }
    }
    let period = settings.typed::<usize>("layer_group_size", 6)?;
    let default =
        |layer: usize| if layer.is_multiple_of(period) { "full_attention" } else { "linear_attention" };
    let is_bounded: bool = settings.typed("kda_safe_gate", true)?;
    // transformers overwrites `head_dim` before it saves, and then has the true one under the first name.
    let kda = json!({
        "heads": settings.get("linear_num_heads|num_attention_heads", 32),
        "head_dim": settings.get("linear_head_dim|head_dim", 128),
        "conv_size": settings.get("linear_conv_kernel_dim|short_conv_kernel_size", 4),
        "full_rank_gates": true,
        "decay_lower_bound": is_bounded.then(|| settings.get("kda_lower_bound", -5.0)),
    });
    let mla =
        merged(kimi::import_mla(settings)?, merged(settings.rope(6e6)?, json!({ "output_gate": true })));
    let defaults = json!({ "dense_layers": 2, "experts": 512, "expert_size": 768, "groups": 8, "top_groups": 4, "scale": 2.5 });
    let own = json!({
        "pattern": settings.pattern(&kimi::LAYER_TYPES, default)?,
        "mixers": { "kda": kda, "mla": mla },
        "ffn": kimi::import_experts(settings, &defaults)?,
    });
    settings.model(1e-6, own)
}

fn export(model: &Architecture) -> Result<Value, String> {
    let (kda, mla) = (model.layer("kda"), model.layer("mla"));
    let heads = if mla.is_null() { &kda["heads"] } else { &mla["heads"] };
    let own = json!({
        "num_attention_heads": heads,
        "num_key_value_heads": heads,
        "head_dim": kda["head_dim"],
        "linear_head_dim": kda["head_dim"],
        "short_conv_kernel_size": kda["conv_size"],
        "layer_group_size": model.layers().iter().position(|layer| layer["type"] == "mla").unwrap_or(model.layers().len()) + 1,
        "kda_safe_gate": !kda["decay_lower_bound"].is_null(),
        "kda_lower_bound": kda["decay_lower_bound"],
        "rope_theta": mla["rope_base"],
        "rope_parameters": (mla["rope"] == true).then(|| rope_parameters(mla)),
        "num_nextn_predict_layers": 0,
    });
    Ok(merged(kimi::export_shared(model)?, own))
}

fn lay_out(model: &Architecture, layout: &mut Layout) {
    for (layer, mla) in model.each("mla") {
        // RoPE pairs neighbouring channels there, and here the two halves.
        let half = size(&mla["shared_dim"]) / 2;
        let after = |plain: usize| {
            Vec::from_iter((0..plain).chain((0..2 * half).map(|row| plain + row / 2 + row % 2 * half)))
        };
        for (name, plain) in
            [("q_proj", "nope_dim"), ("q_b_proj", "nope_dim"), ("kv_a_proj_with_mqa", "kv_rank")]
        {
            if mla["rope"] == true {
                layout.reorder(&format!("{layer}self_attn.{name}.weight"), &after(size(&mla[plain])));
            }
        }
    }
    layout.unsqueeze("conv1d.weight", &[1]);
    layout.name_experts(model.layers().len(), size(&model.0["ffn"]["experts"]));
    for (ours, theirs) in [
        ("self_attn.", "attention."),
        ("o_proj", "dense"),
        ("embed_tokens", "word_embeddings"),
        ("e_score_correction_bias", "expert_bias"),
    ] {
        layout.rename("", ours, theirs);
    }
    layout.respell("", "attention.dense", "attention.o_proj");
    // The layer that predicts a further token comes after the others.
    layout.towers.push(format!("model.layers.{}.", model.layers().len()));
}
