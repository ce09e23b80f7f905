//! From documents to tokens, on all cores and in bounded memory.

use std::path::Path;

use rayon::prelude::*;

use super::documents::{Documents, FileReport};
use crate::config::{Encoding, Reading};
use crate::error::require;
use crate::files::Tokenizer;
use crate::{Error, Result, memory};

/// How much text each thread gets at a time.
const BATCH: usize = 1 << 19;
/// A document is cut after about this much text, if the tokenizer allows.
const PART: usize = 1 << 15;
/// What the library needs for each byte that it encodes at once.
const MEMORY_PER_BYTE: f64 = 200.0;

/// The next tokens of a document.
pub struct Tokens<'a> {
    /// Without the end token.
    pub ids: &'a [u32],
    /// Over a file, these add up to the bytes of text that its tokens stand for.
    pub bytes: usize,
    /// Whether they are the document's first, and whether its last.
    pub starts: bool,
    pub ends: bool,
    /// How far into the file the reader is.
    pub position: u64,
}

impl Tokens<'_> {
    /// The ids, followed by `end_token` if they end their document.
    pub fn with_end(&self, end_token: Option<u32>) -> Vec<u32> {
        self.ids.iter().copied().chain(end_token.filter(|_| self.ends)).collect()
    }
}

/// Text between two places where the tokenizer may be interrupted.
#[derive(Default)]
struct Part {
    text: Vec<u8>,
    /// How many bytes at its start belong to the part before.
    lead: usize,
    ends: bool,
}

struct Parts<'a> {
    documents: Documents<'a>,
    tokenizer: &'a Tokenizer,
    pending: Part,
}

impl Parts<'_> {
    fn next(&mut self) -> Result<Option<Part>> {
        // How far there is no safe cut.
        let mut searched = self.pending.lead;
        while let Some(mut piece) = self.documents.next_piece()? {
            let Part { text, ends, .. } = &mut self.pending;
            text.append(&mut piece.text);
            *ends = piece.ends;
            if piece.ends {
                return Ok(Some(std::mem::take(&mut self.pending)));
            }
            if text.len() < searched + PART {
                continue;
            }
            if let Some((lead, at)) = self.tokenizer.safe_cut(text, searched)? {
                let next = Part { text: text[lead..].to_vec(), lead: at - lead, ends: false };
                text.truncate(at);
                return Ok(Some(std::mem::replace(&mut self.pending, next)));
            }
            searched = text.len();
            let work = format!(
                "{}, with a stretch of {searched} bytes that the tokenizer must take whole,",
                self.documents.report.path
            );
            memory::require(&work, &[("its tokens", MEMORY_PER_BYTE * searched as f64)])?;
        }
        Ok(None)
    }
}

/// Gives `take` the tokens of the file at `path` in order. Where the end token is spelt in a text, a document ends.
pub fn tokenise(
    path: &Path,
    reading: &Reading,
    tokenizer: &Tokenizer,
    mut take: impl FnMut(Tokens) -> Result<()>,
) -> Result<FileReport> {
    require!(
        reading.encoding != Encoding::Raw || tokenizer.is_bytes(),
        "only the `bytes` tokenizer can read raw files"
    );
    let mut source =
        Parts { documents: Documents::open(path, reading)?, tokenizer, pending: Part::default() };
    let end = tokenizer.end_tokens.first().copied();
    let end_bytes = end.map_or(Ok(0), |end| tokenizer.bytes_of(end, false))?;
    let mut documents = 0;
    let mut starts = true;
    loop {
        let mut parts = Vec::new();
        let mut room = BATCH * rayon::current_num_threads();
        while room > 0
            && let Some(part) = source.next()?
        {
            room = room.saturating_sub(part.text.len() + size_of::<Part>());
            parts.push(part);
        }
        let encode =
            |part: &Part| tokenizer.encode_after(&part.text, part.lead).map_err(Error::reading(path));
        let encoded = parts.par_iter().map(encode).collect::<Result<Vec<_>>>()?;
        let position = source.documents.position();
        for (part, ids) in parts.iter().zip(&encoded) {
            let runs = Vec::from_iter(ids.split(|&id| Some(id) == end));
            let mut bytes = (part.text.len() - part.lead).saturating_sub((runs.len() - 1) * end_bytes);
            for (count, &ids) in (1..).zip(&runs) {
                let ends = count < runs.len() || part.ends;
                if !(starts && ids.is_empty()) {
                    take(Tokens { ids, bytes: std::mem::take(&mut bytes), starts, ends, position })?;
                    documents += usize::from(ends);
                    starts = ends;
                }
            }
        }
        if room > 0 {
            return Ok(FileReport { documents, ..source.documents.report });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::tokenizer::tests::{BUILDS, load};
    use crate::testing::{Draw, with_file};

    /// Each document's tokens, and the most that came at once.
    fn documents(text: &str, tokenizer: &Tokenizer) -> Result<(Vec<Vec<u32>>, usize)> {
        let mut documents = Vec::<Vec<u32>>::new();
        let mut most = 0;
        with_file("a.txt", text, |path| {
            tokenise(path, &Reading::default(), tokenizer, |Tokens { ids, starts, .. }| {
                documents.extend(starts.then(Vec::new));
                documents.last_mut().unwrap().extend(ids);
                most = most.max(ids.len());
                Ok(())
            })
        })?;
        Ok((documents, most))
    }

    fn drawn(words: &[&str], count: usize) -> String {
        Draw::new(1).ids(count, words.len()).iter().map(|&word| words[word as usize]).collect()
    }

    #[test]
    fn a_long_document_has_the_tokens_of_the_whole() -> Result<()> {
        let prose = drawn(&["wörd12", "and", "the", " ", " ", "  ", ".\n\n", "\n", "語", "1"], 70_000) + "x";
        let unspaced = drawn(&["wörd", "and", "the", "crème"], 30_000);
        let others = [
            unspaced,
            drawn(&["1", "2", "3"], 100_000),
            "12".repeat(50_000),
            format!("a{}b", " ".repeat(90_000)),
        ];
        for build in BUILDS {
            let tokenizer = load(build);
            for text in others.iter().chain([&prose]) {
                let (found, most) = documents(text, &tokenizer)?;
                let whole = tokenizer.encode(text.as_bytes())?;
                assert!(found == [&whole[..]], "{build} on {:?}", text.chars().take(20).collect::<String>());
                assert!(*text != prose || most < whole.len() / 2, "{build} took the prose whole");
            }
        }
        Ok(())
    }

    #[test]
    fn a_spelt_end_token_ends_a_document() -> Result<()> {
        let tokenizer = load("byte-level");
        let (found, _) = documents("<|endoftext|>tea<|endoftext|><|endoftext|>and the", &tokenizer)?;
        assert_eq!(found, [tokenizer.encode(b"tea")?, tokenizer.encode(b"and the")?]);
        Ok(())
    }
}
