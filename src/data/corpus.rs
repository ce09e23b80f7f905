//! Documents, packed end to end and cut into windows.
//!
//! A position is a token that is predicted: each of a document's but the first, and that too where a start token comes
//! before it. A window is a run of positions, and each document in it is a sequence of its own. So every position is
//! scored, and nothing crosses a boundary.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::documents::{CorpusReport, Documents, Listing};
use super::{Example, Examples};
use crate::config::{Encoding, Reading, Syntax};
use crate::error::{refuse, require};
use crate::files::Tokenizer;
use crate::files::shards::{Manifest, Shard, Writer};
use crate::{Error, Result, memory};

pub struct Corpus {
    shards: Vec<Shard>,
    /// The input from which each document's first token is predicted.
    start_token: Option<u32>,
    /// Each shard's first position, and the end.
    firsts: Vec<usize>,
    /// The files, for messages.
    pub name: String,
    pub digest: String,
    pub report: CorpusReport,
}

/// The first of `range` for which `reached` holds, as it does for all after it.
fn first_where(mut range: Range<usize>, reached: impl Fn(usize) -> bool) -> usize {
    while !range.is_empty() {
        let middle = range.start.midpoint(range.end);
        range = if reached(middle) { range.start..middle } else { middle + 1..range.end };
    }
    range.start
}

/// Whether it is plain text in some encoding other than Unicode. As bytes, that needs no name to be learned.
fn is_8_bit_text(path: &Path, reading: &Reading) -> bool {
    let Ok(mut documents) = Documents::open(path, reading) else { return false };
    reading.encoding == Encoding::Unicode
        && documents.report.is_utf8_text
        && std::iter::from_fn(|| documents.next_piece().transpose()).any(|piece| piece.is_err())
}

impl Corpus {
    pub fn new(shards: Vec<Shard>, name: String, digest: String) -> Self {
        Self { shards, start_token: None, firsts: Vec::new(), name, digest, report: CorpusReport::default() }
            .starting_with(None)
    }

    pub fn starting_with(mut self, start_token: Option<u32>) -> Self {
        self.start_token = start_token;
        self.firsts = vec![0];
        for (index, shard) in self.shards.iter().enumerate() {
            self.firsts.push(self.firsts[index] + shard.len() - shard.documents() * self.given());
        }
        self
    }

    /// How many of a document's tokens are never predicted.
    fn given(&self) -> usize {
        self.start_token.is_none().into()
    }

    /// Tokenises files into memory, with `end_token` after each document. Also returns how many bytes of text there are,
    /// without those of each document's first token.
    pub fn read(
        files: &[PathBuf],
        reading: &Reading,
        tokenizer: &Tokenizer,
        end_token: Option<u32>,
        vocab_size: usize,
    ) -> Result<(Self, usize)> {
        let Some(size) = tokenizer.size() else {
            refuse!(Data, "this model has no text tokenizer, so it cannot read text")
        };
        let name = files.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ");
        let listing = Listing::of(files)?;
        let mut allowance = memory::Allowance::new(
            format!("{name}, unless `chunkwise prepare` makes shards of it,"),
            "its tokens",
        );
        allowance.reserve(4.0 * listing.size() as f64)?;
        let mut writer = Writer::in_memory(size);
        let mut reports = Vec::new();
        let mut bytes = 0;
        let mut first_bytes = 0;
        for (path, _) in &listing.files {
            let reading = match tokenizer.is_bytes() && is_8_bit_text(path, reading) {
                true => &Reading { encoding: Encoding::Raw, format: Some(Syntax::Text), ..reading.clone() },
                false => reading,
            };
            reports.push(super::tokenise(path, reading, tokenizer, |tokens| {
                let ids = tokens.with_end(end_token);
                if let Some(token) = ids.iter().find(|&&token| token as usize >= vocab_size) {
                    refuse!(
                        Data,
                        "{} has token {token}, outside the model's vocabulary of {vocab_size}",
                        path.display()
                    );
                }
                bytes += tokens.bytes;
                first_bytes += if tokens.starts { tokenizer.bytes_of(ids[0], true)? } else { 0 };
                allowance.grow_to(writer.bytes())?;
                writer.write(&ids, tokens.ends).map_err(Error::reading(path))
            })?);
        }
        let (shard, digest) = writer.finish();
        let report = CorpusReport { files: reports, left_out: listing.left_out, remarks: Vec::new() };
        require!(
            shard.len() > 0 || report.files.iter().all(|file| !file.has_fields),
            Data,
            "the corpus is empty: {}",
            report.summary()
        );
        Ok((Self { report, ..Self::new(vec![shard], name, digest) }, bytes.saturating_sub(first_bytes)))
    }

    /// Maps a folder of shards, for a model with `tokenizer`.
    pub fn open(folder: &Path, tokenizer: &Tokenizer, vocab_size: usize) -> Result<Self> {
        let manifest = Manifest::read(folder)?;
        let name = folder.display().to_string();
        let own = manifest.tokenizer(folder)?;
        own.require_same(&name, tokenizer, "the model")?;
        own.require_within(vocab_size)?;
        require!(
            own.size().is_some() || manifest.vocab_size <= vocab_size,
            Data,
            "{name} does not match the model: it has a vocabulary of {}, and `model.vocab_size` is {vocab_size}",
            manifest.vocab_size
        );
        Ok(Self::new(manifest.open(folder)?, name, manifest.digest))
    }

    pub fn positions(&self) -> usize {
        self.firsts[self.shards.len()]
    }

    /// For each document that `positions` meet, the token before them and those at them.
    pub fn runs(&self, positions: Range<usize>) -> impl Iterator<Item = impl Iterator<Item = u32>> {
        let mut at = positions.start;
        std::iter::from_fn(move || {
            let index =
                (at < positions.end).then(|| self.firsts.partition_point(|&first| first <= at) - 1)?;
            let shard = &self.shards[index];
            let local = at - self.firsts[index];
            let end_of = |document: usize| shard.start(document + 1) - (document + 1) * self.given();
            let document = first_where(0..shard.documents(), |document| end_of(document) > local);
            let count = (end_of(document) - local).min(positions.end - at);
            at += count;
            let first = local + (document + 1) * self.given();
            let start_token = self.start_token.filter(|_| first == shard.start(document));
            Some(
                start_token
                    .into_iter()
                    .chain(shard.tokens(first - usize::from(start_token.is_none())..first + count)),
            )
        })
    }

    pub fn window(&self, positions: Range<usize>) -> Example {
        let mut example = Example { ids: Vec::new(), targets: Vec::new(), cuts: Vec::new() };
        for run in self.runs(positions) {
            let tokens: Vec<u32> = run.collect();
            example.cuts.extend((!example.ids.is_empty()).then_some(example.ids.len()));
            example.ids.extend(&tokens[..tokens.len() - 1]);
            example.targets.extend(&tokens[1..]);
        }
        example
    }

    /// The windows that cover `part` once, or `limit` of them, evenly spread.
    pub fn windows(&self, part: Range<usize>, length: usize, limit: usize) -> Examples<'_> {
        let all = part.len().div_ceil(length);
        let count = all.min(limit);
        Box::new((0..count).map(move |index| {
            let start = part.start + (index as u128 * all as u128 / count as u128) as usize * length;
            Ok(self.window(start..part.end.min(start + length)))
        }))
    }
}
