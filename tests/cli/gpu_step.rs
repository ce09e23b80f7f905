//! What a step of training or decoding asks of a GPU, counted on the simulator.

use std::collections::HashMap;
use std::process::Command;

use serde_json::Value;

use crate::harness::{BINARY, Scratch, number};

/// The layout of `configs/kimi-linear-653m.yaml`.
const SMALL: &str = "
model:
  hidden_size: 32
  pattern: [kda, kda, kda, mla]
  mixers:
    kda: {heads: 1, head_dim: 32}
    mla: {heads: 1, kv_rank: 32, nope_dim: 16, shared_dim: 16, value_dim: 32}
  ffn: {type: moe, hidden_size: 64, experts: 64, top_k: 8, expert_size: 16}
data: {type: palindrome, vocab_size: 64, seq_len: 64, validation_examples: 1}
train: {steps: 2, batch_size: 2, optimizer: {type: muon}}";

fn small() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("small.yaml", SMALL);
    scratch
}

/// How many events of each kind one more step or token adds, when `line` ends in their number. Copies go by their
/// direction, and their bytes by that with `_bytes`.
fn added(scratch: &Scratch, line: &str, count: usize) -> impl Fn(&str) -> f64 + use<> {
    let mut added = HashMap::<String, f64>::new();
    for (count, sign) in [(count, -1.0), (count + 1, 1.0)] {
        scratch.write("log", "");
        let mut command = scratch.command(&format!("{line}{count} --device cuda --dtype bf16"));
        let output = command.env("PTX_SIMULATOR_LOG", scratch.path("log")).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        for event in serde_json::Deserializer::from_slice(&scratch.read("log")).into_iter::<Value>() {
            let event = event.unwrap();
            let kind = event["direction"].as_str().or(event["event"].as_str()).unwrap();
            *added.entry(kind.to_owned()).or_default() += sign;
            *added.entry(format!("{kind}_bytes")).or_default() +=
                sign * event["bytes"].as_f64().unwrap_or(0.0);
        }
    }
    move |kind| added.get(kind).copied().unwrap_or(0.0)
}

#[test]
#[ignore = "needs the simulator"]
fn a_training_step_stays_on_the_device_however_many_experts_it_has() {
    let scratch = small();
    let calls = [
        ("--set model.ffn.experts=64", [900.0, 8.0, 2.0]),
        ("--set model.ffn.experts=16", [900.0, 8.0, 2.0]),
        ("--set model.ffn={type:~swiglu} --set train.optimizer={type:~adamw}", [350.0, 8.0, 2.0]),
        (
            "--set model.ffn=none --set model.pattern=[mom,mom,mom,mom] --set train.optimizer={type:~adamw}",
            [600.0, 30.0, 6.0],
        ),
    ]
    .map(|(changes, budget)| {
        let added = added(&scratch, &format!("train small.yaml {changes} --set train.steps="), 1);
        let got = [added("launch") + added("gemm"), added("to_device"), added("to_host")];
        assert!(got.iter().zip(budget).all(|(got, most)| (1.0..=most).contains(got)), "{changes}: {got:?}");
        assert!(added("to_host_bytes") <= 4096.0, "{changes}");
        got[0]
    });
    assert_eq!(calls[0], calls[1]);
}

#[test]
#[ignore = "needs the simulator"]
fn a_token_is_one_graph_and_four_bytes_read_back() {
    let scratch = small();
    scratch.json("train small.yaml --out run");
    for sampling in ["--temperature 0", "--top-k 20 --top-p 0.9"] {
        let added = added(&scratch, &format!("generate run --prompt 1~2~3 {sampling} --max-tokens "), 3);
        let kinds = ["graph_launch", "gemm", "to_device", "on_device", "to_host_bytes"];
        assert_eq!(kinds.map(&added), [1.0, 0.0, 0.0, 0.0, 4.0]);
        assert!(added("launch") <= 120.0, "{}", added("launch"));
    }
}

