//! Tables and plots of runs, sweeps and kernel benchmarks.
//!
//! [`runs`], [`sweeps`] and [`kernels`] each turn files into a [`Section`]. [`table`] and [`plot`] draw its parts, and
//! are the only places where a user's text meets a format.

mod axis;
mod colours;
mod kernels;
mod plot;
mod runs;
mod sweeps;
mod table;

use std::path::{Path, PathBuf};

use maud::{DOCTYPE, PreEscaped, html};
use serde_json::Value;

use crate::error::{refuse, require};
use crate::sweep::results;
use crate::train::METRICS;
use crate::{Result, files};
use colours::Colours;
use plot::Plot;
use table::Table;

const STYLE: &str = "body{font:15px system-ui,sans-serif;margin:2em auto;max-width:1560px;padding:0 1em;color:#222}\
    table{border-collapse:collapse;margin-bottom:1em}th,td{padding:.25em .7em;border-bottom:1px solid #ddd;text-align:left}\
    .number{text-align:right;font-variant-numeric:tabular-nums}section{overflow-x:auto}svg{max-width:100%;height:auto}";

struct Section {
    title: String,
    /// What its files are called.
    stem: String,
    table: Table,
    plots: Vec<Plot>,
}

/// A comparison of runs, sweeps and kernel benchmarks. Displaying it gives its tables.
pub struct Report {
    sections: Vec<Section>,
}

impl Report {
    /// Each of `paths` is a run or a sweep, a file of what `kernel bench --json` or `baseline --json` printed, or a directory of those.
    ///
    /// # Errors
    /// If one is none of these, or is damaged.
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let mut found = Found::default();
        for path in paths {
            require!(
                path.exists(),
                "there is nothing to report at {}: no such file or directory",
                path.display()
            );
            let inside = std::fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
            let mut inside: Vec<PathBuf> = inside
                .filter(|path| path.is_dir() || path.extension().is_some_and(|end| end == "json"))
                .collect();
            inside.sort();
            if !found.add(path)?
                && !inside.iter().try_fold(false, |any, path| found.add(path).map(|added| any | added))?
            {
                refuse!("{} is no run, sweep, baseline or kernel benchmark, and holds none", path.display());
            }
        }
        let mut sections = Vec::new();
        for (number, path) in (1..).zip(&found.sweeps) {
            let stem = if found.sweeps.len() > 1 { format!("sweep-{number}") } else { "sweep".into() };
            sections.push(sweeps::section(path, stem)?);
        }
        let any = !found.runs.is_empty() || !found.baselines.is_empty();
        sections.extend(any.then(|| runs::section(&found.runs, &found.baselines)).transpose()?);
        sections.extend((!found.kernels.is_empty()).then(|| kernels::section(&found.kernels)));
        Ok(Self { sections })
    }

    /// Writes a CSV file for each table, an SVG file for each plot, and `index.html` with all of them.
    /// Returns their paths, the page's first.
    ///
    /// # Errors
    /// If `directory` cannot be written, or a file from elsewhere would be replaced.
    pub fn write(&self, directory: &Path) -> Result<Vec<PathBuf>> {
        const MARK: &str = "chunkwise report";
        std::fs::create_dir_all(directory).map_err(files::cannot_create(directory))?;
        let mut contents = Vec::new();
        let mut parts = Vec::new();
        let series = self.sections.iter().flat_map(|section| &section.plots).flat_map(|plot| &plot.series);
        let colours = Colours::new(series.map(|series| &*series.name));
        for Section { title, stem, table, plots } in &self.sections {
            let drawings = plots
                .iter()
                .filter(|plot| !plot.is_empty())
                .map(|plot| Ok((plot.kind, plot.svg(&colours)?)))
                .collect::<Result<Vec<_>>>()?;
            parts.push(html! { section { h2 { (title) } (table.html()) @for (_, svg) in &drawings { (PreEscaped(svg)) } } });
            contents.push((format!("{stem}.csv"), table.csv()?));
            for (index, (kind, svg)) in drawings.iter().enumerate() {
                let earlier = drawings[..index].iter().filter(|(other, _)| other == kind).count();
                let number = if earlier > 0 { format!("-{}", earlier + 1) } else { String::new() };
                contents.push((format!("{stem}-{kind}{number}.svg"), svg.clone()));
            }
        }
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head { meta charset="utf-8"; meta name="viewport" content="width=device-width"; title { (MARK) } style { (PreEscaped(STYLE)) } }
                body { h1 { (MARK) } @for part in parts { (part) } }
            }
        };
        contents.insert(0, ("index.html".into(), page.into_string()));
        let ours = std::fs::read_to_string(directory.join("index.html")).is_ok_and(|old| old.contains(MARK));
        if let Some((name, _)) = contents.iter().find(|(name, _)| !ours && directory.join(name).exists()) {
            refuse!("{} has a file {name} that is no report's; choose another --out", directory.display());
        }
        contents
            .iter()
            .map(|(name, text)| (directory.join(name), text))
            .map(|(path, text)| files::publish_text(&path, text).map(|()| path))
            .collect()
    }
}

impl std::fmt::Display for Report {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.sections
            .iter()
            .try_for_each(|section| writeln!(f, "{}\n{}", printable(&section.title), section.table))
    }
}

#[derive(Default)]
struct Found {
    runs: Vec<PathBuf>,
    sweeps: Vec<PathBuf>,
    baselines: Vec<runs::Baseline>,
    /// Each measurement, with the name of its file.
    kernels: Vec<(String, Value)>,
}

impl Found {
    /// Returns whether `path` is anything that can be reported.
    fn add(&mut self, path: &Path) -> Result<bool> {
        if path.join(results::FILE).exists() {
            self.sweeps.push(path.to_owned());
        } else if path.join(METRICS).exists() {
            self.runs.push(path.to_owned());
        } else if path.is_file() {
            let json: Value = files::read_results(path)?;
            if let Ok(baseline) = serde::Deserialize::deserialize(&json) {
                self.baselines.push(runs::Baseline::saved_as(baseline, &name_of(&path.with_extension(""))));
                return Ok(true);
            }
            let all = json["results"].as_array().map_or(std::slice::from_ref(&json), Vec::as_slice);
            if !all.iter().all(|one| one["rule"].is_string() && one["seq_len"].is_u64()) {
                return Ok(false);
            }
            self.kernels.extend(all.iter().map(|one| (name_of(&path.with_extension("")), one.clone())));
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}

fn name_of(path: &Path) -> String {
    let real = path.canonicalize().unwrap_or_default();
    path.file_name().or(real.file_name()).unwrap_or_default().to_string_lossy().into()
}

/// Control characters could steer a terminal, and XML forbids most of them.
fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), "\u{fffd}")
}

/// The items with each key, in the order in which the keys first come.
fn grouped<T, K: PartialEq>(items: impl IntoIterator<Item = T>, key: impl Fn(&T) -> K) -> Vec<(K, Vec<T>)> {
    let mut groups: Vec<(K, Vec<T>)> = Vec::new();
    for item in items {
        let key = key(&item);
        match groups.iter_mut().find(|(known, _)| *known == key) {
            Some((_, group)) => group.push(item),
            None => groups.push((key, vec![item])),
        }
    }
    groups
}
