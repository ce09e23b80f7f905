//! `sweep`, `report` and `prepare --task`, and the breakdowns of `eval`.

use std::fs;
use std::process::Stdio;

use serde_json::Value;

use crate::harness::{Scratch, number};

const TASK: &str = "
model: {hidden_size: 16, pattern: [kda], ffn: none}
data: {type: passkey, seq_len: 12, key_length: 1, vocab_size: 16, validation_examples: 32, test: [{}, {seq_len: 40}]}
train: {steps: 40, eval_every: 10, checkpoint_every: 10}
";

const SWEEP: &str = "
base: task.yaml
grid:
  mixer:
    <script>: {model.pattern: [gla]}
    =1+1: {model.pattern: [attention]}
  model.hidden_size: [8, 16]
seeds: [0, 1]
learning_rates: [1e-6, 1e30, 2e-2]
";

fn with_sweep() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("task.yaml", TASK);
    scratch.write("grid.yaml", SWEEP);
    scratch
}

fn text(scratch: &Scratch, name: &str) -> String {
    String::from_utf8(scratch.read(name)).unwrap()
}

#[test]
fn a_sweep_records_divergence_chooses_on_validation_and_reports_test_data() {
    let scratch = with_sweep();
    assert_eq!(scratch.json("sweep grid.yaml")["runs"], 24);
    let results: Value = serde_json::from_slice(&scratch.read("runs/sweep-grid/sweep.json")).unwrap();
    let table = text(&scratch, "runs/sweep-grid/report/sweep.csv");
    let mut rows = csv::Reader::from_reader(table.as_bytes());
    let rows: Vec<std::collections::HashMap<String, String>> =
        rows.deserialize().map(Result::unwrap).collect();
    assert_eq!(rows.len(), 4);
    for (cell, row) in results["cells"].as_array().unwrap().iter().zip(&rows) {
        assert!(cell["trials"][1]["runs"][0]["diverged"].is_string());
        assert_eq!((&*row["best lr"], &*row["note"]), ("2e-2", "2 of 6 runs diverged"));
        let tests = [0, 1].map(|seed| {
            let run = cell["trials"][2]["runs"][seed]["directory"].as_str().unwrap();
            number(&scratch.json(&format!("eval runs/sweep-grid/{run} --test"))["slices"][1]["accuracy"])
        });
        assert_eq!(row["length 40, key of 1"].parse::<f64>().unwrap(), 50.0 * (tests[0] + tests[1]));
    }
    assert_eq!((&*rows[0]["mixer"], &*rows[3]["mixer"]), ("<script>", "'=1+1"));
    for name in [
        "index.html",
        "sweep-length.svg",
        "sweep-extrapolation.svg",
        "sweep-state.svg",
        "sweep-width.svg",
        "sweep-accuracy-2.svg",
    ] {
        let page = text(&scratch, &format!("runs/sweep-grid/report/{name}"));
        assert!(page.contains("&lt;script&gt;") && !page.contains("<script"), "{name}");
    }
}

#[test]
fn a_killed_sweep_repeats_no_finished_run_and_ends_the_same() {
    let scratch = with_sweep();
    scratch.json("sweep grid.yaml --out whole --jobs 1");
    let finished = || {
        let runs = fs::read_dir(scratch.path("killed/runs")).into_iter().flatten().flatten();
        let stamp = |run: fs::DirEntry| {
            run.path()
                .join("result.json")
                .exists()
                .then(|| (run.path(), run.path().join("config.yaml").metadata().unwrap().modified().unwrap()))
        };
        runs.filter_map(stamp).collect::<Vec<_>>()
    };
    let mut child = scratch
        .command("sweep grid.yaml --out killed")
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    while finished().len() < 5 {
        std::thread::yield_now();
    }
    child.kill().and_then(|()| child.wait()).unwrap();
    let before = finished();
    scratch.json("sweep grid.yaml --out killed");
    assert!(before.iter().all(|run| finished().contains(run)));
    assert_eq!(text(&scratch, "killed/sweep.json"), text(&scratch, "whole/sweep.json"));
}

#[test]
fn a_sweep_stops_early_and_takes_text() {
    let scratch = with_sweep();
    scratch.write(
        "easy.yaml",
        "base: task.yaml\nset: {train.target_accuracy: 0.001}\nlearning_rates: [2e-2, 1e-2]",
    );
    scratch.json("sweep easy.yaml --out easy");
    assert_eq!(fs::read_dir(scratch.path("easy/runs")).unwrap().count(), 1);
    let stalled =
        scratch.json("train task.yaml --out flat --set train.optimizer.lr=1e-30 --set train.patience=2");
    assert_eq!((&stalled["outcome"], &stalled["steps"]), (&"stalled".into(), &30.into()));
    scratch.write("prose.yaml", "base: text.yaml\ngrid: {train.steps: [2, 4]}");
    scratch.json("sweep prose.yaml --out prose");
    assert!(text(&scratch, "prose/report/sweep.csv").contains("test loss"));
}

