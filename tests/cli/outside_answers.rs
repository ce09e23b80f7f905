//! Against flash-linear-attention's and transformers' answers, and our own released checkpoints. With
//! `--device auto`, the CUDA build is held to the same answers.

use std::collections::HashMap;

use candle_core::DType;

use crate::harness::{Scratch, error, fixture, number};

pub fn assert_matches(scratch: &Scratch, got: &str, want: &str, only: &str) {
    let (got, want) = (scratch.tensors(got), scratch.tensors(want));
    assert_eq!(got.len(), want.keys().filter(|name| name.starts_with(only)).count());
    for (name, got) in &got {
        let error = error(got, &want[name]);
        let limit = if name.starts_with("grad.") { 5e-4 } else { 1e-5 };
        assert!(error <= limit, "{name} is off by {error:.1e}");
    }
}

#[test]
fn both_forms_match_flash_linear_attention() {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("kernels"), ".");
    for case in ["kda-packed", "gated_delta-grouped", "attention-window"] {
        for form in ["chunk", "recurrent"] {
            scratch.json(&format!("kernel run {case}.in.safetensors --out out --form {form} --device auto"));
            assert_matches(&scratch, "out", &format!("{case}.want.safetensors"), "");
        }
    }
}

fn kimi() -> Scratch {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("kimi-linear-dense"), "kimi");
    scratch
}

#[test]
fn logits_loss_and_gradients_match_transformers() {
    let scratch = Scratch::new();
    for model in ["kimi-linear-dense", "kimi-linear"] {
        scratch.copy_in(&fixture(model), "kimi");
        for split in ["", " --split 1", " --split 3", " --split 65", " --split 999"] {
            scratch.json(&format!(
                "trace kimi --input kimi/trace.in.safetensors --out out{split} --device auto"
            ));
            assert_matches(
                &scratch,
                "out",
                "kimi/trace.want.safetensors",
                if split.is_empty() { "" } else { "logits" },
            );
        }
    }
}

#[test]
fn sharded_half_precision_weights_load_like_their_widened_copy() {
    let scratch = Scratch::new();
    ["whole", "sharded"].iter().for_each(|to| scratch.copy_in(&fixture("kimi-linear"), to));
    let mut widened = HashMap::new();
    let mut shards = [HashMap::new(), HashMap::new()];
    let mut index = serde_json::Map::new();
    for (name, weight) in scratch.tensors("whole/model.safetensors") {
        let half = weight.to_dtype(DType::BF16).unwrap();
        let shard = name.len() % 2;
        widened.insert(name.clone(), half.to_dtype(DType::F32).unwrap());
        index.insert(name.clone(), format!("part-{shard}").into());
        shards[shard].insert(name, half);
    }
    scratch.save_tensors("whole/model.safetensors", &widened, &[]);
    (0..2).for_each(|shard| scratch.save_tensors(&format!("sharded/part-{shard}"), &shards[shard], &[]));
    scratch.write(
        "sharded/model.safetensors.index.json",
        serde_json::json!({ "weight_map": index }).to_string(),
    );
    std::fs::remove_file(scratch.path("sharded/model.safetensors")).unwrap();
    for model in ["whole", "sharded"] {
        scratch.json(&format!("trace {model} --input whole/trace.in.safetensors --out {model}.out"));
    }
    assert!(scratch.read("whole.out") == scratch.read("sharded.out"));
    std::fs::remove_file(scratch.path("sharded/part-1")).unwrap();
    scratch.refuses("generate sharded --prompt A", "part-1");
}

#[test]
fn version_1_shards_still_give_the_same_examples() {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("shards-v1"), "shards");
    scratch.write(
        "tokens.yaml",
        "data: {type: tokens, path: shards, seq_len: 16, validation_fraction: 0.7, start_token: false}",
    );
    scratch.json("prepare --task tokens.yaml --stream validation --out found.jsonl");
    assert!(scratch.read("found.jsonl") == scratch.read("shards/validation.jsonl"));
}

#[test]
fn the_released_models_spelling_loads_too() {
    let scratch = kimi();
    let released = r#""first_k_dense_replace": 4, "linear_attn_config":
        {"num_heads": 2, "head_dim": 16, "kda_layers": [1, 2, 3], "full_attn_layers": [4]}, "old_layer_types""#;
    for key in ["mlp_layer_types", "linear_head_dim", "linear_num_heads"] {
        scratch.edit("kimi/config.json", key, &format!("old_{key}"));
    }
    scratch.edit("kimi/config.json", "\"layer_types\"", released);
    for file in ["kimi/model.safetensors", "kimi/trace.want.safetensors"] {
        let renamed =
            scratch.tensors(file).into_iter().map(|(name, x)| (name.replace("block_sparse_moe", "mlp"), x));
        scratch.save_tensors(file, &renamed.collect(), &[]);
    }
    scratch.json("trace kimi --input kimi/trace.in.safetensors --out out");
    assert_matches(&scratch, "out", "kimi/trace.want.safetensors", "");
}

