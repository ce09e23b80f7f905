//! GPT-2: learned positions, LayerNorm, biases and GELU. Its dropout is left out.

use serde_json::{Value, json};

use super::{Architecture, Family, Layout, Settings};
use crate::Result;

pub const GPT2: Family = Family {
    name: "GPT-2",
    types: &["gpt2"],
    class: "GPT2LMHeadModel",
    mixers: &["attention"],
    ties: true,
    renamed_on_load: &[],
    import,
    export,
    lay_out,
};

fn import(settings: &Settings) -> Result<Value> {
    let tanh_forms = ["gelu_new", "gelu_pytorch_tanh", "gelu_fast"].map(Value::from);
    settings.lacks("activation_function", &tanh_forms, "an activation other than the tanh form of GELU")?;
    settings.lacks("scale_attn_weights", &[true.into()], "attention without a scale")?;
    settings.lacks(
        "scale_attn_by_inverse_layer_idx",
        &[false.into()],
        "attention that is scaled by depth",
    )?;
    settings.lacks("add_cross_attention", &[false.into()], "cross-attention")?;
    let [width, heads]: [usize; 2] = [settings.required("n_embd")?, settings.required("n_head")?];
    Ok(json!({
        "hidden_size": width,
        "pattern": ["attention"],
        "num_layers": settings.layers()?,
        "mixers": { "attention": { "heads": heads, "head_dim": width / heads.max(1), "rope": false, "bias": true } },
        "ffn": { "type": "gelu", "hidden_size": settings.get("n_inner", width.saturating_mul(4)), "bias": true },
        "norm": "layer",
        "norm_eps": settings.get("layer_norm_epsilon", 1e-5),
        "learned_positions": settings.get("n_positions", 1024),
        "tie_embeddings": true,
    }))
}

fn export(model: &Architecture) -> Result<Value, String> {
    Ok(json!({
        "n_embd": model.0["hidden_size"],
        "n_layer": model.layers().len(),
        "n_head": model.layer("attention")["heads"],
        "n_inner": model.0["ffn"]["hidden_size"],
        "n_positions": model.0["learned_positions"],
        "n_ctx": model.0["learned_positions"],
        "layer_norm_epsilon": model.0["norm_eps"],
        "activation_function": "gelu_new",
    }))
}

fn lay_out(model: &Architecture, layout: &mut Layout) {
    for (layer, _) in model.each("attention") {
        for kind in ["weight", "bias"] {
            let parts = ["q", "k", "v"].map(|part| format!("self_attn.{part}_proj.{kind}"));
            layout.fuse(&layer, &parts, &format!("self_attn.c_attn.{kind}"), 1);
        }
    }
    let names = [
        ("self_attn.", "attn."),
        ("o_proj", "c_proj"),
        ("up_proj", "c_fc"),
        ("down_proj", "c_proj"),
        ("input_layernorm", "ln_1"),
        ("post_attention_layernorm", "ln_2"),
        ("model.layers.", "transformer.h."),
        ("model.embed_tokens", "transformer.wte"),
        ("model.embed_positions", "transformer.wpe"),
        ("model.norm", "transformer.ln_f"),
    ];
    names.into_iter().for_each(|(ours, theirs)| layout.rename("", ours, theirs));
    layout.transpose(&["c_attn.weight", "c_proj.weight", "c_fc.weight"]);
    // As OpenAI's own files have it.
    layout.respell("", "transformer.", "");
}
