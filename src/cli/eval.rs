//! `chunkwise eval`.

use std::path::PathBuf;

use chunkwise::{Evaluation, Model};

use super::{Context, Failure, Overrides};

/// Score a model: on its own validation data, a text, or another config's data
#[derive(clap::Args)]
pub struct Eval {
    /// A run directory, a checkpoint, or a Hugging Face folder
    model: PathBuf,
    /// Score all of this text file
    #[arg(long, value_name = "FILE", conflicts_with = "task")]
    text: Option<PathBuf>,
    /// Score the validation data of this config
    #[arg(long, value_name = "CONFIG")]
    task: Option<PathBuf>,
    #[command(flatten)]
    overrides: Overrides,
}

impl Eval {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let model = match &self.task {
            Some(task) => Model::load_for_task(&self.model, task, &self.overrides.set, &context.runtime)?,
            None => Model::load(&self.model, &self.overrides.set, &context.runtime)?,
        };
        let result = self.text.map_or_else(|| model.evaluate(), |text| model.evaluate_text(&text))?;
        let Evaluation { loss, perplexity, accuracy, tokens, bits_per_byte, .. } = result;
        let bits = bits_per_byte.map(|bits| format!(", {bits:.4} bits per byte")).unwrap_or_default();
        let percent = 100.0 * accuracy;
        context.report(
            &result,
            format_args!(
                "loss {loss:.4}, perplexity {perplexity:.3}, accuracy {percent:.2}%{bits}, on {tokens} tokens"
            ),
        )
    }
}
