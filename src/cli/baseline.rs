//! `chunkwise baseline`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::reading::Reading;
use super::{Context, Failure, eval, notify};
use crate::BaselineData;

/// Fit a count-based model, and score it as `eval` would
#[derive(clap::Args)]
pub struct Baseline {
    /// additive, jelinek_mercer, katz, witten_bell, absolute, kneser_ney, modified_kneser_ney, pitman_yor, snm, ppm, ctw,
    /// binary_ctw, pst, lz78 or lz_ms
    kind: String,
    /// The file, folder or pattern to fit to; bytes are raw unless a flag for reading is given
    #[arg(long, value_name = "FILE", requires = "test", required_unless_present = "data")]
    train: Option<PathBuf>,
    /// The file to score
    #[arg(long, value_name = "FILE", requires = "train", conflicts_with = "data")]
    test: Option<PathBuf>,
    /// `bytes`, `words` for sentences with a line each, or a tokenizer.json
    #[arg(long, value_name = "NAME", default_value = "bytes", conflicts_with = "data")]
    tokenizer: PathBuf,
    /// Take the tokenizer, the training part and the validation windows of a run or a config
    #[arg(long, value_name = "RUN", conflicts_with = "train")]
    data: Option<PathBuf>,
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
        let files = [self.train, self.test].map(Option::unwrap_or_default);
        let data = match (self.data, self.tokenizer.to_str()) {
            (Some(run), _) => BaselineData::Run(run),
            (None, Some("bytes")) => BaselineData::Bytes(files),
            (None, Some("words")) => BaselineData::Words(files),
            (None, _) => BaselineData::Tokens(files, self.tokenizer),
        };
        let result = crate::Baseline::run_reading(
            &self.kind,
            &self.set,
            &data,
            &self.reading.options(),
            self.arpa.as_deref(),
        )?;
        result.evaluation.notices.iter().for_each(notify);
        let name = described(&result.kind, &result.parameters);
        let bits = result.bits_per_token;
        if let Some(unknown @ 1..) = result.unknown_words {
            notify(format_args!(
                "{unknown} test words are not in the training file, and are scored as <unk>"
            ));
        }
        context.report(
            &result,
            format_args!("{name}: {bits:.4} bits a token\n{}", eval::in_words(&result.evaluation)),
        )
    }
}

pub fn described(kind: &str, parameters: &BTreeMap<String, f64>) -> String {
    parameters.iter().fold(kind.to_owned(), |text, (name, value)| format!("{text}, {name} {value}"))
}
