//! Fine-tuning with LoRA.

use std::collections::HashMap;

use candle_core::{DType, Tensor};
use serde_json::Value;

use crate::families::{FAMILIES, logits, with};
use crate::harness::{Scratch, error, fixture, number};

const TUNE: &str = "\
data: {type: mqar, vocab_size: 32, seq_len: 16, validation_examples: 2}
train:
  init_from: model
  lora: {rank: 3, alpha: 5}
  steps: 4
  batch_size: 2
  optimizer: {lr: 2e-2}
  schedule: constant
";
const WEIGHTS: &str = "checkpoints/step-4/model.safetensors";

fn tuning(family: &str) -> Scratch {
    let scratch = with(family);
    scratch.write("tune.yaml", TUNE);
    scratch
}

fn convert_base(scratch: &Scratch, dtype: DType) {
    let tensors = scratch.tensors("model/model.safetensors").into_iter();
    let tensors: HashMap<_, _> = tensors.map(|(name, x)| (name, x.to_dtype(dtype).unwrap())).collect();
    scratch.save_tensors("model/model.safetensors", &tensors, &[]);
}

#[test]
fn a_checkpoint_has_only_the_adapters_and_an_export_merges_them() {
    for family in FAMILIES {
        let scratch = tuning(family);
        scratch.json("train tune.yaml --out run");
        let tensors = scratch.tensors(&format!("run/{WEIGHTS}"));
        assert!(tensors.keys().all(|name| name.contains(".lora_")), "{family}");
        let trained = tensors.values().map(Tensor::elem_count).sum::<usize>();
        assert_eq!(scratch.json("train tune.yaml --dry-run")["trained_parameters"], trained);

        scratch.json("export run --out merged");
        let tuned = logits(&scratch, "run");
        assert!(error(&tuned, &logits(&scratch, "model")) > 1e-2, "{family}");
        assert!(error(&logits(&scratch, "merged"), &tuned) < 1e-5, "{family}");
    }
}

/// `scripts/check-export` has peft itself load those of every family.
#[test]
fn an_adapter_adds_to_the_bases_tensors_what_merging_does() -> candle_core::Result<()> {
    for (family, targets, count) in
        [("gpt2", "[]", 8), ("gpt2", "[v_proj]", 2), ("gpt2", "[c_attn]", 2), ("qwen3_next", "[q_proj]", 2)]
    {
        let scratch = tuning(family);
        scratch.json(&format!("train tune.yaml --out run --set train.lora.targets={targets}"));
        scratch.json("export run --out merged");
        scratch.json("export run --adapter --out adapter");
        let config: Value = serde_json::from_slice(&scratch.read("adapter/adapter_config.json")).unwrap();
        let [base, merged, adapter] = ["model/model", "merged/model", "adapter/adapter_model"]
            .map(|name| scratch.tensors(&format!("{name}.safetensors")));
        let modules = config["target_modules"].as_array().unwrap();
        assert_eq!((modules.len(), adapter.len()), (count, 2 * count), "{family} {targets}");
        for module in modules.iter().filter_map(Value::as_str) {
            let [a, b] =
                ["A", "B"].map(|factor| &adapter[&format!("base_model.model.{module}.lora_{factor}.weight")]);
            let rank = number(config["rank_pattern"].get(module).unwrap_or(&config["r"]));
            assert_eq!(a.dim(0)? as f64, rank);
            let change = (b.matmul(a)? * (number(&config["lora_alpha"]) / rank))?;
            let change = if config["fan_in_fan_out"] == true { change.t()? } else { change };
            let name = format!("{module}.weight");
            assert!(error(&change, &(&merged[&name] - &base[&name])?) < 1e-4, "{name}");
        }
    }
    Ok(())
}

