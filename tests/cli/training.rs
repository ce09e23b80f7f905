//! What `train` does when all goes well.

use std::fs;
use std::path::Path;

use crate::harness::{Scratch, TEXT_CONFIG, error, number};

#[test]
fn a_run_learns_and_reports_what_eval_then_finds() {
    let scratch = Scratch::new();
    let summary = scratch.json("train text.yaml --out run");
    let metrics = scratch.metrics("run");
    let weights = scratch.tensors("run/checkpoints/step-20/model.safetensors");
    assert_eq!(summary["parameters"], weights.values().map(|weight| weight.elem_count()).sum::<usize>());
    assert_eq!((summary["steps"].as_u64(), metrics.len()), (Some(20), 20));
    assert_eq!(summary["train_loss"], metrics[19]["train_loss"]);
    assert!(number(&metrics[0]["train_loss"]) > 5.0 && number(&summary["val_loss"]) < 2.5, "{summary}");
    assert!(number(&summary["tokens_per_s"]) > 0.0);
    let evaluation = scratch.json("eval run");
    assert_eq!(
        (&evaluation["loss"], &evaluation["accuracy"]),
        (&summary["val_loss"], &summary["val_accuracy"])
    );
    assert_eq!(scratch.json("eval run/checkpoints/step-10")["loss"], metrics[9]["val_loss"]);
}

#[test]
fn the_seed_fixes_everything_and_the_thread_count_nothing() {
    let scratch = Scratch::new();
    let size = "--set model.hidden_size=128 --set train.batch_size=8 --set train.steps=4";
    for (out, flags) in [("a", "--threads 1"), ("b", "--threads 3"), ("c", "--set seed=1")] {
        scratch.json(&format!("train text.yaml {size} --out {out} {flags}"));
    }
    scratch.assert_same_run("a", "b", 4);
    assert_ne!(scratch.metrics("a"), scratch.metrics("c"));
}

#[test]
fn bf16_stays_close_to_f32_and_is_not_f32() {
    let scratch = Scratch::new();
    let [exact, coarse] = ["f32", "bf16"]
        .map(|dtype| number(&scratch.json(&format!("train text.yaml --dtype {dtype}"))["val_loss"]));
    assert!((1e-6..0.02).contains(&(exact - coarse).abs()), "{exact} and {coarse}");
}

#[test]
fn accumulated_batches_equal_one_large_batch() {
    let scratch = Scratch::new();
    scratch.json("train text.yaml --out large --set train.steps=5");
    scratch.json("train text.yaml --out small --set train.steps=5 --set train.batch_size=2 --set train.grad_accumulation=2");
    let [large, small] =
        ["large", "small"].map(|run| scratch.tensors(&format!("{run}/checkpoints/step-5/model.safetensors")));
    for (name, weight) in &large {
        assert!(error(&small[name], weight) < 1e-3, "{name}");
    }
    let [large, small] = ["large", "small"].map(|run| number(&scratch.metrics(run)[0]["grad_norm"]));
    assert!((small / large - 1.0).abs() < 1e-5);
}

/// After one step, AdamW's first moment is a tenth of the gradient that it was given.
#[test]
fn the_gradient_is_clipped_to_its_limit() {
    let scratch = Scratch::new();
    for (run, limit) in [("clipped", 0.01), ("free", 0.0)] {
        scratch
            .json(&format!("train text.yaml --out {run} --set train.steps=1 --set train.grad_clip={limit}"));
        let moments = scratch.tensors(&format!("{run}/checkpoints/step-1/optimizer.safetensors"));
        let means = moments.iter().filter(|(name, _)| name.starts_with("m."));
        let squares: f32 =
            means.map(|(_, m)| m.sqr().unwrap().sum_all().unwrap().to_scalar::<f32>().unwrap()).sum();
        let expected = if limit > 0.0 { limit } else { number(&scratch.metrics(run)[0]["grad_norm"]) };
        assert!((10.0 * f64::from(squares).sqrt() / expected - 1.0).abs() < 1e-4, "{run}");
    }
}

#[test]
fn a_run_stops_at_its_target_accuracy_and_stays_stopped() {
    let scratch = Scratch::new();
    let line = "train text.yaml --out run --set train.steps=500 --set train.target_accuracy=0.5";
    let summary = scratch.json(line);
    assert!(summary["outcome"] == "target_reached" && number(&summary["steps"]) < 500.0, "{summary}");
    assert!(number(&scratch.json("eval run")["accuracy"]) >= 0.5);
    assert_eq!(scratch.json(&format!("{line} --resume"))["steps"], summary["steps"]);
}

#[test]
fn without_out_each_run_gets_a_new_directory() {
    let scratch = Scratch::new();
    let outs = [(); 2]
        .map(|()| scratch.json("train text.yaml --set train.steps=1")["out"].as_str().unwrap().to_owned());
    assert_eq!(
        outs.map(std::path::PathBuf::from),
        ["text-1", "text-2"].map(|name| Path::new("runs").join(name))
    );
}

#[test]
fn a_config_reads_the_same_however_it_was_saved() {
    let scratch = Scratch::new();
    let windows = format!("\u{feff}{}", TEXT_CONFIG.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let forms = [
        TEXT_CONFIG.into(),
        windows.clone().into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(TEXT_CONFIG, u16::to_le_bytes),
    ];
    for (index, form) in forms.iter().enumerate() {
        scratch.write("saved.yaml", form);
        scratch.json(&format!("train saved.yaml --out run{index} --set train.steps=1"));
        assert_eq!(scratch.read(&format!("run{index}/config.yaml")), scratch.read("run0/config.yaml"));
    }
    scratch.write("latin.yaml", b"seed: 1\n# f\xfcr\n");
    scratch.refuses("train latin.yaml", "latin.yaml, line 2: this is not UTF-8");
}

#[test]
fn every_shipped_config_trains() {
    let scratch = Scratch::new();
    scratch.json("prepare corpus.txt --out shards");
    let names = ["configs", "configs/recall"].into_iter().flat_map(|folder| {
        scratch.copy_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder), folder);
        let entries =
            fs::read_dir(scratch.path(folder)).unwrap().flatten().filter(|entry| entry.path().is_file());
        entries.map(move |entry| format!("{folder}/{}", entry.file_name().display()))
    });
    for name in names {
        let text = String::from_utf8(scratch.read(&name)).unwrap();
        if text.contains("many GPUs") {
            let active = number(&scratch.json(&format!("train {name} --dry-run"))["active_parameters"]);
            assert_eq!((active / 1e6).round(), 653.0);
            continue;
        }
        // The tests of the hub have this one.
        if text.contains("hf://") {
            continue;
        }
        let sources =
            [("type: text", " --set data.files=corpus.txt"), ("type: tokens", " --set data.path=shards")];
        let data = sources.iter().find(|(kind, _)| text.contains(kind)).map_or("", |(_, data)| data);
        let summary = scratch.json(&format!("train {name} --set train.steps=2{data}"));
        // A little above the loss of guessing among 256 tokens, or among Zoology's.
        let limit = if text.contains("vocab_size: 8192") { 9.1 } else { 6.0 };
        assert!(number(&summary["val_loss"]) < limit, "{name}: {summary}");
    }
}

#[test]
fn titans_learns_to_recall_without_attention() {
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/recall/titans.yaml");
    let scratch = Scratch::new();
    scratch.write("titans.yaml", fs::read(config).unwrap());
    let summary = scratch.json("train titans.yaml --out run");
    assert!(number(&summary["val_accuracy"]) > 0.95, "{summary}");
}
