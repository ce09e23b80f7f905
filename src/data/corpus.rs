//! Documents, packed end to end and cut into windows.
//!
//! A position is a token that has a successor in its document. A window is a run of positions, and each document in
//! it is a sequence of its own. So every position is scored, and nothing crosses a boundary.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::documents::{Documents, Piece};
use super::{Example, Examples, prepare};
use crate::config::{Encoding, Reading};
use crate::error::{refuse, require};
use crate::files::Tokenizer;
use crate::files::shards::{Manifest, Shard, Writer};
use crate::{Error, Result, memory};

pub struct Corpus {
    shards: Vec<Shard>,
    /// Each shard's first position, and the end.
    firsts: Vec<usize>,
    /// The files, for messages.
    pub name: String,
    pub digest: String,
}

/// The first of `range` for which `reached` holds, as it does for all after it.
fn first_where(mut range: Range<usize>, reached: impl Fn(usize) -> bool) -> usize {
    while !range.is_empty() {
        let middle = range.start.midpoint(range.end);
        range = if reached(middle) { range.start..middle } else { middle + 1..range.end };
    }
    range.start
}

/// Whether it is a plain file whose bytes are no Unicode, or have more control characters than stray into a text.
fn is_binary(path: &Path, reading: &Reading) -> bool {
    let share_of_controls = |encoding| {
        let reading = Reading { encoding, ..reading.clone() };
        let (mut documents, mut controls, mut all) = (Documents::open(path, &reading).ok()?, 0, 1);
        while let Some(Piece { text, .. }) = documents.next_piece().ok()? {
            controls +=
                text.iter().filter(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace()).count();
            all += text.len();
        }
        Some(controls as f64 / all as f64)
    };
    reading.encoding == Encoding::Unicode
        && share_of_controls(Encoding::Unicode).is_none_or(|share| share > 0.01)
        && share_of_controls(Encoding::Raw).is_some()
}

impl Corpus {
    pub fn new(shards: Vec<Shard>, name: String, digest: String) -> Self {
        let mut firsts = vec![0];
        shards
            .iter()
            .enumerate()
            .for_each(|(index, shard)| firsts.push(firsts[index] + shard.len() - shard.documents()));
        Self { shards, firsts, name, digest }
    }

    /// Tokenises files into memory. Also returns how many bytes of text the positions predict.
    pub fn read(
        files: &[PathBuf],
        reading: &Reading,
        tokenizer: &Tokenizer,
        vocab_size: usize,
    ) -> Result<(Self, usize)> {
        require!(tokenizer.size().is_some(), "this model has no text tokenizer, so it cannot read text");
        let name = files.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ");
        let size = prepare::sizes(files)?.iter().sum::<u64>() as f64;
        memory::require(
            &format!("{name}, unless `chunkwise prepare` makes shards of it,"),
            &[("its tokens", 4.0 * size)],
        )?;
        let (mut writer, mut bytes, mut starts) = (Writer::in_memory(tokenizer), 0, true);
        for path in files {
            let encoding = if tokenizer.is_bytes() && is_binary(path, reading) {
                Encoding::Raw
            } else {
                reading.encoding
            };
            super::tokenise(
                path,
                &Reading { encoding, ..reading.clone() },
                tokenizer,
                |piece, tokens, _| {
                    if let Some(token) = tokens.iter().find(|&&token| token as usize >= vocab_size) {
                        refuse!(
                            "{} has token {token}, outside the model's vocabulary of {vocab_size}",
                            path.display()
                        );
                    }
                    let unscored = tokens
                        .first()
                        .filter(|_| starts)
                        .map_or(Ok(0), |&first| tokenizer.bytes_of(first))?;
                    (bytes, starts) = (bytes + piece.text.len().saturating_sub(unscored), piece.ends);
                    writer.write(tokens, piece.ends).map_err(Error::reading(path))
                },
            )?;
        }
        let (shard, digest) = writer.finish();
        Ok((Self::new(vec![shard], name, digest), bytes))
    }

    /// Maps a folder of shards, for a model with `tokenizer`.
    pub fn open(folder: &Path, tokenizer: &Tokenizer, vocab_size: usize) -> Result<Self> {
        let (manifest, name) = (Manifest::read(folder)?, folder.display().to_string());
        let own = manifest.tokenizer(folder)?;
        own.require_same(&name, tokenizer, "the model")?;
        own.require_within(vocab_size)?;
        Ok(Self::new(manifest.open(folder)?, name, manifest.digest))
    }

    pub fn positions(&self) -> usize {
        self.firsts[self.shards.len()]
    }

    /// For each document that `positions` meet, their tokens there and the one that follows.
    pub fn runs(&self, positions: Range<usize>) -> impl Iterator<Item = impl Iterator<Item = u32>> {
        let mut at = positions.start;
        std::iter::from_fn(move || {
            let index =
                (at < positions.end).then(|| self.firsts.partition_point(|&first| first <= at) - 1)?;
            let (shard, local) = (&self.shards[index], at - self.firsts[index]);
            let end_of = |document: usize| shard.start(document + 1) - (document + 1);
            let document = first_where(0..shard.documents(), |document| end_of(document) > local);
            let count = (end_of(document) - local).min(positions.end - at);
            at += count;
            Some(shard.tokens(local + document..local + document + count + 1))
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
