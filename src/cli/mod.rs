//! The `chunkwise` command, for a program that has [registered](crate::register_mixer) mixers of its own.

// A file for each command parses and prints. Results go to standard output, and all else to standard error.

mod baseline;
mod eval;
mod export;
mod generate;
mod init;
mod kernel;
mod prepare;
mod progress;
mod prompts;
mod reading;
mod report;
mod sweep;
mod trace;
mod train;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Error, ProcessGroup, Runtime};
use clap::{Args, Parser, Subcommand};
use signal_hook::consts::{SIGINT, SIGTERM};

/// Train and compare linear-attention and hybrid language models.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Init),
    Train(train::Train),
    Eval(eval::Eval),
    Generate(generate::Generate),
    Trace(trace::Trace),
    Sweep(sweep::Sweep),
    Report(report::Report),
    Prepare(prepare::Prepare),
    Export(export::Export),
    Baseline(baseline::Baseline),
    #[command(subcommand)]
    Kernel(kernel::Kernel),
}

#[derive(Args)]
#[command(next_help_heading = "Common options")]
struct Common {
    /// auto, cpu, cuda or cuda:N
    #[arg(long, global = true, default_value = "auto")]
    device: String,
    /// f32 or bf16
    #[arg(long, global = true, default_value = "f32")]
    dtype: String,
    /// CPU threads; results do not depend on it [default: one for each core]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Print the result as one JSON object
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Args)]
struct Overrides {
    /// Change one config key to a YAML value, as in --set train.steps=20
    #[arg(long = "set", value_name = "KEY=VALUE")]
    set: Vec<String>,
}

/// Anything that can go wrong in a command.
type Failure = Box<dyn std::error::Error>;

/// What every command is given.
struct Context {
    runtime: Runtime,
    json: bool,
}

impl Context {
    /// Prints a command's result in the form that was asked for.
    fn report(&self, result: &impl serde::Serialize, in_words: impl Display) -> Result<(), Failure> {
        let line = if self.json { serde_json::to_string(result)? } else { in_words.to_string() };
        match writeln!(io::stdout(), "{line}") {
            Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
                Err(format!("cannot print the result: {cause}").into())
            }
            _ => Ok(()),
        }
    }

    fn report_file(&self, out: &std::path::Path) -> Result<(), Failure> {
        self.report(
            &serde_json::json!({ "out": out.to_string_lossy() }),
            format_args!("wrote {}", out.display()),
        )
    }
}

/// Like `eprintln!`, but a closed or full standard error is no reason to stop.
fn notify(message: impl Display) {
    writeln!(io::stderr(), "{message}").ok();
}

fn warn(message: impl Display) {
    notify(format_args!("warning: {message}"));
}

/// The first Ctrl-C, or a scheduler's SIGTERM, makes the result break. A second Ctrl-C ends the process at once.
fn until_signal() -> io::Result<impl Fn() -> ControlFlow<()>> {
    let stop = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register_conditional_default(SIGINT, stop.clone())?;
    signal_hook::flag::register(SIGINT, stop.clone())?;
    signal_hook::flag::register(SIGTERM, stop.clone())?;
    Ok(move || if stop.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
}

fn run(Cli { command, common }: Cli) -> Result<(), Failure> {
    // With this thread in the pool, an op starts without handing over to another.
    let threads = common.threads.map_or(0, usize::from);
    rayon::ThreadPoolBuilder::new().num_threads(threads).use_current_thread().build_global()?;
    // Handling this signal turns the end of the process into an error from the write that was too large.
    #[cfg(unix)]
    signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Default::default())?;
    let group =
        if matches!(command, Command::Train(_)) { ProcessGroup::join()? } else { ProcessGroup::default() };
    let runtime = match &command {
        // These compute nothing on a device.
        Command::Baseline(_) | Command::Export(_) | Command::Init(_) | Command::Prepare(_) => {
            Runtime::new("cpu", "f32")?
        }
        _ => group.runtime(&common.device, &common.dtype)?,
    };
    let context = Context { runtime, json: common.json };
    match command {
        Command::Baseline(baseline) => baseline.run(&context),
        Command::Init(init) => init.run(&context),
        Command::Export(export) => export.run(&context, &common.dtype),
        Command::Train(train) => train.run(&context, group),
        Command::Eval(eval) => eval.run(&context),
        Command::Generate(generate) => generate.run(&context),
        Command::Trace(trace) => trace.run(&context),
        Command::Sweep(sweep) => sweep.run(&context),
        Command::Report(report) => report.run(&context),
        Command::Prepare(prepare) => prepare.run(&context),
        Command::Kernel(kernel) => kernel.run(&context),
    }
}

/// Runs the command that this process's arguments name. It sets up rayon's global thread pool, so call it before any op.
pub fn main() -> ExitCode {
    main_with(std::env::args_os()).into()
}

/// The same for other `arguments`, the first of which is the program's name. It returns the exit status, except that bad
/// usage and `--help` end the process.
pub fn main_with(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let Err(failure) = run(Cli::parse_from(arguments)) else { return 0 };
    let (message, status) = match failure.downcast_ref() {
        Some(Error::Input(with_kind)) => (with_kind.clone(), 2),
        _ => (failure.to_string(), 1),
    };
    notify(format_args!("error: {message}"));
    status
}
