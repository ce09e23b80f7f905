//! `chunkwise report`.

use std::path::{Path, PathBuf};

use super::{Context, Failure};

/// Compare runs, sweeps or kernel benchmarks: tables, CSV files, plots and one HTML page
#[derive(clap::Args)]
pub struct Report {
    /// Runs, sweeps, files from `kernel bench --json` or `baseline --json`, or directories of those
    #[arg(required = true, value_name = "DIR")]
    inputs: Vec<PathBuf>,
    /// Where to write [default: report, within the directory if there is only one]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Report {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let out = self.out.unwrap_or(match &self.inputs[..] {
            [only] if only.is_dir() => only.join("report"),
            _ => "report".into(),
        });
        publish(context, &self.inputs, &out, serde_json::json!({ "out": out.to_string_lossy() }))
    }
}

/// Writes a report, and prints its tables, or `facts` with its files.
pub fn publish(
    context: &Context,
    inputs: &[PathBuf],
    out: &Path,
    mut facts: serde_json::Value,
) -> Result<(), Failure> {
    let report = crate::Report::read(inputs)?;
    let files = report.write(out)?;
    facts["files"] = files.iter().map(|file| file.to_string_lossy()).collect();
    context.report(
        &facts,
        format_args!("{report}wrote {}, with CSV and SVG files beside it", files[0].display()),
    )
}
