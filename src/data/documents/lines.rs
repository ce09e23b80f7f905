//! Numbered lines, for the formats that are text.

use std::collections::VecDeque;
use std::io::{BufRead, Read};
use std::path::Path;

use super::detect::Charset;
use super::{ROW_LIMIT, Unpacked};
use crate::files::decoding::first_fault;
use crate::{Error, ErrorKind, Result};

pub struct Lines<'a> {
    source: Box<dyn BufRead + 'a>,
    pub path: &'a Path,
    pub encoding: Charset,
    /// Of the line that was read last, counting from 1.
    pub number: usize,
    /// Whether more of that line is to come.
    unfinished: bool,
    /// Lines to read once more.
    returned: VecDeque<Vec<u8>>,
}

impl<'a> Lines<'a> {
    pub fn new(source: Box<dyn BufRead + 'a>, path: &'a Path, encoding: Charset) -> Self {
        Self { source, path, encoding, number: 0, unfinished: false, returned: VecDeque::new() }
    }

    /// The lines of a file's first bytes.
    pub fn of_sample(sample: &'a [u8]) -> Self {
        Self::new(Box::new(sample), Path::new(""), None)
    }

    /// Up to `limit` bytes of a line with its line feed, and whether they are its first.
    pub fn part(&mut self, limit: usize) -> Result<Option<(Vec<u8>, bool)>> {
        let mut line = self.returned.pop_front().unwrap_or_default();
        if line.is_empty() {
            let read = self.source.by_ref().take(limit as u64).read_until(b'\n', &mut line);
            if read.map_err(Unpacked::failure(self.path))? == 0 {
                return Ok(None);
            }
        }
        let starts = !std::mem::replace(&mut self.unfinished, line.len() == limit && !line.ends_with(b"\n"));
        self.number += usize::from(starts);
        Ok(Some((line, starts)))
    }

    pub fn whole(&mut self) -> Result<Option<Vec<u8>>> {
        let line = self.part(ROW_LIMIT)?;
        if self.unfinished { Err(self.too_long(self.number)) } else { Ok(line.map(|(line, _)| line)) }
    }

    /// Goes back before `lines`, the last ones that were read.
    pub fn give_back(&mut self, lines: Vec<Vec<u8>>) {
        self.number -= lines.len();
        lines.into_iter().rev().for_each(|line| self.returned.push_front(line));
    }

    /// Why `bytes` are not text, if they were decoded and are not.
    pub fn fault(&self, bytes: &[u8]) -> Option<String> {
        let encoding = self.encoding.filter(|_| first_fault(bytes).is_some())?.name();
        Some(format!(
            "this is not {encoding} text; name its encoding with --encoding or `data.encoding`, or `raw` for the bytes as they are"
        ))
    }

    pub fn error(&self, number: usize, cause: impl std::fmt::Display) -> Error {
        Error::Input(format!("{}, line {number}: {cause}", self.path.display()))
    }

    pub fn too_long(&self, number: usize) -> Error {
        ErrorKind::Limit.error(
            self.error(number, format_args!("this row is longer than the {} MiB allowed", ROW_LIMIT >> 20)),
        )
    }
}
