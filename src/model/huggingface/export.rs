//! Writing a folder that transformers loads.

use std::path::Path;

use candle_core::{DType, Tensor};
use serde_json::{Value, json};

use super::{CONFIG, GENERATION_CONFIG, other_spelling};
use crate::backend::{Activation, Decay, Write};
use crate::config::{AnyMixerConfig, ExpertsConfig, MlaConfig, ModelConfig, RuleConfig};
use crate::mixer::as_stored;
use crate::model::{Model, checkpoint};
use crate::{Error, Result, files, runtime};

type Expressed<T> = Result<T, String>;

/// Fails with the first of `faults` that is present.
fn without<const N: usize>(faults: [(bool, &str); N]) -> Expressed<()> {
    faults.into_iter().find(|(present, _)| *present).map_or(Ok(()), |(_, fault)| Err(fault.to_owned()))
}

fn kda(config: &RuleConfig) -> Expressed<Value> {
    let RuleConfig { heads, head_dim, conv_size, .. } = *config;
    without([
        (
            config.value_heads != heads || config.value_dim != head_dim,
            "kda has other value heads than key heads",
        ),
        (conv_size == 0, "kda has no convolution"),
        (config.output_gate != Some(Activation::Sigmoid), "kda's output gate is not sigmoid"),
        (config.negative_eigenvalues, "kda has negative eigenvalues"),
    ])?;
    Ok(json!({ "linear_num_heads": heads, "linear_head_dim": head_dim, "linear_conv_kernel_dim": conv_size }))
}

fn mla(config: &MlaConfig) -> Expressed<Value> {
    without([(config.rope_base.is_some(), "mla has RoPE")])?;
    Ok(json!({
        "num_attention_heads": config.heads,
        "num_key_value_heads": config.heads,
        "kv_lora_rank": config.kv_rank,
        "q_lora_rank": config.q_rank,
        "qk_nope_head_dim": config.nope_dim,
        "qk_rope_head_dim": config.shared_dim,
        "v_head_dim": config.value_dim,
    }))
}

fn experts(config: &ExpertsConfig) -> Expressed<Value> {
    without([
        (config.shared == 0, "there is no shared expert"),
        (config.count < 2 * config.groups, "a group has fewer than two experts"),
    ])?;
    Ok(json!({
        "num_experts": config.count,
        "num_experts_per_token": config.top_k,
        "moe_intermediate_size": config.size,
        "num_shared_experts": config.shared,
        "num_expert_group": config.groups,
        "topk_group": config.top_groups,
        "moe_renormalize": config.normalise,
        "routed_scaling_factor": config.scale,
    }))
}

/// The settings of `config.json` that describe the network.
fn translate(model: &ModelConfig) -> Expressed<serde_json::Map<String, Value>> {
    let ffn = model.ffn.ok_or("there are no feed-forward layers")?;
    without([(model.rosa.iter().any(Option::is_some), "it has ROSA")])?;
    let mut parts = Vec::new();
    let mut layer_types = Vec::new();
    for (layer, mixer) in model.layers.iter().enumerate() {
        let (kind, part) = match mixer {
            AnyMixerConfig::Rule(config)
                if (config.rule.write, config.rule.decay) == (Write::Delta, Decay::Channel) =>
            {
                ("linear_attention", kda(config)?)
            }
            AnyMixerConfig::Mla(config) => ("full_attention", mla(config)?),
            _ => return Err(format!("layer {layer} is neither kda nor mla")),
        };
        let first = layer_types.iter().position(|&earlier| earlier == kind);
        if let Some(first) = first.filter(|&first| parts[first] != part) {
            return Err(format!("layers {first} and {layer} are of one type with different sizes"));
        }
        layer_types.push(kind);
        parts.push(part);
    }
    let dense = ffn.experts.map_or(usize::MAX, |experts| experts.dense_layers);
    let common = json!({
        "architectures": ["KimiLinearForCausalLM"],
        "model_type": "kimi_linear",
        "vocab_size": model.vocab_size,
        "hidden_size": model.hidden_size,
        "intermediate_size": ffn.size,
        "num_hidden_layers": model.layers.len(),
        "layer_types": layer_types,
        "mlp_layer_types": (0..model.layers.len()).map(|layer| if layer < dense { "dense" } else { "sparse" }).collect::<Vec<_>>(),
        "rms_norm_eps": model.norm_eps,
        "initializer_range": model.init_std,
        "tie_word_embeddings": false,
    });
    // These are read even where no layer uses them.
    let unused = mla(&MlaConfig {
        heads: 1,
        value_dim: 2,
        nope_dim: 2,
        shared_dim: 2,
        kv_rank: 2,
        q_rank: None,
        rope_base: None,
    })?;
    let all = [common, unused].into_iter().chain(parts).chain(ffn.experts.as_ref().map(experts).transpose()?);
    Ok(all.filter_map(|part| part.as_object().cloned()).flatten().collect())
}

