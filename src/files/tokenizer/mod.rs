//! Between text and tokens.
//!
//! [`json`] brings a `tokenizer.json` into the form that the library reads, and [`end_token`] finds the token that ends
//! a document. [`cuts`] says where a long text may be cut, and [`decode`] turns tokens into text. [`chat`] finds the
//! chat template.

mod chat;
mod cuts;
mod decode;
mod end_token;
mod json;
#[cfg(test)]
pub mod tests;
mod tiktoken;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokenizers::AddedToken;
use tokenizers::models::bpe::{BPE, BpeTrainer, Vocab};
use tokenizers::models::{ModelWrapper, TrainerWrapper};
use tokenizers::pre_tokenizers::byte_level::ByteLevel;
use xxhash_rust::xxh3::xxh3_64;

use super::hub::{self, Wanted};
use crate::error::{refuse, require, without_panic};
use crate::{Error, ErrorKind, Result};
pub use chat::ChatTemplate;
pub use decode::Decoder;

/// Tells apart tokenizers with one vocabulary that fold case, normalise or split differently.
const PROBE: &[u8] = "The  Quick fox's 12345 cafe\u{301}s,\n\tand then the other \u{fb01}ne ones.".as_bytes();

#[derive(Clone)]
enum Kind {
    /// Each byte is a token.
    Bytes,
    /// The tokens stand for no text, as in the synthetic tasks. They are written as numbers.
    Ids,
    Trained(Arc<Trained>),
}

/// A `tokenizer.json`.
struct Trained {
    library: tokenizers::Tokenizer,
    /// One more than its highest token.
    size: usize,
    /// Whether each character in a token's spelling stands for a byte.
    byte_level: bool,
}

impl Trained {
    fn encode(&self, text: &[u8]) -> Result<Vec<u32>> {
        let encoding =
            self.library.encode_fast(str::from_utf8(text).map_err(failed)?, false).map_err(failed)?;
        Ok(encoding.get_ids().to_vec())
    }
}

#[derive(Clone)]
pub struct Tokenizer {
    kind: Kind,
    /// Any of these stops generation. The first is put at the end of each document.
    pub end_tokens: Vec<u32>,
    pub chat: ChatTemplate,
}

fn failed(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Data.error(format!("the tokenizer failed: {cause}"))
}

/// `model` on GPT-2's spelling of bytes, so that no text is unknown to it.
fn byte_level(model: BPE) -> tokenizers::Tokenizer {
    let mut tokenizer = tokenizers::Tokenizer::new(model);
    let bytes = ByteLevel::default().add_prefix_space(false);
    tokenizer.with_pre_tokenizer(Some(bytes)).with_decoder(Some(bytes));
    tokenizer
}

/// In that spelling, printable bytes stand for themselves, and the others take the code points from 256 on.
fn spelt_bytes() -> Vocab {
    let mut spare = '\u{100}'..;
    let spell = |byte: u8| match byte {
        33..=126 | 161..=172 | 174.. => Some(char::from(byte)),
        _ => spare.next(),
    };
    (0..=255).filter_map(spell).map(String::from).zip(0..).collect()
}

impl Tokenizer {
    pub const BYTES: Self = Self { kind: Kind::Bytes, end_tokens: Vec::new(), chat: ChatTemplate::NONE };
    pub const IDS: Self = Self { kind: Kind::Ids, end_tokens: Vec::new(), chat: ChatTemplate::NONE };
    pub const FILE: &str = "tokenizer.json";

    /// Reads a `tokenizer.json`, or the one in a folder, with the end token that it or the files beside it name.
    pub fn from_file(path: &Path) -> Result<Self> {
        ErrorKind::Data.within(|| {
            let path = hub::local(path, Wanted::Tokenizer)?;
            let path = &if path.is_dir() { Self::file_in(&path) } else { path };
            let (tokenizer, json) = Self::parse(path)?;
            let end = end_token::find(&tokenizer, &json, path)?;
            let chat = Self::folder_of(path).map_or(Ok(ChatTemplate::NONE), ChatTemplate::read)?;
            Ok(Self { chat, ..tokenizer.ending_with(end) })
        })
    }

    /// The folder whose other files speak of the tokenizer at `path`. They do not if it has another name than the usual.
    fn folder_of(path: &Path) -> Option<&Path> {
        path.parent().filter(|_| path.ends_with(Self::FILE) || path.ends_with(tiktoken::FILE))
    }

