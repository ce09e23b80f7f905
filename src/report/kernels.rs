//! What `kernel bench --json` printed.

use serde_json::Value;

use super::axis::Scale;
use super::plot::{Plot, Series};
use super::table::{Entry, Table};
use super::{Section, grouped};

const COLUMNS: [(&str, &str, usize); 10] = [
    ("batch", "batch", 0),
    ("seq_len", "length", 0),
    ("heads", "heads", 0),
    ("head_dim", "head size", 0),
    ("log_decay", "log decay", 1),
    ("forward_ms", "forward, ms", 2),
    ("forward_backward_ms", "both passes, ms", 2),
    ("gflops", "GFLOP/s", 1),
    ("launches", "launches", 0),
    ("bytes_per_token_head", "bytes per token and head", 0),
];

pub fn section(measurements: &[(String, Value)]) -> Section {
    let rule = |one: &Value| one["rule"].as_str().unwrap_or_default().to_owned();
    let row = |(file, one): &(String, Value)| {
        let numbers = COLUMNS
            .map(|(key, name, decimals)| (name.to_owned(), Entry::Number(one[key].as_f64(), decimals)));
        [("file".to_owned(), Entry::Text(file.clone())), ("rule".to_owned(), Entry::Text(rule(one)))]
            .into_iter()
            .chain(numbers)
            .collect()
    };
    let shape = |one: &Value| ["batch", "heads", "head_dim", "log_decay"].map(|key| one[key].to_string());
    let lines = grouped(measurements, |(_, one)| (rule(one), shape(one)));
    // One rule at one length in two files is a comparison of the files.
    let lines = lines.into_iter().flat_map(|(_, line)| {
        match grouped(&line, |(_, one)| one["seq_len"].as_u64()).len() < line.len() {
            true => grouped(line, |(file, _)| file).into_iter().map(|(_, line)| line).collect(),
            false => vec![line],
        }
    });
    let lines: Vec<_> = lines.collect();
    let plot = |kind, title: &str, key: &str| {
        let series = lines.iter().map(|line| {
            let file = &line[0].0;
            let name = rule(&line[0].1);
            let alone = lines.iter().filter(|other| rule(&other[0].1) == name).count() == 1;
            let points = line.iter().filter_map(|(_, one)| one["seq_len"].as_f64().zip(one[key].as_f64()));
            Series::single(if alone { name } else { format!("{name}, {file}") }, points.collect())
        });
        Plot {
            kind,
            title: title.into(),
            x: ("length", Scale::Log),
            y: ("ms", Scale::Log),
            series: series.collect(),
        }
    };
    Section {
        title: "Kernels".into(),
        stem: "kernels".into(),
        table: Table::new(measurements.iter().map(row).collect()),
        plots: vec![
            plot("time", "Forward and backward", "forward_backward_ms"),
            plot("forward-time", "Forward", "forward_ms"),
        ],
    }
}
