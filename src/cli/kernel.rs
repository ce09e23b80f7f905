//! `chunkwise kernel run` and `chunkwise kernel bench`.

use std::path::PathBuf;

use chunkwise::kernel::{self, Form, Timing, Workload, WorkloadShape};

use super::{Context, Failure};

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

/// Time an op on random inputs
#[derive(clap::Args)]
pub struct Bench {
    /// One of the six rules, or attention
    #[arg(long, value_name = "R", default_value_t = WorkloadShape::default().rule)]
    rule: String,
    /// How many sequences
    #[arg(long, value_name = "B", default_value_t = WorkloadShape::default().batch)]
    batch: usize,
    /// Tokens in each sequence
    #[arg(long, value_name = "T", default_value_t = WorkloadShape::default().seq_len)]
    seq_len: usize,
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
        let Self { rule, batch, seq_len, heads, head_dim, log_decay } = self;
        let title = format!(
            "{rule}, {batch} x {seq_len} tokens, {heads} heads of {head_dim}, on {}",
            context.runtime
        );
        let mut shape = WorkloadShape::default();
        (shape.rule, shape.batch, shape.seq_len) = (rule, batch, seq_len);
        (shape.heads, shape.head_dim, shape.log_decay) = (heads, head_dim, log_decay);
        let timing = Workload::new(&shape, &context.runtime)?.time()?;
        let Timing { forward_ms, forward_backward_ms: both, gflops, .. } = timing;
        context.report(
            &timing,
            format_args!(
                "{title}\nforward {forward_ms:.2} ms, forward and backward {both:.2} ms, {gflops:.1} GFLOP/s"
            ),
        )
    }
}
