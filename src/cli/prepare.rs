//! `chunkwise prepare`.

use std::path::PathBuf;

use chunkwise::{Config, Stream};

use super::{Context, Failure, Overrides};

/// Write a task's examples to a file
#[derive(clap::Args)]
pub struct Prepare {
    /// The config whose `data` to draw from
    #[arg(long, value_name = "CONFIG")]
    task: PathBuf,
    /// JSON Lines, or tensors if it ends in .safetensors
    #[arg(long, value_name = "PATH")]
    out: PathBuf,
    /// Which of the task's streams
    #[arg(long, value_parser = ["training", "validation", "test"], default_value = "training")]
    stream: String,
    /// How many examples, for each slice of the test stream [default: data.validation_examples]
    #[arg(long, value_name = "N")]
    examples: Option<usize>,
    #[command(flatten)]
    overrides: Overrides,
}

impl Prepare {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let stream = match self.stream.as_str() {
            "training" => Stream::Training,
            "validation" => Stream::Validation,
            _ => Stream::Test,
        };
        let examples = Config::load(&self.task, &self.overrides.set)?.write_examples(
            stream,
            self.examples,
            &self.out,
        )?;
        let facts = serde_json::json!({ "out": self.out.to_string_lossy(), "examples": examples });
        context.report(&facts, format_args!("wrote {examples} examples to {}", self.out.display()))
    }
}
