//! `chunkwise sweep`.

use std::path::{Path, PathBuf};

use super::{Context, Failure, Overrides, notify, progress, report, until_signal, warn};
use crate::SweepEvent;

/// Train a grid of configs, and report the best learning rate of each; run it again to continue
#[derive(clap::Args)]
pub struct Sweep {
    /// The sweep's YAML file
    config: PathBuf,
    /// The sweep's directory [default: runs/sweep-NAME]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// How many cells train at a time [default: one for each thread, or 1 on a GPU]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    #[command(flatten)]
    overrides: Overrides,
}

impl Sweep {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let name = self.config.file_stem().unwrap_or_default().to_string_lossy();
        let out = self.out.unwrap_or(Path::new("runs").join(format!("sweep-{name}")));
        let carry_on = until_signal()?;
        let sweep = crate::Sweep::new(&self.config, &self.overrides.set, &out, &context.runtime)?;
        sweep.warnings().iter().for_each(warn);
        let (runs, bar) = (sweep.runs(), progress::bar(sweep.runs() as u64, "{pos}/{len} runs"));
        notify(format_args!("{}: {runs} runs on {}", out.display(), context.runtime));
        let finished = sweep.run(self.jobs.map(usize::from), |event| {
            match event {
                SweepEvent::Skipped(count) => bar.inc(count as u64),
                SweepEvent::Ended(news) => {
                    bar.inc(1);
                    let done = bar.position();
                    bar.suspend(|| notify(format_args!("{done}/{runs} {news}")));
                }
                _ => bar.tick(),
            }
            carry_on()
        })?;
        drop(bar);
        if !finished {
            notify("interrupted; the same command continues the sweep");
        }
        let facts = serde_json::json!({ "out": out.to_string_lossy(), "finished": finished, "runs": runs });
        report::publish(context, std::slice::from_ref(&out), &out.join("report"), facts)
    }
}
