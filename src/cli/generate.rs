//! `chunkwise generate`.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;

use super::prompts::{self, Asker};
use super::{Context, Failure, Overrides, notify, warn};
use crate::{Generation, Model, Sampling};

/// Continue a prompt
#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Generate {
    /// A run directory, a checkpoint, a Hugging Face folder, or hf://owner/name
    model: PathBuf,
    /// Text, or token numbers for a model of a synthetic task; "" starts a document
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, required_unless_present = "prompts")]
    prompt: Option<String>,
    /// A file with a prompt on each line, or in each row, to continue side by side
    #[arg(long, value_name = "FILE", conflicts_with = "prompt")]
    prompts: Option<PathBuf>,
    /// The field or column with each row's prompt [default: text]
    #[arg(long, value_name = "NAME", requires = "prompts", conflicts_with = "prompt")]
    field: Option<String>,
    /// Put each prompt in the model's chat template as the user's message, and print the answer
    #[arg(long)]
    chat: bool,
    /// A system message for --chat
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, requires = "chat")]
    system: Option<String>,
    /// How many tokens to generate
    #[arg(long, value_name = "N", default_value_t = Sampling::default().max_tokens)]
    max_tokens: usize,
    /// Divides the logits; 0 always takes the likeliest token
    #[arg(long, value_name = "T", default_value_t = Sampling::default().temperature)]
    temperature: f64,
    /// Keep only the K likeliest tokens
    #[arg(long, value_name = "K")]
    top_k: Option<usize>,
    /// Keep the fewest likeliest tokens that together have probability P
    #[arg(long, value_name = "P", default_value_t = Sampling::default().top_p)]
    top_p: f64,
    /// Fixes the random choices
    #[arg(long, value_name = "S", default_value_t = Sampling::default().seed)]
    seed: u64,
    #[command(flatten)]
    overrides: Overrides,
}

impl Generate {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let Self { max_tokens, temperature, top_k, top_p, seed, .. } = self;
        let sampling = Sampling { max_tokens, temperature, top_k, top_p, seed };
        let mut model = Model::load(&self.model, &self.overrides.set, &context.runtime)?;
        model.warnings().for_each(warn);
        let asker = self.chat.then(|| Asker::new(&mut model.tokenizer, self.system)).transpose()?;
        if let Some(path) = &self.prompts {
            return batch(
                context,
                &model,
                &prompts::read(path, self.field, asker.as_ref())?,
                &sampling,
                self.chat,
            );
        }
        let given = self.prompt.unwrap_or_default();
        let (prompt, mut unprinted) = match &asker {
            Some(asker) => (asker.about(&given)?, ""),
            None => (given.clone(), given.as_str()),
        };
        let result = model.generate(&prompt, &sampling, |piece| {
            let mut out = io::stdout();
            let listening = context.json
                || write!(out, "{}{piece}", std::mem::take(&mut unprinted))
                    .and_then(|()| out.flush())
                    .is_ok();
            if listening { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        context.report(&result, "")?;
        if let Some((prefill, decode)) = result.prefill_tokens_per_s.zip(result.decode_tokens_per_s) {
            notify(format_args!("prompt {prefill:.0} tokens/s, generation {decode:.0} tokens/s"));
        }
        Ok(())
    }
}

fn batch(
    context: &Context,
    model: &Model,
    prompts: &[String],
    sampling: &Sampling,
    is_chat: bool,
) -> Result<(), Failure> {
    #[derive(serde::Serialize)]
    struct Row<'a> {
        prompt: &'a str,
        #[serde(flatten)]
        generation: Generation,
    }
    let rows = prompts.iter().zip(model.generate_batch(prompts, sampling)?);
    let rows = Vec::from_iter(rows.map(|(prompt, generation)| Row { prompt, generation }));
    let texts = Vec::from_iter(
        rows.iter().map(|row| format!("{}{}", if is_chat { "" } else { row.prompt }, row.generation.text)),
    );
    context.report(&serde_json::json!({ "results": rows }), texts.join("\n\n"))
}
