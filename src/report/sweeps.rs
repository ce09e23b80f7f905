//! A sweep: each cell at its best learning rate, on test data.
//!
//! Every plot has a line for each value of the first axis that is not one of data. The other axes either
//! supply its points or get a plot for each of their values.

use std::collections::BTreeMap;
use std::path::Path;

use super::axis::Scale;
use super::plot::{Plot, Series};
use super::runs::Logs;
use super::table::{Entry, Table};
use super::{Section, grouped, runs};
use crate::error::require;
use crate::eval::Part;
use crate::sweep::results::{self, Axis, Cell, Results, Run, Scores, Trial};
use crate::{Result, files};

/// What one run of a cell adds to a line.
type Points = fn(&Cell, &Scores) -> Vec<(usize, Option<f64>)>;

/// Those at its best learning rate that did not diverge.
fn best_runs(cell: &Cell) -> impl Iterator<Item = &Run> {
    cell.best().into_iter().flat_map(|best| &best.runs).filter(|run| run.scores.is_some())
}

/// Where the `best` loss is known, only the excess over it compares between seeds.
fn measure(cell: &Cell, loss: Option<f64>, best: Option<f64>, accuracy: Option<f64>) -> Option<f64> {
    if cell.by_loss { Some(loss? - best.unwrap_or(0.0)) } else { accuracy }
}

fn of_slice(cell: &Cell, slice: &Part) -> Option<f64> {
    measure(cell, slice.loss, slice.best_loss, slice.accuracy)
}

fn overall(cell: &Cell, scores: &Scores) -> Option<f64> {
    measure(cell, Some(scores.test_loss), scores.test_best_loss, Some(scores.test_accuracy))
}

fn best_loss(cell: &Cell) -> Option<f64> {
    cell.best()?.mean(|scores| scores.test_best_loss)
}

/// Whether a test slice is longer than anything that the cell was trained on.
fn extrapolates(cell: &Cell, slice: &Part) -> bool {
    slice.length > cell.seq_len
}

/// Over the tokens of the test slices that are no longer than training was, or of all if there are none.
fn as_trained(cell: &Cell, scores: &Scores) -> Option<f64> {
    let slices = scores.slices.iter().filter(|slice| !extrapolates(cell, slice));
    let weighted = slices.filter_map(|slice| Some((slice.tokens as f64, of_slice(cell, slice)?)));
    let (tokens, sum) =
        weighted.fold((0.0, 0.0), |(all, sum), (tokens, value)| (all + tokens, sum + tokens * value));
    if tokens > 0.0 { Some(sum / tokens) } else { overall(cell, scores) }
}

fn by_length(cell: &Cell, scores: &Scores, wanted: impl Fn(&&Part) -> bool) -> Vec<(usize, Option<f64>)> {
    scores.slices.iter().filter(wanted).map(|slice| (slice.length, of_slice(cell, slice))).collect()
}

/// Each test slice's name and mean result.
fn slices(cell: &Cell, trial: &Trial) -> Vec<(String, Option<f64>)> {
    let mean =
        |index: usize| trial.mean(|scores| scores.slices.get(index).and_then(|slice| of_slice(cell, slice)));
    let first = trial.scores().take(1).flat_map(|scores| &scores.slices);
    first.enumerate().map(|(index, slice)| (slice.name.clone(), mean(index))).collect()
}

fn row(axes: &[Axis], cell: &Cell) -> Vec<(String, Entry)> {
    let labels =
        axes.iter().zip(&cell.labels).map(|(axis, label)| (axis.name.clone(), Entry::Text(label.clone())));
    let mut row: Vec<(String, Entry)> = labels.collect();
    let mut add = |name: &str, entry| row.push((name.to_owned(), entry));
    let is_network = cell.baseline.is_none();
    if is_network {
        add("parameters", Entry::count(cell.parameters));
        add("state bytes", Entry::count(cell.state_bytes));
    }
    let Some(best) = cell.best() else {
        add("note", Entry::Text("not finished".into()));
        return row;
    };
    let entry = |value| if cell.by_loss { Entry::Number(value, 4) } else { Entry::percent(value) };
    let tests = best.scores().filter_map(|scores| overall(cell, scores));
    let several = best.runs.len() > 1;
    if is_network {
        add("best lr", Entry::Text(format!("{:e}", best.lr)));
        add("steps", Entry::Number(best.mean(|scores| Some(scores.steps as f64)), 0));
    }
    let unit = match best_loss(cell) {
        Some(loss) => {
            add("test loss", entry(best.mean(|scores| Some(scores.test_loss))));
            add("best loss", entry(Some(loss)));
            "excess"
        }
        None if cell.by_loss => "loss",
        None => "%",
    };
    add(
        &format!("validation {unit}"),
        entry(best.mean(|scores| {
            measure(cell, Some(scores.val_loss), scores.val_best_loss, Some(scores.val_accuracy))
        })),
    );
    add(&format!("test {unit}"), entry(best.mean(|scores| overall(cell, scores))));
    add("lowest seed", entry(tests.clone().reduce(f64::min).filter(|_| several)));
    add("highest seed", entry(tests.reduce(f64::max).filter(|_| several)));
    let slices = slices(cell, best);
    for (index, (name, value)) in slices.iter().enumerate().filter(|_| slices.len() > 1) {
        let repeated = slices[..index].iter().any(|(other, ..)| other == name);
        add(&if repeated { format!("{name} ({})", index + 1) } else { name.clone() }, entry(*value));
    }
    let runs = cell.trials.iter().flat_map(|trial| &trial.runs);
    if let diverged @ 1.. = runs.clone().filter(|run| run.scores.is_none()).count() {
        add("note", Entry::Text(format!("{diverged} of {} runs diverged", runs.count())));
    } else if let Some(kind) = cell.baseline.as_ref().filter(|kind| !cell.labels.contains(kind)) {
        add("note", Entry::Text(kind.clone()));
    }
    row
}

