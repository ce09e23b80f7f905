//! A sweep file: a base config, and a grid of changes to it.

use std::path::Path;

use serde_json::{Map, Value};
use xxhash_rust::xxh3::xxh3_64;

use super::document::{is_within, join};
use super::{Config, Document, Source, table};
use crate::Result;
use crate::error::{refuse, require};

const MAX_RUNS: usize = 10_000;

pub struct SweepConfig {
    /// Each axis's name, and whether it changes the data and leaves the model.
    pub axes: Vec<(String, bool)>,
    pub cells: Vec<CellConfig>,
    /// Each count-based model to set beside the mixers, with settings such as `order=5`.
    pub baselines: Vec<(String, Vec<String>)>,
}

pub struct CellConfig {
    /// One for each axis.
    pub labels: Vec<String>,
    /// By learning rate, then by seed. Each comes with a digest of what was written to ask for it.
    pub runs: Vec<Vec<(Config, u64)>>,
}

/// One value of an axis.
struct Choice {
    label: String,
    /// Dotted keys and their values.
    changes: Map<String, Value>,
    /// Where it stands in the sweep file.
    key: String,
}

fn label(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(label).collect::<Vec<_>>().join(" "),
        Value::Object(table) => {
            table.iter().map(|(key, value)| format!("{key} {}", label(value))).collect::<Vec<_>>().join(", ")
        }
        other => other.to_string(),
    }
}

fn changes(file: &Document, key: &str, given: &Value) -> Result<Map<String, Value>> {
    require!(
        given.is_object() || given.is_null(),
        Config,
        "{}: `{key}` must be a table of `dotted.key: value`",
        file.origin(key)
    );
    Ok(given.as_object().cloned().unwrap_or_default())
}

fn axis(file: &Document, name: &str, given: &Value) -> Result<Vec<Choice>> {
    let key = join("grid", name);
    let choices: Vec<Choice> = match given {
        Value::Array(values) => {
            let choice = |value: &Value| Choice {
                label: label(value),
                changes: Map::from_iter([(name.to_owned(), value.clone())]),
                key: key.clone(),
            };
            values.iter().map(choice).collect()
        }
        Value::Object(named) => {
            let choice = |(label, given): (&String, _)| {
                let key = join(&key, label);
                Ok(Choice { label: label.clone(), changes: changes(file, &key, given)?, key })
            };
            named.iter().map(choice).collect::<Result<_>>()?
        }
        _ => refuse!(
            Config,
            "{}: `{key}` must be a list of values, or a table of named changes",
            file.origin(&key)
        ),
    };
    require!(!choices.is_empty(), Config, "{}: `{key}` has no values", file.origin(&key));
    Ok(choices)
}

/// A list of kinds, or a table of each one's parameters.
fn kinds(file: &Document, given: &Value) -> Result<Vec<(String, Vec<String>)>> {
    let kinds = match given {
        Value::Null => Map::new(),
        Value::Object(kinds) => kinds.clone(),
        Value::Array(kinds) => kinds.iter().map(|kind| (label(kind), Value::Null)).collect(),
        kind => Map::from_iter([(label(kind), Value::Null)]),
    };
    let settings = |(kind, parameters): (String, Value)| {
        let parameters = changes(file, &join("baselines", &kind), &parameters)?;
        Ok((kind, parameters.iter().map(|(name, value)| format!("{name}={value}")).collect()))
    };
    kinds.into_iter().map(settings).collect()
}

