//! Several processes, started by Open MPI's `mpirun` on loopback.

#[cfg(not(feature = "mpi"))]
#[test]
fn a_build_without_mpi_refuses_to_be_one_of_several() {
    let scratch = crate::harness::Scratch::new();
    let output = scratch.command("train text.yaml").env("OMPI_COMM_WORLD_SIZE", "2").output().unwrap();
    crate::harness::assert_fails(&output, 2, "--features mpi");
}

#[test]
fn what_cannot_be_split_is_refused_by_name() {
    let scratch = crate::harness::Scratch::new();
    let refuses = |flags: &str, words: &str| {
        let line = format!("train text.yaml --set train.context_parallel=2{flags}");
        crate::harness::assert_fails(&scratch.command(&line).output().unwrap(), 2, words);
    };
    for mixer in ["mom", "omega", "lola", "fox", "path", "rsa", "base_conv"] {
        refuses(&format!(" --set model.pattern=[kda,{mixer}]"), &format!("cannot split `{mixer}`"));
    }
    refuses(" --set model.rosa={}", "cannot split `rosa`");
    refuses("", "but there are 1");
}

#[test]
fn a_dry_run_says_what_each_rank_needs() {
    let scratch = crate::harness::Scratch::new();
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/kimi-linear-653m.yaml");
    scratch.write("large.yaml", std::fs::read(config).unwrap());
    let plan = |flags: &str, key: &str| {
        crate::harness::number(&scratch.json(&format!("train large.yaml --dry-run {flags}"))[key])
    };
    for key in ["optimizer_bytes", "optimizer_flops"] {
        let [whole, sharded] =
            [false, true].map(|is| plan(&format!("--ranks 8 --set train.shard_optimizer={is}"), key));
        assert_eq!(whole, plan("--ranks 1", key));
        assert!((7.5..=8.0).contains(&(whole / sharded)), "{key}: {whole} and {sharded}");
    }
    let long =
        "--set data.seq_len=262144 --set train.batch_size=1 --set train.activation_checkpointing=false";
    let [whole, split] =
        [1, 4].map(|ranks| plan(&format!("{long} --set train.context_parallel={ranks}"), "activation_bytes"));
    assert!((3.0..=4.0).contains(&(whole / split)), "{whole} and {split}");
}

#[cfg(feature = "mpi")]
mod launched {
    use std::process::{Command, Stdio};
    use std::time::{Duration, Instant};

    use crate::harness::{BINARY, Scratch, assert_fails, error, number};
    use crate::pretraining::recipe;

    const LOOPBACK: &str = "--allow-run-as-root --oversubscribe --bind-to none --mca pml ob1 --mca btl tcp,self \
                            --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo";

    /// Each process leaves its id in `pid-RANK`.
    fn mpirun(scratch: &Scratch, ranks: usize, line: &str) -> Command {
        let mut command = Command::new("mpirun");
        command
            .current_dir(scratch.path("."))
            .args(LOOPBACK.split_whitespace())
            .args(["-np", &ranks.to_string()]);
        let device = if line.contains("--device") { "" } else { "--device cpu" };
        let script =
            format!("echo $$ > pid-$OMPI_COMM_WORLD_RANK; exec \"$0\" {line} {device} --threads 1 --json");
        command.args(["sh", "-c", &script, BINARY]).stdin(Stdio::null());
        command
    }

