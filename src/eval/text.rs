//! Scoring a text file, and saying where the loss lies: in recall or elsewhere, and early or late.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use candle_core::Tensor;

use super::{Evaluation, Part};
use crate::Result;
use crate::autograd::Score;
use crate::config::{Reading, Storage};
use crate::data::{self, Corpus};
use crate::error::require;
use crate::model::{Batch, Model};

/// Zoology takes a pair that is more frequent than this in training to be memorised, and not recalled.
const RARE: usize = 1250;
/// How much of the training corpus is searched for pairs.
const COUNTED_TOKENS: usize = 100_000_000;

type Pair = (u32, u32);

impl Model {
    /// Scores every token of a file, folder or pattern but each document's first, in separate windows of the config's `data.seq_len`.
    ///
    /// # Errors
    /// If the file cannot be read or has fewer than two tokens, or the model has no text tokenizer.
    pub fn evaluate_text(&self, path: &Path) -> Result<Evaluation> {
        self.inspect_text(path, |_, _| Ok(()))
    }

    /// The same, showing `inspect` each batch with its losses and hits.
    pub(crate) fn inspect_text(
        &self,
        path: &Path,
        mut inspect: impl FnMut(&Batch, &Tensor) -> Result<()>,
    ) -> Result<Evaluation> {
        let reading = match self.config.data.storage() {
            Some(Storage::Text { reading, .. }) if !reading.whole_rows => reading.clone(),
            _ => Reading::default(),
        };
        let reading = reading.with(&self.read_options)?;
        let vocab_size = self.config.model.vocab_size;
        let (corpus, bytes) = Corpus::read(&[path.to_owned()], &reading, &self.tokenizer, None, vocab_size)?;
        let notices = corpus.report.notices(&self.read_options)?;
        let count = corpus.positions();
        require!(count > 0, Data, "{} is too short: scoring needs 2 tokens", corpus.name);
        let seq_len = self.config.data.seq_len.min(count);
        let mut by_position = vec![Score::default(); range_of(seq_len) + 1];
        let mut repeated = HashMap::<Pair, Score>::new();
        let mut other = Score::default();
        let total = self.score(seq_len, corpus.windows(0..count, seq_len, usize::MAX), |batch, rows| {
            inspect(batch, rows)?;
            let rows = rows.to_vec2::<f32>()?;
            for window in batch.segments.iter() {
                let mut seen = HashSet::new();
                for (context, row) in (1..).zip(window) {
                    let pair = (batch.ids[row], batch.targets[row]);
                    let score = Score { nats: rows[row][0].into(), hits: rows[row][1] as usize, tokens: 1 };
                    by_position[range_of(context)] += score;
                    *if seen.insert(pair) { &mut other } else { repeated.entry(pair).or_default() } += score;
                }
            }
            Ok(())
        })?;

        let frequencies = self.frequencies(repeated.keys());
        let mut hits = Score::default();
        let mut repeated = Vec::from_iter(repeated);
        repeated.sort_by_key(|(pair, _)| *pair);
        for (pair, score) in repeated {
            *if frequencies.as_ref().is_some_and(|counts| counts[&pair] > RARE) {
                &mut other
            } else {
                &mut hits
            } += score;
        }
        let position = |(range, score): (usize, Score)| {
            let first = (1 << range) / 2 + 1;
            let last = seq_len.min(1 << range);
            Part::new(
                if first == last {
                    format!("position {last}")
                } else {
                    format!("positions {first} to {last}")
                },
                last,
                score,
            )
        };
        Ok(Evaluation {
            recall_hits: Some(Part::new("recall hits", seq_len, hits)),
            other_tokens: Some(Part::new("other tokens", seq_len, other)),
            counted_training_pairs: Some(frequencies.is_some()),
            by_position: by_position.into_iter().enumerate().map(position).collect(),
            notices,
            ..Evaluation::new(total, Some(bytes.max(1)))?
        })
    }

    /// How often each of `pairs` is in the training corpus, if that can be read.
    fn frequencies<'a>(&self, pairs: impl Iterator<Item = &'a Pair>) -> Option<HashMap<Pair, usize>> {
        let mut config = self.config.clone();
        // The window may have been made longer than the corpus.
        config.data.seq_len = 1;
        let dataset = data::open(&config, &self.tokenizer).ok()?;
        let mut counts = pairs.map(|&pair| (pair, 0)).collect::<HashMap<_, _>>();
        let mut budget = COUNTED_TOKENS;
        let mut documents = dataset.training_documents().peekable();
        documents.peek()?;
        while budget > 0
            && let Some(document) = documents.next()
        {
            document.take(budget).reduce(|before, token| {
                counts.entry((before, token)).and_modify(|count| *count += 1);
                budget -= 1;
                token
            });
            budget -= 1;
        }
        Some(counts)
    }
}

/// The ranges are 1, 2, 3 to 4, 5 to 8, and so on.
fn range_of(context: usize) -> usize {
    context.next_power_of_two().ilog2() as usize
}