    fn file_in(folder: &Path) -> PathBuf {
        let [usual, other] = [Self::FILE, tiktoken::FILE].map(|name| folder.join(name));
        if !usual.exists() && other.exists() { other } else { usual }
    }

    pub fn is_in(folder: &Path) -> bool {
        Self::file_in(folder).exists()
    }

    /// Without an end token.
    fn parse(path: &Path) -> Result<(Self, serde_json::Value)> {
        let json = match path.ends_with(tiktoken::FILE) {
            true => tiktoken::as_json(path)?,
            false => serde_json::from_str(&super::read_text(path, 1 << 28)?).map_err(Error::reading(path))?,
        };
        let readable = json::readable(&json).map_err(Error::reading(path))?;
        let parsed = without_panic(|| tokenizers::Tokenizer::from_bytes(readable.to_string()));
        let library = parsed.unwrap_or_else(|| Err("it is damaged".into())).map_err(Error::reading(path))?;
        Ok((Self::trained(library, json::is_byte_level(&readable))?, json))
    }

    fn trained(mut tokenizer: tokenizers::Tokenizer, byte_level: bool) -> Result<Self> {
        // Whatever would make the tokens of a text differ from ours, here or after an export.
        tokenizer
            .with_post_processor(None::<ByteLevel>)
            .with_padding(None)
            .with_truncation(None)
            .map_err(failed)?;
        if let ModelWrapper::BPE(model) = tokenizer.get_model()
            && model.dropout.is_some()
        {
            let mut model = model.clone();
            model.dropout = None;
            tokenizer.with_model(model);
        }
        let vocabulary = tokenizer.get_vocab(true);
        if vocabulary.len() == 256 && spelt_bytes().iter().all(|(word, id)| vocabulary.get(word) == Some(id))
        {
            return Ok(Self::BYTES);
        }
        let Some(&highest) = vocabulary.values().max() else { refuse!("the tokenizer has no tokens") };
        let trained = Trained { library: tokenizer, size: highest as usize + 1, byte_level };
        Ok(Self { kind: Kind::Trained(Arc::new(trained)), end_tokens: Vec::new(), chat: ChatTemplate::NONE })
    }

    /// Trains a byte-level BPE of at most `size` tokens, one of which ends documents.
    pub fn train(texts: &[String], size: usize) -> Result<Self> {
        let trainer = BpeTrainer::builder()
            .vocab_size(size)
            .show_progress(false)
            .special_tokens(vec![AddedToken::from(end_token::OURS, true)])
            .initial_alphabet(ByteLevel::alphabet().into_iter().collect());
        let mut tokenizer = byte_level(BPE::default());
        tokenizer.train(&mut TrainerWrapper::from(trainer.build()), texts.iter()).map_err(failed)?;
        let end = tokenizer.token_to_id(end_token::OURS);
        Ok(Self::trained(tokenizer, true)?.ending_with(end))
    }

    pub fn ending_with(self, tokens: impl IntoIterator<Item = u32>) -> Self {
        Self { end_tokens: tokens.into_iter().collect(), ..self }
    }

