//! JSON Lines and JSON arrays, as Python writes them: with NaN, and with halves of surrogate pairs.

use serde::de::IgnoredAny;
use serde_json::Value;

use super::detect::Format;
use super::{Item, Items, Lines, PIECE, ROW_LIMIT, Wanted, lacks, steps};
use crate::Result;

/// Files that were joined may have one on any line.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

fn trimmed(line: &[u8]) -> &[u8] {
    line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii()
}

/// The UTF-16 unit that `json` starts by escaping.
fn escaped_unit(json: &[u8]) -> Option<u16> {
    u16::from_str_radix(str::from_utf8(json.strip_prefix(b"\\u")?.get(..4)?).ok()?, 16).ok()
}

/// `json` with null for numbers that are not finite, and U+FFFD for half a surrogate pair.
fn mended(mut json: &[u8]) -> Vec<u8> {
    let mut mended = Vec::with_capacity(json.len());
    let mut in_string = false;
    while let [first, ..] = *json {
        let (length, instead) = match (in_string, first) {
            (true, b'\\') => match (escaped_unit(json), json.get(6..).and_then(escaped_unit)) {
                (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => (12, None),
                (Some(0xd800..0xe000), _) => (6, Some("\\ufffd")),
                _ => (json.len().min(2), None),
            },
            (false, b'-' | b'0'..=b'9' | b'N' | b'I') => {
                let length = json
                    .iter()
                    .take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
                    .count();
                let number = String::from_utf8_lossy(&json[..length]).parse::<f64>();
                (length, number.is_ok_and(|number| !number.is_finite()).then_some("null"))
            }
            _ => (1, None),
        };
        in_string ^= first == b'"';
        mended.extend(instead.map_or(&json[..length], str::as_bytes));
        json = &json[length..];
    }
    mended
}

fn parse(json: &[u8]) -> serde_json::Result<Value> {
    serde_json::from_slice(json).or_else(|_| serde_json::from_slice(&mended(json)))
}

/// What follows the value that `sample` starts with: nothing, if the sample ends within it.
fn after_value(sample: &[u8]) -> Option<Vec<u8>> {
    // A word that is cut short, as `Na` is, would look wrong.
    let end = sample.iter().rposition(|byte| !byte.is_ascii_alphabetic()).map_or(0, |last| last + 1);
    let json = mended(&sample[..end]);
    let mut values = serde_json::Deserializer::from_slice(&json).into_iter::<IgnoredAny>();
    match values.next()? {
        Ok(_) => Some([json[values.byte_offset()..].trim_ascii(), &sample[end..]].concat()),
        Err(cause) => (cause.is_eof() && json.contains(&b'"')).then(Vec::new),
    }
}

/// How the rows lie in a file that starts with `sample`, if it is JSON.
pub fn layout(sample: &[u8]) -> Option<Format> {
    let after_object = |json: &[u8]| json.starts_with(b"{").then(|| after_value(json)).flatten();
    let start = trimmed(sample);
    if let Some(first) = start.strip_prefix(b"[").map(<[u8]>::trim_ascii) {
        let of_objects = after_object(first).is_some_and(|rest| matches!(rest[..], [] | [b',' | b']', ..]));
        let of_strings = first.starts_with(b"\"") && after_value(start).is_some_and(|rest| rest.is_empty());
        if of_objects || of_strings {
            return Some(Format::Json);
        }
    }
    // A few broken lines do not hide what the others are.
    let lines = Vec::from_iter(
        start.split(|&byte| byte == b'\n').map(trimmed).filter(|line| !line.is_empty()).take(8),
    );
    let objects = lines.iter().filter(|line| after_object(line).is_some_and(|rest| rest.is_empty())).count();
    let first_spans_lines = lines.len() > 1 && parse(lines[0]).is_err();
    let values = after_object(start).is_some_and(|rest| matches!(rest[..], [] | [b',' | b'{', ..]));
    if values && first_spans_lines {
        Some(Format::Json)
    } else {
        (objects > 0 && 2 * objects >= lines.len()).then_some(Format::JsonLines)
    }
}

/// For a file that is said to be JSON, and does not look it.
pub fn presumed_layout(sample: &[u8]) -> Format {
    if trimmed(sample).starts_with(b"[") { Format::Json } else { Format::JsonLines }
}

/// The value at the dotted `field`. A number picks from a list, and all within null is null.
fn find<'v>(value: &'v Value, field: &str) -> Result<&'v Value, String> {
    let child = |name: &str| value.get(name).or_else(|| value.get(name.parse::<usize>().ok()?));
    match steps(field).find_map(|(name, rest)| Some((child(name)?, rest))) {
        Some((child, Some(rest))) if !child.is_null() => find(child, rest),
        Some((child, _)) => Ok(child),
        None => Err(lacks(
            field,
            value.as_object().into_iter().flat_map(|object| object.keys().map(String::as_str)),
        )),
    }
}

