//! CSV and TSV, as spreadsheets save them: with any usual delimiter, a title above the header, and empty rows.
//!
//! The `csv` crate makes the best of any quoting, so one stray quote would silently join rows. This parser is strict
//! about quotes, and after a broken row it starts afresh on the next line.

use serde_json::Value;

use super::{Item, Items, Lines, ROW_LIMIT};
use crate::Result;

const TAB: u8 = b'\t';
const DELIMITERS: [u8; 4] = [b',', TAB, b';', b'|'];
/// A table of one column has no delimiter. No line has this before its end.
const NONE: u8 = b'\n';
/// How far down the header may be.
const TITLE_LINES: usize = 20;

type Cells = Vec<Vec<u8>>;

/// One record's cells, or what is wrong with it.
struct Record {
    /// Of its first line.
    number: usize,
    cells: Result<Cells, String>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    CellStart,
    Bare,
    Quoted,
    /// After a quote within quotes, which either ends them or is doubled.
    Quote,
}

fn without_end(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\n").map_or(line, |line| line.strip_suffix(b"\r").unwrap_or(line))
}

/// Adds `line` to `cells`. Returns the state at its end, or nothing if text follows a closing quote.
fn scan(line: &[u8], delimiter: u8, mut state: State, cells: &mut Cells) -> Option<State> {
    let mut cell = cells.pop().unwrap_or_default();
    for &byte in without_end(line) {
        state = match (state, byte) {
            (State::CellStart, b'"') => State::Quoted,
            (State::Quoted, b'"') => State::Quote,
            (State::Quoted, _) | (State::Quote, b'"') => {
                cell.push(byte);
                State::Quoted
            }
            _ if byte == delimiter => {
                cells.push(std::mem::take(&mut cell));
                State::CellStart
            }
            (State::Quote, _) => return None,
            _ => {
                cell.push(byte);
                State::Bare
            }
        };
    }
    cell.extend((state == State::Quoted).then_some(b'\n'));
    cells.push(cell);
    Some(state)
}

fn is_blank(cell: &[u8]) -> bool {
    cell.trim_ascii().is_empty()
}

/// How many cells there are, without blank ones at the end.
fn filled(cells: &Cells) -> usize {
    cells.iter().rposition(|cell| !is_blank(cell)).map_or(0, |last| last + 1)
}

/// The next record that is not empty. It must have `width` cells, if that is known.
fn record(lines: &mut Lines, delimiter: u8, width: Option<usize>) -> Result<Option<Record>> {
    let fits = |cells: &Cells| {
        width.is_none_or(|width| filled(cells) == 0 || (filled(cells)..=cells.len()).contains(&width))
    };
    loop {
        let Some(first) = lines.whole()? else { return Ok(None) };
        let number = lines.number;
        let mut cells = Cells::new();
        let mut later = Vec::new();
        let mut size = 0;
        let mut state = scan(&first, delimiter, State::CellStart, &mut cells);
        while state == Some(State::Quoted)
            && cells.len() <= width.unwrap_or(usize::MAX)
            && size < ROW_LIMIT
            && let Some(line) = lines.whole()?
        {
            state = scan(&line, delimiter, State::Quoted, &mut cells);
            size += line.len() + size_of::<Vec<u8>>();
            later.push(line);
        }
        let well_quoted = state.is_some_and(|state| state != State::Quoted);
        let cells = if well_quoted && fits(&cells) {
            Ok(cells)
        } else {
            lines.give_back(later);
            // Much TSV is written without any quoting, and then a cell may well start with a quote.
            let bare = Cells::from_iter(without_end(&first).split(|&byte| byte == TAB).map(<[u8]>::to_vec));
            match well_quoted {
                _ if delimiter == TAB && fits(&bare) && first.ends_with(b"\n") => Ok(bare),
                true => {
                    Err(format!("this row has {} cells, and the header {}", cells.len(), width.unwrap_or(0)))
                }
                false => Err("a quote in this row is not closed at the end of its cell".into()),
            }
        };
        if cells.as_ref().map_or(true, |cells| filled(cells) > 0) {
            return Ok(Some(Record { number, cells }));
        }
    }
}

