//! Plain text.

use super::{Item, Items, Lines, PIECE, Piece};
use crate::config::Unit;

/// Blank lines belong to a document only when they lie within it, so they wait for the next text. Not more than this.
const MOST_BLANKS: usize = 1 << 20;

pub fn items(mut lines: Lines<'_>, unit: Unit) -> Items<'_> {
    let mut blanks = Vec::new();
    let mut within = false;
    let keeps_all = lines.encoding.is_none() && unit == Unit::File;
    Box::new(move || {
        let Some((line, starts)) = lines.part(PIECE)? else { return Ok(None) };
        let ends = line.ends_with(b"\n");
        if let Some(fault) = lines.fault(&line) {
            let is_row = unit == Unit::Line && starts && line.len() < PIECE;
            return if is_row {
                Ok(Some(Item::bad_line(lines.number, fault)))
            } else {
                Err(lines.error(lines.number, fault))
            };
        }
        let blank = starts && ends && line.trim_ascii().is_empty() && !keeps_all;
        let piece = match unit {
            Unit::File => {
                within |= !blank;
                blanks.extend(line.iter().filter(|_| within));
                let waits = blank && blanks.len() < MOST_BLANKS;
                Piece { text: if waits { Vec::new() } else { std::mem::take(&mut blanks) }, ends: false }
            }
            _ if blank => Piece { text: Vec::new(), ends: true },
            _ => Piece { text: line, ends: ends && unit == Unit::Line },
        };
        Ok(Some(Item::Text(piece)))
    })
}
