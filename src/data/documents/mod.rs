//! The documents of a file, as a stream of pieces of bounded size. Every command reads corpora through here.
//!
//! [`paths`] turns folders and patterns into files. [`unpack`] undoes compression, and [`detect`] tells the format
//! from the first bytes. Each format is then a stream of [`Item`]s, which [`Documents`] counts and cuts into pieces.

#[cfg(feature = "corpus-formats")]
mod arrow;
mod detect;
mod json;
mod lines;
#[cfg(feature = "corpus-formats")]
mod parquet;
mod paths;
mod report;
mod table;
#[cfg(all(test, feature = "corpus-formats"))]
mod tests;
mod text;
mod unpack;

use std::fmt::Display;
use std::io::{BufRead, BufReader};
use std::path::Path;

use serde_json::{Map, Value};

use crate::config::{Encoding, Reading};
use crate::error::require;
use crate::files::decoding::Decoded;
use crate::{Error, ErrorKind, Result};
use detect::Format;
use lines::Lines;
pub use paths::Listing;
pub use report::{CorpusReport, FileReport};
pub use unpack::Unpacked;

/// The most that a piece holds.
const PIECE: usize = 1 << 15;
/// A row is held whole.
const ROW_LIMIT: usize = 1 << 28;

/// Some of a document's text. It is UTF-8, unless the file is read raw.
pub struct Piece {
    pub text: Vec<u8>,
    pub ends: bool,
}

pub struct Row {
    /// Such as `line 3`.
    pub place: String,
    pub fields: Map<String, Value>,
}

/// The field with a row's text, or `None` for the whole row.
type Wanted<'a> = Option<&'a str>;

/// What a format finds next in its file.
enum Item {
    /// More of a document, of any size. It may be empty.
    Text(Piece),
    /// A row with all its fields, where those were asked for.
    Row(Row),
    /// A row whose text is null or empty.
    NoText,
    /// A row that cannot be read: its place, and why.
    Bad(String),
}

impl Item {
    fn row(text: impl Into<Vec<u8>>) -> Self {
        let text = text.into();
        if text.is_empty() { Self::NoText } else { Self::Text(Piece { text, ends: true }) }
    }

    fn whole(place: String, row: Value) -> Self {
        if let Value::Object(fields) = row { Self::Row(Row { place, fields }) } else { Self::NoText }
    }

    fn bad_line(number: usize, cause: impl Display) -> Self {
        Self::Bad(format!("line {number}: {cause}"))
    }
}

/// `None` is the end of the file. An error is damage after which no further row can be found.
type Items<'a> = Box<dyn FnMut() -> Result<Option<Item>> + 'a>;

pub struct Documents<'a> {
    items: Items<'a>,
    file: unpack::Source,
    skip_bad_rows: bool,
    text: Vec<u8>,
    /// How much of the text has been given out.
    given: usize,
    /// Whether the text reaches the end of its document.
    complete: bool,
    /// Whether some of that document has been given out.
    begun: bool,
    /// The bytes of text so far, and one for each row.
    size: u64,
    pub report: FileReport,
}

impl<'a> Documents<'a> {
    pub fn open(path: &'a Path, reading: &'a Reading) -> Result<Self> {
        ErrorKind::Data.within(|| {
            let bytes = Unpacked::open(path, reading.encoding != Encoding::Raw)?;
            let (format, encoding) = detect::format(&bytes, reading)?;
            let report = FileReport::new(path, &format, encoding, bytes.compression);
            let file = bytes.source.try_clone()?;
            let field = (!reading.whole_rows).then_some(reading.field.as_str());
            let lines = |bytes: Unpacked| {
                let source: Box<dyn BufRead> = match encoding {
                    Some(encoding) => Box::new(Decoded::new(bytes, Some(encoding))),
                    None => Box::new(BufReader::new(bytes)),
                };
                Lines::new(source, path, encoding)
            };
            let items = match format {
                Format::Text => text::items(lines(bytes), reading.unit),
                Format::JsonLines => json::lines(lines(bytes), field),
                Format::Json => json::values(lines(bytes), field),
                Format::Table(header) => table::items(lines(bytes), header, reading.whole_rows)?,
                #[cfg(feature = "corpus-formats")]
                Format::Parquet => parquet::items(bytes.source, path, field)?,
                #[cfg(feature = "corpus-formats")]
                Format::Arrow => arrow::items(bytes, path, field)?,
                #[cfg(not(feature = "corpus-formats"))]
                Format::Parquet | Format::Arrow => {
                    return Err(Error::reading(path)(unsupported(&report.format)));
                }
            };
            let skip_bad_rows = reading.skip_bad_rows;
            Ok(Self {
                items,
                file,
                skip_bad_rows,
                text: Vec::new(),
                given: 0,
                complete: false,
                begun: false,
                size: 0,
                report,
            })
        })
    }

