//! Cutting a long text so that its parts have the tokens of the whole.
//!
//! No place is safe for every tokenizer: some merge across spaces, some mark the start of a text, and some count digits
//! from the start of a number. So a place is tried on the tokenizer itself. And each part is encoded after the text that
//! precedes it, whose tokens are then dropped, so that no part is taken for the start of a text.

use tokenizers::models::ModelWrapper;

use super::{Kind, Tokenizer, Trained, failed};
use crate::Result;

/// How much text on each side of a cut is looked at.
const CONTEXT: usize = 256;
/// How many places of each kind are tried before more text is awaited.
const TRIES: usize = 12;

/// The last start of a character up to `at`.
fn boundary(text: &str, at: usize) -> usize {
    (0..=at.min(text.len())).rfind(|&at| text.is_char_boundary(at)).unwrap_or(0)
}

/// The text before `at` that the part after it is encoded with.
fn lead(text: &str, at: usize) -> &str {
    &text[boundary(text, at.saturating_sub(CONTEXT))..at]
}

/// By how many bytes to shorten `context` to show whether its far end matters. Merges along a repeated pattern are counted
/// from where it starts, which only a whole period changes.
fn shortenings(context: &[u8]) -> impl Iterator<Item = usize> {
    let period =
        (1..=context.len() / 2).find(|&period| context[period..] == context[..context.len() - period]);
    [1].into_iter().chain(period)
}

impl Trained {
    /// The tokens of `before` and those that follow them in `before + after`, if a token ends between the two.
    fn split(&self, before: &str, after: &str) -> Result<Option<[Vec<u32>; 2]>> {
        let first = self.encode(before.as_bytes())?;
        let both = self.encode([before, after].concat().as_bytes())?;
        Ok(both.strip_prefix(&first[..]).map(<[u32]>::to_vec).map(|second| [first, second]))
    }

    fn is_safe_cut(&self, text: &str, at: usize) -> Result<bool> {
        let before = lead(text, at);
        let after = &text[at..boundary(text, at + CONTEXT)];
        let Some([first, second]) =
            self.split(before, after)?.filter(|sides| sides.iter().all(|side| !side.is_empty()))
        else {
            return Ok(false);
        };
        // Only BPE decides by neighbours. The other models weigh a word as a whole.
        if !matches!(self.library.get_model(), ModelWrapper::BPE(_)) {
            let encoding = self.library.encode([before, after].concat(), false).map_err(failed)?;
            if encoding.get_word_ids().get(first.len() - 1) == encoding.get_word_ids().get(first.len()) {
                return Ok(false);
            }
        }
        for by in shortenings(before.as_bytes()) {
            let start = (by..before.len()).find(|&start| before.is_char_boundary(start)).unwrap_or(0);
            if self.split(&before[start..], after)?.is_none_or(|[_, rest]| rest != second) {
                return Ok(false);
            }
        }
        for by in shortenings(after.as_bytes()) {
            if self.split(before, &after[..boundary(after, after.len() - by)])?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Tokenizer {
    /// A late place after `from` where `text`, which goes on, may be cut. Returns where the lead of the next part starts,
    /// and the place.
    pub fn safe_cut(&self, text: &[u8], from: usize) -> Result<Option<(usize, usize)>> {
        let Kind::Trained(trained) = &self.kind else { return Ok(Some((text.len(), text.len()))) };
        // What lies further back has been searched before, and need not be checked for UTF-8 again.
        let start = (0..=from.saturating_sub(2 * CONTEXT)).rfind(|&at| text[at] >> 6 != 0b10).unwrap_or(0);
        let text = str::from_utf8(&text[start..]).map_err(failed)?;
        let end = boundary(text, text.len().saturating_sub(CONTEXT));
        let gaps = || {
            let characters = text[..end].char_indices().rev();
            let gaps =
                characters.clone().zip(characters.skip(1)).map(|((at, right), (_, left))| (at, left, right));
            gaps.take_while(|&(at, ..)| start + at > from.max(CONTEXT))
        };
        // The likeliest first. How white space is split may depend on any length of it that follows.
        let kinds: [fn(char, char) -> bool; 4] = [
            |left, right| !left.is_whitespace() && right.is_whitespace(),
            |left, right| left.is_whitespace() && !right.is_whitespace(),
            |left, right| !right.is_whitespace() && left.is_alphabetic() != right.is_alphabetic(),
            |_, right| !right.is_whitespace(),
        ];
        for kind in kinds {
            for (at, ..) in gaps().filter(|&(_, left, right)| kind(left, right)).take(TRIES) {
                if !text[at..].chars().take(CONTEXT / 4).all(char::is_whitespace)
                    && trained.is_safe_cut(text, at)?
                {
                    return Ok(Some((start + at - lead(text, at).len(), start + at)));
                }
            }
        }
        Ok(None)
    }

    /// The tokens of `text` after its first `lead` bytes, which end at a safe cut.
    pub fn encode_after(&self, text: &[u8], lead: usize) -> Result<Vec<u32>> {
        let mut tokens = self.encode(text)?;
        if lead > 0 {
            let known = self.encode(&text[..lead])?;
            if !tokens.starts_with(&known) {
                return Err(failed(format!(
                    "a token depends on text more than {CONTEXT} bytes away, so a long document cannot be read in parts"
                )));
            }
            tokens.drain(..known.len());
        }
        Ok(tokens)
    }
}
