//! The documents of a file of text, JSON Lines or Parquet, as a stream of pieces of bounded size.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::path::Path;
use std::sync::Arc;

use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::record::reader::RowIter;
use parquet::schema::types::Type;
use serde_json::Value;

use crate::config::{Encoding, Reading, Unit};
use crate::error::refuse;
use crate::files::decoding::{Decoded, failure};
use crate::{Error, Result};

/// A longer document is tokenised in pieces of about this size.
const PIECE: usize = 1 << 15;
/// A line of JSON is held whole.
const LINE_LIMIT: u64 = 1 << 28;

/// Some of a document's text. It is UTF-8, unless the file is read raw.
pub struct Piece {
    pub text: Vec<u8>,
    pub ends: bool,
}

/// Adds more of the current document to the text, and says whether that ends it. `None` is the end of the file.
type More<'a> = Box<dyn FnMut(&mut Vec<u8>) -> Result<Option<bool>> + 'a>;

pub struct Documents<'a> {
    more: More<'a>,
    /// Shares its position with the reader.
    file: File,
    text: Vec<u8>,
    /// How much of the text has been given out.
    given: usize,
    /// Whether the text reaches the end of its document.
    complete: bool,
    /// Whether some of that document has been given out.
    begun: bool,
}

impl<'a> Documents<'a> {
    /// Compression and Parquet are known by their first bytes, and JSON Lines by the file's name.
    pub fn open(path: &'a Path, reading: &'a Reading) -> Result<Self> {
        let (failed, mut magic) = (Error::reading(path), Vec::new());
        let mut file = File::open(path).map_err(&failed)?;
        (&file).take(4).read_to_end(&mut magic).and_then(|_| file.rewind()).map_err(&failed)?;
        let (own, name) = (file.try_clone().map_err(&failed)?, path.to_string_lossy().to_lowercase());
        let name =
            [".gz", ".zst", ".zstd"].iter().fold(&*name, |name, end| name.strip_suffix(end).unwrap_or(name));
        let more = if magic == b"PAR1" || name.ends_with(".parquet") {
            parquet_rows(own, path, &reading.field)?
        } else {
            let bytes: Box<dyn Read> = match magic[..] {
                [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(own)),
                // A frame, or one to skip.
                [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                    let mut decoder = zstd::Decoder::new(own).map_err(&failed)?;
                    decoder.window_log_max(31).map_err(&failed)?;
                    Box::new(decoder)
                }
                [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', b'1'..=b'9'] | [b'P', b'K', 3, 4]
                    if reading.encoding != Encoding::Raw =>
                {
                    refuse!(
                        "{} is packed with xz, bzip2 or zip; unpack it, or use gzip or zstd",
                        path.display()
                    )
                }
                _ => Box::new(own),
            };
            let advice = "name its encoding with --encoding or `data.encoding`";
            let text: Box<dyn BufRead> = match reading.encoding {
                Encoding::Raw => Box::new(BufReader::new(bytes)),
                Encoding::Unicode => Box::new(Decoded::new(bytes, path, None, advice)),
                Encoding::Named(encoding) => Box::new(Decoded::new(bytes, path, Some(encoding), advice)),
            };
            match [".jsonl", ".ndjson", ".json", ".jsonlines", ".ldjson", ".jl"]
                .iter()
                .any(|end| name.ends_with(end))
            {
                true => json_lines(text, path, &reading.field),
                false => plain(text, path, reading),
            }
        };
        Ok(Self { more, file, text: Vec::new(), given: 0, complete: false, begun: false })
    }

    /// About how many bytes of the file have been read.
    pub fn position(&self) -> u64 {
        (&self.file).stream_position().unwrap_or(0)
    }

    /// Empty documents are left out.
    pub fn next_piece(&mut self) -> Result<Option<Piece>> {
        loop {
            let rest = &self.text[self.given..];
            if rest.len() > PIECE || self.complete && (self.begun || !rest.is_empty()) {
                let size = if rest.len() > PIECE { cut(&rest[..=PIECE]) } else { rest.len() };
                let piece = Piece { text: rest[..size].to_vec(), ends: size == rest.len() };
                (self.given, self.begun) = (self.given + size, !piece.ends);
                return Ok(Some(piece));
            }
            self.text.drain(..std::mem::take(&mut self.given));
            match (self.more)(&mut self.text)? {
                None if self.text.is_empty() && !self.begun => return Ok(None),
                ends => self.complete = ends.unwrap_or(true),
            }
        }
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

/// Blank lines belong to a document only when they lie within it.
fn plain<'a>(mut source: Box<dyn BufRead>, path: &'a Path, reading: &'a Reading) -> More<'a> {
    let (mut line, mut blanks, mut within, mut mid_line) = (Vec::new(), Vec::new(), false, false);
    let keeps_all = reading.encoding == Encoding::Raw && reading.unit == Unit::File;
    Box::new(move |text| {
        line.clear();
        if source.by_ref().take(PIECE as u64).read_until(b'\n', &mut line).map_err(failure(path))? == 0 {
            return Ok(None);
        }
        let whole = line.ends_with(b"\n");
        let blank =
            !std::mem::replace(&mut mid_line, !whole) && whole && line.trim_ascii().is_empty() && !keeps_all;
        if blank && reading.unit == Unit::File {
            blanks.extend(line.iter().filter(|_| within));
            return Ok(Some(false));
        }
        if !blank {
            text.append(&mut blanks);
            text.extend_from_slice(&line);
            within = true;
        }
        Ok(Some(blank || whole && reading.unit == Unit::Line))
    })
}

fn json_lines<'a>(mut source: Box<dyn BufRead>, path: &'a Path, field: &'a str) -> More<'a> {
    let (mut line, mut number) = (Vec::new(), 0);
    Box::new(move |text| {
        line.clear();
        number += 1;
        let place = || format!("{}, line {number}", path.display());
        match source.by_ref().take(LINE_LIMIT).read_until(b'\n', &mut line).map_err(failure(path))? as u64 {
            0 => return Ok(None),
            LINE_LIMIT => refuse!("{}: it is longer than the {} MiB allowed", place(), LINE_LIMIT >> 20),
            _ if line.trim_ascii().is_empty() => return Ok(Some(true)),
            _ => {}
        }
        // Files that were joined may have a byte-order mark on any line.
        let json = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii_end();
        let record: serde_json::Map<_, _> = serde_json::from_slice(json).map_err(|cause| {
            let cause = cause.to_string().replace(" at line 1 ", " at ");
            Error::Input(format!("{}: this is not one JSON object: {cause}", place()))
        })?;
        match record.get(field) {
            Some(Value::String(document)) => text.extend_from_slice(document.as_bytes()),
            Some(_) => refuse!("{}: the field `{field}` is not text", place()),
            None => refuse!("{}: {}", place(), lacks(field, record.keys().map(String::as_str))),
        }
        Ok(Some(true))
    })
}

fn lacks<'a>(field: &str, present: impl Iterator<Item = &'a str>) -> String {
    let present = present.take(20).collect::<Vec<_>>().join(", ");
    format!("the field `{field}` is missing; name one of [{present}] with --field or `data.field`")
}

/// The library panics on some damaged files.
fn guarded<T>(path: &Path, work: impl FnOnce() -> parquet::errors::Result<T>) -> Result<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    outcome.map_err(|_| Error::Input(format!("{} is damaged", path.display())))?.map_err(Error::reading(path))
}

fn parquet_rows<'a>(file: File, path: &'a Path, field: &'a str) -> Result<More<'a>> {
    let (reader, shown) = (guarded(path, || SerializedFileReader::new(file))?, path.display());
    let schema = reader.metadata().file_metadata().schema().clone();
    let Some(column) = schema.get_fields().iter().find(|column| column.name() == field) else {
        refuse!("{shown}: {}", lacks(field, schema.get_fields().iter().map(|column| column.name())));
    };
    let mut rows = guarded(path, || {
        let only = Type::group_type_builder(schema.name()).with_fields(vec![Arc::clone(column)]).build()?;
        Ok(RowIter::from_file_into(Box::new(reader)).project(Some(only))?.with_batch_size(8))
    })?;
    let mut number = 0;
    Ok(Box::new(move |text| {
        number += 1;
        let Some(row) = guarded(path, || rows.next().transpose())? else { return Ok(None) };
        match row.get_column_iter().next() {
            Some((_, Field::Str(document))) => text.extend_from_slice(document.as_bytes()),
            Some((_, Field::Bytes(bytes))) if bytes.as_utf8().is_ok() => text.extend_from_slice(bytes.data()),
            _ => refuse!("{shown}, row {number}: the field `{field}` is not UTF-8 text"),
        }
        Ok(Some(true))
    }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::Tokenizer;

    fn pieces(text: &str, unit: Unit) -> Result<Vec<Piece>> {
        let (file, reading) =
            (tempfile::NamedTempFile::new().unwrap(), Reading { unit, ..Reading::default() });
        std::fs::write(&file, text).unwrap();
        let mut documents = Documents::open(file.path(), &reading)?;
        std::iter::from_fn(|| documents.next_piece().transpose()).collect()
    }

    #[test]
    fn each_unit_finds_its_documents() -> Result<()> {
        for (unit, expected) in [
            (Unit::File, &["a\nb\n \n\nc\n"][..]),
            (Unit::Paragraph, &["a\nb\n", "c\n"]),
            (Unit::Line, &["a\n", "b\n", "c\n"]),
        ] {
            let found = pieces("\na\nb\n \n\nc\n\n\n", unit)?;
            assert!(found.iter().all(|piece| piece.ends));
            assert_eq!(
                found.iter().map(|piece| str::from_utf8(&piece.text).unwrap()).collect::<Vec<_>>(),
                expected
            );
        }
        Ok(())
    }

    #[test]
    fn a_long_document_has_the_same_tokens_in_pieces_as_whole() -> Result<()> {
        let prose: String = (0..20_000)
            .map(|n| format!("wörd{}{}", n % 97, [" ", ", ", "  ", ".\n\n", "\n"][n % 5]))
            .collect();
        let (tokenizer, unbroken) =
            (Tokenizer::train(std::slice::from_ref(&prose), 400)?, "語".repeat(40_000));
        for text in [prose, unbroken] {
            let found = pieces(&text, Unit::File)?;
            assert!(found.len() > 3 && found.iter().position(|piece| piece.ends) == Some(found.len() - 1));
            let tokens =
                found.iter().map(|piece| tokenizer.encode(&piece.text)).collect::<Result<Vec<_>>>()?;
            assert!(tokens.concat() == tokenizer.encode(text.as_bytes())?);
        }
        Ok(())
    }
}
