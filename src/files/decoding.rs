//! Text as people save it, read as UTF-8 with plain line feeds.

use std::io::{self, BufRead, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

const BLOCK: u64 = 1 << 16;
/// Stands for bytes that could not be decoded. No UTF-8 has it.
const UNDECODABLE: u8 = 0xff;

/// Decodes a block at a time. A byte-order mark decides the encoding and is dropped. Bytes that are not text are left
/// for [`first_fault`] to find, since only the caller knows what they spoil: a row, or the file.
pub struct Decoded<R> {
    source: R,
    named: Option<&'static Encoding>,
    decoder: Option<Decoder>,
    block: Vec<u8>,
    consumed: usize,
    after_return: bool,
    ended: bool,
}

/// Where decoded bytes stop being text. A zero is no text either: that is how UTF-32 and binary files show.
pub fn first_fault(decoded: &[u8]) -> Option<usize> {
    decoded.iter().position(|&byte| byte == 0 || byte == UNDECODABLE)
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
    pub fn new(source: R, named: Option<&'static Encoding>) -> Self {
        Self {
            source,
            named,
            decoder: None,
            block: Vec::new(),
            consumed: 0,
            after_return: false,
            ended: false,
        }
    }

    /// What the bytes that have been read were taken for.
    pub fn encoding(&self) -> &'static Encoding {
        self.decoder.as_ref().map_or(UTF_8, Decoder::encoding)
    }

    fn next_block(&mut self) -> io::Result<()> {
        let mut raw = Vec::new();
        self.ended = self.source.by_ref().take(BLOCK).read_to_end(&mut raw)? == 0;
        let decoder = self.decoder.get_or_insert_with(|| self.named.unwrap_or(guess(&raw)).new_decoder());
        self.block.clear();
        self.consumed = 0;
        let mut rest = &raw[..];
        let mut text = vec![0; 3 * raw.len() + 32];
        loop {
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(rest, &mut text, self.ended);
            for &byte in &text[..written] {
                match (std::mem::replace(&mut self.after_return, byte == b'\r'), byte) {
                    (true, b'\n') => {}
                    (_, b'\r') => self.block.push(b'\n'),
                    _ => self.block.push(byte),
                }
            }
            match result {
                DecoderResult::InputEmpty => return Ok(()),
                DecoderResult::Malformed(..) => {
                    self.block.push(UNDECODABLE);
                    self.after_return = false;
                }
                DecoderResult::OutputFull => {}
            }
            rest = &rest[read..];
        }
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

    fn decode(bytes: &[u8]) -> Vec<u8> {
        let mut text = Vec::new();
        Decoded::new(bytes, None).read_to_end(&mut text).unwrap();
        text
    }

    #[test]
    fn a_block_may_end_inside_a_character_or_a_line_ending() {
        for padding in BLOCK as usize - 4..=BLOCK as usize {
            let start = "a".repeat(padding);
            assert_eq!(decode(format!("{start}€\r\nb\rc").as_bytes()), format!("{start}€\nb\nc").as_bytes());
        }
    }

    #[test]
    fn a_fault_in_a_later_block_or_at_the_very_end_is_found() {
        for fault in [&b"\xff more"[..], b"\xe2\x82", b"\0"] {
            assert_eq!(
                first_fault(&decode(&["line\r\n".repeat(30_000).as_bytes(), fault].concat())),
                Some(150_000)
            );
        }
    }
}
