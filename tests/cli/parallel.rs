//! Several processes, started by Open MPI's `mpirun` on loopback.

#[cfg(not(feature = "mpi"))]
#[test]
fn a_build_without_mpi_refuses_to_be_one_of_several() {
    let scratch = crate::harness::Scratch::new();
    let output = scratch.command("train text.yaml").env("OMPI_COMM_WORLD_SIZE", "2").output().unwrap();
    crate::harness::assert_fails(&output, 2, "--features mpi");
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
        let script = format!(
            "echo $$ > pid-$OMPI_COMM_WORLD_RANK; exec \"$0\" {line} --device cpu --threads 1 --json"
        );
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

    #[test]
    fn two_ranks_match_one_process() {
        for line in [
            "train recipe.yaml",
            "train text.yaml --set train.steps=10 --set train.grad_accumulation=2 --set model.pattern=[mom,mla] --set train.optimizer.lr=1e-3",
        ] {
            let scratch = recipe();
            scratch.json(&format!("{line} --out one"));
            assert_eq!(succeeds(mpirun(&scratch, 2, &format!("{line} --out two")))["steps"], 10);
            assert_same_losses(&scratch, "one", "two");
            let [one, two] = ["one", "two"]
                .map(|run| scratch.tensors(&format!("{run}/checkpoints/step-10/model.safetensors")));
            one.iter().for_each(|(name, weight)| {
                assert!(error(&two[name], weight) < 1e-5, "{name}: {}", error(&two[name], weight))
            });
        }
    }

    #[test]
    fn a_killed_rank_ends_the_job_and_any_number_of_ranks_resumes_it() {
        let scratch = Scratch::new();
        let line = "train text.yaml --set train.schedule=constant --set train.optimizer.lr=1e-5";
        let mut job = mpirun(&scratch, 2, &format!("{line} --set train.steps=1e5 --out run"))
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
            &format!("{line} --set train.steps={steps} --set train.eval_every=5 --out run --resume"),
        ));
        let line = format!("{line} --set train.steps={}", steps + 2);
        scratch.json(&format!("{line} --out run --resume"));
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
    }
}
