//! Tokenised documents, in memory or in memory-mapped files. docs/formats.md describes the files.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use super::{Checksums, Tokenizer};
use crate::error::require;
use crate::{Error, Result};

/// Every later release must read every version up to this one.
const FORMAT_VERSION: u64 = 1;
pub const MANIFEST: &str = "shards.json";

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    format_version: u64,
    tokenizer: String,
    vocabulary_digest: String,
    pub vocab_size: usize,
    end_token: Option<u32>,
    bytes_per_token: usize,
    /// Of the tokens and the documents' ends, however they are cut into shards.
    pub digest: String,
    pub shards: Vec<Counts>,
    #[serde(default)]
    checksums: Checksums,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counts {
    pub tokens: usize,
    pub documents: usize,
}

type Bytes = Box<dyn Deref<Target = [u8]>>;

/// Whole documents, none of them empty.
pub struct Shard {
    tokens: Bytes,
    /// Where each document ends.
    ends: Bytes,
    width: usize,
}

impl Shard {
    pub fn documents(&self) -> usize {
        self.ends.len() / 8
    }

    pub fn len(&self) -> usize {
        self.tokens.len() / self.width
    }

    /// Where `document` starts. One past the last starts at the end.
    pub fn start(&self, document: usize) -> usize {
        document
            .checked_sub(1)
            .map_or(0, |before| u64::from_le_bytes(self.ends.as_chunks().0[before]) as usize)
    }

    pub fn tokens(&self, range: Range<usize>) -> impl Iterator<Item = u32> {
        let token = |bytes: &[u8]| bytes.iter().rfold(0, |token, &byte| token << 8 | u32::from(byte));
        self.tokens[range.start * self.width..range.end * self.width].chunks(self.width).map(token)
    }
}

fn paths(folder: &Path, shard: usize) -> [PathBuf; 2] {
    ["tokens", "ends"].map(|kind| folder.join(format!("{shard:05}.{kind}")))
}

#[allow(unsafe_code)]
fn map(path: &Path, expected: usize) -> Result<Bytes> {
    let file = File::open(path).map_err(Error::reading(path))?;
    // SAFETY: shards are renamed into place whole, and nothing of ours writes to them afterwards.
    let map = unsafe { memmap2::Mmap::map(&file) }.map_err(Error::reading(path))?;
    require!(
        map.len() == expected,
        "{} is damaged: it has {} bytes, and should have {expected}",
        path.display(),
        map.len()
    );
    Ok(Box::new(map))
}

impl Manifest {
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(MANIFEST);
        require!(
            path.exists(),
            "there are no token shards at {}; `chunkwise prepare` makes them",
            folder.display()
        );
        let manifest: Self = super::read_versioned(&path, FORMAT_VERSION)?;
        require!(
            [2, 4].contains(&manifest.bytes_per_token),
            "{} is damaged: a token has 2 or 4 bytes",
            path.display()
        );
        Ok(manifest)
    }

    pub fn tokenizer(&self, folder: &Path) -> Result<Tokenizer> {
        let tokenizer = Tokenizer::stored(&self.tokenizer, folder)?.ending_with(self.end_token);
        require!(
            tokenizer.digest() == self.vocabulary_digest,
            "the tokenizer in {} does not match the shards there",
            folder.display()
        );
        self.checksums.verify(&folder.join(Tokenizer::FILE))?;
        Ok(tokenizer)
    }

    /// Reads every file once, to check it.
    pub fn open(&self, folder: &Path) -> Result<Vec<Shard>> {
        let open = |(index, counts): (usize, &Counts)| {
            let [tokens, ends] = paths(folder, index);
            let width = self.bytes_per_token;
            let shard = Shard {
                tokens: map(&tokens, counts.tokens.saturating_mul(width))?,
                ends: map(&ends, counts.documents.saturating_mul(8))?,
                width,
            };
            let rising =
                (0..counts.documents).all(|document| shard.start(document) < shard.start(document + 1));
            require!(
                rising && shard.start(counts.documents) == counts.tokens,
                "{} is damaged: it does not divide its shard",
                ends.display()
            );
            Ok(shard)
        };
        let shards = self.shards.iter().enumerate().map(open).collect::<Result<_>>()?;
        let files = Vec::from_iter((0..self.shards.len()).flat_map(|index| paths(folder, index)));
        files.par_iter().find_map_first(|path| self.checksums.verify(path).err()).map_or(Ok(shards), Err)
    }
}

