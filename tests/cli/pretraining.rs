//! The whole recipe: experts, Muon, shards, and the way out to transformers.

use std::collections::HashMap;

use candle_core::{Device, Tensor};

use crate::corpora::{documents, json_lines};
use crate::harness::{Scratch, error, number};

/// Holds `recipe.yaml` and its shards.
pub fn recipe() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("menu.jsonl", json_lines("text"));
    scratch.json("prepare menu.jsonl --vocab-size 280 --out shards");
    scratch.write(
        "recipe.yaml",
        "model: {hidden_size: 32, pattern: [kda, mla], ffn: {type: moe, experts: 4}, tie_embeddings: true}
data: {type: tokens, path: shards, seq_len: 24, validation_fraction: 0.1}
train: {steps: 10, batch_size: 5, optimizer: {type: muon, lr: 1e-2, qk_clip: 0.5}, schedule: constant, eval_every: 2}",
    );
    scratch
}

#[test]
fn a_model_learns_its_documents_and_stops_at_their_end_without_its_shards() {
    let scratch = recipe();
    scratch.json("train recipe.yaml --out run --set train.steps=150");
    let last = scratch.metrics("run").pop().unwrap();
    assert!(
        last["load"]["model.layers.1.mlp.gate.weight"]
            .as_array()
            .unwrap()
            .iter()
            .all(|share| number(share) > 0.05),
        "{last}"
    );
    assert!(number(&last["max_score"]) < 0.7, "{last}");
    std::fs::remove_dir_all(scratch.path("shards")).unwrap();
    scratch.json("export run --out kimi");
    for model in ["run", "kimi"] {
        let text = scratch.json(&format!("generate {model} --prompt Café --temperature 0"))["text"].clone();
        assert!(documents().contains(&format!("Café{}", text.as_str().unwrap())), "{text}");
    }
}

#[test]
fn a_resume_is_exact_and_keeps_only_the_newest_checkpoints() {
    let scratch = recipe();
    scratch.json("train recipe.yaml --out whole");
    scratch.json("train recipe.yaml --out parts --set train.steps=4 --set train.checkpoint_every=1");
    std::fs::rename(scratch.path("shards"), scratch.path("moved")).unwrap();
    scratch
        .json("train recipe.yaml --out parts --resume --set data.path=moved --set train.keep_checkpoints=2");
    scratch.assert_same_run("whole", "parts", 10);
    let kept = std::fs::read_dir(scratch.path("parts/checkpoints")).unwrap().count();
    assert!(kept == 2 && scratch.path("parts/checkpoints/step-4").exists());
}

#[test]
fn an_exported_model_loads_back_with_the_same_logits() {
    let scratch = recipe();
    let ids = Tensor::arange(0_u32, 70, &Device::Cpu).unwrap().unsqueeze(0).unwrap();
    scratch.save_tensors("ids", &HashMap::from([("input_ids".to_owned(), ids)]), &[]);
    let logits = |model: &str| {
        scratch.json(&format!("trace {model} --input ids --out trace"));
        scratch.tensors("trace").remove("logits").unwrap()
    };
    scratch.json("train recipe.yaml --out run --set model.ffn.groups=2 --set model.ffn.top_groups=1");
    scratch.json("train text.yaml --out bytes --set model.pattern=[kda]");
    for (run, dtype, limit) in [("run", "f32", 0.0), ("bytes", "f32", 0.0), ("bytes", "bf16", 0.02)] {
        scratch.json(&format!("export {run} --out {run}-{dtype} --dtype {dtype}"));
        assert!(error(&logits(&format!("{run}-{dtype}")), &logits(run)) <= limit, "{run} in {dtype}");
    }
    assert_eq!(scratch.json("eval bytes-f32 --task text.yaml"), scratch.json("eval bytes"));
    scratch.refuses("export run --out bytes", "already exists");
}

