//! Kills, interrupts, full disks and divergence.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::harness::{Scratch, assert_fails, number};

/// Starts a run, and returns once it has logged `steps` or has ended.
fn start(scratch: &Scratch, line: &str, run: &str, steps: usize) -> Child {
    let mut child = scratch
        .command(&format!("{line} --out {run}"))
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let log = scratch.path(run).join("metrics.jsonl");
    let began = Instant::now();
    while std::fs::read_to_string(&log).map_or(0, |log| log.lines().count()) < steps
        && child.try_wait().unwrap().is_none()
    {
        if began.elapsed() > Duration::from_secs(120) {
            child.kill().unwrap();
        }
        std::thread::sleep(Duration::from_micros(200));
    }
    child
}

#[test]
fn a_run_that_is_killed_again_and_again_ends_bit_for_bit_the_same() {
    let scratch = Scratch::new();
    let line = "train text.yaml --set train.steps=60 --set train.checkpoint_every=2";
    scratch.json(&format!("{line} --out whole"));
    // An even step is logged just before it is saved, so half of these kills aim at a save.
    for (round, steps) in [1, 4, 7, 12, 17, 22, 29, 36].into_iter().enumerate() {
        let mut child =
            start(&scratch, &format!("{line}{}", if round > 0 { " --resume" } else { "" }), "killed", steps);
        child.kill().unwrap();
        child.wait().unwrap();
        if steps > 2 {
            assert!(number(&scratch.json("eval killed")["loss"]) < 6.0);
        }
    }
    scratch.json(&format!("{line} --out killed --resume"));
    scratch.assert_same_run("whole", "killed", 60);
}

#[test]
fn a_resume_drops_half_written_files_and_later_log_lines() {
    for data in ["", " --set data={type:~mqar,~seq_len:~16,~validation_examples:~8}"] {
        let scratch = Scratch::new();
        for run in ["whole", "torn"] {
            scratch.json(&format!("train text.yaml --out {run}{data}"));
        }
        std::fs::rename(
            scratch.path("torn/checkpoints/step-20"),
            scratch.path("torn/checkpoints/.step-19.partial"),
        )
        .unwrap();
        scratch.write(
            "torn/metrics.jsonl",
            [scratch.read("torn/metrics.jsonl"), b"{\"step\": 2".to_vec()].concat(),
        );
        scratch.json(&format!("train text.yaml --out torn --resume{data}"));
        scratch.assert_same_run("whole", "torn", 20);
        assert!(!scratch.path("torn/checkpoints/.step-19.partial").exists());
    }
}

#[test]
fn ctrl_c_saves_and_a_directory_in_use_is_left_alone() {
    let scratch = Scratch::new();
    let line = "train text.yaml --set train.schedule=constant --set train.checkpoint_every=1e6 --set train.eval_every=1e6";
    let child = start(&scratch, &format!("{line} --set train.steps=1e5 --json"), "run", 3);
    let others =
        [format!("{line} --out run"), format!("{line} --out run --resume")].map(|line| scratch.output(&line));
    assert!(
        Command::new("sh").arg("-c").arg(format!("kill -INT {}", child.id())).status().unwrap().success()
    );
    let summary: serde_json::Value =
        serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
    others.iter().for_each(|output| assert_fails(output, 2, "in use by another run"));
    assert_eq!(summary["outcome"], "interrupted");

    let steps = number(&summary["steps"]) as usize + 2;
    assert!(scratch.path(&format!("run/checkpoints/step-{}", steps - 2)).is_dir());
    scratch.json(&format!("{line} --set train.steps={steps} --out run --resume"));
    scratch.json(&format!("{line} --set train.steps={steps} --out whole"));
    scratch.assert_same_run("whole", "run", steps);
}

#[test]
fn a_failed_write_leaves_the_last_checkpoint_usable() {
    let scratch = Scratch::trained();
    let before = scratch.json("eval run");
    let line = "train text.yaml --out run --resume --set train.steps=30";
    assert_fails(&scratch.under_limit("-f 64", line), 1, "cannot write run/checkpoints/step-30");
    assert_eq!(std::fs::read_dir(scratch.path("run/checkpoints")).unwrap().count(), 2);
    assert_eq!(scratch.json("eval run"), before);
    assert_eq!(scratch.json(line)["steps"], 30);
}

/// Poisons the embedding of one byte in the newest checkpoint, and returns the weights.
fn poison(scratch: &Scratch, byte: u8) -> Vec<u8> {
    let file = "run/checkpoints/step-20/model.safetensors";
    let name = "model.embed_tokens.weight";
    let mut weights = scratch.tensors(file);
    let row = (weights[name].narrow(0, 0, 1).unwrap() * f64::NAN).unwrap();
    weights.insert(name.into(), weights[name].slice_scatter0(&row, byte.into()).unwrap());
    scratch.save_tensors(file, &weights, &[]);
    scratch.drop_checksums("run/checkpoints/step-20/checkpoint.json");
    scratch.read(file)
}

#[test]
fn steps_that_are_not_finite_are_reported_and_several_stop_the_run() {
    let scratch = Scratch::trained();
    let weights = poison(&scratch, b'n');
    let output = scratch.output("train text.yaml --out run --resume --set train.steps=40");
    assert_fails(&output, 1, "not finite for 5 steps in a row");
    assert_eq!(String::from_utf8_lossy(&output.stderr).matches("step is skipped").count(), 5);
    assert_eq!(scratch.metrics("run").iter().filter(|step| step["skipped"] == true).count(), 5);
    assert!(scratch.read("run/checkpoints/step-20/model.safetensors") == weights);
    assert_fails(&scratch.output("eval run"), 1, "not finite");
}

/// A huge first update makes every later step overflow, while the weights stay finite.
#[test]
fn a_skipped_step_changes_neither_the_weights_nor_the_optimizer() {
    let scratch = Scratch::new();
    let output = scratch
        .output("train text.yaml --out run --set train.checkpoint_every=1 --set train.optimizer.lr=1e15");
    assert_fails(&output, 1, "diverged");
    let step = scratch.metrics("run").iter().position(|step| step["skipped"] == true).unwrap();
    for name in ["model.safetensors", "optimizer.safetensors"] {
        let [before, after] =
            [step, step + 1].map(|step| scratch.tensors(&format!("run/checkpoints/step-{step}/{name}")));
        let numbers = |x: &candle_core::Tensor| x.flatten_all().unwrap().to_vec1::<f32>().unwrap();
        before.iter().for_each(|(name, x)| assert_eq!(numbers(x), numbers(&after[name]), "{name}"));
    }
}
