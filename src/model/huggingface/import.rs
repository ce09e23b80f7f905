//! A folder's `config.json` is translated into a config of ours, which is then checked like any other.

use std::path::Path;

use serde::Deserialize;
use serde_json::{Value, json};

use super::{CONFIG, GENERATION_CONFIG};
use crate::config::Document;
use crate::error::{refuse, require};
use crate::files::{self, Tokenizer};
use crate::model::weight_file;
use crate::{Error, Result};

#[derive(Deserialize)]
struct KimiLinear {
    vocab_size: usize,
    hidden_size: usize,
    intermediate_size: usize,
    num_hidden_layers: u16,
    num_attention_heads: usize,
    num_key_value_heads: Option<usize>,
    kv_lora_rank: usize,
    q_lora_rank: Option<usize>,
    qk_nope_head_dim: usize,
    qk_rope_head_dim: usize,
    v_head_dim: usize,
    rms_norm_eps: Option<f64>,
    hidden_act: Option<String>,
    #[serde(default)]
    tie_word_embeddings: bool,
    #[serde(default)]
    attention_bias: bool,
    // As transformers writes them.
    layer_types: Option<Vec<String>>,
    mlp_layer_types: Option<Vec<String>>,
    linear_num_heads: Option<usize>,
    linear_head_dim: Option<usize>,
    linear_conv_kernel_dim: Option<usize>,
    // As in the released model's config.
    linear_attn_config: Option<LinearAttention>,
    first_k_dense_replace: Option<u16>,
    moe_router_activation_func: Option<String>,
}

#[derive(Default, Deserialize)]
struct LinearAttention {
    num_heads: Option<usize>,
    head_dim: Option<usize>,
    short_conv_kernel_size: Option<usize>,
    /// Counted from 1.
    #[serde(default)]
    kda_layers: Vec<u16>,
    #[serde(default)]
    full_attn_layers: Vec<u16>,
}

pub fn describe(folder: &Path) -> Result<(Document, Tokenizer)> {
    let path = folder.join(CONFIG);
    let shown = path.display();
    let given = files::read_json::<Value>(&path)?;
    let kind = &given["model_type"];
    require!(
        kind == "kimi_linear",
        "{shown}: the model_type is {kind}, and only \"kimi_linear\" can be loaded"
    );
    let mut kimi: KimiLinear = serde_path_to_error::deserialize(&given).map_err(Error::reading(&path))?;
    let linear = kimi.linear_attn_config.take().unwrap_or_default();
    if let Some(feature) = kimi.unsupported() {
        refuse!("{shown}: this model has {feature}, which cannot be loaded");
    }

    let pattern = (1..=kimi.num_hidden_layers).map(|layer| {
        let named = kimi
            .layer_types
            .as_ref()
            .map(|types| types.get(usize::from(layer) - 1).map_or("", String::as_str));
        match named {
            Some("linear_attention") => Ok("kda"),
            Some("full_attention") => Ok("mla"),
            None if linear.kda_layers.contains(&layer) => Ok("kda"),
            None if linear.full_attn_layers.contains(&layer) => Ok("mla"),
            _ => refuse!(
                "{shown}: layer {layer} (counting from 1) is named as neither linear nor full attention"
            ),
        }
    });
    let model = json!({
        "vocab_size": kimi.vocab_size,
        "hidden_size": kimi.hidden_size,
        "pattern": pattern.collect::<Result<Vec<_>>>()?,
        "mixers": {
            "kda": {
                "heads": linear.num_heads.or(kimi.linear_num_heads).unwrap_or(32),
                "head_dim": linear.head_dim.or(kimi.linear_head_dim).unwrap_or(128),
                "conv_size": linear.short_conv_kernel_size.or(kimi.linear_conv_kernel_dim).unwrap_or(4),
            },
            "mla": {
                "heads": kimi.num_attention_heads,
                "kv_rank": kimi.kv_lora_rank,
                "q_rank": kimi.q_lora_rank,
                "nope_dim": kimi.qk_nope_head_dim,
                "shared_dim": kimi.qk_rope_head_dim,
                "value_dim": kimi.v_head_dim,
            },
        },
        "ffn": kimi.feed_forward(&given),
        // transformers uses a head that is stored, whatever the config says.
        "tie_embeddings": kimi.tie_word_embeddings && !weight_file::has_head(folder)?,
        "norm_eps": kimi.rms_norm_eps.unwrap_or(1e-5),
    });
    let tokenizer = match folder.join(Tokenizer::FILE) {
        file if file.exists() => Tokenizer::from_file(&file)?,
        _ if kimi.vocab_size <= 256 && given["chunkwise_tokenizer"] != Tokenizer::IDS.name() => {
            Tokenizer::BYTES
        }
        _ => Tokenizer::IDS,
    };
    let generation = folder.join(GENERATION_CONFIG);
    let generation: Value = if generation.exists() { files::read_json(&generation)? } else { Value::Null };
    let ends = [&generation, &given].into_iter().map(|config| &config["eos_token_id"]).find_map(|ends| {
        Vec::<u32>::deserialize(ends).or_else(|_| u32::deserialize(ends).map(|end| vec![end])).ok()
    });
    let tokenizer = ends.map_or(tokenizer.clone(), |ends| tokenizer.ending_with(ends));
    Ok((Document::translated(json!({ "model": model }), &path), tokenizer))
}

impl KimiLinear {
    fn dense_layers(&self) -> usize {
        match &self.mlp_layer_types {
            Some(types) => types.iter().take_while(|kind| *kind == "dense").count(),
            None => self.first_k_dense_replace.unwrap_or(1).into(),
        }
    }

    /// transformers knows most of these settings by two names, and has these defaults.
    fn feed_forward(&self, given: &Value) -> Value {
        if self.dense_layers() >= self.num_hidden_layers.into() {
            return json!({ "hidden_size": self.intermediate_size });
        }
        let setting = |names: &[&str], default: Value| {
            names.iter().map(|&name| given[name].clone()).find(|value| !value.is_null()).unwrap_or(default)
        };
        json!({
            "type": "moe",
            "hidden_size": self.intermediate_size,
            "dense_layers": self.dense_layers(),
            "experts": setting(&["num_experts", "num_local_experts"], 256.into()),
            "top_k": setting(&["num_experts_per_token", "num_experts_per_tok"], 8.into()),
            "expert_size": setting(&["moe_intermediate_size"], 1024.into()),
            "shared_experts": setting(&["num_shared_experts", "n_shared_experts"], 1.into()),
            "groups": setting(&["num_expert_group", "n_group"], 1.into()),
            "top_groups": setting(&["topk_group"], 1.into()),
            "normalise": setting(&["moe_renormalize", "norm_topk_prob"], true.into()),
            "scale": setting(&["routed_scaling_factor"], 2.446.into()),
        })
    }

    fn unsupported(&self) -> Option<&'static str> {
        let late_dense =
            self.mlp_layer_types.iter().flatten().skip(self.dense_layers()).any(|kind| kind != "sparse");
        let features = [
            (late_dense, "a dense layer after one of experts"),
            (
                self.moe_router_activation_func.as_ref().is_some_and(|name| name != "sigmoid"),
                "a router other than sigmoid",
            ),
            (self.attention_bias, "biases in attention"),
            (self.hidden_act.as_ref().is_some_and(|name| name != "silu"), "an activation other than silu"),
            (
                self.num_key_value_heads.is_some_and(|heads| heads != self.num_attention_heads),
                "grouped MLA heads",
            ),
        ];
        features.into_iter().find(|(present, _)| *present).map(|(_, feature)| feature)
    }
}
