//! `chunkwise export`.

use std::path::PathBuf;

use crate::Model;

use super::{Context, Failure};

/// Write a Hugging Face folder that transformers loads as Kimi Linear; --dtype bf16 halves it
#[derive(clap::Args)]
pub struct Export {
    /// A run directory, a checkpoint, or a Hugging Face folder
    model: PathBuf,
    /// The folder to make
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

impl Export {
    pub fn run(self, context: &Context, dtype: &str) -> Result<(), Failure> {
        Model::load(&self.model, &[], &context.runtime)?.export(&self.out, dtype)?;
        context.report_file(&self.out)
    }
}
