//! `chunkwise prepare`.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use crate::{Config, Preparation, ReadOptions, Stream};
use indicatif::HumanCount;

use super::progress::Bytes;
use super::reading::Reading;
use super::{Context, Failure, Overrides, notify, until_signal, warn};

/// Turn a corpus into token shards, or write a task's examples to a file
#[derive(clap::Args)]
pub struct Prepare {
    /// Files, folders or patterns: text, JSON, CSV, Parquet or Arrow, compressed or not
    #[arg(required_unless_present = "task")]
    files: Vec<PathBuf>,
    /// The folder of shards to make; for a task, JSON Lines, or tensors if it ends in .safetensors
    #[arg(long, value_name = "PATH")]
    out: PathBuf,
    #[command(flatten)]
    corpus: Corpus,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    task: Task,
    #[command(flatten)]
    overrides: Overrides,
}

#[derive(clap::Args)]
#[command(next_help_heading = "For a corpus")]
struct Corpus {
    /// A tokenizer.json, hf://owner/name, or `bytes` [default: bytes]
    #[arg(long, value_name = "FILE", conflicts_with = "task")]
    tokenizer: Option<PathBuf>,
    /// Train a byte-level BPE tokenizer of N tokens on the corpus; with --from-tokens, the size of a vocabulary without one
    #[arg(long, value_name = "N", conflicts_with_all = ["task", "tokenizer"])]
    vocab_size: Option<usize>,
    /// The token to put after each document [default: the one that the tokenizer's files name]
    #[arg(long, value_name = "TOKEN", conflicts_with = "task")]
    end_token: Option<String>,
    /// The files hold tokens already: nanoGPT's or llm.c's .bin, or .npy
    #[arg(long, conflicts_with_all = ["task", "field", "encoding", "documents", "format", "skip_bad_rows"])]
    from_tokens: bool,
    /// For token files without a header: u8, u16, u32 or u64 [default: u16, unless the tokens are plainly wider]
    #[arg(long, value_name = "TYPE", requires = "from_tokens")]
    token_type: Option<String>,
    /// Start a new shard after this many tokens
    #[arg(long, value_name = "N", default_value_t = Preparation::default().shard_tokens)]
    shard_tokens: usize,
}

#[derive(clap::Args)]
#[command(next_help_heading = "For a task")]
struct Task {
    /// The config whose `data` to draw from
    #[arg(long, value_name = "CONFIG", conflicts_with = "files")]
    task: Option<PathBuf>,
    /// Which of its streams
    #[arg(long, value_parser = ["training", "validation", "test"], default_value = "training")]
    stream: String,
    /// How many examples, for each slice of the test stream [default: data.validation_examples]
    #[arg(long, value_name = "N", conflicts_with = "files")]
    examples: Option<usize>,
}

impl Prepare {
    pub fn run(mut self, context: &Context) -> Result<(), Failure> {
        let Some(config) = &self.task.task else {
            if !self.overrides.set.is_empty() {
                return Err(crate::Error::Input("--set changes a config, and so needs --task".into()).into());
            }
            return self.corpus.run(context, self.reading.options(), &self.files, &self.out);
        };
        let stream = match self.task.stream.as_str() {
            "training" => Stream::Training,
            "validation" => Stream::Validation,
            _ => Stream::Test,
        };
        self.overrides.set.extend(self.reading.overrides());
        let config = Config::load(config, &self.overrides.set)?;
        config.warnings().iter().for_each(warn);
        let examples = config.write_examples(stream, self.task.examples, &self.out)?;
        let facts = serde_json::json!({ "out": self.out.to_string_lossy(), "examples": examples });
        context.report(&facts, format_args!("wrote {examples} examples to {}", self.out.display()))
    }
}

impl Corpus {
    fn run(
        self,
        context: &Context,
        reading: ReadOptions,
        files: &[PathBuf],
        out: &Path,
    ) -> Result<(), Failure> {
        let Self { tokenizer, vocab_size, end_token, from_tokens, token_type, shard_tokens } = self;
        let usual = Preparation::default();
        let how = Preparation {
            tokenizer,
            vocab_size,
            end_token,
            shard_tokens,
            from_tokens,
            token_type,
            format: reading.format.unwrap_or(usual.format),
            encoding: reading.encoding.unwrap_or(usual.encoding),
            field: reading.field.unwrap_or(usual.field),
            documents: reading.documents.unwrap_or(usual.documents),
            skip_bad_rows: reading.skip_bad_rows,
        };
        if let Some(size) = how.vocab_size.filter(|_| !how.from_tokens) {
            notify(format_args!("training a tokenizer of up to {size} tokens"));
        }
        // Until the first shard is begun there is nothing to tidy up, and a signal may simply end the process.
        let mut carry_on = None;
        let mut progress = Bytes::new();
        let prepared = how.run(files, out, move |done, total| {
            progress.show(done, total);
            carry_on
                .get_or_insert_with(until_signal)
                .as_ref()
                .map_or(ControlFlow::Continue(()), |carry_on| carry_on())
        })?;
        prepared.notices.iter().for_each(notify);
        if prepared.end_token.is_none() && how.tokenizer.is_some_and(|name| name.as_os_str() != "bytes") {
            warn(
                "the tokenizer's files name no end token, so a model cannot learn to stop; --end-token names one",
            );
        }
        let [tokens, documents] = [prepared.tokens, prepared.documents].map(|count| HumanCount(count as u64));
        context.report(
            &prepared,
            format_args!(
                "wrote {tokens} tokens of {documents} documents, with a vocabulary of {}, to {}",
                prepared.vocab_size,
                out.display()
            ),
        )
    }
}
