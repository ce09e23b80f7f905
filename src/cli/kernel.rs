//! `chunkwise kernel run` and `chunkwise kernel bench`.

use std::path::PathBuf;

use super::{Context, Failure};
use crate::kernel::{self, Form, Measurement, Workload, WorkloadShape};

/// Run or time one sequence op
#[derive(clap::Subcommand)]
pub enum Kernel {
    Run(Run),
    Bench(Bench),
}

/// Run an op, forward and backward, on the tensors in a file
#[derive(clap::Args)]
pub struct Run {
    /// A safetensors file whose metadata names the rule
    case: PathBuf,
    /// The safetensors file to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The training kernels, or the f64 reference on the CPU
    #[arg(long, value_parser = ["chunk", "recurrent"], default_value = "chunk")]
    form: String,
}

/// Time ops on random inputs; lists of rules and lengths make a sweep
#[derive(clap::Args)]
pub struct Bench {
    /// One of the six rules, attention, fox, path or rosa, or several with commas
    #[arg(long, value_name = "R", value_delimiter = ',', default_values_t = [WorkloadShape::default().rule])]
    rule: Vec<String>,
    /// How many sequences
    #[arg(long, value_name = "B", default_value_t = WorkloadShape::default().batch)]
    batch: usize,
    /// Tokens in each sequence, or several lengths with commas
    #[arg(long, value_name = "T", value_delimiter = ',', default_values_t = [WorkloadShape::default().seq_len])]
    seq_len: Vec<usize>,
    /// How many heads
    #[arg(long, value_name = "H", default_value_t = WorkloadShape::default().heads)]
    heads: usize,
    /// The size of keys and of values
    #[arg(long, value_name = "D", default_value_t = WorkloadShape::default().head_dim)]
    head_dim: usize,
    /// Give every token this log decay, such as -20 [default: mild random ones]
    #[arg(long, value_name = "G", allow_negative_numbers = true)]
    log_decay: Option<f64>,
}

impl Kernel {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        match self {
            Self::Run(Run { case, out, form }) => {
                let form = if form == "recurrent" { Form::Recurrent } else { Form::Chunk };
                kernel::run_case(&case, &out, form, &context.runtime)?;
                context.report_file(&out)
            }
            Self::Bench(bench) => bench.run(context),
        }
    }
}

impl Bench {
    fn run(self, context: &Context) -> Result<(), Failure> {
        let mut shape = WorkloadShape::default();
        let mut results = Vec::new();
        shape.batch = self.batch;
        shape.heads = self.heads;
        shape.head_dim = self.head_dim;
        shape.log_decay = self.log_decay;
        for rule in &self.rule {
            for &seq_len in &self.seq_len {
                shape.rule = rule.clone();
                shape.seq_len = seq_len;
                results.push(Workload::new(&shape, &context.runtime)?.measure()?);
            }
        }
        let lines: Vec<String> = results.iter().map(in_words).collect();
        let words = format!(
            "{} heads of {}, on {}\n{}",
            self.heads,
            self.head_dim,
            context.runtime,
            lines.join("\n")
        );
        match &results[..] {
            [only] => context.report(only, words),
            _ => context.report(&serde_json::json!({ "results": results }), words),
        }
    }
}

fn in_words(result: &Measurement) -> String {
    let figures = [
        result.forward_ms.map(|time| format!("forward {time:.2} ms")),
        result.forward_backward_ms.map(|time| format!("forward and backward {time:.2} ms")),
        result.gflops.map(|rate| format!("{rate:.1} GFLOP/s")),
        result.launches.map(|count| format!("{count} launches")),
        result.bytes_per_token_head.map(|bytes| format!("{bytes:.0} bytes per token and head")),
    ];
    let WorkloadShape { rule, batch, seq_len, .. } = &result.shape;
    format!(
        "{rule}, {batch} x {seq_len} tokens: {}",
        figures.into_iter().flatten().collect::<Vec<_>>().join(", ")
    )
}