#[test]
fn a_model_that_transformers_cannot_express_is_refused_with_the_reason() {
    let scratch = Scratch::new();
    for (index, (change, reason)) in [
        ("pattern=[kda,gla]", "layer 1 is neither kda nor mla"),
        ("mixers.mla.rope=true", "mla has RoPE"),
        ("mixers.kda.conv_size=0", "no convolution"),
        ("ffn=none", "no feed-forward"),
        ("ffn={type:~moe,~shared_experts:~0}", "no shared expert"),
        ("pattern=[kda,wide] --set model.mixers.wide={type:~kda,~heads:~4}", "different sizes"),
    ]
    .into_iter()
    .enumerate()
    {
        scratch.json(&format!("train text.yaml --out run-{index} --set train.steps=1 --set model.{change}"));
        scratch.refuses(&format!("export run-{index} --out kimi"), reason);
    }
    assert!(!scratch.path("kimi").exists());
}

#[test]
fn a_dry_run_counts_the_work_of_the_chosen_experts_only() {
    let scratch = recipe();
    let [few, many] = [4, 64]
        .map(|count| scratch.json(&format!("train recipe.yaml --dry-run --set model.ffn.experts={count}")));
    let more = |key: &str| number(&many[key]) - number(&few[key]);
    assert_eq!(
        [more("parameters"), more("active_parameters"), more("flops_per_token").round()],
        [60.0 * 32.0 * 97.0, 60.0 * 32.0, 6.0 * 60.0 * 32.0]
    );
    assert!(!scratch.path("runs").exists());
    assert_eq!(few["parameters"], scratch.json("train recipe.yaml")["parameters"]);
}

#[test]
fn a_profile_times_every_op_and_changes_no_result() {
    let scratch = recipe();
    assert!(scratch.json("train recipe.yaml --out plain").get("profile").is_none());
    let summary = scratch.json("train recipe.yaml --out timed --profile");
    scratch.assert_same_run("plain", "timed", 10);
    let ops = summary["profile"].as_array().unwrap();
    assert!(ops.is_sorted_by(|a, b| number(&a["seconds"]) >= number(&b["seconds"])));
    for (name, calls) in
        [("recurrence", 1.0), ("attention backward", 1.0), ("grouped_linear", 2.0), ("muon", 1.0)]
    {
        let op = ops.iter().find(|op| op["op"] == name).unwrap();
        assert!(number(&op["calls"]) == calls && number(&op["seconds"]) > 0.0, "{op}");
    }
    let printed = String::from_utf8(scratch.output("train recipe.yaml --profile").stdout).unwrap();
    assert!(printed.contains("cross_entropy") && printed.contains("ms   share"), "{printed}");
}

#[test]
fn event_files_are_whole_records_with_the_logged_losses() {
    let scratch = Scratch::trained();
    let file = std::fs::read_dir(scratch.path("run/tensorboard")).unwrap().next().unwrap().unwrap();
    let bytes = std::fs::read(file.path()).unwrap();
    let mut records = Vec::new();
    let mut rest = &bytes[..];
    while let Some((length, after)) = rest.split_first_chunk() {
        let (record, after) = after[4..].split_at(u64::from_le_bytes(*length) as usize);
        records.push(record);
        rest = &after[4..];
    }
    assert_eq!(records.len(), 22);
    for (record, step) in records[2..].iter().zip(scratch.metrics("run")) {
        let scalar = [&b"train_loss\x15"[..], &(number(&step["train_loss"]) as f32).to_le_bytes()].concat();
        assert!(record.windows(scalar.len()).any(|window| window == scalar), "{step}");
    }
}

#[test]
fn init_writes_a_config_that_trains_and_never_overwrites() {
    let scratch = Scratch::new();
    scratch.json("init");
    assert_eq!(scratch.json("train chunkwise.yaml --set train.steps=1")["steps"], 1);
    scratch.refuses("init --from laptop", "exists");
}
