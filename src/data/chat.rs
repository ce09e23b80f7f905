//! Conversations as a dataset. Each is a sequence of its own, in which only the assistant's turns are scored.
//!
//! They are packed whole into examples of at most `seq_len` tokens, so that no answer is learned without its question.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;

use rayon::prelude::*;
use xxhash_rust::xxh3::Xxh3;

use super::documents::{CorpusReport, Documents, Listing, Row, lacks};
use super::{Dataset, Example, Examples, Slice};
use crate::autograd::UNSCORED;
use crate::chat::{Chat, Conversation, Transcript};
use crate::config::{Config, CorpusConfig, Reading};
use crate::error::require;
use crate::files::Tokenizer;
use crate::{Result, memory, random};

/// How many rows are tokenised side by side.
const BATCH: usize = 256;

/// Turns rows into sequences.
struct Encoder<'a> {
    tokenizer: &'a Tokenizer,
    chat: Option<Chat>,
    field: &'a str,
    vocab_size: usize,
}

impl Encoder<'_> {
    /// It ends at the last token to learn, so it is empty if there is none.
    fn encode(&self, Row { fields, .. }: &Row) -> Result<Example, String> {
        let conversation = match Conversation::from_row(fields, self.field)? {
            Some(conversation) if conversation.given > 0 && !fields.contains_key("completion") => {
                return Err("it has a `prompt`, and no `completion`".into());
            }
            Some(conversation) if conversation.answers().next().is_some() => conversation,
            None if !fields.contains_key(self.field) && !fields.contains_key("prompt") => {
                return Err(lacks(self.field, fields.keys().map(String::as_str))
                    + ", or give each row a `prompt` and a `completion`");
            }
            _ => return Ok(Example::unscored(Vec::new())),
        };
        let plain = || fields.get("prompt")?.as_str().zip(fields.get("completion")?.as_str());
        let (Transcript { text, answers }, end) = match (&self.chat, plain()) {
            (Some(chat), _) => (chat.transcript(&conversation)?, None),
            (None, Some((prompt, completion))) => {
                let answers = std::iter::once(prompt.len()..usize::MAX).collect();
                (
                    Transcript { text: [prompt, completion].concat(), answers },
                    self.tokenizer.end_tokens.first(),
                )
            }
            (None, None) => return Err(Chat::MISSING.into()),
        };
        let mut tokens = self.tokenizer.encode_with_places(&text).map_err(|cause| cause.to_string())?;
        tokens.extend(end.map(|&end| (end, text.len()..text.len() + 1)));
        if let Some((token, _)) = tokens.iter().find(|(token, _)| *token as usize >= self.vocab_size) {
            return Err(format!("token {token} is outside the model's vocabulary of {}", self.vocab_size));
        }
        let target = |(token, place): &(u32, Range<usize>)| {
            let is_answer = answers.iter().any(|answer| answer.start < place.end && place.start < answer.end);
            if is_answer { *token } else { UNSCORED }
        };
        let ids = tokens.iter().map(|(token, _)| *token).collect();
        Ok(cut(
            Example { ids, targets: tokens.iter().skip(1).map(target).collect(), cuts: Vec::new() },
            usize::MAX,
        ))
    }
}

/// At most the first `length` positions, up to the last that is scored.
fn cut(mut sequence: Example, length: usize) -> Example {
    sequence.targets.truncate(length);
    let end = sequence.targets.iter().rposition(|&target| target != UNSCORED).map_or(0, |last| last + 1);
    sequence.targets.truncate(end);
    sequence.ids.truncate(end);
    sequence
}

/// Best-fit decreasing: from the longest down, each sequence joins the fullest example that has room for it.
fn pack(mut sequences: Vec<Example>, seq_len: usize) -> Vec<Example> {
    sequences.sort_by_key(|sequence| Reverse(sequence.ids.len()));
    let mut examples = Vec::<Example>::new();
    let mut by_room = BTreeSet::<(usize, usize)>::new();
    for mut sequence in sequences {
        let fit = by_room.range((sequence.ids.len(), 0)..).next().copied();
        let index = match fit.and_then(|fit| by_room.take(&fit)) {
            Some((_, index)) => {
                let example = &mut examples[index];
                example.cuts.push(example.ids.len());
                example.ids.append(&mut sequence.ids);
                example.targets.append(&mut sequence.targets);
                index
            }
            None => {
                examples.push(sequence);
                examples.len() - 1
            }
        };
        by_room.insert((seq_len - examples[index].ids.len(), index));
    }
    examples
}

pub struct Conversations {
    /// For training, validation and tests.
    parts: [Vec<Example>; 3],
    seq_len: usize,
    validation_examples: usize,
    seed: u64,
    digest: u64,
    report: CorpusReport,
}

