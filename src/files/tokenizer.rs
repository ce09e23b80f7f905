//! Between text and tokens.

use std::path::Path;
use std::sync::Arc;

use tokenizers::AddedToken;
use tokenizers::models::bpe::{BPE, BpeTrainer, Vocab};
use tokenizers::models::{ModelWrapper, TrainerWrapper};
use tokenizers::pre_tokenizers::byte_level::ByteLevel;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::{refuse, require};
use crate::{Error, Result};

/// What well-known tokenizers end a document with. Ours use the first.
const END_TOKENS: [&str; 8] = [
    "<|endoftext|>",
    "<|end_of_text|>",
    "[EOS]",
    "<eos>",
    "</s>",
    "<｜end▁of▁sentence｜>",
    "<|eos|>",
    "[SEP]",
];

/// Tells apart tokenizers with one vocabulary that fold case, normalise or split differently.
const PROBE: &[u8] = "The  Quick fox's 12345 cafe\u{301}s,\n\tand then the other \u{fb01}ne ones.".as_bytes();

#[derive(Clone)]
enum Kind {
    /// Each byte is a token.
    Bytes,
    /// The tokens stand for no text, as in the synthetic tasks. They are written as numbers.
    Ids,
    /// A `tokenizer.json`, and one more than its highest token.
    Trained(Arc<tokenizers::Tokenizer>, usize),
}

#[derive(Clone)]
pub struct Tokenizer {
    kind: Kind,
    /// Any of these stops generation. The first is put at the end of each document.
    pub end_tokens: Vec<u32>,
}

/// Takes tokens one by one, and then `None`, and gives the text that each completes.
pub type Decoder<'a> = Box<dyn FnMut(Option<u32>) -> Result<String> + 'a>;

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::Input(format!("the tokenizer failed: {cause}"))
}

/// `model` on GPT-2's spelling of bytes, so that no text is unknown to it.
fn byte_level(model: BPE) -> tokenizers::Tokenizer {
    let (mut tokenizer, bytes) =
        (tokenizers::Tokenizer::new(model), ByteLevel::default().add_prefix_space(false));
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
    pub const BYTES: Self = Self { kind: Kind::Bytes, end_tokens: Vec::new() };
    pub const IDS: Self = Self { kind: Kind::Ids, end_tokens: Vec::new() };
    pub const FILE: &str = "tokenizer.json";

    /// Reads a `tokenizer.json`, or the one in a folder.
    pub fn from_file(path: &Path) -> Result<Self> {
        let path = &if path.is_dir() { path.join(Self::FILE) } else { path.to_owned() };
        // The library panics on some damaged files. Broken JSON, the usual kind, never reaches it.
        let json = super::read_text(path, 1 << 28)?;
        serde_json::from_str::<serde::de::IgnoredAny>(&json).map_err(Error::reading(path))?;
        let parsed = std::panic::catch_unwind(|| tokenizers::Tokenizer::from_bytes(&json));
        Self::trained(parsed.unwrap_or_else(|_| Err("it is damaged".into())).map_err(Error::reading(path))?)
    }

    fn trained(mut tokenizer: tokenizers::Tokenizer) -> Result<Self> {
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
        let end = END_TOKENS.iter().find_map(|&word| vocabulary.get(word).copied());
        Ok(Self {
            kind: Kind::Trained(Arc::new(tokenizer), highest as usize + 1),
            end_tokens: Vec::from_iter(end),
        })
    }

    /// Trains a byte-level BPE of at most `size` tokens, one of which ends documents.
    pub fn train(texts: &[String], size: usize) -> Result<Self> {
        let trainer = BpeTrainer::builder()
            .vocab_size(size)
            .show_progress(false)
            .special_tokens(vec![AddedToken::from(END_TOKENS[0], true)])
            .initial_alphabet(ByteLevel::alphabet().into_iter().collect());
        let mut tokenizer = byte_level(BPE::default());
        tokenizer.train(&mut TrainerWrapper::from(trainer.build()), texts.iter()).map_err(failed)?;
        Self::trained(tokenizer)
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
            Kind::Trained(tokenizer, _) => tokenizer.to_string(false),
        };
        std::fs::write(folder.join(Self::FILE), json.map_err(std::io::Error::other)?)
    }

    pub fn stored(name: &str, folder: &Path) -> Result<Self> {
        match [Self::BYTES, Self::IDS].into_iter().find(|plain| plain.name() == name) {
            Some(plain) => Ok(plain),
            None if name == Self::FILE => Self::from_file(&folder.join(name)),
            None => refuse!("{} has the unknown tokenizer `{name}`", folder.display()),
        }
    }

    /// Equal for tokenizers in which each token has the same spelling.
    pub fn digest(&self) -> String {
        let Kind::Trained(tokenizer, _) = &self.kind else { return self.name().to_owned() };
        let mut words: Vec<_> = tokenizer.get_vocab(true).into_iter().map(|(word, id)| (id, word)).collect();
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
        match self.kind {
            Kind::Bytes => Some(256),
            Kind::Ids => None,
            Kind::Trained(_, size) => Some(size),
        }
    }

    /// The token that is spelt `word`.
    pub fn token(&self, word: &str) -> Option<u32> {
        match (&self.kind, word.as_bytes()) {
            (Kind::Trained(tokenizer, _), _) => tokenizer.token_to_id(word),
            (Kind::Bytes, &[byte]) => Some(byte.into()),
            _ => None,
        }
    }

    pub fn spelling(&self, token: u32) -> Option<String> {
        let Kind::Trained(tokenizer, _) = &self.kind else { return None };
        tokenizer.id_to_token(token)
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
            Kind::Trained(tokenizer, _) => {
                let encoding =
                    tokenizer.encode_fast(str::from_utf8(text).map_err(failed)?, false).map_err(failed)?;
                Ok(encoding.get_ids().to_vec())
            }
        }
    }

    /// How many bytes of text `token` stands for at the start of a text.
    pub fn bytes_of(&self, token: u32) -> Result<usize> {
        match &self.kind {
            Kind::Trained(tokenizer, _) => Ok(tokenizer.decode(&[token], false).map_err(failed)?.len()),
            _ => Ok(1),
        }
    }

    /// Its output is always valid UTF-8: a character is held back until its last byte has come.
    pub fn decoder(&self) -> Decoder<'_> {
        match &self.kind {
            Kind::Bytes => {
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
            Kind::Ids => Box::new(|token| Ok(token.map(|token| format!(" {token}")).unwrap_or_default())),
            Kind::Trained(tokenizer, _) => {
                let (mut stream, mut held) = (tokenizer.decode_stream(false), Vec::new());
                Box::new(move |token| {
                    let Some(token) = token else { return tokenizer.decode(&held, false).map_err(failed) };
                    held.push(token);
                    Ok(stream.step(token).map_err(failed)?.inspect(|_| held.clear()).unwrap_or_default())
                })
            }
        }
    }
}
