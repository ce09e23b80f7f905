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
    pub grid: &'static [f64],
    /// The place of an earlier parameter, and the only value of it for which this one acts.
    condition: Option<(usize, f64)>,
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
        Self { condition: Some((place, value)), ..self }
    }

    fn setting(&self, value: f64) -> Setting {
        match self.domain {
            Domain::Words(words) => Setting::Word(words[value as usize]),
            _ => Setting::Number(value),
        }
    }

    /// Whether it acts, by what is `given` of the `parameters` before it.
    pub fn acts(&self, parameters: &[Self], given: &[Option<f64>]) -> bool {
        self.condition.is_none_or(|(place, value)| given[place].unwrap_or(parameters[place].grid[0]) == value)
    }
}

/// What `settings` give each parameter, and `max_tokens`.
pub fn read_parameters(parameters: &[Parameter], settings: &[String]) -> Result<(Vec<Option<f64>>, usize)> {
    let document = Document::translated(serde_json::json!({}), Path::new("")).with_overrides(settings)?;
    let (found, ..) = table::read(&document, |table| {
        let mut given = Vec::new();
        for parameter in parameters {
            let value = table.optional(parameter.name, |table, key| match parameter.domain {
                Domain::Whole([low, high]) => table.size(key, None, low as usize..=high as usize) as f64,
                Domain::Real([low, high]) => table.number(key, low, low..=high),
                Domain::Words(words) => {
                    f64::from(table.choice(key, words[0], &Vec::from_iter(words.iter().copied().zip(0..))))
                }
            });
            if let Some((place, wanted)) = parameter.condition.filter(|_| value.is_some()) {
                let other = &parameters[place];
                let complaint = format!("needs `{}={}`", other.name, other.setting(wanted));
                table.require(parameter.acts(parameters, &given), parameter.name, complaint);
            }
            given.push(value);
        }
        let max_tokens = table.optional("max_tokens", |table, key| table.size(key, None, 2..=1 << 40));
        (given, max_tokens.unwrap_or(usize::MAX))
    })?;
    Ok(found)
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
