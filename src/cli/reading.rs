//! The flags of every command that reads a corpus.

use crate::ReadOptions;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Reading files")]
pub struct Reading {
    /// The field or column with each row's text; doc.body is a nested one [default: text]
    #[arg(long, value_name = "NAME")]
    field: Option<String>,
    /// Such as latin1 or gbk; auto reads UTF-8 and UTF-16, and raw takes bytes as they are [default: auto]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// What makes a document of plain text: file, paragraph or line [default: file]
    #[arg(long, value_name = "UNIT")]
    documents: Option<String>,
    /// text, json or csv, in place of what each file's content shows [default: auto]
    #[arg(long, value_name = "NAME")]
    format: Option<String>,
    /// Count broken rows and go on, where the first would be refused
    #[arg(long)]
    skip_bad_rows: bool,
}

impl Reading {
    pub fn options(self) -> ReadOptions {
        let Self { field, encoding, documents, format, skip_bad_rows } = self;
        ReadOptions { field, encoding, documents, format, skip_bad_rows }
    }

    /// As overrides of a config's `data` keys.
    pub fn overrides(self) -> impl Iterator<Item = String> {
        let words = [
            ("field", self.field),
            ("encoding", self.encoding),
            ("documents", self.documents),
            ("format", self.format),
        ];
        let words = words
            .into_iter()
            .filter_map(|(key, word)| Some(format!("data.{key}={}", serde_json::Value::from(word?))));
        words.chain(self.skip_bad_rows.then(|| "data.skip_bad_rows=true".into()))
    }
}
