//! The settings of a count-based baseline.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Serialize;

use super::{Document, table};
use crate::Result;

pub struct Parameter {
    pub name: &'static str,
    domain: Domain,
    /// The values that tuning chooses from, in rising order. With none, the model does without or finds its own.
    grid: &'static [f64],
    /// The place of an earlier parameter, and the value that it must have, or lack, for this one to act.
    condition: Option<(usize, Option<f64>)>,
}

enum Domain {
    Whole([f64; 2]),
    Real([f64; 2]),
    /// The value is a place in this list.
    Words(&'static [&'static str]),
}

impl Parameter {
    pub const fn whole(name: &'static str, limits: [f64; 2], grid: &'static [f64]) -> Self {
        Self { name, domain: Domain::Whole(limits), grid, condition: None }
    }

    pub const fn real(name: &'static str, limits: [f64; 2], grid: &'static [f64]) -> Self {
        Self { name, domain: Domain::Real(limits), grid, condition: None }
    }

    /// The first of `words` is the default.
    pub const fn word(name: &'static str, words: &'static [&'static str]) -> Self {
        Self { name, domain: Domain::Words(words), grid: &[0.0], condition: None }
    }

    pub const fn only_if(self, place: usize, value: f64) -> Self {
        Self { condition: Some((place, Some(value))), ..self }
    }

    pub const fn only_without(self, place: usize) -> Self {
        Self { condition: Some((place, None)), ..self }
    }

    fn setting(&self, value: f64) -> Setting {
        match self.domain {
            Domain::Words(words) => Setting::Word(words[value as usize]),
            _ => Setting::Number(value),
        }
    }
}

/// What the settings of a baseline come to.
pub struct Given {
    /// For each parameter, the values that are left to choose from. One that has no effect has none.
    pub grids: Vec<Vec<f64>>,
    pub max_tokens: usize,
    pub warnings: Vec<String>,
}

pub fn read_parameters(parameters: &[Parameter], settings: &[String]) -> Result<Given> {
    let document = Document::translated(serde_json::json!({}), Path::new("")).with_overrides(settings)?;
    let ((grids, max_tokens), _, remarks) = table::read(&document, |table| {
        let mut grids = Vec::<Vec<f64>>::new();
        for parameter in parameters {
            let value = table.optional(parameter.name, |table, key| match parameter.domain {
                Domain::Whole([low, high]) => table.size(key, None, low as usize..=high as usize) as f64,
                Domain::Real([low, high]) => table.number(key, low, low..=high),
                Domain::Words(words) => {
                    f64::from(table.choice(key, words[0], &Vec::from_iter(words.iter().copied().zip(0..))))
                }
            });
            match parameter.condition.filter(|&(place, wanted)| grids[place].first().copied() != wanted) {
                Some((place, _)) => {
                    table.warn_if(true, parameter.name, format!("with this `{}`", parameters[place].name));
                    grids.push(Vec::new());
                }
                None => grids.push(value.map_or(parameter.grid.to_vec(), |value| vec![value])),
            }
        }
        (grids, table.optional("max_tokens", |table, key| table.size(key, None, 2..=1 << 40)))
    })?;
    let warnings = remarks.warnings.iter().map(|warning| format!("warning: {warning}")).collect();
    Ok(Given { grids, max_tokens: max_tokens.unwrap_or(usize::MAX), warnings })
}

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(untagged)]
enum Setting {
    Number(f64),
    Word(&'static str),
}

impl std::fmt::Display for Setting {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Word(word) => word.fmt(f),
        }
    }
}

/// The values that a baseline was fitted with. Displayed, each follows a comma.
#[derive(Clone, Debug, Serialize)]
pub struct Settings(BTreeMap<&'static str, Setting>);

impl Settings {
    /// Without the `values` that are NaN.
    pub fn new(parameters: &[Parameter], values: &[f64]) -> Self {
        let set = parameters.iter().zip(values).filter(|(_, value)| !value.is_nan());
        Self(set.map(|(parameter, &value)| (parameter.name, parameter.setting(value))).collect())
    }

    pub fn numbers(&self) -> BTreeMap<String, f64> {
        let number = |(&name, &setting): (&&str, _)| match setting {
            Setting::Number(number) => Some((name.to_owned(), number)),
            Setting::Word(_) => None,
        };
        self.0.iter().filter_map(number).collect()
    }
}

impl std::fmt::Display for Settings {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.iter().try_for_each(|(name, value)| write!(f, ", {name} {value}"))
    }
}
