//! A run loses nothing, and says when something under it has changed.

use crate::harness::{Scratch, number};

#[test]
fn a_flipped_bit_is_noticed_in_weights_moments_and_shards() {
    let scratch = Scratch::new();
    scratch.json("prepare corpus.txt --out shards");
    let train = "train text.yaml --set data={type:~tokens,~path:~shards,~seq_len:~8} --out run";
    scratch.json(train);
    let resume = format!("{train} --resume");
    for (file, line) in [
        ("run/checkpoints/step-20/model.safetensors", "eval run"),
        ("run/checkpoints/step-20/model.safetensors", "export run --out exported"),
        ("run/checkpoints/step-20/model.safetensors", "train text.yaml --set train.init_from=run"),
        ("run/checkpoints/step-20/optimizer.safetensors", &resume),
        ("shards/00000.tokens", &resume),
    ] {
        let (whole, mut damaged) = (scratch.read(file), scratch.read(file));
        damaged[whole.len() - 8] ^= 1;
        scratch.write(file, damaged);
        scratch.refuses(line, &format!("{file} is damaged"));
        scratch.write(file, whole);
    }
    scratch.json(&resume);
}

#[test]
fn patience_keeps_the_best_checkpoint_however_few_are_kept() {
    let scratch = Scratch::new();
    // What is held out is unlike the rest, so its loss soon rises.
    scratch.write("corpus.txt", "abc ".repeat(400) + &"cba ".repeat(45));
    let summary = scratch.json(
        "train text.yaml --out run --set train.steps=200 --set train.eval_every=3 --set train.checkpoint_every=2 \
         --set train.patience=3 --set train.keep_checkpoints=1",
    );
    let best = scratch
        .metrics("run")
        .iter()
        .filter_map(|step| step["val_loss"].as_f64())
        .fold(f64::INFINITY, f64::min);
    assert!(summary["outcome"] == "stalled" && best < number(&summary["val_loss"]));
    let kept = scratch.json(&format!("eval {}", summary["best_checkpoint"].as_str().unwrap()));
    assert!((number(&kept["loss"]) - best).abs() < 1e-6);
    assert_eq!(std::fs::read_dir(scratch.path("run/checkpoints")).unwrap().count(), 2);
}

#[test]
fn checkpoints_that_cannot_be_listed_are_no_fresh_start() {
    let scratch = Scratch::trained();
    let log = scratch.read("run/metrics.jsonl");
    std::fs::rename(scratch.path("run/checkpoints"), scratch.path("elsewhere")).unwrap();
    scratch.write("run/checkpoints", "");
    scratch.refuses("train text.yaml --out run --resume", "cannot list run");
    #[cfg(unix)]
    {
        std::fs::remove_file(scratch.path("run/checkpoints")).unwrap();
        std::os::unix::fs::symlink("unmounted", scratch.path("run/checkpoints")).unwrap();
        scratch.refuses("train text.yaml --out run --resume", "cannot list run");
    }
    assert!(scratch.read("run/metrics.jsonl") == log);
}

#[test]
fn a_resume_may_add_a_cooldown_and_says_so() {
    let scratch = Scratch::new();
    scratch.json("train text.yaml --out run --set train.schedule=constant");
    let cooldown = "--set train.steps=30 --set train.schedule={type:~wsd,~decay_steps:~10}";
    let (_, said) = scratch.json_and_notices(&format!("train text.yaml --out run --resume {cooldown}"));
    assert!(said.contains("the schedule changes from step 21 on"), "{said}");
    scratch.json(&format!("train text.yaml --out planned {cooldown}"));
    scratch.assert_same_run("planned", "run", 30);
}

#[test]
fn a_changed_corpus_gets_a_warning_from_eval_and_a_way_out_from_resume() {
    let scratch = Scratch::trained();
    assert!(!scratch.json_and_notices("eval run").1.contains("warning"));
    scratch.edit("corpus.txt", "line", "lane");
    assert!(scratch.json_and_notices("eval run").1.contains("warning: the corpus has changed"));
    scratch.refuses("train text.yaml --out run --resume", "train.init_from");
    scratch.drop_checksums("run/checkpoints/step-20/checkpoint.json");
    scratch.refuses("train text.yaml --out run --resume", "read differently now");
}

#[test]
fn a_key_without_effect_gets_a_warning() {
    let scratch = Scratch::new();
    let train = "train text.yaml --set train.steps=1";
    assert!(!scratch.json_and_notices(&format!("{train} --out run")).1.contains("warning"));
    assert!(!scratch.json_and_notices("train run/config.yaml").1.contains("warning"));
    for change in ["train.schedule.decay_steps=1", "model.mixers.mla.rope_base=500", "data.field=body"] {
        let (_, said) = scratch.json_and_notices(&format!("{train} --set {change}"));
        assert!(said.contains(&format!("`{}` has no effect", change.split_once('=').unwrap().0)), "{said}");
    }
}

#[test]
fn a_router_with_one_choice_learns_from_the_loss() {
    let scratch = Scratch::new();
    scratch.copy_in(&crate::harness::fixture("kimi-linear"), "kimi");
    let model = "pattern:~[mom,~mla],~hidden_size:~32,~mixers:~{mom:~{top_k:~1}},~ffn:~{type:~moe,~top_k:~1}";
    scratch.json(&format!("train text.yaml --out run --set train.steps=1 --set model={{{model}}}"));
    scratch.json("trace run --input kimi/trace.in.safetensors --out trace");
    let mut routers = scratch.tensors("trace");
    routers.retain(|name, _| name.ends_with(".gate.weight") || name.contains("router"));
    assert_eq!(routers.len(), 2);
    for (name, gradient) in routers {
        assert!(gradient.max_all().unwrap().to_scalar::<f32>().unwrap() > 1e-6, "{name}");
    }
}

#[test]
fn a_tied_model_comes_back_from_its_export_and_a_stored_head_counts() {
    let scratch = Scratch::new();
    let tied = "train text.yaml --set model.tie_embeddings=true";
    scratch.json(&format!("{tied} --out run"));
    scratch.json("export run --out exported");
    let loss =
        |model: &str| number(&scratch.json(&format!("eval {model} --text corpus.txt --seq-len 40"))["loss"]);
    assert_eq!(loss("exported"), loss("run"));
    scratch.json(&format!("{tied} --set train.init_from=exported"));

    let mut weights = scratch.tensors("exported/model.safetensors");
    weights.insert("lm_head.weight".into(), weights["lm_head.weight"].zeros_like().unwrap());
    scratch.save_tensors("exported/model.safetensors", &weights, &[]);
    scratch.edit("exported/config.json", "\"tie_word_embeddings\": false", "\"tie_word_embeddings\": true");
    assert!((loss("exported") - 256_f64.ln()).abs() < 1e-5);
    scratch.refuses(&format!("{tied} --set train.init_from=exported"), "is not its embedding");
}
