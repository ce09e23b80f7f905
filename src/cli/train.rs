//! `chunkwise train`.

use std::path::{Path, PathBuf};

use crate::{Config, Destination, OpTime, Outcome, Plan, ProcessGroup, Summary, Trainer};
use indicatif::{HumanBytes, HumanCount};

use super::progress::Progress;
use super::reading::Reading;
use super::{Context, Failure, Overrides, notify, until_signal, warn};

/// Train a model from a YAML config
#[derive(clap::Args)]
pub struct Train {
    /// The YAML file
    config: PathBuf,
    /// The run directory [default: a new runs/NAME-N]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    overrides: Overrides,
    /// Continue the run in --out from its newest checkpoint
    #[arg(long, requires = "out")]
    resume: bool,
    /// Print the parameters, FLOPs and memory, and allocate nothing
    #[arg(long, conflicts_with = "resume")]
    dry_run: bool,
    /// How many processes --dry-run is for [default: those that run it, or train.context_parallel]
    #[arg(long, value_name = "N", requires = "dry_run")]
    ranks: Option<usize>,
    /// Print the time of each op in a step, from CUDA events or the CPU's clock
    #[arg(long, conflicts_with = "dry_run")]
    profile: bool,
    /// Make one step on made-up tokens and write nothing, for scripts/gpu-estimate
    #[arg(long, hide = true, conflicts_with_all = ["dry_run", "out"])]
    rehearse: bool,
    #[command(flatten)]
    reading: Reading,
}

impl Train {
    pub fn run(mut self, context: &Context, group: ProcessGroup) -> Result<(), Failure> {
        self.overrides.set.extend(self.reading.overrides());
        let config = Config::load(&self.config, &self.overrides.set)?;
        config.warnings().iter().filter(|_| group.is_main_process()).for_each(warn);
        if self.rehearse {
            Trainer::rehearse(config, &context.runtime)?;
            group.leave();
            return Ok(());
        }
        if self.dry_run {
            let ranks = self.ranks.unwrap_or(group.world_size().max(config.train.context_parallel));
            let plan = Plan::for_ranks(&config, &context.runtime, ranks)?;
            let outcome =
                if group.is_main_process() { context.report(&plan, plan_in_words(&plan)) } else { Ok(()) };
            group.leave();
            return outcome;
        }
        let destination = match self.out {
            Some(out) if self.resume => Destination::Resume(out),
            Some(out) => Destination::New(out),
            None => Destination::Numbered(
                Path::new("runs").join(self.config.file_stem().unwrap_or("run".as_ref())),
            ),
        };
        let carry_on = until_signal()?;
        let is_main_process = group.is_main_process();
        let processes = if group.world_size() > 1 {
            format!(", in each of {} processes", group.world_size())
        } else {
            String::new()
        };
        let trainer = Trainer::distributed(config, &destination, &context.runtime, group)?;
        let trainer = if self.profile { trainer.with_profile() } else { trainer };
        if !is_main_process {
            return Ok(trainer.run(|_| carry_on()).map(drop)?);
        }
        trainer.notices().iter().for_each(notify);
        let steps = trainer.steps();
        let parameters = HumanCount(trainer.parameters() as u64);
        notify(format_args!(
            "{}: {parameters} parameters on {}{processes}",
            trainer.directory().display(),
            context.runtime
        ));
        match steps.start() - 1 {
            0 if self.resume => notify("the run has no checkpoint yet, so it starts again"),
            0 => {}
            done => notify(format_args!("resuming after step {done}")),
        }
        let mut progress = Progress::new(steps);
        let summary = trainer.run(|step| {
            progress.show(step);
            carry_on()
        });
        drop(progress);
        let summary = summary?;
        context.report(&summary, in_words(&summary))
    }
}

fn plan_in_words(plan: &Plan) -> String {
    let [all, active, trained] = [plan.parameters, plan.active_parameters, plan.trained_parameters]
        .map(|count| HumanCount(count as u64));
    let [memory, weights, activations] =
        [plan.memory_bytes, plan.weight_bytes, plan.activation_bytes].map(|bytes| HumanBytes(bytes as u64));
    let [optimizer, sent] = [plan.optimizer_bytes, plan.sent_bytes].map(|bytes| HumanBytes(bytes as u64));
    let ranks = match plan.ranks {
        1 => String::new(),
        ranks => format!(
            "\nranks       {ranks}, each with that memory and optimizer, and each sending {sent} a step"
        ),
    };
    format!(
        "parameters  {all}, of which a token uses {active} besides the embeddings\n\
         trained     {trained}\n\
         FLOPs       {:.3e} a token, and {:.3e} for all {:.3e} tokens\n\
         memory      about {memory}: {weights} for weights, gradients and optimizer state, {activations} for activations\n\
         optimizer   {optimizer} of state, and {:.3e} FLOPs a step{ranks}",
        plan.flops_per_token,
        plan.flops_per_token * plan.tokens,
        plan.tokens,
        plan.optimizer_flops
    )
}

fn in_words(summary: &Summary) -> String {
    let steps = summary.steps;
    let out = summary.out.display();
    let ending = match summary.outcome {
        Outcome::Interrupted => format!("interrupted after step {steps}; continue with --out {out} --resume"),
        Outcome::TargetReached => format!("reached the target accuracy at step {steps}; saved in {out}"),
        Outcome::Stalled => {
            format!("stopped at step {steps}, as validation had ceased to improve; saved in {out}")
        }
        _ => format!("finished {steps} steps; saved in {out}"),
    };
    let figures = [
        summary.train_loss.map(|loss| format!("train loss {loss:.4}")),
        summary.val_loss.map(|loss| format!("validation loss {loss:.4}")),
        summary.best_loss.map(|loss| format!("the source's own {loss:.4}")),
        summary.val_accuracy.map(|accuracy| format!("validation accuracy {:.2}%", 100.0 * accuracy)),
        (summary.skipped_steps > 0).then(|| format!("{} steps skipped", summary.skipped_steps)),
        summary.tokens_per_s.map(|throughput| format!("{} tokens/s", HumanCount(throughput as u64))),
        summary.peak_memory_bytes.map(|bytes| format!("peak memory {}", HumanBytes(bytes))),
    ];
    let figures = figures.into_iter().flatten().collect::<Vec<_>>().join(", ");
    let best = summary
        .best_checkpoint
        .as_ref()
        .map(|best| format!("\nthe lowest validation loss is in {}", best.display()));
    format!("{}{ending}\n{figures}{}", profile_in_words(&summary.profile), best.unwrap_or_default())
}

fn profile_in_words(ops: &[OpTime]) -> String {
    let total: Option<f64> = ops.iter().map(|op| op.seconds).sum();
    let line = |OpTime { op, calls, seconds, .. }: &OpTime| {
        let time = seconds
            .zip(total)
            .map(|(own, total)| format!("{:>11.3}{:>7.1}%", 1e3 * own, 100.0 * own / total));
        format!("{op:<28}{calls:>8.0}{}\n", time.unwrap_or_default())
    };
    let times = if total.is_some() { "         ms   share" } else { "" };
    match ops {
        [] => String::new(),
        _ => {
            format!("{:<28}   calls{times}\n{}\n", "op, in one step", String::from_iter(ops.iter().map(line)))
        }
    }
}
