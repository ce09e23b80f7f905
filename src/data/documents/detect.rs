//! Telling a file's format from its first bytes. Its name counts only where they leave a doubt.

use std::io::Read;
use std::path::Path;

use super::json;
use super::table::{self, Header};
use super::unpack::{Compression, SUFFIXES, Unpacked};
use crate::config::{Encoding, Reading, Syntax};
use crate::error::{refuse, require};
use crate::files::decoding::Decoded;
use crate::{Error, Result};

pub enum Format {
    Text,
    JsonLines,
    /// An array of rows, or objects that span lines.
    Json,
    Table(Header),
    Parquet,
    Arrow,
}

const FLAT_TOKENS: &str = "If it holds tokens, `chunkwise prepare --from-tokens` makes shards of them.";

/// Files that are no corpus as they stand: where their signature is, what they are, and what to do.
const FOREIGN: [(usize, &[u8], &str, &str); 16] = [
    (0, b"\x93NUMPY", "a NumPy array", FLAT_TOKENS),
    (0, b"\x88\xd8\x34\x01", "a token file of llm.c", FLAT_TOKENS),
    (0, b"\xa1\xd9\x34\x01", "a token file of llm.c", FLAT_TOKENS),
    (0, b"PK\x03\x04", "a zip archive", "Unpack it, and name the folder."),
    (0, b"PK\x05\x06", "a zip archive", "Unpack it, and name the folder."),
    (257, b"ustar\0", "a tar archive", "Unpack it, and name the folder."),
    (257, b"ustar  \0", "a tar archive", "Unpack it, and name the folder."),
    (0, b"7z\xbc\xaf", "a 7z archive", "Unpack it, and name the folder."),
    (0, b"Rar!\x1a", "a RAR archive", "Unpack it, and name the folder."),
    (0, b"\x04\x22\x4d\x18", "compressed with LZ4", "Unpack it first."),
    (0, b"%PDF-", "a PDF", "Extract its text first."),
    (0, b"\xd0\xcf\x11\xe0", "an Office document", "Save it as CSV or text."),
    (0, b"SQLite format 3\0", "an SQLite database", "Export it as CSV or JSON Lines."),
    (0, b"\xff\xfe\0\0", "UTF-32", "Save it as UTF-8."),
    (0, b"\0\0\xfe\xff", "UTF-32", "Save it as UTF-8."),
    (0, b"version https://git-lfs.", "a Git LFS pointer", "`git lfs pull` fetches the data."),
];

/// An Arrow file is this, a stream, and an index that is not needed here.
pub const ARROW_FILE: &[u8] = b"ARROW1\0\0";
/// Before the length of each message in a stream.
pub const ARROW_CONTINUATION: [u8; 4] = [0xff; 4];

fn is_arrow(head: &[u8]) -> bool {
    let length = head
        .strip_prefix(&ARROW_CONTINUATION)
        .and_then(<[u8]>::first_chunk)
        .map(|&length| u32::from_le_bytes(length));
    head.starts_with(ARROW_FILE)
        || length.is_some_and(|length| (8..1 << 26).contains(&length) && length % 8 == 0)
}

/// Whether there are more control characters than stray into a text. Valid UTF-8 gets the benefit of the doubt.
pub fn is_binary(sample: &[u8]) -> bool {
    const ESCAPE: u8 = 0x1b;
    let odd = |&&byte: &&u8| byte.is_ascii_control() && !byte.is_ascii_whitespace() && byte != ESCAPE;
    // The sample may end inside a character.
    let is_utf8 = !sample.contains(&0)
        && str::from_utf8(sample).err().is_none_or(|fault| fault.valid_up_to() + 4 > sample.len());
    sample.iter().filter(odd).count() * if is_utf8 { 10 } else { 100 } > sample.len()
}

/// Any 16-bit numbers decode as UTF-16, so without a byte-order mark it takes spaces or lines to make them text.
fn is_unlikely_utf16(head: &[u8], decoded: &[u8]) -> bool {
    let gaps = decoded.iter().filter(|byte| byte.is_ascii_whitespace()).count();
    encoding_rs::Encoding::for_bom(head).is_none() && !decoded.is_ascii() && gaps < head.len() / 1000
}

