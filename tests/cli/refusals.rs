//! Bad input ends with status 2 and its cause, and changes nothing.

use candle_core::{Device, Tensor};

use crate::harness::{Scratch, assert_fails, fixture};

#[test]
fn bad_settings_and_data_are_refused_before_a_directory_is_made() {
    let scratch = Scratch::new();
    scratch.write("short.txt", "far too short");
    scratch.write("empty", "");
    for (arguments, cause) in [
        ("nothing.yaml", "cannot read nothing.yaml"),
        ("empty", "is empty"),
        ("corpus.txt", "not a config"),
        ("text.yaml --set train.stepz=1", "did you mean `steps`"),
        ("text.yaml --set train.batch_size=0", "`train.batch_size` is 0"),
        ("text.yaml --set model.num_layers=1e9", "`model.num_layers`"),
        ("text.yaml --set data.files=gone.txt", "gone.txt: No such file"),
        ("text.yaml --set data.files=*.csv", "no file of data"),
        ("text.yaml --set data.files=[]", "`data.files` is empty"),
        ("text.yaml --set data.files=short.txt", "too short"),
        ("text.yaml --set data.files=empty", "too short"),
        ("text.yaml --set model.vocab_size=100", "outside the model's vocabulary"),
        ("text.yaml --set data={type:~mqar,~vocab_size:~4,~seq_len:~4}", "too few different examples"),
        ("text.yaml --set model.hidden_size=1e6 --set model.num_layers=1000", "too large for memory"),
        ("text.yaml --set train.batch_size=1e6 --set data.seq_len=1e7", "too large for memory"),
        #[cfg(not(feature = "cuda"))]
        ("text.yaml --device cuda", "cargo build --release --features cuda"),
        ("text.yaml --device tpu", "unknown device"),
        ("text.yaml --dtype f16", "unknown dtype"),
        ("text.yaml --threads 0", "--threads"),
        ("text.yaml --resume", "no run to resume"),
    ] {
        scratch.refuses(&format!("train {arguments} --out run"), cause);
        assert!(!scratch.path("run").exists(), "{arguments}");
    }
    scratch.refuses("train text.yaml --out corpus.txt", "cannot use corpus.txt as a directory");
    assert_fails(
        &scratch.command("train text.yaml").env("CHUNKWISE_SIMD", "mmx").output().unwrap(),
        2,
        "portable",
    );
}

#[test]
fn an_existing_run_is_neither_overwritten_nor_resumed_as_something_else() {
    let scratch = Scratch::trained();
    let before = ["run/metrics.jsonl", "run/config.yaml"].map(|name| scratch.read(name));
    scratch.write("other.txt", scratch.read("corpus.txt").to_ascii_uppercase());
    for (arguments, cause) in [
        ("--set train.steps=30", "already holds a run"),
        ("--resume --set model.hidden_size=64", "`model.hidden_size` was 32, and is now 64"),
        ("--resume --set train.optimizer.lr=1", "`train.optimizer.lr`"),
        ("--resume --set seed=4", "`seed`"),
        ("--resume --set data.files=other.txt", "the corpus has changed"),
        ("--resume --set train.steps=15", "already past"),
    ] {
        scratch.refuses(&format!("train text.yaml --out run {arguments}"), cause);
    }
    assert!(before == ["run/metrics.jsonl", "run/config.yaml"].map(|name| scratch.read(name)));
}

#[test]
fn another_tools_files_are_not_taken_for_a_run() {
    let scratch = Scratch::new();
    std::fs::create_dir_all(scratch.path("other/checkpoints/step-5")).unwrap();
    scratch.write("other/metrics.jsonl", "theirs");
    scratch.refuses("train text.yaml --out other", "which a run would overwrite");
    scratch.refuses("train text.yaml --out other --resume", "no run to resume");
    assert_eq!(scratch.read("other/metrics.jsonl"), b"theirs");
}

#[test]
fn the_parts_of_two_checkpoints_do_not_mix() {
    let scratch = Scratch::trained();
    scratch.write(
        "run/checkpoints/step-20/model.safetensors",
        scratch.read("run/checkpoints/step-10/model.safetensors"),
    );
    scratch.refuses("eval run", "from step 10, not 20");
    scratch.refuses("train text.yaml --out run --resume", "from step 10, not 20");
    std::fs::rename(scratch.path("run/checkpoints/step-10"), scratch.path("run/checkpoints/step-30"))
        .unwrap();
    scratch.refuses("train text.yaml --out run --resume", "step-30 holds step 10");
}