/// The sequence of each row that has something to learn.
fn read(files: &[PathBuf], reading: &Reading, encoder: &Encoder) -> Result<(Vec<Example>, CorpusReport)> {
    let listing = Listing::of(files)?;
    let mut allowance = memory::Allowance::new("this set of conversations".into(), "its tokens");
    let mut report = CorpusReport { left_out: listing.left_out, ..CorpusReport::default() };
    let mut sequences = Vec::new();
    let mut tokens = 0;
    for (path, _) in &listing.files {
        let mut documents = Documents::open(path, reading)?;
        require!(
            documents.report.has_fields,
            "{} is plain text, and conversations need rows with `messages`, or with a `prompt` and a `completion`",
            path.display()
        );
        loop {
            let rows = std::iter::from_fn(|| documents.next_row().transpose())
                .take(BATCH)
                .collect::<Result<Vec<_>>>()?;
            let encoded: Vec<_> = rows.par_iter().map(|row| encoder.encode(row)).collect();
            for (row, sequence) in rows.iter().zip(encoded) {
                match sequence {
                    Err(fault) => documents.reject(format!("{}: {fault}", row.place))?,
                    Ok(sequence) if sequence.ids.is_empty() => documents.report.rows_without_answer += 1,
                    Ok(sequence) => {
                        documents.report.documents += 1;
                        tokens += sequence.ids.len();
                        sequences.push(sequence);
                    }
                }
            }
            allowance.grow_to(4 * tokens)?;
            if rows.len() < BATCH {
                break;
            }
        }
        report.files.push(documents.report);
    }
    Ok((sequences, report))
}

impl Conversations {
    pub fn open(
        files: &[PathBuf],
        reading: &Reading,
        shares: &CorpusConfig,
        config: &Config,
        tokenizer: &Tokenizer,
    ) -> Result<Self> {
        let chat = tokenizer.chat.source(false).map(|_| Chat::new(tokenizer)).transpose()?;
        let encoder = Encoder { tokenizer, chat, field: &reading.field, vocab_size: config.model.vocab_size };
        let (sequences, mut report) = read(files, reading, &encoder)?;
        if encoder.chat.is_none() {
            report.remarks.push(
                "the model has no chat template, so each completion follows its prompt directly".into(),
            );
        }

        let seq_len = config.data.seq_len;
        let lengths = Vec::from_iter(
            sequences.iter().map(|sequence| sequence.ids.len()).filter(|&length| length > seq_len),
        );
        let found = sequences.len();
        let mut training = Vec::from_iter(
            sequences
                .into_iter()
                .map(|sequence| cut(sequence, seq_len))
                .filter(|sequence| !sequence.ids.is_empty()),
        );
        let count = training.len();
        report.remarks.extend(lengths.iter().max().map(|longest| {
            format!(
                "warning: {} of {found} conversations are cut at the `data.seq_len` of {seq_len}, and {} of those keep no answer; the longest has {longest} tokens",
                lengths.len(),
                found - count
            )
        }));
        let mut hasher = Xxh3::new();
        for Example { ids, targets, .. } in &training {
            ids.iter()
                .chain(targets)
                .chain(&[UNSCORED])
                .for_each(|token| hasher.update(&token.to_le_bytes()));
        }

        let share = |fraction: f64| ((count as f64 * fraction).round() as usize).max((fraction > 0.0).into());
        let [held_out, tested] = [shares.validation_fraction, shares.test_fraction].map(share);
        require!(
            held_out + tested < count,
            "there are too few conversations: {count} with an answer to learn, and {} must be held out; {}",
            held_out + tested,
            report.summary()
        );
        let tests = training.split_off(count - tested);
        let validation = training.split_off(count - tested - held_out);
        let parts = [training, validation, tests].map(|part| pack(part, seq_len));
        report.remarks.push(format!(
            "packed {} conversations into {} training examples",
            count - tested - held_out,
            parts[0].len()
        ));
        Ok(Self {
            parts,
            seq_len,
            validation_examples: config.data.validation_examples,
            seed: config.seed,
            digest: hasher.digest(),
            report,
        })
    }

    /// All of `part`, or as many as are validated on, evenly spread.
    fn spread(&self, part: usize) -> Examples<'_> {
        let all = &self.parts[part];
        let count = all.len().min(self.validation_examples);
        Box::new((0..count).map(move |index| Ok(all[index * all.len() / count].clone())))
    }
}

impl Dataset for Conversations {
    /// Each epoch has the same examples in another order.
    fn training_example(&self, index: u64) -> Result<Example> {
        let count = self.parts[0].len() as u64;
        let mut random = random::stream(self.seed, "epoch", index / count);
        Ok(self.parts[0][random::shuffled(index % count, count, &mut random) as usize].clone())
    }

    fn validation(&self) -> Examples<'_> {
        self.spread(1)
    }

    fn tests(&self) -> Result<Vec<Slice<'_>>> {
        require!(
            !self.parts[2].is_empty(),
            "there are no conversations to test on; they are the `data.test_fraction` that training holds out"
        );
        Ok(vec![Slice {
            name: format!("length {}", self.seq_len),
            seq_len: self.seq_len,
            examples: self.spread(2),
        }])
    }

    fn training_documents(&self) -> Box<dyn Iterator<Item = Box<dyn Iterator<Item = u32> + '_>> + '_> {
        Box::new(self.parts[0].iter().flat_map(|Example { ids, targets, cuts }| {
            let bounds = [&[0], &cuts[..], &[ids.len()]].concat();
            (0..=cuts.len()).map(move |index| {
                let own = bounds[index]..bounds[index + 1];
                Box::new(ids[own.clone()].iter().copied().chain([targets[own.end - 1]])) as _
            })
        }))
    }

    fn fingerprint(&self) -> Option<String> {
        Some(format!("{:016x}", self.digest))
    }

    fn report(&self) -> Option<&CorpusReport> {
        Some(&self.report)
    }
}
