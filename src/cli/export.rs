//! `chunkwise export`.

use std::path::PathBuf;

use crate::Model;

use super::{Context, Failure, warn};

/// Write a Hugging Face folder that transformers loads; --dtype bf16 halves it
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
        let model = Model::load(&self.model, &[], &context.runtime)?;
        model.export(&self.out, dtype)?;
        model.export_warning().into_iter().for_each(warn);
        context.report_file(&self.out)
    }
}
