//! What each file was read as, and what was skipped.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::detect::{Charset, Format};
use super::unpack::Compression;
use crate::Result;
use crate::config::{ReadOptions, Reading, Unit};
use crate::error::require;

/// How one file of a corpus was read.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct FileReport {
    /// The file.
    pub path: String,
    /// In words, such as `JSON Lines (gzip)`.
    pub format: String,
    /// Without empty ones.
    pub documents: usize,
    /// Rows that were skipped because their text is null or empty.
    pub rows_without_text: usize,
    /// Conversations that were skipped because the assistant says nothing in them.
    #[serde(skip)]
    pub(crate) rows_without_answer: usize,
    /// Rows that were skipped because they are broken.
    pub bad_rows: usize,
    /// The place of the first of those, and its fault.
    pub first_bad_row: Option<String>,
    #[serde(skip)]
    pub(crate) has_fields: bool,
    #[serde(skip)]
    pub(crate) is_utf8_text: bool,
}

impl FileReport {
    pub(super) fn new(
        path: &Path,
        format: &Format,
        encoding: Charset,
        compression: Option<Compression>,
    ) -> Self {
        let name = match format {
            Format::Text if encoding.is_none() => "raw bytes",
            Format::Text => "text",
            Format::JsonLines => "JSON Lines",
            Format::Json => "JSON",
            Format::Table(header) => header.format(),
            Format::Parquet => "Parquet",
            Format::Arrow => "Arrow",
        };
        let is_utf8_text = matches!(format, Format::Text) && encoding == Some(encoding_rs::UTF_8);
        let encoding =
            encoding.filter(|&encoding| encoding != encoding_rs::UTF_8).map(|encoding| encoding.name());
        let details = Vec::from_iter(encoding.into_iter().chain(compression.map(Compression::name)));
        Self {
            path: path.display().to_string(),
            format: if details.is_empty() {
                name.to_owned()
            } else {
                format!("{name} ({})", details.join(", "))
            },
            has_fields: !matches!(format, Format::Text),
            is_utf8_text,
            ..Self::default()
        }
    }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// How a whole corpus was read.
#[derive(Clone, Debug, Default)]
pub struct CorpusReport {
    pub files: Vec<FileReport>,
    /// What its folders and patterns held besides.
    pub left_out: Vec<PathBuf>,
    /// What became of the documents afterwards.
    pub remarks: Vec<String>,
}

impl CorpusReport {
    /// A line for each file. Of a great many, those where nothing was skipped are summed up by format.
    pub fn lines(&self) -> Vec<String> {
        let Self { files, left_out, remarks } = self;
        const MANY: usize = 50;
        let mut lines = Vec::new();
        let mut summed = BTreeMap::<&str, (usize, usize)>::new();
        for FileReport {
            path,
            format,
            documents,
            rows_without_text,
            rows_without_answer,
            bad_rows,
            first_bad_row,
            ..
        } in files
        {
            if files.len() > MANY && rows_without_text + rows_without_answer + bad_rows == 0 {
                let sums = summed.entry(format).or_default();
                *sums = (sums.0 + 1, sums.1 + documents);
                continue;
            }
            let mut line = format!("read {path} as {format}: {}", counted(*documents, "document"));
            if *rows_without_text > 0 {
                line += &format!("; skipped {} without text", counted(*rows_without_text, "row"));
            }
            if *rows_without_answer > 0 {
                line += &format!(
                    "; skipped {} without an assistant's turn",
                    counted(*rows_without_answer, "row")
                );
            }
            if let Some(first) = first_bad_row {
                line += &format!("; skipped {}, the first at {first}", counted(*bad_rows, "bad row"));
            }
            lines.push(line);
        }
        for (format, (files, documents)) in summed {
            lines.push(format!(
                "read {} as {format}: {}",
                counted(files, "file"),
                counted(documents, "document")
            ));
        }
        if !left_out.is_empty() {
            let names = Vec::from_iter(left_out.iter().take(10).map(|path| path.display().to_string()));
            let more = if left_out.len() > names.len() {
                format!(" and {} more", left_out.len() - names.len())
            } else {
                String::new()
            };
            lines.push(format!("left out, as no data: {}{more}", names.join(", ")));
        }
        [lines, remarks.clone()].concat()
    }

    /// The options of `reading` that no file had a use for, each with the reason.
    pub fn idle_options(&self, reading: &Reading) -> Vec<(&'static str, &'static str)> {
        let with_fields = self.files.iter().filter(|file| file.has_fields).count();
        let options = [
            (
                reading.names_field() && with_fields == 0,
                ("field", "the corpus is plain text, which has no fields"),
            ),
            (
                reading.unit != Unit::File && with_fields == self.files.len(),
                ("documents", "each row of the corpus is a document"),
            ),
        ];
        options.into_iter().filter_map(|(idle, option)| idle.then_some(option)).collect()
    }

    /// The lines, for a command whose flags were `options`. A field that no file has is a mistake about the files.
    pub fn notices(&self, options: &ReadOptions) -> Result<Vec<String>> {
        let mut lines = self.lines();
        for (flag, reason) in self.idle_options(&Reading::default().with(options)?) {
            require!(
                flag != "field",
                "--field cannot be used: {reason} ({}); --format names another format",
                self.summary()
            );
            lines.push(format!("warning: --{flag} has no effect: {reason}"));
        }
        Ok(lines)
    }

    /// The first lines, for an error.
    pub fn summary(&self) -> String {
        self.lines().into_iter().take(3).collect::<Vec<_>>().join("; ")
    }
}