    fn succeeds(mut command: Command) -> serde_json::Value {
        let output = command.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    fn assert_same_losses(scratch: &Scratch, a: &str, b: &str) {
        let (a, b) = (scratch.metrics(a), scratch.metrics(b));
        assert_eq!(a.len(), b.len());
        for (a, b) in a.iter().zip(&b) {
            for key in ["tokens", "train_loss", "val_loss", "aux_loss", "max_score"]
                .into_iter()
                .filter(|&key| a.get(key).is_some())
            {
                assert!((number(&a[key]) - number(&b[key])).abs() < 1e-5, "{key} differs: {a} {b}");
            }
        }
    }

    const SHARDED: &str = "--set train.shard_optimizer=true";
    const IN_TWO: &str = "--set train.context_parallel=2";

    /// Trains by `line` in one process, and then on each number of ranks with its further flags.
    fn assert_all_match_one_process(line: &str, steps: usize, launches: &[(usize, &str)]) {
        let scratch = recipe();
        let line = format!("{line} --set train.steps={steps}");
        scratch.json(&format!("{line} --out one"));
        for (run, (ranks, flags)) in launches.iter().enumerate() {
            assert_eq!(
                succeeds(mpirun(&scratch, *ranks, &format!("{line} {flags} --out {run}")))["steps"],
                steps
            );
            assert_same_losses(&scratch, "one", &run.to_string());
            for (file, tolerance) in [("model", 1e-5), ("optimizer", 1e-3)] {
                let [one, many] = ["one".to_owned(), run.to_string()].map(|run| {
                    scratch.tensors(&format!("{run}/checkpoints/step-{steps}/{file}.safetensors"))
                });
                assert_eq!(one.len(), many.len());
                for (name, want) in &one {
                    let error = error(&many[name], want);
                    assert!(error < tolerance, "{name} on {ranks} ranks with `{flags}`: {error}");
                }
            }
        }
    }

    #[test]
    fn each_mode_matches_one_process_with_muon_experts_and_packed_documents() {
        let [in_three, both] = ["--set train.context_parallel=3".to_owned(), format!("{SHARDED} {IN_TWO}")];
        let launches =
            [(2, ""), (3, ""), (2, SHARDED), (3, SHARDED), (2, IN_TWO), (3, &in_three), (4, &both)];
        assert_all_match_one_process("train recipe.yaml", 10, &launches);
    }

    #[test]
    fn so_do_accumulated_batches_and_balance_losses() {
        let line = "train text.yaml --set train.grad_accumulation=2 --set train.optimizer.lr=1e-3";
        assert_all_match_one_process(
            &format!("{line} --set model.pattern=[mom,mla]"),
            10,
            &[(2, ""), (3, SHARDED)],
        );
        let line = format!(
            "{line} --set model.pattern=[gated_delta,attention] --set model.ffn.type=moe --set model.ffn.router=softmax \
             --set train.activation_checkpointing=true --set train.batch_size=3"
        );
        assert_all_match_one_process(&line, 5, &[(2, SHARDED), (2, IN_TWO)]);
    }

    #[test]
    fn one_sequence_spans_three_ranks_of_which_the_first_scores_nothing() {
        let line = "train recipe.yaml --set data=mqar --set data.seq_len=50 --set data.pairs=10 \
                    --set data.validation_examples=3 --set train.batch_size=1";
        assert_all_match_one_process(line, 4, &[(3, "--set train.context_parallel=3")]);
    }

    /// The simulator's NCCL fails if the ranks' collectives differ, or a stream does not wait.
    #[cfg(feature = "cuda")]
    #[test]
    #[ignore = "needs the simulator"]
    fn each_mode_matches_one_process_on_two_gpus() {
        let line = "train recipe.yaml --device cuda --set model.num_layers=3 --set model.pattern=[kda,mla,attention] \
                    --set train.batch_size=3 --set data.validation_examples=3";
        assert_all_match_one_process(line, 2, &[(2, ""), (2, SHARDED), (2, IN_TWO)]);

        let scratch = recipe();
        let line = format!("{line} --dtype bf16 --set train.steps=2");
        let want = scratch.json(&format!("{line} --out one"));
        let mut command = mpirun(&scratch, 2, &format!("{line} {SHARDED} {IN_TWO} --out two"));
        command.env("PTX_SIMULATOR_LOG", scratch.path("log"));
        let got = succeeds(command);
        assert!((number(&got["val_loss"]) - number(&want["val_loss"])).abs() < 0.02, "{got} {want}");
        let log = String::from_utf8(scratch.read("log")).unwrap();
        for kind in ["AllGather", "ReduceScatter", "Reduce(1)", "Broadcast(0)"] {
            assert_eq!(log.contains(kind), cfg!(feature = "nccl"), "{kind}");
        }
    }

    #[test]
    fn a_step_that_is_not_finite_is_skipped_by_all_ranks() {
        let scratch = Scratch::new();
        let line = format!("train text.yaml --set train.optimizer.lr=1e30 {SHARDED} {IN_TWO} --out run");
        assert_fails(&mpirun(&scratch, 2, &line).output().unwrap(), 1, "not finite for 5 steps in a row");
        assert_eq!(scratch.metrics("run").iter().filter(|step| step["skipped"] == true).count(), 5);
    }

    #[test]
    fn a_killed_rank_ends_the_job_and_any_number_of_ranks_resumes_it() {
        let scratch = Scratch::new();
        let line = "train text.yaml --set train.schedule=constant --set train.optimizer.lr=1e-5";
        let mut job =
            mpirun(&scratch, 2, &format!("{line} {SHARDED} {IN_TWO} --set train.steps=1e5 --out run"))
                .stderr(Stdio::null())
                .spawn()
                .unwrap();
        let began = Instant::now();
        while !scratch.path("run/checkpoints/step-10").exists() && began.elapsed() < Duration::from_secs(60) {
            std::thread::sleep(Duration::from_millis(1));
        }
        assert!(
            Command::new("sh")
                .current_dir(scratch.path("."))
                .args(["-c", "kill -KILL $(cat pid-1)"])
                .status()
                .unwrap()
                .success()
        );
        assert!(!job.wait().unwrap().success());

        let steps = scratch.metrics("run").len() + 3;
        succeeds(mpirun(
            &scratch,
            3,
            &format!(
                "{line} {SHARDED} --set train.steps={steps} --set train.eval_every=5 --out run --resume"
            ),
        ));
        scratch.json(&format!("{line} --set train.steps={} --out run --resume", steps + 2));
        let line = format!("{line} --set train.steps={}", steps + 4);
        succeeds(mpirun(&scratch, 2, &format!("{line} {SHARDED} --out run --resume")));
        scratch.json(&format!("{line} --out alone"));
        assert_same_losses(&scratch, "alone", "run");
    }

    #[test]
    fn a_refusal_in_one_rank_ends_them_all() {
        let scratch = Scratch::trained();
        assert_fails(
            &mpirun(&scratch, 2, "train text.yaml --out run").output().unwrap(),
            2,
            "already holds a run",
        );
        assert_fails(
            &mpirun(&scratch, 2, "train text.yaml --set train.batch_size=1").output().unwrap(),
            2,
            "too few sequences",
        );
        assert_fails(
            &mpirun(&scratch, 2, "train text.yaml --set seed=$OMPI_COMM_WORLD_RANK").output().unwrap(),
            2,
            "the same config",
        );
        assert_fails(
            &mpirun(&scratch, 3, &format!("train text.yaml {IN_TWO}")).output().unwrap(),
            2,
            "a multiple of",
        );
    }

    #[test]
    fn ranks_that_see_other_shards_under_one_name_are_refused() {
        let scratch = Scratch::new();
        for (rank, text) in ["one text. ", "two text. "].iter().enumerate() {
            scratch.write(&format!("{rank}.txt"), text.repeat(200));
            scratch.json(&format!("prepare {rank}.txt --out shards-{rank}"));
        }
        scratch.write(
            "own.yaml",
            "{model: {hidden_size: 16}, data: {type: tokens, path: /dev/fd/9/., seq_len: 16}}",
        );
        let line = "train own.yaml 9<shards-$OMPI_COMM_WORLD_RANK";
        assert_fails(&mpirun(&scratch, 2, line).output().unwrap(), 2, "ranks 0 and 1 do not see the same");
    }
}