/// A row is an object or null, or the text itself where it `may_be_bare`.
fn row(lines: &Lines, number: usize, json: &[u8], wanted: Wanted, may_be_bare: bool) -> Item {
    let field = wanted.unwrap_or_default();
    let text = |value: &Value| match value {
        Value::String(text) => Ok(Item::row(text.as_str())),
        Value::Null => Ok(Item::NoText),
        Value::Object(inner) => {
            let example =
                inner.keys().next().map(|name| format!("; name one within it, as in `{field}.{name}`"));
            Err(format!("the field `{field}` is not text{}", example.unwrap_or_default()))
        }
        _ => Err(format!("the field `{field}` is not text")),
    };
    let item = match lines.fault(json).map_or_else(|| Ok(parse(json)), Err) {
        Err(fault) => Err(fault),
        Ok(Ok(object @ Value::Object(_))) if wanted.is_none() => {
            Ok(Item::whole(format!("line {number}"), object))
        }
        Ok(Ok(object @ Value::Object(_))) => find(&object, field).and_then(text),
        Ok(Ok(Value::Null)) => Ok(Item::NoText),
        Ok(Ok(bare @ Value::String(_))) if may_be_bare && wanted.is_some() => text(&bare),
        Ok(Ok(_)) => Err("this is not one JSON object".into()),
        Ok(Err(cause)) => Err(format!("this is not one JSON object: {cause}").replace(" at line 1 ", " at ")),
    };
    item.unwrap_or_else(|fault| Item::bad_line(number, fault))
}

pub fn lines<'a>(mut lines: Lines<'a>, field: Wanted<'a>) -> Items<'a> {
    Box::new(move || {
        while let Some(line) = lines.whole()? {
            if !trimmed(&line).is_empty() {
                return Ok(Some(row(&lines, lines.number, trimmed(&line), field, false)));
            }
        }
        Ok(None)
    })
}

/// Finds where each value ends by its brackets and quotes alone, so that only one row is held at a time.
struct Values<'a> {
    lines: Lines<'a>,
    unread: std::vec::IntoIter<u8>,
    in_array: bool,
    has_objects: bool,
}

impl Values<'_> {
    fn peek(&mut self) -> Result<Option<u8>> {
        if self.unread.as_slice().is_empty() {
            self.unread = self.lines.part(PIECE)?.unwrap_or_default().0.into_iter();
        }
        Ok(self.unread.as_slice().first().copied())
    }

    fn after_space(&mut self) -> Result<Option<u8>> {
        while self.peek()?.is_some_and(|byte| byte.is_ascii_whitespace() || BYTE_ORDER_MARK.contains(&byte)) {
            self.unread.next();
        }
        self.peek()
    }

    fn next(&mut self, field: Wanted) -> Result<Option<Item>> {
        loop {
            match self.after_space()? {
                None if std::mem::take(&mut self.in_array) => {
                    return Ok(Some(Item::bad_line(
                        self.lines.number,
                        "the file ends before its array does",
                    )));
                }
                None => return Ok(None),
                Some(b'[') if !self.in_array => self.in_array = true,
                Some(b']') if self.in_array => self.in_array = false,
                Some(b',') => {}
                Some(_) => return self.value(field).map(Some),
            }
            self.unread.next();
        }
    }

    fn value(&mut self, field: Wanted) -> Result<Item> {
        let number = self.lines.number;
        let mut json = Vec::new();
        self.has_objects |= self.peek()? == Some(b'{');
        let mut awaited = Vec::new();
        let mut in_string = false;
        let mut escaped = false;
        while let Some(byte) = self.peek()? {
            let closed = awaited.is_empty() && !in_string && !json.is_empty();
            if closed && (b",[]{".contains(&byte) || byte.is_ascii_whitespace()) {
                break;
            }
            match (in_string, byte) {
                (true, b'\n') => {
                    return Err(self.lines.error(self.lines.number, "a string has no closing quote"));
                }
                (true, _) if escaped => escaped = false,
                (true, b'\\') => escaped = true,
                (_, b'"') => in_string = !in_string,
                // An object where a name belongs is the next row, after one that lacks its closing brace.
                (false, b'{') if awaited.last() == Some(&b'}') && !json.trim_ascii_end().ends_with(b":") => {
                    return Ok(Item::bad_line(number, "this object is never closed"));
                }
                (false, b'{') => awaited.push(b'}'),
                (false, b'[') => awaited.push(b']'),
                (false, b'}' | b']') if awaited.pop().is_some_and(|awaited| awaited != byte) => {
                    return Err(self.lines.error(number, "the brackets of this value do not match"));
                }
                _ => {}
            }
            if json.len() == ROW_LIMIT {
                return Err(self.lines.too_long(number));
            }
            json.extend(self.unread.next());
        }
        if !awaited.is_empty() || in_string {
            // Unless the file was just cut short, this value has swallowed the rows after it.
            if after_value(&json).is_none() && json.len() > 1 {
                return Err(self.lines.error(number, "this value is never closed"));
            }
            self.in_array = false;
        }
        // A stray bracket between rows has swallowed the rest of them, and the end of their array.
        if json.starts_with(b"[") && self.after_space()?.is_none() {
            return Err(self.lines.error(number, "this value is never closed"));
        }
        // Among objects, a string is a remnant of one that has lost its brace.
        Ok(row(&self.lines, number, &json, field, self.in_array && !self.has_objects))
    }
}

pub fn values<'a>(lines: Lines<'a>, field: Wanted<'a>) -> Items<'a> {
    let mut values = Values { lines, unread: Vec::new().into_iter(), in_array: false, has_objects: false };
    Box::new(move || values.next(field))
}