    /// About how many bytes of the file have been read.
    pub fn position(&self) -> u64 {
        self.file.position()
    }

    /// Empty documents are left out.
    pub fn next_piece(&mut self) -> Result<Option<Piece>> {
        loop {
            let rest = &self.text[self.given..];
            if rest.len() > PIECE || self.complete && (self.begun || !rest.is_empty()) {
                let size = if rest.len() > PIECE { cut(&rest[..=PIECE]) } else { rest.len() };
                let piece = Piece { text: rest[..size].to_vec(), ends: size == rest.len() };
                self.given += size;
                self.begun = !piece.ends;
                return Ok(Some(piece));
            }
            self.text.drain(..std::mem::take(&mut self.given));
            match self.next_item()? {
                Some(Item::Text(Piece { mut text, ends })) => {
                    self.text.append(&mut text);
                    self.complete = ends;
                }
                _ if self.text.is_empty() && !self.begun => return Ok(None),
                _ => self.complete = true,
            }
        }
    }

    /// For a file with fields, whose reading has `whole_rows`.
    pub fn next_row(&mut self) -> Result<Option<Row>> {
        Ok(if let Some(Item::Row(row)) = self.next_item()? { Some(row) } else { None })
    }

    /// Counts a row that cannot be used, or refuses it. The `fault` starts with its place.
    pub fn reject(&mut self, fault: String) -> Result<()> {
        require!(
            self.skip_bad_rows,
            Data,
            "{}, {fault}. To count such rows and go on, add --skip-bad-rows or `data.skip_bad_rows: true`",
            self.report.path
        );
        self.report.bad_rows += 1;
        self.report.first_bad_row.get_or_insert(fault);
        Ok(())
    }

    /// The next text or row.
    fn next_item(&mut self) -> Result<Option<Item>> {
        ErrorKind::Data.within(|| {
            while let Some(item) = (self.items)()? {
                // Run-length and dictionary encodings expand as compression does.
                self.size += match &item {
                    Item::Text(piece) => piece.text.len() as u64,
                    Item::Row(row) => row.fields.values().map(text_size).sum(),
                    _ => 1,
                };
                self.file.require_plausible(self.size)?;
                match item {
                    Item::NoText => self.report.rows_without_text += 1,
                    Item::Bad(fault) => self.reject(fault)?,
                    usable => return Ok(Some(usable)),
                }
            }
            Ok(None)
        })
    }
}

fn text_size(value: &Value) -> u64 {
    match value {
        Value::String(text) => text.len() as u64,
        Value::Array(items) => items.iter().map(text_size).sum(),
        Value::Object(fields) => fields.values().map(text_size).sum(),
        _ => 1,
    }
}

/// A late place in `text` where tokenizers start a new word anyway: before a lone space, or else before a lone line
/// feed. Failing that, between any two characters.
fn cut(text: &[u8]) -> usize {
    let late = || (text.len() / 2..text.len() - 1).rev();
    let lone = |gap: u8| {
        late().find(|&at| {
            text[at] == gap && !text[at - 1].is_ascii_whitespace() && !text[at + 1].is_ascii_whitespace()
        })
    };
    lone(b' ')
        .or_else(|| lone(b'\n'))
        .or_else(|| late().find(|&at| text[at] >> 6 != 0b10))
        .unwrap_or(text.len() - 1)
}

/// Says that a row or a file has other fields than `field`.
pub(super) fn lacks<'a>(field: &str, present: impl Iterator<Item = &'a str>) -> String {
    let shortened = |name: &str| name.chars().take(40).flat_map(char::escape_debug).collect::<String>();
    let present = present.take(20).map(shortened).collect::<Vec<_>>().join(", ");
    format!("the field `{field}` is missing; name one of [{present}] with --field or `data.field`")
}

/// The ways to take `field` as a name and the rest after a dot, the longest name first. So a name may have dots itself.
fn steps(field: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    let nested = field.rmatch_indices('.').map(|(dot, _)| (&field[..dot], Some(&field[dot + 1..])));
    std::iter::once((field, None)).chain(nested)
}

/// The libraries for Parquet and Arrow panic on some damaged files.
#[cfg(feature = "corpus-formats")]
fn guarded<T, E: Display>(path: &Path, work: impl FnOnce() -> Result<T, E>) -> Result<T> {
    match crate::error::without_panic(work) {
        Some(outcome) => outcome.map_err(Error::reading(path)),
        None => Err(Error::reading(path)("it is damaged")),
    }
}

#[cfg(not(feature = "corpus-formats"))]
fn unsupported(format: &str) -> String {
    format!("it is {format}, and this build lacks the `corpus-formats` feature")
}