#[test]
fn a_base_in_bf16_resumes_to_the_bit_and_trains_as_its_copy_in_f32_does() {
    for (family, dtype) in [("qwen3_5", "f32"), ("bailing_hybrid", "bf16")] {
        let scratch = tuning(family);
        convert_base(&scratch, DType::BF16);
        let train = format!(
            "train tune.yaml --dtype {dtype} --set train.unfreeze=model.norm.weight --set train.eval_every=2 --device auto"
        );
        scratch.json(&format!("{train} --out whole"));
        scratch.json(&format!("{train} --out parts --set train.steps=2"));
        scratch.json(&format!("{train} --out parts --resume"));
        scratch.assert_same_run("whole", "parts", 4);
        scratch.refuses("export whole --adapter --out adapter", "`model.norm.weight` was trained too");

        convert_base(&scratch, DType::F32);
        scratch.json(&format!("{train} --out wide"));
        assert!(scratch.read(&format!("wide/{WEIGHTS}")) == scratch.read(&format!("whole/{WEIGHTS}")));
    }
}

#[test]
fn a_base_may_move_but_not_change() {
    let scratch = tuning("llama");
    let loss = scratch.json("train tune.yaml --out run")["val_loss"].clone();
    std::fs::rename(scratch.path("model"), scratch.path("moved")).unwrap();
    scratch.refuses("eval run", "name it with --set train.init_from");
    assert_eq!(scratch.json("eval run --set train.init_from=moved")["loss"], loss);
    scratch.json("export run --out merged --set train.init_from=moved");
    scratch.json("train tune.yaml --out run --resume --set train.init_from=moved --set train.steps=5");
    let other = "--set train.init_from=merged";
    for line in ["eval run", "train tune.yaml --out run --resume --set train.steps=6"] {
        scratch.refuses(&format!("{line} {other}"), "are not those that it was trained on");
    }
}

#[test]
fn a_run_is_a_base_that_may_go_on_and_may_have_adapters_itself() {
    let scratch = tuning("gpt2");
    scratch.json("train tune.yaml --out first");
    let before = scratch.json("eval first")["loss"].clone();
    let idle = "--set train.init_from=first --set train.optimizer.lr=1e-20";
    let second = scratch.json(&format!("train tune.yaml --out second {idle}"))["val_loss"].clone();
    let whole =
        scratch.json(&format!("train tune.yaml --out whole {idle} --set train.lora=null"))["val_loss"]
            .clone();
    assert!([&second, &whole].iter().all(|loss| (number(loss) - number(&before)).abs() < 1e-5));
    scratch.json("train tune.yaml --out first --resume --set train.steps=6");
    assert_eq!(scratch.json("eval second")["loss"], second);
    scratch.refuses("export whole --adapter --out adapter", "no adapter to export");
}

#[test]
fn a_checkpoint_of_format_version_2_opens_and_resumes() {
    let scratch = tuning("llama");
    scratch.copy_in(&fixture("checkpoint-v2"), "run/checkpoints/step-4");
    let manifest: Value =
        serde_json::from_slice(&scratch.read("run/checkpoints/step-4/checkpoint.json")).unwrap();
    assert!((number(&scratch.json("eval run")["loss"]) - number(&manifest["val_loss"])).abs() < 1e-5);
    let [resumed, fresh] = ["run --resume", "fresh"]
        .map(|out| scratch.json(&format!("train tune.yaml --set train.steps=6 --out {out}")));
    assert!((number(&resumed["val_loss"]) - number(&fresh["val_loss"])).abs() < 1e-3);
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let scratch = tuning("llama");
    for (setting, cause) in [
        ("train.lora.targets=[q_prj]", "did you mean `q_proj`"),
        ("train.lora.targets=[lm_head]", "no projection of the blocks"),
        ("train.lora.rank=0", "train.lora.rank"),
        ("train.init_from=null", "needs `train.init_from`"),
        ("train.freeze=[\"*\"]", "leaves no weight"),
    ] {
        scratch.refuses(&format!("train tune.yaml --set {setting}"), cause);
    }
}