    /// What [`Self::stored`] knows it by.
    pub fn name(&self) -> &'static str {
        match self.kind {
            Kind::Bytes => "bytes",
            Kind::Ids => "ids",
            Kind::Trained(..) => Self::FILE,
        }
    }

    /// Writes its file into `folder`, if it needs one.
    pub fn store(&self, folder: &Path) -> std::io::Result<()> {
        if matches!(self.kind, Kind::Trained(..)) { self.export(folder) } else { Ok(()) }
    }

    /// Writes its file into `folder`, if it reads text.
    pub fn export(&self, folder: &Path) -> std::io::Result<()> {
        let json = match &self.kind {
            Kind::Ids => return Ok(()),
            Kind::Bytes => BPE::builder()
                .vocab_and_merges(spelt_bytes(), Vec::new())
                .build()
                .and_then(|model| byte_level(model).to_string(false)),
            Kind::Trained(trained) => trained.library.to_string(false),
        };
        std::fs::write(folder.join(Self::FILE), json.map_err(std::io::Error::other)?)
    }

    /// What [`Self::store`] wrote, without an end token.
    pub fn stored(name: &str, folder: &Path) -> Result<Self> {
        match [Self::BYTES, Self::IDS].into_iter().find(|plain| plain.name() == name) {
            Some(plain) => Ok(plain),
            None if name == Self::FILE => Ok(Self::parse(&folder.join(name))?.0),
            None => refuse!("{} has the unknown tokenizer `{name}`", folder.display()),
        }
    }

    /// Equal for tokenizers in which each token has the same spelling.
    pub fn digest(&self) -> String {
        let Kind::Trained(trained) = &self.kind else { return self.name().to_owned() };
        let mut words: Vec<_> =
            trained.library.get_vocab(true).into_iter().map(|(word, id)| (id, word)).collect();
        words.sort_unstable();
        let listed: String = words.iter().map(|(id, word)| format!("{id} {word}\n")).collect();
        format!("{:016x}", xxh3_64(listed.as_bytes()))
    }

    /// Refuses to take the tokens of `theirs` for those of `ours`. Bare numbers go with anything.
    pub fn require_same(&self, ours: &str, other: &Self, theirs: &str) -> Result<()> {
        let (Some(size), Some(other_size)) = (self.size(), other.size()) else { return Ok(()) };
        require!(
            self.digest() == other.digest() && self.encode(PROBE).ok() == other.encode(PROBE).ok(),
            "the tokenizer of {ours} ({size} tokens) does not match that of {theirs} ({other_size} tokens)"
        );
        Ok(())
    }

    /// Refuses a model that lacks some of its tokens. One with fewer than 256 may still read some bytes.
    pub fn require_within(&self, vocab_size: usize) -> Result<()> {
        let needed = if self.is_bytes() { 0 } else { self.size().unwrap_or(0) };
        require!(
            needed <= vocab_size,
            "the tokenizer does not match the model: it has {needed} tokens, and `model.vocab_size` is {vocab_size}"
        );
        Ok(())
    }

    pub fn is_bytes(&self) -> bool {
        matches!(self.kind, Kind::Bytes)
    }

    /// How many tokens it has, unless they are bare numbers.
    pub fn size(&self) -> Option<usize> {
        match &self.kind {
            Kind::Bytes => Some(256),
            Kind::Ids => None,
            Kind::Trained(trained) => Some(trained.size),
        }
    }

    /// The token that is spelt `word`.
    pub fn token(&self, word: &str) -> Option<u32> {
        match (&self.kind, word.as_bytes()) {
            (Kind::Trained(trained), _) => trained.library.token_to_id(word),
            (Kind::Bytes, &[byte]) => Some(byte.into()),
            _ => None,
        }
    }

    pub fn spelling(&self, token: u32) -> Option<String> {
        let Kind::Trained(trained) = &self.kind else { return None };
        trained.library.id_to_token(token)
    }

    /// Whether it is matched whole in a text, as the marks of a chat template are.
    pub fn is_added(&self, token: u32) -> bool {
        matches!(&self.kind, Kind::Trained(trained) if trained.library.get_added_vocabulary().get_added_tokens_decoder().contains_key(&token))
    }

    /// Each token of `text`, with the bytes that it stands for.
    pub fn encode_with_places(&self, text: &str) -> Result<Vec<(u32, Range<usize>)>> {
        match &self.kind {
            Kind::Bytes => Ok(text.bytes().enumerate().map(|(at, byte)| (byte.into(), at..at + 1)).collect()),
            Kind::Ids => refuse!("this model has no text tokenizer"),
            Kind::Trained(trained) => {
                let encoding = trained.library.encode(text, false).map_err(failed)?;
                let places = encoding.get_offsets().iter().map(|&(start, end)| start..end);
                Ok(encoding.get_ids().iter().copied().zip(places).collect())
            }
        }
    }

    pub fn encode(&self, text: &[u8]) -> Result<Vec<u32>> {
        match &self.kind {
            Kind::Bytes => Ok(text.iter().map(|&byte| u32::from(byte)).collect()),
            Kind::Ids => match String::from_utf8_lossy(text).split_whitespace().map(str::parse).collect() {
                Ok(ids) => Ok(ids),
                Err(_) => refuse!(
                    "this model has no text tokenizer; give its tokens as numbers, such as \"3 14 15\""
                ),
            },
            Kind::Trained(trained) => trained.encode(text),
        }
    }
}
