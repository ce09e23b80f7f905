//! `chunkwise generate`.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use super::{Context, Failure, Overrides, notify, warn};
use crate::config::{Reading, Unit};
use crate::data::{CorpusReport, Documents};
use crate::error::require;
use crate::{Generation, Model, ReadOptions, Sampling};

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
        if let Some(path) = &self.prompts {
            return batch(context, &model, &read_prompts(path, self.field)?, &sampling);
        }
        let prompt = self.prompt.unwrap_or_default();
        let mut unprinted = prompt.as_str();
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

fn read_prompts(path: &Path, field: Option<String>) -> crate::Result<Vec<String>> {
    let options = ReadOptions { field, ..ReadOptions::default() };
    let reading = Reading { unit: Unit::Line, ..Reading::default() }.with(&options)?;
    let mut documents = Documents::open(path, &reading)?;
    let mut prompts = Vec::new();
    let mut text = Vec::new();
    while let Some(mut piece) = documents.next_piece()? {
        text.append(&mut piece.text);
        if piece.ends {
            text.pop_if(|last| *last == b'\n' && !documents.report.has_fields);
            prompts.push(String::from_utf8_lossy(&std::mem::take(&mut text)).into_owned());
        }
    }
    require!(!prompts.is_empty(), Data, "{} has no prompts", path.display());
    documents.report.documents = prompts.len();
    let report = CorpusReport { files: vec![documents.report], left_out: Vec::new() };
    report.notices(&options)?.into_iter().for_each(notify);
    Ok(prompts)
}

fn batch(context: &Context, model: &Model, prompts: &[String], sampling: &Sampling) -> Result<(), Failure> {
    #[derive(serde::Serialize)]
    struct Row<'a> {
        prompt: &'a str,
        #[serde(flatten)]
        generation: Generation,
    }
    let rows = prompts.iter().zip(model.generate_batch(prompts, sampling)?);
    let rows = Vec::from_iter(rows.map(|(prompt, generation)| Row { prompt, generation }));
    let texts = Vec::from_iter(rows.iter().map(|row| format!("{}{}", row.prompt, row.generation.text)));
    context.report(&serde_json::json!({ "results": rows }), texts.join("\n\n"))
}
