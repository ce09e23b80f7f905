//! From documents to tokens, on all cores and in bounded memory.

use std::path::Path;

use rayon::prelude::*;

use super::documents::{Documents, Piece};
use crate::config::{Encoding, Reading};
use crate::error::require;
use crate::files::Tokenizer;
use crate::{Error, Result};

/// How much text each thread gets at a time.
const BATCH: usize = 1 << 19;

/// Gives `take` each piece of the file at `path` in order, with its tokens and how far into the file the reader is.
pub fn tokenise(
    path: &Path,
    reading: &Reading,
    tokenizer: &Tokenizer,
    mut take: impl FnMut(&Piece, &[u32], u64) -> Result<()>,
) -> Result<()> {
    require!(
        reading.encoding != Encoding::Raw || tokenizer.is_bytes(),
        "only the `bytes` tokenizer can read raw files"
    );
    let mut documents = Documents::open(path, reading)?;
    loop {
        let (mut pieces, mut room) = (Vec::new(), BATCH * rayon::current_num_threads());
        while room > 0
            && let Some(piece) = documents.next_piece()?
        {
            room = room.saturating_sub(piece.text.len() + size_of::<Piece>());
            pieces.push(piece);
        }
        let encode = |piece: &Piece| {
            let mut tokens = tokenizer.encode(&piece.text).map_err(Error::reading(path))?;
            tokens.extend(tokenizer.end_tokens.first().filter(|_| piece.ends));
            Ok(tokens)
        };
        let (tokens, position) =
            (pieces.par_iter().map(encode).collect::<Result<Vec<_>>>()?, documents.position());
        pieces.iter().zip(&tokens).try_for_each(|(piece, tokens)| take(piece, tokens, position))?;
        if room > 0 {
            return Ok(());
        }
    }
}
