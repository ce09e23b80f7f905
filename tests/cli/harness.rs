//! A scratch directory to run the binary in.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use candle_core::{DType, Device, Tensor};
use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_chunkwise");

/// An epoch of its corpus is 37 windows, so a step's batch of 4 often straddles two epochs.
pub const TEXT_CONFIG: &str = "\
# A tiny hybrid, für Tests.
model:
  hidden_size: 32
  pattern: [kda, mla]
data:
  files: [corpus.txt]
  seq_len: 40
train:
  steps: 20
  batch_size: 4
  optimizer: {lr: 1e-2}
  schedule: {warmup_steps: 3}
  eval_every: 5
  checkpoint_every: 10
";

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    /// Holds `text.yaml` and its `corpus.txt`.
    pub fn new() -> Self {
        let scratch = Self(tempfile::tempdir().unwrap());
        scratch.write("text.yaml", TEXT_CONFIG);
        scratch.write(
            "corpus.txt",
            (0..80).map(|line| format!("naïve line number {line}.\n")).collect::<String>().split_at(1700).0,
        );
        scratch
    }

    /// Also holds the finished run `run`.
    pub fn trained() -> Self {
        let scratch = Self::new();
        scratch.json("train text.yaml --out run");
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn edit(&self, name: &str, from: &str, to: &str) {
        let text = String::from_utf8(self.read(name)).unwrap();
        assert!(text.contains(from), "{name} has no {from}");
        self.write(name, text.replace(from, to));
    }

    /// Copies the files of a directory.
    pub fn copy_in(&self, from: &Path, to: &str) {
        fs::create_dir_all(self.path(to)).unwrap();
        for entry in fs::read_dir(from).unwrap().flatten().filter(|entry| entry.path().is_file()) {
            fs::write(self.path(to).join(entry.file_name()), fs::read(entry.path()).unwrap()).unwrap();
        }
    }

    /// Arguments are split at spaces; a `~` stands for a space within one. The CPU is used unless
    /// they name a device.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.current_dir(self.0.path()).args(line.split(' ').map(|word| word.replace('~', " ")));
        if !line.contains("--device") {
            command.args(["--device", "cpu"]);
        }
        command
    }

    pub fn output(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// Under a limit such as `-f 64`, as `ulimit` takes it.
    #[cfg(unix)]
    pub fn under_limit(&self, limit: &str, line: &str) -> Output {
        let script = format!("ulimit {limit}; exec \"$0\" {line} --device cpu");
        Command::new("sh").current_dir(self.0.path()).args(["-c", &script, BINARY]).output().unwrap()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        self.json_and_notices(line).0
    }

    /// Also what went to standard error.
    #[track_caller]
    pub fn json_and_notices(&self, line: &str) -> (Value, String) {
        let output = self.output(&format!("{line} --json"));
        let notices = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(output.status.success(), "{line}: {notices}");
        (serde_json::from_slice(&output.stdout).unwrap(), notices)
    }

    /// Makes a checkpoint or shards like those from before there were checksums.
    pub fn drop_checksums(&self, manifest: &str) {
        self.edit(manifest, "\"checksums\"", "\"unused\"");
    }

    /// The command must end with status 2, and say `cause`.
    #[track_caller]
    pub fn refuses(&self, line: &str, cause: &str) {
        assert_fails(&self.output(line), 2, cause);
    }

    pub fn metrics(&self, run: &str) -> Vec<Value> {
        let text = String::from_utf8(self.read(&format!("{run}/metrics.jsonl"))).unwrap();
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn tensors(&self, name: &str) -> HashMap<String, Tensor> {
        candle_core::safetensors::load(self.path(name), &Device::Cpu).unwrap()
    }

    pub fn save_tensors(&self, name: &str, tensors: &HashMap<String, Tensor>, metadata: &[(&str, &str)]) {
        let metadata = metadata.iter().map(|&(key, value)| (key.to_owned(), value.to_owned())).collect();
        self.write(name, safetensors::serialize(tensors, Some(metadata)).unwrap());
    }

    /// Two runs must have ended at `step` with the same bytes in their checkpoints and their logs.
    #[track_caller]
    pub fn assert_same_run(&self, a: &str, b: &str, step: usize) {
        let checkpoint = ["model.safetensors", "optimizer.safetensors", "checkpoint.json"]
            .map(|name| format!("checkpoints/step-{step}/{name}"));
        for name in checkpoint.iter().map(String::as_str).chain(["metrics.jsonl"]) {
            assert!(self.read(&format!("{a}/{name}")) == self.read(&format!("{b}/{name}")), "{name} differs");
        }
    }
}

#[track_caller]
pub fn assert_fails(output: &Output, status: i32, cause: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(status) && message.contains(cause),
        "{}, without `{cause}`: {message}",
        output.status
    );
    assert!(output.stdout.is_empty());
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// RMS(got - want) / RMS(want).
pub fn error(got: &Tensor, want: &Tensor) -> f64 {
    assert_eq!(got.dims(), want.dims());
    let size = |x: &Tensor| x.to_dtype(DType::F64)?.sqr()?.sum_all()?.sqrt()?.to_scalar::<f64>();
    size(&(got - want).unwrap()).unwrap() / size(want).unwrap()
}
