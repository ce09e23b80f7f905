//! Between text and tokens.

use std::path::Path;

use crate::error::refuse;
use crate::{Error, Result};

pub enum Tokenizer {
    /// Each byte is a token.
    Bytes,
    /// The tokens stand for no text, as in the synthetic tasks. They are written as numbers.
    Ids,
    /// A `tokenizer.json`.
    Trained(Box<tokenizers::Tokenizer>),
}

/// Takes tokens one by one, and then `None`, and gives the text that each completes.
pub type Decoder<'a> = Box<dyn FnMut(Option<u32>) -> Result<String> + 'a>;

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::Input(format!("the tokenizer failed: {cause}"))
}

impl Tokenizer {
    pub fn from_file(path: &Path) -> Result<Self> {
        // The library panics on some damaged files. Broken JSON, the usual kind, never reaches it.
        let bytes = std::fs::read(path).map_err(Error::reading(path))?;
        serde_json::from_slice::<serde::de::IgnoredAny>(&bytes).map_err(Error::reading(path))?;
        let parsed = std::panic::catch_unwind(|| tokenizers::Tokenizer::from_bytes(&bytes));
        let mut tokenizer =
            parsed.unwrap_or_else(|_| Err("it is damaged".into())).map_err(Error::reading(path))?;
        tokenizer.with_padding(None).with_truncation(None).map_err(failed)?;
        Ok(Self::Trained(Box::new(tokenizer)))
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Bytes => "bytes",
            Self::Ids => "ids",
            Self::Trained(_) => "tokenizer.json",
        }
    }

    /// How many tokens it can write as text, if there is a limit.
    pub fn size(&self) -> Option<usize> {
        match self {
            Self::Bytes => Some(256),
            Self::Ids => None,
            Self::Trained(tokenizer) => Some(tokenizer.get_vocab_size(true)),
        }
    }

    /// About how many bytes encoding needs for each byte of text. The library keeps offsets and spellings.
    pub fn working_bytes(&self) -> f64 {
        if matches!(self, Self::Trained(_)) { 150.0 } else { 4.0 }
    }

    pub fn encode(&self, text: &[u8]) -> Result<Vec<u32>> {
        match self {
            Self::Bytes => Ok(text.iter().map(|&byte| u32::from(byte)).collect()),
            Self::Ids => match String::from_utf8_lossy(text).split_whitespace().map(str::parse).collect() {
                Ok(ids) => Ok(ids),
                Err(_) => refuse!(
                    "this model has no text tokenizer; give its tokens as numbers, such as \"3 14 15\""
                ),
            },
            Self::Trained(tokenizer) => {
                let encoding =
                    tokenizer.encode_fast(str::from_utf8(text).map_err(failed)?, false).map_err(failed)?;
                Ok(encoding.get_ids().to_vec())
            }
        }
    }

    /// How many bytes of text `token` stands for at the start of a text.
    pub fn bytes_of(&self, token: u32) -> Result<usize> {
        match self {
            Self::Trained(tokenizer) => Ok(tokenizer.decode(&[token], false).map_err(failed)?.len()),
            _ => Ok(1),
        }
    }

    /// Its output is always valid UTF-8: a character is held back until its last byte has come.
    pub fn decoder(&self) -> Decoder<'_> {
        match self {
            Self::Bytes => {
                let mut decoder = encoding_rs::UTF_8.new_decoder_without_bom_handling();
                Box::new(move |token| {
                    let mut text = String::with_capacity(16);
                    let _ = decoder.decode_to_string(
                        token.map(|token| token as u8).as_slice(),
                        &mut text,
                        token.is_none(),
                    );
                    Ok(text)
                })
            }
            Self::Ids => Box::new(|token| Ok(token.map(|token| format!(" {token}")).unwrap_or_default())),
            Self::Trained(tokenizer) => {
                let mut stream = tokenizer.decode_stream(false);
                Box::new(move |token| {
                    Ok(token
                        .map_or(Ok(None), |token| stream.step(token))
                        .map_err(failed)?
                        .unwrap_or_default())
                })
            }
        }
    }
}