pub fn section(directory: &Path, stem: String) -> Result<Section> {
    let path = directory.join(results::FILE);
    let results: Results = files::read_results(&path)?;
    let lines = results.line_axis();
    let Results { name, axes, cells } = results;
    require!(
        cells.iter().all(|cell| cell.labels.len() == axes.len()),
        "{} is damaged: its cells do not fit its axes",
        path.display()
    );
    let line_of = |cell: &Cell| {
        cell.baseline.as_ref().or(lines.map(|axis| &cell.labels[axis])).unwrap_or(&name).clone()
    };
    // The cells that agree on the chosen axes, with those axes' values for a title.
    let panels = |chosen: &dyn Fn(usize) -> bool| {
        grouped(&cells, |cell| {
            let values = axes
                .iter()
                .zip(&cell.labels)
                .enumerate()
                .filter(|(index, _)| Some(*index) != lines && chosen(*index));
            values
                .map(|(_, (axis, label))| {
                    format!(", {} {label}", axis.name.rsplit('.').next().unwrap_or_default())
                })
                .collect::<String>()
        })
    };
    let (title, y) = match cells.iter().all(|cell| cell.by_loss) {
        true if cells.iter().any(|cell| best_loss(cell).is_some()) => {
            ("Test loss above the best", ("nats a token", Scale::Linear))
        }
        true => ("Test loss", ("nats a token", Scale::Linear)),
        false => ("Test accuracy", ("accuracy, %", Scale::Share)),
    };
    let mut plots = Vec::new();
    let mut add = |kind, (x, remark), chosen: &dyn Fn(usize) -> bool, points: Points| {
        for (context, cells) in panels(chosen) {
            let series = |(name, cells): (String, Vec<&Cell>)| {
                let mut seeds = BTreeMap::<u64, Vec<_>>::new();
                for (cell, run) in cells.iter().flat_map(|cell| best_runs(cell).map(move |run| (cell, run))) {
                    let own = run.scores.iter().flat_map(|scores| points(cell, scores));
                    seeds.entry(run.seed).or_default().extend(own.filter_map(|(x, y)| Some((x as f64, y?))));
                }
                Series { name, family: cells[0].family.clone(), seeds: seeds.into_values().collect() }
            };
            let series = grouped(cells, |cell| line_of(cell)).into_iter().map(series).collect();
            plots.push(Plot {
                kind,
                title: format!("{title}{remark}{context}"),
                x: (x, Scale::Log),
                y,
                series,
            });
        }
    };
    let changes_length = |axis: usize| {
        let apart_from_it = |cell: &&Cell| [&cell.labels[..axis], &cell.labels[axis + 1..]].concat();
        grouped(&cells, apart_from_it)
            .iter()
            .any(|(_, row)| row.iter().any(|cell| cell.seq_len != row[0].seq_len))
    };
    add("length", ("length", ""), &|axis| !changes_length(axis), |cell, scores| {
        by_length(cell, scores, |slice| !extrapolates(cell, slice))
    });
    add("extrapolation", ("length", " beyond the trained length"), &|_| true, |cell, scores| {
        let goes_beyond = scores.slices.iter().any(|slice| extrapolates(cell, slice));
        by_length(cell, scores, |slice| goes_beyond && slice.length >= cell.seq_len)
    });
    add("state", ("state, bytes", ""), &|axis| axes[axis].is_data, |cell, scores| {
        vec![(cell.state_bytes, as_trained(cell, scores).filter(|_| cell.baseline.is_none()))]
    });
    if cells.iter().any(|cell| cell.hidden_size != cells[0].hidden_size) {
        add("width", ("hidden size", ""), &|axis| axes[axis].is_data, |cell, scores| {
            vec![(cell.hidden_size, as_trained(cell, scores))]
        });
    }
    for (context, cells) in panels(&|_| true) {
        // A sweep whose runs were left behind still has its other plots.
        let logs = |cell: &Cell| {
            let kept = best_runs(cell).map(|run| directory.join(&run.directory)).filter(|run| run.exists());
            let level =
                |x: &Scores| runs::level(x.steps, None, [x.val_loss, x.val_accuracy], x.val_best_loss);
            let seeds = match cell.baseline {
                Some(_) => best_runs(cell).flat_map(|run| &run.scores).map(level).collect(),
                None => kept.map(|run| runs::read(&run)).collect::<Result<_>>()?,
            };
            Ok(Logs { name: line_of(cell), family: cell.family.clone(), seeds })
        };
        let [_, validation @ ..] =
            runs::curves(&cells.into_iter().map(logs).collect::<Result<Vec<_>>>()?, &context);
        plots.extend(validation);
    }
    Ok(Section {
        title: format!("Sweep {name}"),
        stem,
        table: Table::new(cells.iter().map(|cell| row(&axes, cell)).collect()),
        plots,
    })
}
