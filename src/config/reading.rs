//! How the files of a corpus are read. Every command has the same options.

use super::{Table, suggest};
use crate::Result;
use crate::error::refuse;

/// How to read the files of a corpus. What is left unset stays as the config has it, or at its default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadOptions {
    /// `auto` goes by each file's content. `text`, `json` and `csv` overrule that.
    pub format: Option<String>,
    /// `auto` for UTF-8 and UTF-16, another encoding's name, or `raw`.
    pub encoding: Option<String>,
    /// The field or column that holds each row's text, with dots for a nested one.
    pub field: Option<String>,
    /// What makes a document of plain text: a `file`, a `paragraph` or a `line`.
    pub documents: Option<String>,
    /// Count broken rows and go on, where the first would be refused.
    pub skip_bad_rows: bool,
}

/// How to find the documents in a file.
#[derive(Clone, Debug)]
pub struct Reading {
    pub format: Option<Syntax>,
    pub encoding: Encoding,
    /// For files of rows.
    pub field: String,
    /// For plain text.
    pub unit: Unit,
    pub skip_bad_rows: bool,
    /// Rows are wanted with all their fields, as conversations are.
    pub whole_rows: bool,
}

/// The formats whose content can be mistaken for each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    Text,
    Json,
    Csv,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Encoding {
    /// UTF-8, or UTF-16 where the file shows it.
    Unicode,
    Named(&'static encoding_rs::Encoding),
    /// The bytes as they are.
    Raw,
}

/// What makes a document of plain text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    File,
    Paragraph,
    Line,
}

const FORMATS: [(&str, Option<Syntax>); 4] =
    [("auto", None), ("text", Some(Syntax::Text)), ("json", Some(Syntax::Json)), ("csv", Some(Syntax::Csv))];
const UNITS: [(&str, Unit); 3] = [("file", Unit::File), ("paragraph", Unit::Paragraph), ("line", Unit::Line)];
const FIELD: &str = "text";
const MESSAGES: &str = "messages";

impl Encoding {
    const EXPECTED: &str = "auto, raw, or an encoding such as utf-16le, latin1, shift_jis or gbk";

    fn named(label: &str) -> Option<Self> {
        match label {
            "auto" => Some(Self::Unicode),
            "raw" => Some(Self::Raw),
            // Python's spellings too, such as `latin-1` and `utf_16_le`.
            _ => [
                label.to_owned(),
                label.replace(['-', '_'], ""),
                label.replacen('_', "-", 1).replace('_', ""),
            ]
            .iter()
            .find_map(|label| encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()))
            .map(Self::Named),
        }
    }
}

impl Default for Reading {
    fn default() -> Self {
        Self {
            format: None,
            encoding: Encoding::Unicode,
            field: FIELD.into(),
            unit: Unit::File,
            skip_bad_rows: false,
            whole_rows: false,
        }
    }
}

fn choose<T: Copy>(what: &str, name: &str, choices: &[(&str, T)]) -> Result<T> {
    match choices.iter().find(|(known, _)| *known == name) {
        Some(&(_, choice)) => Ok(choice),
        None => {
            refuse!(
                Config,
                "{what} cannot be `{name}`; {}",
                suggest(name, choices.iter().map(|(known, _)| *known))
            )
        }
    }
}

impl Reading {
    pub(super) fn read(table: &mut Table, defaults: Self) -> Self {
        let encoding = Encoding::named(&table.word("encoding", "auto"));
        table.require(encoding.is_some(), "encoding", format!("must be {}", Encoding::EXPECTED));
        Self {
            encoding: encoding.unwrap_or(Encoding::Unicode),
            field: table.word("field", &defaults.field),
            unit: if defaults.whole_rows { defaults.unit } else { table.choice("documents", "file", &UNITS) },
            format: table.choice("format", "auto", &FORMATS),
            skip_bad_rows: table.flag("skip_bad_rows", false),
            ..defaults
        }
    }

    pub fn for_chat() -> Self {
        Self { field: MESSAGES.into(), whole_rows: true, ..Self::default() }
    }

    /// The fields that a row's main content may be in, the likeliest first.
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.field.as_str()).chain(["prompt", FIELD].into_iter().filter(|_| self.whole_rows))
    }

    /// With what `options` set.
    pub fn with(mut self, options: &ReadOptions) -> Result<Self> {
        if let Some(label) = &options.encoding {
            let Some(encoding) = Encoding::named(label) else {
                refuse!(Config, "the encoding is `{label}`, but must be {}", Encoding::EXPECTED)
            };
            self.encoding = encoding;
        }
        if let Some(name) = &options.format {
            self.format = choose("the format", name, &FORMATS)?;
        }
        if let Some(name) = &options.documents {
            self.unit = choose("a document", name, &UNITS)?;
        }
        self.field = options.field.clone().unwrap_or(self.field);
        self.skip_bad_rows |= options.skip_bad_rows;
        Ok(self)
    }

    /// Whether someone has said where the text is, and so expects rows.
    pub fn names_field(&self) -> bool {
        self.field != if self.whole_rows { MESSAGES } else { FIELD }
    }
}