impl SweepConfig {
    /// Checks the config of every run. `overrides` change the base.
    pub fn load(path: &Path, overrides: &[String]) -> Result<Self> {
        let file = Document::read(path)?;
        let ((base, set, grid, seeds, rates, baselines), ..) = table::read(&file, |root| {
            let base = (!root.anything("base").is_object()).then(|| root.path("base"));
            (
                base,
                root.anything("set"),
                root.anything("grid"),
                root.seeds("seeds"),
                root.rates("learning_rates"),
                root.anything("baselines"),
            )
        })?;
        let apply = |mut document: Document, key: &str, changes: &Map<String, Value>| {
            changes.iter().try_for_each(|(name, value)| {
                document.set(name, value.clone(), file.origin(&join(key, name)))
            })?;
            Ok::<_, crate::Error>(document)
        };
        let base = base.map_or_else(|| Ok(file.part("base")), |path| Document::read(&path))?;
        let base = apply(base, "set", &changes(&file, "set", &set)?)?.with_overrides(overrides)?;
        let grid = changes(&file, "grid", &grid)?;
        let axes = grid.iter().map(|(name, given)| axis(&file, name, given)).collect::<Result<Vec<_>>>()?;

        let repeats = [
            ("learning_rates", "train.optimizer.lr", Value::from(rates)),
            ("seeds", "seed", Value::from(seeds)),
        ];
        let [rates, seeds] = repeats.map(|(list, key, values)| {
            let values = values.as_array().cloned().unwrap_or_default();
            let clash =
                axes.iter().flatten().any(|choice| choice.changes.contains_key(key)) && !values.is_empty();
            require!(
                !clash,
                Config,
                "{}: `{list}` would replace the grid's `{key}`; keep one of them",
                file.origin(list)
            );
            require!(
                values.is_empty() || !overrides.iter().any(|set| set.split('=').next() == Some(key)),
                Config,
                "{}: `{list}` would replace the `{key}` of --set; change the file instead",
                file.origin(list)
            );
            require!(
                (1..values.len()).all(|i| !values[..i].contains(&values[i])),
                Config,
                "{}: `{list}` repeats a value",
                file.origin(list)
            );
            let changes: Vec<Map<_, _>> =
                values.into_iter().map(|value| Map::from_iter([(key.to_owned(), value)])).collect();
            Ok(if changes.is_empty() { vec![Map::new()] } else { changes })
        });
        let rates = rates?;
        let seeds = seeds?;
        let count =
            axes.iter().map(|axis| axis.len() as f64).product::<f64>() * (rates.len() * seeds.len()) as f64;
        require!(
            count <= MAX_RUNS as f64,
            Config,
            "{} asks for {count} runs, and the limit is {MAX_RUNS}",
            path.display()
        );

        let mut cells = vec![(Vec::new(), base)];
        for axis in &axes {
            let extend = |((labels, document), choice): (&(Vec<String>, Document), &Choice)| {
                Ok((
                    [&labels[..], std::slice::from_ref(&choice.label)].concat(),
                    apply(document.clone(), &choice.key, &choice.changes)?,
                ))
            };
            cells = cells
                .iter()
                .flat_map(|cell| axis.iter().map(move |choice| (cell, choice)))
                .map(extend)
                .collect::<Result<_>>()?;
        }
        let cell = |(labels, document): (Vec<String>, Document)| {
            let run = |rate, seed| {
                with_test_data(apply(apply(document.clone(), "learning_rates", rate)?, "seeds", seed)?)
            };
            let runs = rates.iter().map(|rate| seeds.iter().map(|seed| run(rate, seed)).collect());
            Ok(CellConfig { labels, runs: runs.collect::<Result<_>>()? })
        };
        let touches = |axis: &[Choice], part| {
            axis.iter().flat_map(|choice| choice.changes.keys()).any(|key| is_within(key, part))
        };
        Ok(Self {
            axes: grid
                .keys()
                .cloned()
                .zip(axes.iter().map(|axis| touches(axis, "data") && !touches(axis, "model")))
                .collect(),
            baselines: kinds(&file, &baselines)?,
            cells: cells.into_iter().map(cell).collect::<Result<_>>()?,
        })
    }
}

/// Text has no test part by default. A sweep needs one, so it takes a twentieth of what is left.
fn with_test_data(mut document: Document) -> Result<(Config, u64)> {
    let config = Config::resolve(&document)?;
    let digest = xxh3_64(document.root.to_string().as_bytes());
    let share = match &config.data.source {
        Source::Corpus(text) if text.test_fraction == 0.0 => (1.0 - text.validation_fraction) / 20.0,
        _ => return Ok((config, digest)),
    };
    document.set("data.test_fraction", share.into(), &document.origin("data").clone())?;
    Ok((Config::resolve(&document)?, digest))
}
