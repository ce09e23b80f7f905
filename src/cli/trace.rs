//! `chunkwise trace`.

use std::path::PathBuf;

use super::{Context, Failure, Overrides};
use crate::Model;

/// Write a model's logits, loss and gradients, to compare with another framework
#[derive(clap::Args)]
pub struct Trace {
    /// A run directory, a checkpoint, a Hugging Face folder, or hf://owner/name
    model: PathBuf,
    /// A safetensors file with input_ids, of shape B by T
    #[arg(long, value_name = "IDS")]
    input: PathBuf,
    /// The safetensors file to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Feed N tokens at once and the rest one by one through the cache; write logits only
    #[arg(long, value_name = "N")]
    split: Option<usize>,
    #[command(flatten)]
    overrides: Overrides,
}

impl Trace {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        Model::load(&self.model, &self.overrides.set, &context.runtime)?.trace(
            &self.input,
            &self.out,
            self.split,
        )?;
        context.report_file(&self.out)
    }
}
