//! From a corpus to a folder of token shards.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::documents::{CorpusReport, Documents, FileReport, Listing};
use super::token_files::{self, TokenFiles};
use super::tokenise;
use crate::config::{Encoding, MAX_VOCABULARY, ReadOptions, Reading};
use crate::error::{refuse, require};
use crate::files::shards::FolderWriter;
use crate::files::{self, Tokenizer};
use crate::{Error, ErrorKind, Result, memory};

/// How much text a new tokenizer learns from: equal shares from the start of each file.
const SAMPLE: usize = 1 << 26;

/// How to turn a corpus into token shards.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Preparation {
    /// A `tokenizer.json`. Without this or a `vocab_size`, each byte is a token.
    pub tokenizer: Option<PathBuf>,
    /// Trains a byte-level BPE tokenizer of this size on the corpus first. With `from_tokens`, it is the size of a
    /// vocabulary that has no tokenizer.
    pub vocab_size: Option<usize>,
    /// The token that follows each document, in place of the one that the tokenizer's files name.
    pub end_token: Option<String>,
    /// `auto` for UTF-8 and UTF-16, another encoding's name, or `raw`.
    pub encoding: String,
    /// The field or column that holds each row's text, with dots for a nested one.
    pub field: String,
    /// What makes a document of plain text: a `file`, a `paragraph` or a `line`.
    pub documents: String,
    /// A shard with this many tokens takes no further document.
    pub shard_tokens: usize,
    /// `auto` goes by each file's content. `text`, `json` and `csv` overrule that.
    pub format: String,
    /// Count broken rows and go on, where the first would be refused.
    pub skip_bad_rows: bool,
    /// The files hold tokens already: they are nanoGPT's or llm.c's `.bin`, or `.npy`.
    pub from_tokens: bool,
    /// For token files without a header: `u8`, `u16`, `u32` or `u64`.
    pub token_type: Option<String>,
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
            format: "auto".into(),
            skip_bad_rows: false,
            from_tokens: false,
            token_type: None,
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
    /// Rows that were skipped because their text is null or empty.
    pub rows_without_text: usize,
    /// Rows that were skipped because they are broken.
    pub bad_rows: usize,
    /// How each file was read.
    pub files: Vec<FileReport>,
    /// The same in words, with any warnings.
    #[serde(skip)]
    pub notices: Vec<String>,
}

impl Preparation {
    /// Tokenises `files`, which may be folders and patterns, into the new folder `out`. `observer` is told how many of
    /// their bytes have been read and how many there are, and may break off.
    ///
    /// # Errors
    /// If a file cannot be read, with the line at fault, or `out` exists or cannot be written. Nothing is left then.
    pub fn run(
        &self,
        files: &[PathBuf],
        out: &Path,
        mut observer: impl FnMut(u64, u64) -> ControlFlow<()>,
    ) -> Result<Prepared> {
        let options = self.options();
        let listing = Listing::of(files)?;
        let reading = Reading::default().with(&options)?;
        require!(self.shard_tokens > 0, "a shard must hold at least one token");
        let folder = files::new_folder(out)?;
        let total = listing.size();
        let failed = Error::writing(out);
        let tokenizer = self.tokenizer(&listing, &reading)?;
        let end_token = tokenizer.end_tokens.first().copied();
        let vocab_size = tokenizer.size().or(self.vocab_size).unwrap_or(0);
        let width = self.token_type.as_deref().map(token_files::width_of).transpose()?;
        let token_files = self.from_tokens.then_some(TokenFiles { width, vocab_size, end_token });
        let mut report = CorpusReport { files: Vec::new(), left_out: listing.left_out, remarks: Vec::new() };
        let (manifest, notices) = files::publish_folder(&folder, |aside| {
            let mut writer =
                FolderWriter::new(aside, &tokenizer, vocab_size, self.shard_tokens).map_err(&failed)?;
            let mut before = 0;
            for (path, size) in &listing.files {
                let mut write = |ids: &[u32], ends, position| match observer(before + position, total) {
                    ControlFlow::Continue(()) => writer.write(ids, ends).map_err(&failed),
                    ControlFlow::Break(()) => Err(Error::Interrupted),
                };
                report.files.push(match &token_files {
                    Some(token_files) => ErrorKind::Data.within(|| token_files.read(path, write))?,
                    None => tokenise(path, &reading, &tokenizer, |tokens| {
                        write(&tokens.with_end(end_token), tokens.ends, tokens.position)
                    })?,
                });
                before += size;
            }
            let manifest = writer.finish().map_err(&failed)?;
            require!(manifest.shards[0].tokens > 0, Data, "the corpus is empty: {}", report.summary());
            Ok((manifest, report.notices(&options)?))
        })?;
        Ok(Prepared {
            tokens: manifest.shards.iter().map(|shard| shard.tokens).sum(),
            documents: manifest.shards.iter().map(|shard| shard.documents).sum(),
            shards: manifest.shards.len(),
            vocab_size: manifest.vocab_size,
            end_token,
            digest: manifest.digest,
            peak_memory_bytes: memory::peak(),
            rows_without_text: report.files.iter().map(|file| file.rows_without_text).sum(),
            bad_rows: report.files.iter().map(|file| file.bad_rows).sum(),
            files: report.files,
            notices,
        })
    }

    fn options(&self) -> ReadOptions {
        ReadOptions {
            format: Some(self.format.clone()),
            encoding: Some(self.encoding.clone()),
            field: Some(self.field.clone()),
            documents: Some(self.documents.clone()),
            skip_bad_rows: self.skip_bad_rows,
        }
    }

    fn tokenizer(&self, files: &Listing, reading: &Reading) -> Result<Tokenizer> {
        let tokenizer = match (&self.tokenizer, self.vocab_size) {
            (Some(path), None) if path.as_os_str() == "bytes" => Tokenizer::BYTES,
            (None, Some(1..=MAX_VOCABULARY)) if self.from_tokens => Tokenizer::IDS,
            (None, _) if self.from_tokens => refuse!(
                "tokens need the --tokenizer that made them, or else a --vocab-size from 1 to {MAX_VOCABULARY}"
            ),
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
        let number = || {
            word.parse().ok().filter(|&id| tokenizer.size().is_none() && Some(id as usize) < self.vocab_size)
        };
        let Some(token) = tokenizer.token(word).or_else(number) else {
            refuse!("the tokenizer has no token `{word}`")
        };
        Ok(tokenizer.ending_with([token]))
    }
}

fn sample(Listing { files, .. }: &Listing, reading: &Reading) -> Result<Vec<String>> {
    let mut texts = Vec::new();
    let mut taken = 0;
    for (count, (path, _)) in (1..).zip(files) {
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