/// The records at the top of `sample`, with each delimiter.
fn candidates(sample: &[u8]) -> impl Iterator<Item = (u8, usize, Cells)> {
    DELIMITERS.into_iter().flat_map(|delimiter| {
        let mut lines = Lines::of_sample(sample);
        std::iter::from_fn(move || record(&mut lines, delimiter, None).ok()?)
            .take(TITLE_LINES)
            .filter_map(move |Record { number, cells }| Some((delimiter, number, cells.ok()?)))
    })
}

fn name(cell: &[u8]) -> String {
    String::from_utf8_lossy(cell).trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}').to_owned()
}

/// What seems to be the header, for a message: the first row that has several cells, or else the first.
pub fn column_names(sample: &[u8]) -> Vec<String> {
    let first = candidates(sample)
        .min_by_key(|(_, number, cells)| (filled(cells) < 2, *number, usize::MAX - filled(cells)));
    first.map(|(.., cells)| cells.iter().map(|cell| name(cell)).collect()).unwrap_or_default()
}

#[derive(Clone, Copy)]
pub struct Header {
    delimiter: u8,
    /// Of its first line.
    number: usize,
    width: usize,
    /// The one with the text.
    column: usize,
}

impl Header {
    /// The first row of `sample` that names `field`, in any case.
    pub fn find(sample: &[u8], field: &str) -> Option<Self> {
        let headers = candidates(sample).filter_map(|(delimiter, number, cells)| {
            let names = Vec::from_iter(cells.iter().map(|cell| name(cell)));
            let exact = names.iter().position(|name| name == field);
            let column = exact
                .or_else(|| names.iter().position(|name| name.to_lowercase() == field.to_lowercase()))?;
            Some(Self {
                delimiter: if cells.len() > 1 { delimiter } else { NONE },
                number,
                width: filled(&cells),
                column,
            })
        });
        // A title may be the field's name too.
        headers.min_by_key(|header| (header.delimiter == NONE, header.number, usize::MAX - header.width))
    }

    pub fn format(&self) -> &'static str {
        if self.delimiter == TAB { "TSV" } else { "CSV" }
    }

    /// Whether a file that only its content speaks for is a table, and not prose that has the field's name in it.
    pub fn is_evident(&self, sample: &[u8], field_was_named: bool) -> bool {
        let mut lines = Lines::of_sample(sample);
        let records = std::iter::from_fn(|| record(&mut lines, self.delimiter, Some(self.width)).ok()?);
        let below = Vec::from_iter(records.filter(|record| record.number > self.number).take(TITLE_LINES));
        let mostly_fit = 2 * below.iter().filter(|record| record.cells.is_ok()).count() > below.len();
        match self.delimiter {
            NONE => field_was_named && self.number == 1,
            _ => mostly_fit && (field_was_named || self.number <= 2),
        }
    }
}

pub fn items(mut lines: Lines<'_>, header: Header, whole_rows: bool) -> Result<Items<'_>> {
    let Header { delimiter, width, column, .. } = header;
    let mut names = Vec::new();
    while let Some(Record { number, cells }) = record(&mut lines, delimiter, None)? {
        if number >= header.number {
            names.extend(cells.iter().flatten().map(|cell| name(cell).to_lowercase()));
            break;
        }
    }
    Ok(Box::new(move || {
        let Some(Record { number, cells }) = record(&mut lines, delimiter, Some(width))? else {
            return Ok(None);
        };
        if whole_rows {
            let field = |(name, cell): (&String, Vec<u8>)| {
                lines
                    .fault(&cell)
                    .map_or_else(|| Ok((name.clone(), Value::from(String::from_utf8_lossy(&cell)))), Err)
            };
            let row = cells.and_then(|cells| names.iter().zip(cells).map(field).collect());
            let whole = |row| Item::whole(format!("line {number}"), row);
            return Ok(Some(row.map_or_else(|fault| Item::bad_line(number, fault), whole)));
        }
        let text = cells
            .map(|mut cells| cells.swap_remove(column))
            .and_then(|text| lines.fault(&text).map_or(Ok(text), Err));
        Ok(Some(text.map_or_else(|fault| Item::bad_line(number, fault), Item::row)))
    }))
}