/// What the name suggests, under any suffix for compression.
fn by_name(path: &Path) -> Option<Syntax> {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let extension = name.split('.').skip(1).filter(|part| !SUFFIXES.contains(part)).last().unwrap_or("");
    match extension {
        "jsonl" | "ndjson" | "json" | "jsonlines" | "ldjson" | "jl" => Some(Syntax::Json),
        "csv" | "tsv" => Some(Syntax::Csv),
        _ => None,
    }
}

/// `None` stands for raw bytes.
pub type Charset = Option<&'static encoding_rs::Encoding>;

/// The format, and the encoding of one that has lines.
pub fn format(bytes: &Unpacked, reading: &Reading) -> Result<(Format, Charset)> {
    let head = bytes.head();
    let path = &*bytes.source.path;
    let shown = path.display();
    if reading.format.is_none() && head.starts_with(b"PAR1") && is_binary(&head[..head.len().min(64)]) {
        require!(bytes.compression.is_none(), "{shown} is Parquet within a compressed file; unpack it first");
        return Ok((Format::Parquet, None));
    }
    if reading.format.is_none() && is_arrow(head) {
        return Ok((Format::Arrow, None));
    }
    let (sample, encoding) = match reading.encoding {
        Encoding::Raw => (head.to_vec(), None),
        Encoding::Unicode => decode(head, None, path)?,
        Encoding::Named(encoding) => decode(head, Some(encoding), path)?,
    };
    // Raw bytes are searched for rows only where someone has named a field.
    let by_content = reading.format.is_none() && (encoding.is_some() || reading.names_field());
    let json = json::layout(&sample);
    if encoding.is_some() {
        let guessed_utf16 = reading.encoding == Encoding::Unicode && encoding != Some(encoding_rs::UTF_8);
        let binary =
            json.is_none() && (is_binary(&sample) || guessed_utf16 && is_unlikely_utf16(head, &sample));
        if let Some((what, advice)) = foreign(head).or(binary.then_some(("binary data", FLAT_TOKENS))) {
            refuse!(
                "{shown} is {what}. {advice} To learn its bytes as they are, use --encoding raw or `data.encoding: raw`"
            );
        }
    }
    let syntax = reading.format.or(by_name(path).filter(|&named| by_content || named == Syntax::Json));
    let header = || reading.fields().find_map(|field| Header::find(&sample, field));
    let format = match (json, syntax) {
        (Some(layout), _) if by_content => layout,
        (layout, Some(Syntax::Json)) => layout.unwrap_or_else(|| json::presumed_layout(&sample)),
        (_, Some(Syntax::Csv)) if !sample.trim_ascii().is_empty() => match header() {
            Some(header) => Format::Table(header),
            None => refuse!(
                "{shown}: {}, or read it as plain text with --format text",
                super::lacks(&reading.field, table::column_names(&sample).iter().map(String::as_str))
            ),
        },
        _ => header()
            .filter(|header| by_content && header.is_evident(&sample, reading.names_field()))
            .map_or(Format::Text, Format::Table),
    };
    Ok((format, encoding))
}

fn foreign(head: &[u8]) -> Option<(&'static str, &'static str)> {
    let has = |at: usize, signature| head.get(at..).is_some_and(|rest| rest.starts_with(signature));
    let known = FOREIGN.iter().find(|(at, signature, ..)| has(*at, signature));
    known
        .map(|&(.., what, advice)| (what, advice))
        .or(Compression::of(head).map(|_| ("compressed twice", "Unpack it first.")))
}

fn decode(head: &[u8], named: Charset, path: &Path) -> Result<(Vec<u8>, Charset)> {
    let mut decoded = Decoded::new(head, named);
    let mut sample = Vec::new();
    decoded.read_to_end(&mut sample).map_err(Error::reading(path))?;
    Ok((sample, Some(decoded.encoding())))
}