impl Model {
    /// Writes the new folder `out` for transformers' `KimiLinearForCausalLM`, with matrices of `dtype`: `f32` or `bf16`.
    ///
    /// # Errors
    /// If that class cannot express this model, with the reason, or `out` exists or cannot be written.
    pub fn export(&self, out: &Path, dtype: &str) -> Result<()> {
        let dtype = runtime::dtype(dtype)?;
        let mut config = translate(&self.config.model).map_err(|reason| {
            Error::Input(format!("transformers' Kimi Linear cannot express this model: {reason}"))
        })?;
        let ends = &self.tokenizer.end_tokens;
        let eos = if ends.len() > 1 { json!(ends) } else { json!(ends.first()) };
        let generation = json!({ "bos_token_id": null, "eos_token_id": eos, "pad_token_id": null });
        config.extend(generation.as_object().cloned().unwrap_or_default());
        config.insert("dtype".into(), if dtype == DType::F32 { "float32" } else { "bfloat16" }.into());
        config.insert("chunkwise_tokenizer".into(), self.tokenizer.name().into());
        let tokenizer_config = json!({
            "tokenizer_class": "PreTrainedTokenizerFast",
            "model_input_names": ["input_ids", "attention_mask"],
            "eos_token": ends.first().and_then(|&end| self.tokenizer.spelling(end)),
        });
        let tensors = self.exported_weights(dtype)?;
        let write = |aside: &Path| {
            files::write_json(&aside.join(CONFIG), &config)?;
            files::write_json(&aside.join(GENERATION_CONFIG), &generation)?;
            if self.tokenizer.size().is_some() {
                self.tokenizer.export(aside)?;
                files::write_json(&aside.join("tokenizer_config.json"), &tokenizer_config)?;
            }
            let named = tensors.iter().map(|(name, tensor)| (name.clone(), tensor));
            files::write_tensors(&aside.join(checkpoint::WEIGHTS), named, Some(("format", "pt".into())))
        };
        files::publish_folder(&files::new_folder(out)?, |aside| {
            write(aside).map_err(crate::Error::writing(out))
        })
    }

    /// In transformers' shapes. It does not tie this model's embeddings, so they are written twice.
    fn exported_weights(&self, dtype: DType) -> Result<Vec<(String, Tensor)>> {
        let mut tensors = Vec::new();
        for (spec, weight) in as_stored(&self.network.specs, &self.weights)? {
            let weight = match &spec.name {
                name if name.ends_with("A_log") => weight.reshape((1, 1, (), 1))?,
                name if name.ends_with("conv1d.weight") => weight.unsqueeze(1)?,
                _ if spec.role.is_rounded() => weight.to_dtype(dtype)?,
                _ => weight.clone(),
            };
            tensors.push((other_spelling(&spec.name), weight));
        }
        if self.config.model.tie_embeddings {
            tensors.push(("lm_head.weight".into(), tensors[0].1.clone()));
        }
        Ok(tensors)
    }
}
