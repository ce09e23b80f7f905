//! `chunkwise eval`.

use std::path::PathBuf;

use super::reading::Reading;
use super::{Context, Failure, Overrides, notify, warn};
use crate::{Evaluation, Mixture, Model};

/// Score a model: on its own validation data, a text, or another config's data
#[derive(clap::Args)]
pub struct Eval {
    /// A run directory, a checkpoint, a Hugging Face folder, or hf://owner/name
    model: PathBuf,
    /// Score all of this file, folder or pattern
    #[arg(long, value_name = "FILE", conflicts_with = "task")]
    text: Option<PathBuf>,
    /// Score the validation data of this config
    #[arg(long, value_name = "CONFIG")]
    task: Option<PathBuf>,
    /// Score the test stream, slice by slice, in place of the validation data
    #[arg(long, conflicts_with = "text")]
    test: bool,
    /// The length of examples or windows, which may exceed that of training; short for --set data.seq_len=T
    #[arg(long, value_name = "T")]
    seq_len: Option<usize>,
    /// Also score a count-based baseline, and its mixture with the model; --set mix.order=5 fixes a parameter
    #[arg(long, value_name = "KIND", conflicts_with = "test")]
    mix: Option<String>,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    reading: Reading,
}

impl Eval {
    pub fn run(mut self, context: &Context) -> Result<(), Failure> {
        self.overrides.set.extend(self.seq_len.map(|length| format!("data.seq_len={length}")));
        let settings =
            self.overrides.set.extract_if(.., |setting| self.mix.is_some() && setting.starts_with("mix."));
        let settings: Vec<String> = settings.map(|setting| setting["mix.".len()..].to_owned()).collect();
        let model = match &self.task {
            Some(task) => Model::load_for_task(&self.model, task, &self.overrides.set, &context.runtime)?,
            None => Model::load(&self.model, &self.overrides.set, &context.runtime)?,
        };
        model.warnings().for_each(warn);
        let model = model.reading(self.reading.options());
        if let Some(kind) = &self.mix {
            let mixture = model.mix(kind, &settings, self.text.as_deref())?;
            mixture.model.notices.iter().for_each(notify);
            return context.report(&mixture, mixture_in_words(&mixture));
        }
        let result = match &self.text {
            Some(text) => model.evaluate_text(text)?,
            None if self.test => model.test()?,
            None => model.evaluate()?,
        };
        result.notices.iter().for_each(notify);
        context.report(&result, in_words(&result))
    }
}

fn mixture_in_words(mixture: &Mixture) -> String {
    let model = &mixture.model;
    let [first, second] = mixture.baseline_weights;
    let line = |(name, loss): (String, f64)| {
        let bits = model.bits_per_byte.map(|bits| format!(", {:.4} bits per byte", bits * loss / model.loss));
        format!("loss {loss:.4}{}: {name}", bits.unwrap_or_default())
    };
    let lines = [
        (format!("the model, on {} tokens", model.tokens), model.loss),
        (format!("{}{}", mixture.baseline, mixture.settings), mixture.baseline_loss),
        (
            format!("their mixture, with weights of {first:.2} and {second:.2} for the baseline"),
            mixture.mixed_loss,
        ),
    ];
    let best = model.best_loss.map(|loss| ("the true source".to_owned(), loss));
    Vec::from_iter(lines.into_iter().chain(best).map(line)).join("\n")
}

pub fn in_words(result: &Evaluation) -> String {
    let measures = |loss: f64, accuracy: f64| {
        format!("loss {loss:.4}, perplexity {:.3}, accuracy {:.2}%", loss.exp(), 100.0 * accuracy)
    };
    let bits = result.bits_per_byte.map(|bits| format!(", {bits:.4} bits per byte")).unwrap_or_default();
    let mut lines =
        vec![format!("{}{bits}, on {} tokens", measures(result.loss, result.accuracy), result.tokens)];
    lines.extend(result.best_loss.map(|best| {
        format!("the true source has a loss of {best:.4} on them, so the excess is {:.4}", result.loss - best)
    }));
    for part in
        result.slices.iter().chain(&result.recall_hits).chain(&result.other_tokens).chain(&result.by_position)
    {
        let found = part
            .loss
            .zip(part.accuracy)
            .map_or("nothing".into(), |(loss, accuracy)| measures(loss, accuracy));
        lines.push(format!("  {:<26} {found}, on {} tokens", part.name, part.tokens));
    }
    if result.counted_training_pairs == Some(false) {
        lines.push("the training corpus cannot be read, so frequent pairs count as recall hits too".into());
    }
    lines.join("\n")
}