#[test]
fn experts_and_muon_train_and_sample_as_on_the_cpu() {
    let scratch = small();
    let changes = "--set model.ffn.experts=8 --set model.ffn.top_k=2 --set train.steps=4 --set train.grad_accumulation=2 --set train.optimizer.qk_clip=0.01";
    let [cpu, f32, bf16] = [("cpu", "cpu"), ("f32", "cuda"), ("bf16", "cuda --dtype bf16")].map(|(run, device)| {
        number(&scratch.json(&format!("train small.yaml {changes} --out {run} --device {device}"))["val_loss"])
    });
    assert!((f32 - cpu).abs() < 1e-4 && (bf16 / cpu - 1.0).abs() < 0.01, "{cpu}, {f32} and {bf16}");
    let profile =
        scratch.json(&format!("train small.yaml {changes} --out again --device cuda --dtype bf16 --profile"));
    scratch.assert_same_run("bf16", "again", 4);
    assert!(
        profile["profile"]
            .as_array()
            .unwrap()
            .iter()
            .all(|op| op["seconds"].is_null() == profile["tokens_per_s"].is_null())
    );
    let [on_cpu, on_gpu] = ["cpu", "cuda"].map(|device| {
        scratch.json(&format!(
            "generate cpu --prompt 1~2 --max-tokens 20 --top-p 0.9 --seed 3 --device {device}"
        ))["text"]
            .clone()
    });
    assert_eq!(on_cpu, on_gpu);
}

fn estimate(scratch: &Scratch, config: &str, flags: &str) -> Value {
    let mut command = Command::new("python3");
    command.args([
        "-B",
        concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/gpu_estimate.py"),
        BINARY,
        config,
        "--json",
    ]);
    let output = command.args(flags.split_whitespace()).current_dir(scratch.path("")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
#[ignore = "needs the simulator"]
fn the_estimate_counts_what_an_executed_step_does() {
    let scratch = small();
    let sizes = "--set data.seq_len=256 model.hidden_size=64 model.ffn.experts=4 model.ffn.top_k=2 train.grad_accumulation=2";
    for changes in ["train.activation_checkpointing=true", "model.pattern=[mom,fox]"] {
        let [recorded, executed] = ["", "--execute"]
            .map(|mode| estimate(&scratch, "small.yaml", &format!("{mode} {sizes} {changes}")));
        let close = |got: &Value, want: &Value| (number(got) - number(want)).abs() <= 0.1 * number(want);
        for key in ["bound_seconds", "matmul_seconds", "peak_device_bytes"] {
            assert!(close(&recorded[key], &executed[key]), "{key}: {}, and {}", recorded[key], executed[key]);
        }
        let [recorded, executed] =
            [&recorded, &executed].map(|estimate| estimate["kernels"].as_array().unwrap());
        assert_eq!(recorded.len(), executed.len());
        let misses = Vec::from_iter(executed.iter().filter_map(|want| {
            let got = recorded.iter().find(|got| got["kernel"] == want["kernel"]).unwrap();
            let holds = ["calls", "flops", "bytes"].iter().all(|key| close(&got[key], &want[key]));
            (!holds).then(|| format!("{got} against {want}"))
        }));
        assert!(misses.is_empty(), "{changes}: {misses:#?}");
    }
}

#[test]
#[ignore = "needs the simulator"]
fn the_full_size_step_is_mostly_matmuls_and_takes_the_memory_that_a_dry_run_says() {
    let scratch = Scratch::new();
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/kimi-linear-653m.yaml");
    let line = format!(
        "train {} --set train.batch_size=6 --dry-run --device cuda --dtype bf16",
        config.replace(' ', "~")
    );
    let planned = number(&scratch.json(&line)["memory_bytes"]);
    for gpu in ["a100", "h100"] {
        let estimate = estimate(&scratch, config, &format!("--gpu {gpu} --set train.batch_size=6"));
        let share = number(&estimate["matmul_seconds"]) / number(&estimate["bound_seconds"]);
        let peak = number(&estimate["peak_device_bytes"]);
        assert!(
            share >= 0.7 && (planned / peak - 1.0).abs() <= 0.15,
            "{gpu}: {share}, and {planned} for {peak}"
        );
    }
}
