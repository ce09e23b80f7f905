//! `chunkwise generate`.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;

use crate::{Model, Sampling};

use super::{Context, Failure, Overrides, notify, warn};

/// Continue a prompt
#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Generate {
    /// A run directory, a checkpoint, or a Hugging Face folder
    model: PathBuf,
    /// Text, or token numbers for a model of a synthetic task; "" starts a document
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    prompt: String,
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
        let model = Model::load(&self.model, &self.overrides.set, &context.runtime)?;
        model.warnings().for_each(warn);
        let mut unprinted = self.prompt.as_str();
        let result = model.generate(&self.prompt, &sampling, |piece| {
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
