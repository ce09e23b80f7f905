//! From tokens to text, and to the number of its bytes.

use super::{Kind, Tokenizer, Trained, failed};
use crate::Result;
use crate::error::without_panic;

/// So many tokens in a row that complete no character are printed as they are.
const MOST_HELD: usize = 32;

/// Takes tokens one by one, and gives the text that each completes. `None` asks for what has been held back.
pub type Decoder<'a> = Box<dyn FnMut(Option<u32>) -> Result<String> + 'a>;

impl Trained {
    fn decode(&self, tokens: &[u32]) -> Result<String> {
        // The library's `Strip` panics on a token that has nothing left.
        without_panic(|| self.library.decode(tokens, false)).unwrap_or(Ok(String::new())).map_err(failed)
    }

    /// The text that `tokens` add to that of `before`. Many tokenizers write a token differently at the start of a text.
    fn decode_after(&self, before: &[u32], tokens: &[u32]) -> Result<String> {
        let known = self.decode(before)?;
        let both = self.decode(&[before, tokens].concat())?;
        // A stray byte makes the library replace every byte token next to it, also those that have been printed.
        both.strip_prefix(&known).map_or_else(|| self.decode(tokens), |added| Ok(added.to_owned()))
    }
}

impl Tokenizer {
    /// How many bytes of text `token` stands for, as the `first` of a text or within one.
    pub fn bytes_of(&self, token: u32, first: bool) -> Result<usize> {
        let Kind::Trained(trained) = &self.kind else { return Ok(1) };
        let spelling = self.spelling(token).unwrap_or_default();
        Ok(if self.is_added(token) {
            spelling.len()
        } else if trained.byte_level {
            spelling.chars().count()
        } else if spelling.len() == "<0xFF>".len() && spelling.starts_with("<0x") && spelling.ends_with('>') {
            1
        } else {
            trained.decode_after((!first).then_some(token).as_slice(), &[token])?.len()
        })
    }

    /// Its output is always valid UTF-8: a character is held back until its last byte has come, and bytes that make none
    /// become U+FFFD.
    pub fn decoder(&self) -> Decoder<'_> {
        match &self.kind {
            Kind::Bytes => {
                let fresh = || encoding_rs::UTF_8.new_decoder_without_bom_handling();
                let mut decoder = fresh();
                Box::new(move |token| {
                    let byte = token.map(|token| token as u8);
                    let mut text = String::with_capacity(16);
                    let _ = decoder.decode_to_string(byte.as_slice(), &mut text, token.is_none());
                    if token.is_none() {
                        decoder = fresh();
                    }
                    Ok(text)
                })
            }
            Kind::Ids => Box::new(|token| Ok(token.map(|token| format!(" {token}")).unwrap_or_default())),
            Kind::Trained(trained) => {
                let mut printed = Vec::new();
                let mut held = Vec::new();
                Box::new(move |token| {
                    held.extend(token.filter(|&token| self.spelling(token).is_some()));
                    let text = trained.decode_after(&printed, &held)?;
                    let unfinished = token.is_some() && text.ends_with(char::REPLACEMENT_CHARACTER);
                    if held.is_empty() || unfinished && held.len() < MOST_HELD {
                        return Ok(String::new());
                    }
                    printed = std::mem::take(&mut held);
                    Ok(text)
                })
            }
        }
    }
}
