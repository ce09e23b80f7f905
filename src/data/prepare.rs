//! From a corpus to a folder of token shards.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::documents::Documents;
use super::tokenise;
use crate::config::{Encoding, MAX_VOCABULARY, Reading, Unit, suggest};
use crate::error::{refuse, require};
use crate::files::shards::FolderWriter;
use crate::files::{self, Tokenizer};
use crate::{Error, Result, memory};

/// How much text a new tokenizer learns from: equal shares from the start of each file.
const SAMPLE: usize = 1 << 26;

/// The size of each file.
pub fn sizes(files: &[PathBuf]) -> Result<Vec<u64>> {
    let size = |path: &PathBuf| {
        let metadata = path.metadata().map_err(Error::reading(path))?;
        require!(metadata.is_file(), "cannot read {}: it is not a regular file", path.display());
        Ok(metadata.len())
    };
    files.iter().map(size).collect()
}

/// How to turn a corpus into token shards.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Preparation {
    /// A `tokenizer.json`. Without this or a `vocab_size`, each byte is a token.
    pub tokenizer: Option<PathBuf>,
    /// Trains a byte-level BPE tokenizer of this size on the corpus first.
    pub vocab_size: Option<usize>,
    /// The token that follows each document, if the tokenizer has none under a well-known name.
    pub end_token: Option<String>,
    /// `auto` for UTF-8 and UTF-16, another encoding's name, or `raw`.
    pub encoding: String,
    /// Where JSON Lines and Parquet have their text.
    pub field: String,
    /// What makes a document of plain text: a `file`, a `paragraph` or a `line`.
    pub documents: String,
    /// A shard with this many tokens takes no further document.
    pub shard_tokens: usize,
}

impl Default for Preparation {
    fn default() -> Self {
        Self {
            tokenizer: None,
            vocab_size: None,
            end_token: None,
            encoding: "auto".into(),
            field: "text".into(),
            documents: "file".into(),
            shard_tokens: 1 << 28,
        }
    }
}

/// What a folder of shards holds.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Prepared {
    /// With the end tokens.
    pub tokens: usize,
    /// Without empty ones.
    pub documents: usize,
    /// How many files of tokens there are.
    pub shards: usize,
    /// The tokenizer's.
    pub vocab_size: usize,
    /// What follows each document.
    pub end_token: Option<u32>,
    /// Equal for equal documents of equal tokens.
    pub digest: String,
    /// Of the whole process. Known on Linux only.
    pub peak_memory_bytes: Option<u64>,
}

impl Preparation {
    /// Tokenises `files` into the new folder `out`. `observer` is told how many of their bytes have been read and how
    /// many there are, and may break off.
    ///
    /// # Errors
    /// If a file cannot be read, with the line at fault, or `out` exists or cannot be written. Nothing is left then.
    pub fn run(
        &self,
        files: &[PathBuf],
        out: &Path,
        mut observer: impl FnMut(u64, u64) -> ControlFlow<()>,
    ) -> Result<Prepared> {
        let (reading, sizes) = (self.reading()?, sizes(files)?);
        require!(self.shard_tokens > 0, "a shard must hold at least one token");
        let (folder, total, failed) = (files::new_folder(out)?, sizes.iter().sum(), Error::writing(out));
        let tokenizer = self.tokenizer(files, &reading)?;
        let manifest = files::publish_folder(&folder, |aside| {
            let (mut writer, mut before) =
                (FolderWriter::new(aside, &tokenizer, self.shard_tokens).map_err(&failed)?, 0);
            for (path, size) in files.iter().zip(sizes) {
                tokenise(path, &reading, &tokenizer, |piece, tokens, position| {
                    match observer(before + position, total) {
                        ControlFlow::Continue(()) => writer.write(tokens, piece.ends).map_err(&failed),
                        ControlFlow::Break(()) => Err(Error::Interrupted),
                    }
                })?;
                before += size;
            }
            let manifest = writer.finish().map_err(&failed)?;
            require!(manifest.shards[0].tokens > 0, "the corpus is empty");
            Ok(manifest)
        })?;
        Ok(Prepared {
            tokens: manifest.shards.iter().map(|shard| shard.tokens).sum(),
            documents: manifest.shards.iter().map(|shard| shard.documents).sum(),
            shards: manifest.shards.len(),
            vocab_size: manifest.vocab_size,
            end_token: tokenizer.end_tokens.first().copied(),
            digest: manifest.digest,
            peak_memory_bytes: memory::peak(),
        })
    }

    fn reading(&self) -> Result<Reading> {
        let Some(encoding) = Encoding::named(&self.encoding) else {
            refuse!("the encoding is `{}`, but must be {}", self.encoding, Encoding::EXPECTED)
        };
        let Some((_, unit)) = Unit::NAMED.into_iter().find(|(name, _)| *name == self.documents) else {
            refuse!(
                "a document cannot be a `{}`; {}",
                self.documents,
                suggest(&self.documents, Unit::NAMED.map(|(name, _)| name))
            )
        };
        Ok(Reading { encoding, unit, field: self.field.clone() })
    }

    fn tokenizer(&self, files: &[PathBuf], reading: &Reading) -> Result<Tokenizer> {
        let tokenizer = match (&self.tokenizer, self.vocab_size) {
            (None, None) => Tokenizer::BYTES,
            (Some(path), None) => Tokenizer::from_file(path)?,
            (None, Some(size @ 257..=MAX_VOCABULARY)) => {
                require!(reading.encoding != Encoding::Raw, "a tokenizer cannot be trained on raw files");
                Tokenizer::train(&sample(files, reading)?, size)?
            }
            (None, Some(size)) => refuse!(
                "the vocabulary size is {size}, but must be from 257 (all bytes and an end token) to {MAX_VOCABULARY}"
            ),
            (Some(_), Some(_)) => refuse!("name a tokenizer or the size of one to train, not both"),
        };
        let Some(word) = &self.end_token else { return Ok(tokenizer) };
        let Some(token) = tokenizer.token(word) else { refuse!("the tokenizer has no token `{word}`") };
        Ok(tokenizer.ending_with([token]))
    }
}

fn sample(files: &[PathBuf], reading: &Reading) -> Result<Vec<String>> {
    let (mut texts, mut taken) = (Vec::new(), 0);
    for (count, path) in (1..).zip(files) {
        let mut documents = Documents::open(path, reading)?;
        while taken < SAMPLE * count / files.len()
            && let Some(piece) = documents.next_piece()?
        {
            taken += piece.text.len();
            texts.push(String::from_utf8_lossy(&piece.text).into_owned());
        }
    }
    Ok(texts)
}
