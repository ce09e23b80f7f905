//! Text as people save it, read as UTF-8 with plain line feeds.

use std::io::{self, BufRead, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::Error;

const BLOCK: u64 = 1 << 16;

/// Decodes a block at a time. A byte-order mark decides the encoding and is dropped. Bytes that are not text are an
/// error that names their line, for which there is [`failure`].
pub struct Decoded<R> {
    source: R,
    path: PathBuf,
    named: Option<&'static Encoding>,
    /// What to do about an error.
    advice: &'static str,
    decoder: Option<Decoder>,
    block: Vec<u8>,
    consumed: usize,
    lines: usize,
    after_return: bool,
    ended: bool,
}

/// For `map_err` on reading from a [`Decoded`].
pub fn failure(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| cause.downcast().unwrap_or_else(Error::reading(path))
}

/// Without a mark, an ASCII character at the start gives UTF-16 away, as the YAML standard notes.
fn guess(start: &[u8]) -> &'static Encoding {
    match start {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    }
}

impl<R: Read> Decoded<R> {
    pub fn new(source: R, path: &Path, named: Option<&'static Encoding>, advice: &'static str) -> Self {
        Self {
            source,
            path: path.to_owned(),
            named,
            advice,
            decoder: None,
            block: Vec::new(),
            consumed: 0,
            lines: 0,
            after_return: false,
            ended: false,
        }
    }

    fn next_block(&mut self) -> io::Result<()> {
        let mut raw = Vec::new();
        self.ended = self.source.by_ref().take(BLOCK).read_to_end(&mut raw)? == 0;
        let decoder = self.decoder.get_or_insert_with(|| self.named.unwrap_or(guess(&raw)).new_decoder());
        let mut text = String::with_capacity(3 * raw.len() + 32);
        let (result, _) = decoder.decode_to_string_without_replacement(&raw, &mut text, self.ended);
        // A zero is no text: this is how UTF-32 and binary files show.
        let zero = text.find('\0');
        (self.block, self.consumed) = (Vec::with_capacity(text.len()), 0);
        for byte in text.bytes().take(zero.unwrap_or(usize::MAX)) {
            match (std::mem::replace(&mut self.after_return, byte == b'\r'), byte) {
                (true, b'\n') => {}
                (_, b'\r') => self.block.push(b'\n'),
                _ => self.block.push(byte),
            }
        }
        self.lines += self.block.iter().filter(|&&byte| byte == b'\n').count();
        if result == DecoderResult::InputEmpty && zero.is_none() {
            return Ok(());
        }
        let (path, line, encoding) = (self.path.display(), self.lines + 1, decoder.encoding().name());
        Err(io::Error::other(Error::Input(format!(
            "{path}, line {line}: this is not {encoding} text; {}",
            self.advice
        ))))
    }
}

impl<R: Read> BufRead for Decoded<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.block.len() && !self.ended {
            self.next_block()?;
        }
        Ok(&self.block[self.consumed..])
    }

    fn consume(&mut self, amount: usize) {
        self.consumed += amount;
    }
}

impl<R: Read> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|&amount| self.consume(amount))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8]) -> Result<String, String> {
        let path = Path::new("file");
        io::read_to_string(Decoded::new(bytes, path, None, ""))
            .map_err(|cause| failure(path)(cause).to_string())
    }

    #[test]
    fn a_block_may_end_inside_a_character_or_a_line_ending() {
        for padding in BLOCK as usize - 4..=BLOCK as usize {
            let start = "a".repeat(padding);
            assert_eq!(decode(format!("{start}€\r\nb\rc").as_bytes()), Ok(format!("{start}€\nb\nc")));
        }
    }

    #[test]
    fn a_fault_in_a_later_block_or_at_the_very_end_has_its_line() {
        for fault in [&b"\xff more"[..], b"\xe2\x82"] {
            let message = decode(&["line\r\n".repeat(30_000).as_bytes(), fault].concat()).unwrap_err();
            assert!(message.starts_with("file, line 30001: this is not UTF-8"), "{message}");
        }
    }
}
