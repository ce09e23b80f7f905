//! Runs, from their logs.

use std::io::BufRead;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::axis::Scale;
use super::plot::{Plot, Series};
use super::table::{Entry, Table};
use super::{Section, grouped, name_of};
use crate::train::METRICS;
use crate::{Error, Result};

#[derive(Deserialize)]
pub struct Line {
    step: usize,
    tokens: Option<f64>,
    train_loss: Option<f64>,
    val_loss: Option<f64>,
    val_accuracy: Option<f64>,
    best_loss: Option<f64>,
}

impl Line {
    fn excess(&self) -> Option<f64> {
        Some(self.val_loss? - self.best_loss?)
    }
}

/// The log of a run that has the same results from its start to step `last`.
pub fn level(
    last: usize,
    tokens: Option<f64>,
    [loss, accuracy]: [f64; 2],
    best_loss: Option<f64>,
) -> Vec<Line> {
    let [val_loss, val_accuracy] = [loss, accuracy].map(Some);
    [0, last].map(|step| Line { step, tokens, train_loss: None, val_loss, val_accuracy, best_loss }).into()
}

/// What `baseline --json` printed.
#[derive(Deserialize)]
pub struct Baseline {
    kind: String,
    loss: f64,
    accuracy: f64,
    training_tokens: f64,
    best_loss: Option<f64>,
}

impl Baseline {
    /// Two of one kind are told apart by their files.
    pub fn saved_as(self, name: &str) -> Self {
        Self { kind: if name == self.kind { self.kind } else { format!("{} ({name})", self.kind) }, ..self }
    }

    fn log(&self, last: usize) -> (String, Vec<Line>) {
        (
            self.kind.clone(),
            level(last, Some(self.training_tokens), [self.loss, self.accuracy], self.best_loss),
        )
    }
}

/// The log of a run. A last line that is still being written is left out.
pub fn read(run: &Path) -> Result<Vec<Line>> {
    let path = run.join(METRICS);
    let mut lines = Vec::new();
    let mut text = Vec::new();
    let mut file = std::io::BufReader::new(std::fs::File::open(&path).map_err(Error::reading(&path))?);
    while file.read_until(b'\n', &mut text).map_err(Error::reading(&path))? > 0 && text.ends_with(b"\n") {
        if !text.trim_ascii().is_empty() {
            let damaged =
                |cause| Error::Input(format!("{}, line {}: {cause}", path.display(), lines.len() + 1));
            lines.push(serde_json::from_slice(&text).map_err(damaged)?);
        }
        text.clear();
    }
    Ok(lines)
}

/// The logs of one line of a plot, one for each seed.
pub struct Logs {
    pub name: String,
    pub family: String,
    pub seeds: Vec<Vec<Line>>,
}

impl Logs {
    /// A seed that stopped early keeps its last value for as long as another goes on.
    fn series(&self, measure: fn(&Line) -> Option<f64>) -> Series {
        let points = |log: &Vec<Line>| {
            Vec::from_iter(log.iter().filter_map(|line| Some((line.step as f64, measure(line)?))))
        };
        let mut seeds = Vec::from_iter(self.seeds.iter().map(points));
        let longest = seeds.iter().max_by_key(|points| points.len()).cloned().unwrap_or_default();
        for points in &mut seeds {
            if let Some(&(end, last)) = points.last() {
                points.extend(longest.iter().filter(|(step, _)| *step > end).map(|&(step, _)| (step, last)));
            }
        }
        Series { name: self.name.clone(), family: self.family.clone(), seeds }
    }
}

/// The best loss of `logs` as level lines: one, unless their data differ.
fn best_losses(logs: &[Logs]) -> Vec<Series> {
    let known = logs.iter().map(|logs| logs.series(|line| line.best_loss));
    let known = known.filter(|series| series.seeds.iter().any(|points| !points.is_empty()));
    let levels = |series: &Series| {
        Vec::from_iter(series.seeds.iter().filter_map(|points| Some(points.first()?.1 as f32)))
    };
    let groups = grouped(known, levels);
    let last =
        logs.iter().flat_map(|logs| logs.seeds.iter().flatten()).map(|line| line.step).max().unwrap_or(0);
    let line = |(levels, series): &(Vec<f32>, Vec<Series>)| Series {
        name: if groups.len() > 1 { format!("best loss of {}", series[0].name) } else { "best loss".into() },
        family: series[series.len() - 1].family.clone(),
        seeds: levels.iter().map(|&level| [0, last].map(|step| (step as f64, level.into())).into()).collect(),
    };
    groups.iter().map(line).collect()
}

/// Loss and accuracy against steps, with the training loss first. `context` ends their titles.
pub fn curves(logs: &[Logs], context: &str) -> [Plot; 4] {
    let plot = |kind, title: &str, y, measure| {
        let series = logs.iter().map(|logs| logs.series(measure)).collect();
        Plot { kind, title: format!("{title}{context}"), x: ("step", Scale::Linear), y, series }
    };
    let nats = ("nats a token", Scale::Linear);
    let mut plots = [
        plot("loss", "Training loss", nats, |line| line.train_loss),
        plot("validation-loss", "Validation loss", nats, |line| line.val_loss),
        plot("accuracy", "Validation accuracy", ("accuracy, %", Scale::Share), |line| line.val_accuracy),
        plot("excess-loss", "Validation loss above the best", nats, Line::excess),
    ];
    plots[1].series.extend(best_losses(logs));
    plots
}

pub fn section(runs: &[PathBuf], baselines: &[Baseline]) -> Result<Section> {
    let name = |run: &PathBuf| match runs.iter().filter(|other| name_of(other) == name_of(run)).count() {
        1 => name_of(run),
        _ => run.to_string_lossy().into(),
    };
    let mut logs = runs.iter().map(|run| Ok((name(run), read(run)?))).collect::<Result<Vec<_>>>()?;
    let row = |(name, log): &(String, Vec<Line>)| {
        let latest = |measure: fn(&Line) -> Option<f64>| log.iter().rev().find_map(measure);
        let entries = [
            ("run", Entry::Text(name.clone())),
            ("steps", Entry::count(log.last().map_or(0, |line| line.step))),
            ("tokens", Entry::Number(latest(|line| line.tokens), 0)),
            ("train loss", Entry::Number(latest(|line| line.train_loss), 4)),
            ("validation loss", Entry::Number(latest(|line| line.val_loss), 4)),
            ("validation %", Entry::percent(latest(|line| line.val_accuracy))),
        ];
        let best = [("best loss", latest(|line| line.best_loss)), ("excess", latest(Line::excess))];
        let best = best
            .into_iter()
            .filter(|(_, value)| value.is_some())
            .map(|(name, value)| (name, Entry::Number(value, 4)));
        entries.into_iter().chain(best).map(|(name, entry)| (name.to_owned(), entry)).collect()
    };
    let table = Table::new(
        logs.iter().map(row).chain(baselines.iter().map(|baseline| row(&baseline.log(0)))).collect(),
    );
    let last = logs.iter().filter_map(|(_, log)| log.last()).map(|line| line.step).max().unwrap_or(1);
    logs.extend(baselines.iter().map(|baseline| baseline.log(last)));
    logs[runs.len()..].iter_mut().flat_map(|(_, log)| log).for_each(|line| line.train_loss = line.val_loss);
    let logs = Vec::from_iter(logs.into_iter().map(|(name, log)| Logs {
        name,
        family: String::new(),
        seeds: vec![log],
    }));
    Ok(Section { title: "Runs".into(), stem: "runs".into(), table, plots: curves(&logs, "").into() })
}
