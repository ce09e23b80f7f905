//! How many bytes of text the scored tokens of a corpus stand for.

use std::collections::HashMap;

use crate::Result;
use crate::files::Tokenizer;
use crate::model::Batch;

pub struct ByteCount<'a> {
    tokenizer: &'a Tokenizer,
    /// By token, and by whether it starts a document.
    known: HashMap<(u32, bool), usize>,
    total: usize,
}

impl<'a> ByteCount<'a> {
    pub fn new(tokenizer: &'a Tokenizer) -> Self {
        Self { tokenizer, known: HashMap::new(), total: 0 }
    }

    /// The end token is scored, and stands for no text.
    pub fn add(&mut self, batch: &Batch) -> Result<()> {
        let end = self.tokenizer.end_tokens.first();
        for (before, &token) in batch.ids.iter().zip(&batch.targets).filter(|&(_, token)| Some(token) != end)
        {
            let key = (token, Some(before) == end);
            let bytes = self
                .known
                .get(&key)
                .map_or_else(|| self.tokenizer.bytes_of(token, key.1), |&bytes| Ok(bytes))?;
            self.known.insert(key, bytes);
            self.total += bytes;
        }
        Ok(())
    }

    /// There is none if the tokens stand for no text.
    pub fn total(&self) -> Option<usize> {
        self.tokenizer.size().and(Some(self.total)).filter(|&total| total > 0)
    }
}