/// Writes one shard.
pub struct Writer<W> {
    tokens: W,
    ends: W,
    width: usize,
    pub counts: Counts,
    /// How many tokens the unfinished document has.
    open: usize,
    /// Of all that was written, to earlier shards too.
    digest: Xxh3,
}

impl<W: Write> Writer<W> {
    fn new([tokens, ends]: [W; 2], width: usize, digest: Xxh3) -> Self {
        Self { tokens, ends, width, counts: Counts::default(), open: 0, digest }
    }

    /// Adds to the current document, and `ends` it or not.
    pub fn write(&mut self, tokens: &[u32], ends: bool) -> io::Result<()> {
        let bytes: Vec<u8> =
            tokens.iter().flat_map(|token| token.to_le_bytes().into_iter().take(self.width)).collect();
        self.digest.update(&bytes);
        self.tokens.write_all(&bytes)?;
        self.counts.tokens += tokens.len();
        self.open += tokens.len();
        if ends && self.open > 0 {
            self.digest.update(&(std::mem::take(&mut self.open) as u64).to_le_bytes());
            self.ends.write_all(&(self.counts.tokens as u64).to_le_bytes())?;
            self.counts.documents += 1;
        }
        Ok(())
    }

    fn digest(&self) -> String {
        format!("{:016x}", self.digest.digest())
    }
}

fn width(vocab_size: usize) -> usize {
    if vocab_size <= 1 << 16 { 2 } else { 4 }
}

impl Writer<Vec<u8>> {
    pub fn in_memory(vocab_size: usize) -> Self {
        Self::new([Vec::new(), Vec::new()], width(vocab_size), Xxh3::new())
    }

    /// How much memory it holds.
    pub fn bytes(&self) -> usize {
        self.tokens.len() + self.ends.len()
    }

    /// The shard and its digest.
    pub fn finish(self) -> (Shard, String) {
        let digest = self.digest();
        (Shard { tokens: Box::new(self.tokens), ends: Box::new(self.ends), width: self.width }, digest)
    }
}

/// Writes a folder of shards.
pub struct FolderWriter<'a> {
    folder: &'a Path,
    tokenizer: &'a Tokenizer,
    vocab_size: usize,
    /// A shard with this many tokens takes no further document.
    full: usize,
    done: Vec<Counts>,
    current: Writer<BufWriter<File>>,
}

fn create(folder: &Path, shard: usize) -> io::Result<[BufWriter<File>; 2]> {
    let [tokens, ends] = paths(folder, shard).map(File::create);
    Ok([tokens?, ends?].map(BufWriter::new))
}

impl<'a> FolderWriter<'a> {
    pub fn new(
        folder: &'a Path,
        tokenizer: &'a Tokenizer,
        vocab_size: usize,
        full: usize,
    ) -> io::Result<Self> {
        let current = Writer::new(create(folder, 0)?, width(vocab_size), Xxh3::new());
        Ok(Self { folder, tokenizer, vocab_size, full, done: Vec::new(), current })
    }

    pub fn write(&mut self, tokens: &[u32], ends: bool) -> io::Result<()> {
        if self.current.open == 0 && self.current.counts.tokens >= self.full && !tokens.is_empty() {
            self.close()?;
            self.current = Writer::new(
                create(self.folder, self.done.len())?,
                self.current.width,
                self.current.digest.clone(),
            );
        }
        self.current.write(tokens, ends)
    }

    fn close(&mut self) -> io::Result<()> {
        self.done.push(self.current.counts);
        self.current.tokens.flush().and_then(|()| self.current.ends.flush())
    }

    pub fn finish(mut self) -> io::Result<Manifest> {
        self.close()?;
        self.tokenizer.store(self.folder)?;
        let manifest = Manifest {
            format_version: FORMAT_VERSION,
            tokenizer: self.tokenizer.name().to_owned(),
            vocabulary_digest: self.tokenizer.digest(),
            vocab_size: self.vocab_size,
            end_token: self.tokenizer.end_tokens.first().copied(),
            bytes_per_token: self.current.width,
            digest: self.current.digest(),
            shards: self.done,
            checksums: Checksums::of(self.folder)?,
        };
        super::write_json(&self.folder.join(MANIFEST), &manifest).map(|()| manifest)
    }
}
