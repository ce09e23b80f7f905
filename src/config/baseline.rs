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
    /// An earlier parameter, and the word that it must be for this one to act. Without a word, it must be unset.
    condition: Option<(&'static str, Option<&'static str>)>,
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

    pub const fn only_if(self, other: &'static str, word: &'static str) -> Self {
        Self { condition: Some((other, Some(word))), ..self }
    }

    pub const fn only_without(self, other: &'static str) -> Self {
        Self { condition: Some((other, None)), ..self }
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
            let setting = |name| {
                let (other, grid) = parameters.iter().zip(&grids).find(|(other, _)| other.name == name)?;
                grid.first().map(|&value| other.setting(value))
            };
            match parameter.condition.filter(|&(other, word)| setting(other) != word.map(Setting::Word)) {
                Some((other, _)) => {
                    table.warn_if(true, parameter.name, format!("with this `{other}`"));
                    grids.push(Vec::new());
                }
                None => grids.push(value.map_or(parameter.grid.to_vec(), |value| vec![value])),
            }
        }
        (grids, table.optional("max_tokens", |table, key| table.size(key, None, 2..=1 << 40)))
    })?;
    Ok(Given { grids, max_tokens: max_tokens.unwrap_or(usize::MAX), warnings: remarks.warnings })
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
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
