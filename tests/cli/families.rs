//! The families of transformers, in and out.

use std::collections::HashMap;

use candle_core::Tensor;

use crate::harness::{Scratch, error, fixture};
use crate::outside_answers::assert_matches;

pub const FAMILIES: [&str; 8] =
    ["qwen3_5", "qwen3_5_moe_text", "qwen3_next", "olmo_hybrid", "bailing_hybrid", "llama", "qwen3", "gpt2"];

/// Has the family's fixture as `model`.
pub fn with(family: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("families").join(family), "model");
    scratch
}

pub fn logits(scratch: &Scratch, model: &str) -> Tensor {
    scratch.json(&format!("trace {model} --input model/trace.in.safetensors --out out"));
    scratch.tensors("out").remove("logits").unwrap()
}

fn config(scratch: &Scratch, folder: &str) -> serde_json::Value {
    serde_json::from_slice(&scratch.read(&format!("{folder}/config.json"))).unwrap()
}

const FINE_TUNE: &str = "{data: {type: mqar, vocab_size: 32, seq_len: 16, validation_examples: 2}, train: {steps: 2, init_from: model}}";

#[test]
fn logits_loss_and_gradients_match_transformers() {
    for family in FAMILIES {
        let scratch = with(family);
        for (split, only) in [("", ""), (" --split 9", "logits")] {
            scratch.json(&format!(
                "trace model --input model/trace.in.safetensors --out out{split} --device auto"
            ));
            assert_matches(&scratch, "out", "model/trace.want.safetensors", only);
        }
    }
}

#[test]
fn an_export_has_the_folders_own_tensors_and_files() {
    for family in FAMILIES {
        let scratch = with(family);
        scratch.write("model/chat_template.jinja", "{{ messages }}");
        scratch.json("export model --out again");
        let (got, want) =
            (scratch.tensors("again/model.safetensors"), scratch.tensors("model/model.safetensors"));
        assert_eq!(got.len(), want.len(), "{family}");
        for (name, want) in &want {
            assert!(error(&got[name], want) < 1e-6 || got[name].to_string() == want.to_string(), "{name}");
        }
        assert_eq!(config(&scratch, "again"), config(&scratch, "model"));
        assert_eq!(scratch.read("again/chat_template.jinja"), b"{{ messages }}");
    }
}

#[test]
fn a_fine_tuned_model_needs_no_model_section_and_exports_with_or_without_its_base() {
    for family in FAMILIES {
        let scratch = with(family);
        scratch.write("tune.yaml", FINE_TUNE);
        let (_, said) = scratch.json_and_notices("train tune.yaml --out run");
        assert!(!said.contains("warning"), "{said}");
        let tuned = logits(&scratch, "run");
        assert!((1e-4..0.5).contains(&error(&tuned, &logits(&scratch, "model"))), "{family}");
        scratch.json("export run --out kept");
        assert_eq!(config(&scratch, "kept"), config(&scratch, "model"));

        scratch.edit("run/checkpoints/step-2/config.yaml", "/model\n", "/gone\n");
        assert!(scratch.json_and_notices("export run --out fresh").1.contains("warning: the export lacks"));
        for export in ["kept", "fresh"] {
            assert!(error(&logits(&scratch, export), &tuned) < 1e-5, "{family}, {export}");
        }
    }
}

#[test]
fn overrides_change_an_inherited_model_and_text_gets_its_tokenizer() {
    let scratch = with("gpt2");
    let words: serde_json::Map<_, _> = (0..32).map(|id| (format!("w{id}"), id.into())).collect();
    let model = serde_json::json!({"type": "WordLevel", "vocab": words, "unk_token": "w0"});
    scratch.write(
        "model/tokenizer.json",
        serde_json::json!({"pre_tokenizer": {"type": "Whitespace"}, "model": model}).to_string(),
    );
    scratch
        .write("tune.yaml", "{data: {files: corpus.txt, seq_len: 8}, train: {steps: 1, init_from: model}}");
    scratch.json("train tune.yaml --out run --set model.mixers.attention.type=lola --set train.distil=true");
    assert!(
        scratch
            .tensors("run/checkpoints/step-1/model.safetensors")
            .keys()
            .any(|name| name.contains("features"))
    );
    assert!(scratch.json("generate run --prompt w1 --max-tokens 2")["text"].to_string().contains(" w"));
    scratch.refuses("train tune.yaml --set data.seq_len=999", "learned_positions");
    scratch.refuses("generate run --prompt w1 --max-tokens 999", "limit of 160 positions");
    scratch.refuses(&format!("generate run --prompt w1 --max-tokens {}", usize::MAX), "max-tokens is");
}

#[test]
fn the_released_spellings_load() {
    let scratch = with("gpt2");
    let want = logits(&scratch, "model");
    let tensors = scratch.tensors("model/model.safetensors").into_iter();
    let mut bare: HashMap<_, _> =
        tensors.map(|(name, tensor)| (name.replace("transformer.", ""), tensor)).collect();
    bare.insert("h.0.attn.bias".into(), want.clone());
    scratch.save_tensors("model/model.safetensors", &bare, &[]);
    assert_eq!(error(&logits(&scratch, "model"), &want), 0.0);

    let scratch = with("qwen3_5_moe_text");
    let want = logits(&scratch, "model");
    let mut tensors = scratch.tensors("model/model.safetensors");
    for layer in 0..2 {
        let scope = format!("model.layers.{layer}.mlp.experts");
        let mut stack = |name: &str| {
            let experts =
                (0..4).map(|expert| tensors.remove(&format!("{scope}.{expert}.{name}.weight")).unwrap());
            Tensor::stack(&Vec::from_iter(experts), 0).unwrap()
        };
        let (gate_up, down) =
            (Tensor::cat(&[stack("gate_proj"), stack("up_proj")], 1).unwrap(), stack("down_proj"));
        tensors.extend([(format!("{scope}.gate_up_proj"), gate_up), (format!("{scope}.down_proj"), down)]);
    }
    scratch.save_tensors("model/model.safetensors", &tensors, &[]);
    assert_eq!(error(&logits(&scratch, "model"), &want), 0.0);
}

#[test]
fn an_unknown_family_or_an_option_that_we_lack_is_refused_by_name() {
    for (family, from, to, cause) in [
        ("llama", "\"model_type\": \"llama\"", "\"model_type\": \"mamba\"", "the model_type is \"mamba\""),
        ("llama", "\"llama3\"", "\"yarn\"", "RoPE of type \"yarn\""),
        ("llama", "\"pretraining_tp\"", "\"quantization_config\"", "quantised weights"),
        ("llama", "\"num_hidden_layers\": 2", "\"num_hidden_layers\": 1", "no place for"),
        ("qwen3", "\"full_attention\"", "\"chunked_attention\"", "chunked_attention"),
        ("qwen3_next", "\"mlp_only_layers\": []", "\"mlp_only_layers\": [1]", "mlp_only_layers"),
        ("gpt2", "gelu_new", "relu", "activation_function"),
        ("bailing_hybrid", "    0,\n    0\n", "    0,\n    4\n", "swiglu_limit_list"),
        ("olmo_hybrid", "\"num_attention_heads\": 4", "\"num_attention_heads\": 0", "heads"),
    ] {
        let scratch = with(family);
        scratch.edit("model/config.json", from, to);
        scratch.refuses("generate model --prompt A", cause);
    }
}