#[test]
fn a_damaged_or_mismatched_checkpoint_is_named() {
    let scratch = Scratch::trained();
    for name in ["model.safetensors", "optimizer.safetensors", "checkpoint.json", "config.yaml"] {
        let file = format!("run/checkpoints/step-20/{name}");
        let whole = scratch.read(&file);
        let last_line = whole[..whole.len() - 1].iter().rposition(|&byte| byte == b'\n').unwrap_or(1);
        for len in [0, 5, 100, whole.len() / 2, last_line, whole.len() - 3] {
            scratch.write(&file, &whole[..len]);
            scratch.refuses(
                "train text.yaml --out run --resume",
                if name == "config.yaml" { "step-20" } else { &file },
            );
            if name != "optimizer.safetensors" {
                scratch.refuses("eval run", "step-20");
            }
        }
        scratch.write(&file, whole);
    }
    scratch.refuses("eval run --set model.hidden_size=48", "has shape [256, 32], and should have [256, 48]");
    scratch.refuses("eval run --set model.num_layers=3", "is missing");
    scratch.refuses("eval run --set model.num_layers=1", "no place for");
    scratch.refuses("eval nowhere", "no model at nowhere");
    scratch.refuses("eval .", "holds no checkpoint");
    scratch.edit(
        "run/checkpoints/step-20/checkpoint.json",
        "\"format_version\": 1",
        "\"format_version\": 99",
    );
    scratch.refuses("eval run", "format version 99");
}

#[test]
fn bad_requests_of_a_good_model_are_refused() {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("kimi-linear-dense"), "kimi");
    scratch.write("one.txt", "A");
    for (line, cause) in [
        ("generate kimi --prompt ", "the prompt is empty"),
        ("generate kimi --prompt A --temperature -1", "temperature"),
        ("generate kimi --prompt A --top-p 0", "top-p"),
        ("generate kimi --prompt A --top-k 0", "top-k"),
        ("eval kimi --text one.txt", "too short"),
        ("trace kimi --input kimi/model.safetensors --out out", "no tensor `input_ids`"),
        ("trace kimi --input kimi/trace.in.safetensors --out out --split 0", "--split"),
        ("trace kimi --input kimi/trace.in.safetensors --out kimi/model.safetensors", "would be overwritten"),
        ("trace kimi --input kimi/trace.in.safetensors --out no/out", "no directory"),
        ("trace kimi --input kimi/trace.in.safetensors --out kimi/config.json", "would be overwritten"),
        ("trace kimi --input kimi/trace.in.safetensors --out new/", "not a regular file"),
        ("kernel bench --rule kad", "did you mean `kda`"),
        ("kernel bench --head-dim 257", "256"),
        ("kernel bench --seq-len 0", "seq-len"),
        ("kernel bench --seq-len 18000000000000000000", "too large for memory"),
    ] {
        scratch.refuses(line, cause);
    }
    scratch.write("kimi/tokenizer.json", r#"{"decoder": {"type": "Byte"#);
    scratch.refuses("generate kimi --prompt A", "tokenizer.json");
    scratch.edit("kimi/config.json", "\"silu\"", "\"relu\"");
    scratch.refuses("eval kimi --text one.txt", "an activation other than silu");
}

#[test]
fn a_kernel_case_that_does_not_fit_its_rule_is_refused() {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("kernels"), ".");
    let good = scratch.tensors("kda-packed.in.safetensors");
    let offsets = |offsets: &[i64]| Some(Tensor::new(offsets, &Device::Cpu).unwrap());
    let cut = |name: &str, axis| Some(good[name].narrow(axis, 0, 1).unwrap());
    for (rule, name, replacement, cause) in [
        ("kda", "beta", None, "needs beta"),
        ("gla", "unused", None, "takes no beta"),
        ("gated_delta", "unused", None, "g is"),
        ("mamba", "unused", None, "no rule `mamba`"),
        ("kda", "gate", cut("g", 0), "takes no tensor `gate`"),
        ("kda", "k", cut("k", 3), "k is"),
        ("kda", "v", cut("v", 1), "v is"),
        ("kda", "h0", cut("h0", 0), "h0 is"),
        ("kda", "do", cut("do", 2), "do is"),
        ("kda", "cu_seqlens", offsets(&[0, 9, 4, 133]), "cu_seqlens must rise"),
        ("kda", "cu_seqlens", offsets(&[0, -1, 133]), "out of range"),
    ] {
        let mut case = good.clone();
        case.remove(name);
        case.extend(replacement.map(|tensor| (name.to_owned(), tensor)));
        scratch.save_tensors("case", &case, &[("rule", rule)]);
        scratch.refuses("kernel run case --out out", cause);
    }
    assert!(!scratch.path("out").exists());
}
