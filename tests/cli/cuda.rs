//! The CUDA build against the CPU. The ignored tests need the simulator, which CI has.

use serde_json::Value;

use crate::harness::{Scratch, assert_fails, fixture, number};

const HYBRID: &str =
    "train text.yaml --set model.pattern=[kda,gated_delta,attention,mla] --set data.validation_examples=2";

fn assert_same_losses(scratch: &Scratch, run: &str, tolerance: f64) {
    let got = scratch.metrics(run);
    let want = scratch.metrics("cpu");
    assert_eq!(got.len(), want.len());
    for (got, want) in got.iter().zip(&want) {
        for key in ["train_loss", "val_loss"].into_iter().filter(|key| !want[key].is_null()) {
            let (got, want) = (number(&got[key]), number(&want[key]));
            assert!(
                (got - want).abs() <= tolerance * if run == "bf16" { want } else { 1.0 },
                "{run}: {got}, and {want} on the CPU"
            );
        }
    }
}

#[test]
fn five_training_steps_match_the_cpu() {
    let scratch = Scratch::new();
    for (run, flags) in [("cpu", "cpu"), ("f32", "cuda"), ("bf16", "cuda --dtype bf16")] {
        scratch.json(&format!(
            "{HYBRID} --set train.steps=5 --set train.grad_accumulation=2 --out {run} --device {flags}"
        ));
    }
    assert_same_losses(&scratch, "f32", 1e-4);
    assert_same_losses(&scratch, "bf16", 0.02);
    let saved = scratch.tensors("bf16/checkpoints/step-5/model.safetensors");
    assert!(saved.values().all(|weight| weight.dtype() == candle_core::DType::F32));
}

#[test]
fn a_run_moves_between_devices_and_resumes_bit_for_bit() {
    let scratch = Scratch::new();
    let train = |run: &str, legs: &[(usize, &str)]| {
        for (leg, (steps, device)) in legs.iter().enumerate() {
            let resume = if leg > 0 { " --resume" } else { "" };
            let fixed = "--set train.schedule=constant --set train.eval_every=2";
            scratch.json(&format!(
                "{HYBRID} {fixed} --set train.steps={steps} --out {run} --device {device}{resume}"
            ));
        }
    };
    train("cpu", &[(6, "cpu")]);
    train("moved", &[(2, "cpu"), (4, "cuda"), (6, "cpu")]);
    assert_same_losses(&scratch, "moved", 1e-4);
    train("whole", &[(4, "cuda --dtype bf16")]);
    train("resumed", &[(2, "cuda --dtype bf16"), (4, "cuda --dtype bf16")]);
    scratch.assert_same_run("whole", "resumed", 4);
}

#[test]
fn greedy_decoding_matches_the_cpu() {
    let scratch = Scratch::trained();
    let [cpu, f32, bf16] = ["cpu", "cuda", "cuda --dtype bf16"].map(|device| {
        scratch.json(&format!(
                "generate run --prompt line~n --temperature 0 --max-tokens 5 --device {device}"
            ))["text"]
                .clone()
    });
    assert_eq!((&f32, &bf16), (&cpu, &cpu));
}

#[test]
fn a_gpu_that_is_not_there_is_refused() {
    Scratch::new().refuses("train text.yaml --device cuda:99", "there is no cuda:99");
}

#[test]
#[ignore = "needs the simulator"]
fn the_kernels_keep_to_their_budgets_and_report_no_times() {
    let line = "kernel bench --device cuda --dtype bf16 --rule kda,gated_delta --seq-len 256 --heads 2 --head-dim 128";
    let sweep = Scratch::new().json(line);
    for (index, budget) in [15_000.0, 10_000.0].into_iter().enumerate() {
        let result = &sweep["results"][index];
        assert!(
            number(&result["launches"]) <= 7.0 && number(&result["bytes_per_token_head"]) <= budget,
            "{result}"
        );
        assert!(result.get("forward_ms").is_none() && result.get("gflops").is_none());
        // Every thread block has four warps, and two of them fit on an A100's multiprocessor.
        for launch in result["kernels"].as_array().unwrap() {
            assert!(number(&launch["block"][0]) == 128.0 && number(&launch["mma"]) > 0.0, "{launch}");
            assert!(number(&launch["shared_bytes"]) <= 81.0 * 1024.0, "{launch}");
        }
    }
}

#[test]
#[ignore = "needs the simulator"]
fn a_step_copies_only_its_batch_and_three_numbers() {
    let scratch = Scratch::new();
    let [shorter, longer] = [2, 3].map(|steps| {
        let mut command =
            scratch.command(&format!("{HYBRID} --set train.steps={steps} --device cuda --dtype bf16 --json"));
        let output = command.env("PTX_SIMULATOR_LOG", scratch.path(&format!("log{steps}"))).output().unwrap();
        assert!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["tokens_per_s"].is_null());
        let log = String::from_utf8(scratch.read(&format!("log{steps}"))).unwrap();
        let events: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        ["to_device", "to_host"].map(|way| {
            events
                .iter()
                .filter(|event| event["direction"] == way)
                .map(|event| number(&event["bytes"]))
                .sum::<f64>()
        })
    });
    // For each of 160 tokens: its id twice, its place when sorted by id, and its target. Back come the loss,
    // the hits and the gradient's norm.
    assert_eq!([longer[0] - shorter[0], longer[1] - shorter[1]], [160.0 * 4.0 * 4.0, 3.0 * 4.0]);
}

#[test]
#[ignore = "needs the simulator"]
fn more_heads_than_a_grid_has_rows_still_launch() {
    let result = Scratch::new().json("kernel bench --device cuda --dtype bf16 --rule linear --batch 1030 --heads 64 --seq-len 1 --head-dim 1");
    assert!(result["kernels"].as_array().unwrap().iter().all(|launch| number(&launch["grid"][0]) > 65_535.0));
}

#[test]
#[ignore = "needs the simulator"]
fn a_device_that_is_too_old_or_too_small_says_what_to_do() {
    let scratch = Scratch::new();
    scratch.copy_in(&fixture("kernels"), ".");
    let run = |setting: &str, value: &str, line: &str| {
        scratch.command(line).env(format!("PTX_SIMULATOR_{setting}"), value).output().unwrap()
    };
    for device in ["cuda", "auto"] {
        assert_fails(
            &run("CAPABILITY", "75", &format!("train text.yaml --device {device}")),
            2,
            "use a newer GPU, or --device cpu",
        );
    }
    assert_fails(
        &run("MEMORY_BYTES", "500000", "train text.yaml --device cuda"),
        2,
        "too large for the memory of cuda:0",
    );
    let case = "kernel run attention-window.in.safetensors --out out --device cuda";
    assert_fails(&run("MEMORY_BYTES", "200000", case), 1, "the GPU ran out of memory. Use shorter sequences");

    // The 99 KiB of consumer GPUs hold heads of 256, and less does not.
    for dtype in ["bf16", "f32"] {
        let line = format!(
            "kernel bench --device cuda --dtype {dtype} --rule kda,gated_delta,attention --seq-len 20 --heads 1 --head-dim 256"
        );
        assert!(run("SHARED_BYTES", "101376", &line).status.success());
        assert_fails(&run("SHARED_BYTES", "65536", &line), 2, "use smaller heads");
    }
}
