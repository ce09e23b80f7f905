//! `chunkwise export`.

use std::path::PathBuf;

use super::{Context, Failure, Overrides, warn};
use crate::Model;

/// Write a Hugging Face folder that transformers loads; --dtype bf16 halves it
#[derive(clap::Args)]
pub struct Export {
    /// A run directory, a checkpoint, a Hugging Face folder, or hf://owner/name
    model: PathBuf,
    /// The folder to make
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Write only the adapters of a LoRA run, for peft
    #[arg(long)]
    adapter: bool,
    #[command(flatten)]
    overrides: Overrides,
}

impl Export {
    pub fn run(self, context: &Context, dtype: &str) -> Result<(), Failure> {
        let model = Model::load(&self.model, &self.overrides.set, &context.runtime)?;
        model.warnings().for_each(warn);
        if self.adapter {
            model.export_adapter(&self.out, dtype)?;
        } else {
            model.export(&self.out, dtype)?;
            model.export_warning().into_iter().for_each(warn);
        }
        context.report_file(&self.out)
    }
}