/// A folder without a tokenizer reads bytes, and one with a tokenizer reads words. Both texts spell
/// the traced tokens, so their loss is transformers'.
#[test]
fn eval_scores_a_hugging_face_folder() {
    let scratch = kimi();
    let rows: Vec<Vec<i64>> = scratch.tensors("kimi/trace.in.safetensors")["input_ids"].to_vec2().unwrap();
    let want = f64::from(scratch.tensors("kimi/trace.want.safetensors")["loss"].to_vec1::<f32>().unwrap()[0]);
    let mean_loss = |encoding: &str, spell: &dyn Fn(i64) -> String| {
        let loss = |row: &Vec<i64>| {
            scratch.write("row.txt", row.iter().map(|&id| spell(id)).collect::<String>());
            number(&scratch.json(&format!("eval kimi --text row.txt --encoding {encoding}"))["loss"])
        };
        rows.iter().map(loss).sum::<f64>() / rows.len() as f64
    };
    assert!((mean_loss("raw", &|id| char::from(id as u8).into()) - want).abs() < 1e-5);
    scratch.refuses("eval kimi --text corpus.txt", "outside the model's vocabulary of 96");

    let vocab: serde_json::Map<_, _> = (0..96).map(|id| (format!("w{id}"), id.into())).collect();
    let model = serde_json::json!({"type": "WordLevel", "vocab": vocab, "unk_token": "w0"});
    scratch.write(
        "kimi/tokenizer.json",
        serde_json::json!({"pre_tokenizer": {"type": "Whitespace"}, "model": model}).to_string(),
    );
    assert!((mean_loss("auto", &|id| format!("w{id} ")) - want).abs() < 1e-5);
    let text = scratch.json("generate kimi --prompt w1~w2 --max-tokens 3")["text"].to_string();
    assert_eq!(text.matches(" w").count(), 3, "{text}");
}

#[test]
fn a_version_1_checkpoint_still_loads_and_resumes() {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("checkpoint-v1"), "run/checkpoints/step-30");
    let stored: serde_json::Value =
        serde_json::from_slice(&scratch.read("run/checkpoints/step-30/checkpoint.json")).unwrap();
    assert!((number(&scratch.json("eval run")["loss"]) - number(&stored["val_loss"])).abs() < 1e-5);
    let resumed =
        scratch.json("train run/checkpoints/step-30/config.yaml --out run --resume --set train.steps=32");
    assert_eq!((resumed["steps"].as_u64(), scratch.metrics("run").len()), (Some(32), 2));
}

/// Experts are stacked in memory, and stored, frozen and initialised one by one.
#[test]
fn a_version_1_run_with_frozen_experts_goes_on_as_it_did() {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("checkpoint-v1-experts"), "run/checkpoints/step-2");
    scratch.copy_in(&fixture("checkpoint-v1-experts"), "old");
    scratch.write("old/metrics.jsonl", scratch.read("old/whole-run.jsonl"));
    let device = if cfg!(feature = "cuda") { "cuda" } else { "cpu" };
    for (flags, first) in [("--out run --resume", 2), ("--out fresh", 0)] {
        scratch.json(&format!("train old/config.yaml {flags} --device {device}"));
        assert_logs_as_old(&scratch, flags.split(' ').nth(1).unwrap(), first);
    }
    for file in ["model", "optimizer"] {
        let [old, new] =
            ["old", "run/checkpoints/step-6"].map(|at| scratch.tensors(&format!("{at}/{file}.safetensors")));
        assert_eq!(old.len(), new.len());
        for (name, old) in old {
            let is_frozen = name.contains(".experts.1.") || name.ends_with(".experts.3.w2.weight");
            assert_eq!(error(&new[&name], &old) == 0.0, is_frozen, "{name}");
        }
    }
}

/// Its config has neither `data.start_token` nor `normalise` for `mom`, whose defaults are other ones now.
#[test]
fn a_version_1_run_on_shards_keeps_its_batches_and_its_routers() {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("shards-v1"), "shards");
    scratch.copy_in(&fixture("checkpoint-v1-text"), "old");
    scratch.write("old/metrics.jsonl", scratch.read("old/whole-run.jsonl"));
    scratch.copy_in(&fixture("checkpoint-v1-text"), "run/checkpoints/step-2");
    scratch.write("recipe.yaml", scratch.read("old/recipe.yaml"));
    scratch.refuses("generate run --prompt ", "never seen a document start");
    scratch.json("train recipe.yaml --out run --resume");
    assert_logs_as_old(&scratch, "run", 2);
}

/// Its `omega` layers have no `variant`, and its `rsa` has no `read_mixing`.
#[test]
fn a_version_1_run_with_deep_memories_keeps_their_function() {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("checkpoint-v1-omega"), "run/checkpoints/step-3");
    scratch.copy_in(&fixture("checkpoint-v1-omega"), "old");
    scratch.write("old/metrics.jsonl", scratch.read("old/whole-run.jsonl"));
    scratch.json("train old/config.yaml --out run --resume");
    assert_logs_as_old(&scratch, "run", 3);
    scratch.json("train old/config.yaml --out fresh");
    assert_logs_as_old(&scratch, "fresh", 0);
}

/// The log of `run` must be that of the run `old`, without its `first` steps.
fn assert_logs_as_old(scratch: &Scratch, run: &str, first: usize) {
    let (got, want) = (scratch.metrics(run), scratch.metrics("old"));
    assert_eq!(got.len(), want.len() - first);
    for (got, want) in got.iter().zip(&want[first..]) {
        assert_eq!(got["load"], want["load"]);
        for key in ["train_loss", "grad_norm", "tokens"] {
            assert!((number(&got[key]) - number(&want[key])).abs() < 1e-4, "{got}, and it was {want}");
        }
    }
}