#[test]
fn a_bad_sweep_is_refused_before_any_run() {
    let scratch = with_sweep();
    for (from, to, cause) in [
        ("[8, 16]", "[8, 0]", "bad.yaml, line 7: `model.hidden_size` is 0"),
        ("[8, 16]", "[8, 8]", "repeats a value"),
        ("[8, 16]", "[]", "has no values"),
        ("model.hidden_size", "model.hiden_size", "did you mean `hidden_size`"),
        ("model.hidden_size", "seed", "would replace the grid's `seed`"),
        ("seeds", "sedes", "did you mean `seeds`"),
        ("task.yaml", "gone.yaml", "gone.yaml"),
    ] {
        scratch.write("bad.yaml", SWEEP.replace(from, to));
        scratch.refuses("sweep bad.yaml --out never", cause);
    }
    scratch.write("good.yaml", SWEEP);
    scratch.refuses("sweep good.yaml --out never --set seed=5", "would replace the `seed` of --set");
    assert!(!scratch.path("never").exists());
    scratch.write("sweep.json", "{\"mine\": 1}");
    scratch.refuses("sweep good.yaml --out .", "is not a sweep's");
}

#[test]
fn the_shipped_sweeps_are_valid() {
    let scratch = Scratch::new();
    let runtime = chunkwise::Runtime::new("cpu", "f32").unwrap();
    for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/configs/sweeps")).unwrap().flatten() {
        let sweep = chunkwise::Sweep::new(
            &file.path(),
            &["train.batch_size=1".into()],
            &scratch.path("out"),
            &runtime,
        );
        assert!(sweep.unwrap().runs() > 1);
    }
}

#[test]
fn runs_and_benchmarks_are_reported_and_their_names_stay_text() {
    let scratch = with_sweep();
    for name in ["<script>", "=1+1"] {
        scratch.json(&format!("train task.yaml --out all/{name}"));
    }
    scratch.write(
        "all/bench.json",
        scratch.json("kernel bench --rule kda,linear --seq-len 8,16 --heads 1 --head-dim 8").to_string(),
    );
    let files = scratch.json("report all")["files"].to_string();
    assert!(
        ["runs-loss.svg", "runs-accuracy.svg", "kernels-time.svg", "kernels.csv"]
            .iter()
            .all(|name| files.contains(name)),
        "{files}"
    );
    let page = text(&scratch, "all/report/index.html");
    let table = text(&scratch, "all/report/runs.csv");
    assert!(
        page.contains("<td class=\"\">&lt;script&gt;</td>")
            && !page.contains("<script")
            && !page.contains("src=")
    );
    assert!(table.contains("\n'=1+1,40,3840,") && table.contains("\n<script>,40,"), "{table}");
    scratch.refuses("report nowhere", "nothing to report");
    scratch.refuses("report all/report", "holds none");
    scratch.write("index.html", "mine");
    scratch.refuses("report all --out .", "no report");
}

#[test]
fn prepared_examples_are_those_that_eval_scores() {
    let scratch = with_sweep();
    scratch.json("train task.yaml --out run");
    assert_eq!(
        scratch.json("prepare --task task.yaml --stream test --examples 3 --out test.jsonl")["examples"],
        6
    );
    let last: Value = serde_json::from_str(text(&scratch, "test.jsonl").lines().last().unwrap()).unwrap();
    assert!(
        last["input_ids"][39] == 1 && last["labels"][38] == -100 && number(&last["labels"][39]) >= 8.0,
        "{last}"
    );
    scratch.json("prepare --task task.yaml --stream validation --out all.safetensors");
    scratch.json("trace run --input all.safetensors --out trace.safetensors");
    let guesses = scratch.tensors("trace.safetensors")["logits"].argmax(2).unwrap().to_vec2::<u32>().unwrap();
    let labels = scratch.tensors("all.safetensors")["labels"].to_vec2::<i64>().unwrap();
    let hits = guesses.iter().zip(labels).filter(|(guess, label)| i64::from(guess[11]) == label[11]).count();
    assert_eq!(hits as f64 / 32.0, scratch.json("eval run --task task.yaml")["accuracy"]);
}

#[test]
fn a_texts_loss_is_split_by_recall_and_by_position() {
    let scratch = Scratch::new();
    scratch.write("corpus.txt", "xy".repeat(1500));
    scratch.json("train text.yaml --out run --set train.steps=1");
    // `ab` comes back 49 times and `ba` 48. `xy` and `yx` come back too, but training had them 1,350 times.
    scratch.write("probe.txt", "ab".repeat(50) + &"xy".repeat(10));
    let result = scratch.json("eval run --text probe.txt --seq-len 200");
    let total = |parts: &[Value]| {
        parts.iter().map(|part| number(&part["loss"]) * number(&part["tokens"])).sum::<f64>() / 119.0
    };
    assert_eq!(
        (&result["recall_hits"]["tokens"], &result["other_tokens"]["tokens"]),
        (&97.into(), &22.into())
    );
    assert_eq!(
        (&result["by_position"][7]["name"], &result["by_position"][7]["tokens"]),
        (&"positions 65 to 119".into(), &55.into())
    );
    for parts in [
        &[result["recall_hits"].clone(), result["other_tokens"].clone()][..],
        result["by_position"].as_array().unwrap(),
    ] {
        assert!((total(parts) - number(&result["loss"])).abs() < 1e-6);
    }
    fs::remove_file(scratch.path("corpus.txt")).unwrap();
    let result = scratch.json("eval run --text probe.txt --seq-len 200");
    assert_eq!(
        (&result["counted_training_pairs"], &result["recall_hits"]["tokens"]),
        (&false.into(), &114.into())
    );
}
