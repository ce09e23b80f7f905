//! From YAML to validated settings. docs/config.md describes every key.
//!
//! A [`Document`] is the untyped YAML with `--set` applied. A [`Table`] reads typed values out of it.
//! The other modules each hold one section's types, beside the function that reads them.

#[cfg(feature = "baselines")]
mod baseline;
mod builder;
mod data;
mod document;
mod mixers;
mod model;
mod reading;
mod stored;
mod sweep;
mod table;
#[cfg(test)]
mod tests;
mod train;

use std::ops::Bound;
use std::path::Path;

use serde_json::Value;

use crate::{Error, ErrorKind, Result};
#[cfg(feature = "baselines")]
pub use baseline::{Given, Parameter, Settings, read_parameters};
pub use builder::ConfigBuilder;
pub use data::{
    ContextTreeConfig, CorpusConfig, DataConfig, Mqar, Setting, Source, Storage, Task, TaskConfig,
};
pub use document::{Document, parse_value};
pub use mixers::*;
pub use model::{ExpertsConfig, FeedForwardConfig, INIT_STD, ModelConfig, NORM_EPS, RouterKind};
pub use reading::{Encoding, ReadOptions, Reading, Syntax, Unit};
pub use stored::Stored;
pub use sweep::{CellConfig, SweepConfig};
pub use table::suggest;
use table::{Remarks, Revised, Table};
pub use train::{LoraConfig, MAX_RANKS, MuonConfig, OptimizerConfig, Schedule, ScheduleConfig, TrainConfig};

/// The largest sizes that are read. Whether a model fits in memory is checked later, as a whole.
const MAX_WIDTH: usize = 1 << 20;
pub const MAX_VOCABULARY: usize = 1 << 24;
const MAX_LENGTH: usize = 1 << 24;
const MAX_STEPS: usize = 1_000_000_000;

/// Numbers above zero that f32 can hold.
const POSITIVE: (Bound<f64>, Bound<f64>) = (Bound::Excluded(0.0), Bound::Included(1e38));

/// A model, its data and how to train it, with every default filled in and every value checked. It comes from
/// a file, from a string of YAML, or from a [`ConfigBuilder`].
///
/// ```
/// let config: chunkwise::Config = "{model: {pattern: [kda, mla]}, data: mqar}".parse()?;
/// assert!(config.to_yaml()?.contains("hidden_size: 256"));
/// # Ok::<(), chunkwise::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) seed: u64,
    pub(crate) model: ModelConfig,
    pub(crate) data: DataConfig,
    pub(crate) train: TrainConfig,
    resolved: Value,
    remarks: Remarks,
}

impl Config {
    /// Reads a YAML file, and applies `overrides` such as `train.steps=20`.
    ///
    /// # Errors
    /// If the file cannot be read, or has an unknown key or a bad value. The message gives the line.
    pub fn load(path: &Path, overrides: &[String]) -> Result<Self> {
        Self::resolve(&Document::read(path)?.with_overrides(overrides)?)
    }

    /// Starts a config in code, with every key at its default.
    pub fn builder() -> ConfigBuilder {
        ConfigBuilder::new()
    }

    pub(crate) fn resolve(document: &Document) -> Result<Self> {
        let inheriting = document.with_stored_model()?;
        let ((seed, data, model, train), resolved, mut remarks) =
            table::read(inheriting.as_ref().unwrap_or(document), |root| {
                let seed = root.seed("seed");
                let data = root.table("data", DataConfig::read);
                let model = root.table("model", |table| ModelConfig::read(table, &data));
                let train = root.table("train", |table| TrainConfig::read(table, &model));
                (seed, data, model, train)
            })?;
        // Nobody here chose the keys of a stored model.
        remarks.warnings.retain(|warning| {
            inheriting.is_none() || !warning.contains(": `model.") || warning.starts_with("--set model.")
        });
        Ok(Self { seed, model, data, train, resolved, remarks })
    }

    /// A line for each key that was set and has no effect, with its place.
    pub fn warnings(&self) -> &[String] {
        &self.remarks.warnings
    }

    /// With the values of an `earlier` config for the keys that were left to a default which has changed since.
    pub(crate) fn continuing(self, earlier: &Self) -> Result<Self> {
        let value = |config: &Self, key: &str| {
            key.split('.').fold(&config.resolved, |table, name| &table[name]).clone()
        };
        let kept = self.remarks.revised.iter().map(|key| (key, value(earlier, key)));
        let kept = Vec::from_iter(kept.filter(|(key, was)| !was.is_null() && *was != value(&self, key)));
        if kept.is_empty() {
            return Ok(self);
        }
        let mut document = Document::made(self.resolved.clone());
        for (key, was) in kept {
            document.set(key, was, &document.origin("").clone())?;
        }
        Ok(Self { remarks: self.remarks, ..Self::resolve(&document)? })
    }

    /// The config with nothing left to defaults.
    ///
    /// # Errors
    /// If YAML cannot express one of its values.
    pub fn to_yaml(&self) -> Result<String> {
        serde_saphyr::to_string(&self.resolved)
            .map_err(|cause| ErrorKind::Config.error(format!("cannot write the config: {cause}")))
    }

    /// Equal for equal configs.
    pub(crate) fn digest(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(self.resolved.to_string().as_bytes())
    }

    /// Each dotted key outside `ignored` at which two configs differ, with its value in both.
    pub(crate) fn differences(&self, other: &Self, ignored: &[&str]) -> Vec<(String, [Value; 2])> {
        fn walk(key: String, a: &Value, b: &Value, found: &mut Vec<(String, [Value; 2])>) {
            match (a, b) {
                (Value::Object(a), Value::Object(b))
                    if a.len() == b.len() && a.keys().all(|name| b.contains_key(name)) =>
                {
                    a.iter()
                        .for_each(|(name, value)| walk(document::join(&key, name), value, &b[name], found));
                }
                _ if a != b => found.push((key, [a.clone(), b.clone()])),
                _ => {}
            }
        }
        let mut found = Vec::new();
        walk(String::new(), &self.resolved, &other.resolved, &mut found);
        found.retain(|(key, _)| !ignored.iter().any(|parent| document::is_within(key, parent)));
        found
    }
}

/// Reads YAML. Paths in it are relative to the working directory.
impl std::str::FromStr for Config {
    type Err = Error;

    fn from_str(yaml: &str) -> Result<Self> {
        Self::resolve(&Document::parse(yaml, Path::new("the config"))?)
    }
}
