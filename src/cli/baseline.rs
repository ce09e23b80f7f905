//! `chunkwise baseline`.

use std::path::PathBuf;

use super::reading::Reading;
use super::{Context, Failure, eval, notify, warn};
use crate::BaselineData;
use crate::baselines::{Completion, Renewal};
use crate::error::require;

/// Fit a count-based model, and score it as `eval` would
#[derive(clap::Args)]
pub struct Baseline {
    /// additive, jelinek_mercer, katz, witten_bell, absolute, kneser_ney, modified_kneser_ney, pitman_yor, marginal,
    /// maximum_entropy, generalized, non_emitting, snm, ppm, ctw, binary_ctw, pst, history_tree, parsimonious, lz78 or lz_ms;
    /// or renewal, which tests whether each token resets the source's memory
    kind: String,
    /// The file, folder or pattern to fit to; bytes are raw unless a flag for reading is given
    #[arg(long, value_name = "FILE", required_unless_present = "data")]
    train: Option<PathBuf>,
    /// The file to score
    #[arg(long, value_name = "FILE", requires = "train", conflicts_with = "data")]
    test: Option<PathBuf>,
    /// `bytes`, `words` for sentences with a line each, or a tokenizer.json [default: bytes, or words with --complete]
    #[arg(long, value_name = "NAME", conflicts_with = "data")]
    tokenizer: Option<PathBuf>,
    /// Take the tokenizer, the training part and the validation windows of a run or a config
    #[arg(long, value_name = "RUN", conflicts_with = "train")]
    data: Option<PathBuf>,
    /// Print the likeliest next words in place of a score; what follows the last space is their prefix
    #[arg(long, value_name = "TEXT", conflicts_with = "data", allow_hyphen_values = true)]
    complete: Option<String>,
    /// How many of those
    #[arg(long, value_name = "K", default_value_t = 5, requires = "complete", value_parser = clap::value_parser!(u32).range(1..))]
    top_k: u32,
    /// Write a back-off model to this ARPA file
    #[arg(long, value_name = "FILE")]
    arpa: Option<PathBuf>,
    /// Fix a parameter that would be tuned, as in --set order=5
    #[arg(long = "set", value_name = "KEY=VALUE")]
    set: Vec<String>,
    #[command(flatten)]
    reading: Reading,
}

impl Baseline {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let data = self.input()?;
        match &self.complete {
            Some(text) => self.complete(text, context),
            None if self.kind == Renewal::KIND => self.renewal(&data, context),
            None => self.score(&data, context),
        }
    }

    /// Checks the flags against what is asked for.
    fn input(&self) -> crate::Result<BaselineData> {
        let is_renewal = self.kind == Renewal::KIND;
        require!(
            !is_renewal || self.complete.is_none() && self.arpa.is_none(),
            "renewal is a test and no model, so it takes neither --complete nor --arpa"
        );
        let is_scored = !is_renewal && self.complete.is_none();
        require!(
            !is_scored || self.test.is_some() || self.data.is_some(),
            "--train needs --test <FILE>, the file to score"
        );
        if !is_scored && self.test.is_some() {
            warn("--test has no effect, as nothing is scored");
        }
        let files = [&self.train, &self.test].map(|path| path.clone().unwrap_or_default());
        let default = if self.complete.is_some() { "words" } else { "bytes" };
        let tokenizer = self.tokenizer.clone().unwrap_or(default.into());
        let data = match (&self.data, tokenizer.to_str()) {
            (Some(run), _) => BaselineData::Run(run.clone()),
            (None, Some("bytes")) => BaselineData::Bytes(files),
            (None, Some("words")) => BaselineData::Words(files),
            (None, _) => BaselineData::Tokens(files, tokenizer),
        };
        require!(
            self.complete.is_none() || matches!(data, BaselineData::Words(_)),
            "--complete predicts words, so it needs --tokenizer words"
        );
        Ok(data)
    }

    fn score(&self, data: &BaselineData, context: &Context) -> Result<(), Failure> {
        let result = crate::Baseline::run_reading(
            &self.kind,
            &self.set,
            data,
            &self.reading.clone().options(),
            self.arpa.as_deref(),
        )?;
        result.evaluation.notices.iter().for_each(notify);
        if let Some(unknown @ 1..) = result.unknown_words {
            notify(format_args!(
                "{unknown} test words are not in the training file, and are scored as <unk>"
            ));
        }
        let crate::Baseline { kind, settings, bits_per_token, evaluation, .. } = &result;
        context.report(
            &result,
            format_args!(
                "{kind}{settings}: {bits_per_token:.4} bits a token\n{}",
                eval::in_words(evaluation)
            ),
        )
    }

    fn complete(&self, text: &str, context: &Context) -> Result<(), Failure> {
        let result = Completion::run(
            (&self.kind, &self.set),
            &self.train.clone().unwrap_or_default(),
            &self.reading.clone().options(),
            (text, self.top_k as usize),
            self.arpa.as_deref(),
        )?;
        result.notices.iter().for_each(notify);
        let Completion { kind, parameters, prefix, completions, candidates, scored, .. } = &result;
        let words =
            completions.iter().map(|found| format!("\n{:.6}  {}", found.probability, shown(&found.word)));
        let words: String = words.collect();
        context.report(&result, format_args!("{kind}{parameters}: scored {scored} of the {candidates} words that start with {prefix:?}{words}"))
    }

    fn renewal(&self, data: &BaselineData, context: &Context) -> Result<(), Failure> {
        let result = Renewal::run(&self.set, data, &self.reading.clone().options())?;
        result.notices.iter().for_each(notify);
        let Renewal { kind, parameters, tokens, .. } = &result;
        let lines = tokens
            .iter()
            .map(|token| format!("\n{:>+12.2}  {}", token.log10_bayes_factor, shown(&token.token)));
        let lines: String = lines.collect();
        context.report(
            &result,
            format_args!(
                "{kind}{parameters}: log10 of the Bayes factor that each token resets the memory{lines}"
            ),
        )
    }
}

/// A file's control characters could steer a terminal.
fn shown(word: &str) -> String {
    word.replace(char::is_control, "\u{fffd}")
}
