//! Reads typed settings out of a [`Document`].
//!
//! One call gives a key its name, default and limits. From those calls alone come the check for
//! unknown keys, the suggestions, and the fully resolved config. A bad value does not stop the reading:
//! it is noted and a harmless one stands in, so that the most telling complaint can be chosen at the end.

use std::fmt::Display;
use std::ops::{Bound, RangeBounds, RangeInclusive};
use std::path::PathBuf;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::document::{Document, as_table, join};
use crate::{ErrorKind, Result};

/// The earlier kinds explain the later: a wrong type makes keys unknown, and a misspelt key goes missing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Type,
    UnknownKey,
    Value,
}

/// The default of a key that earlier releases had otherwise, or behaved as if they had. Stored configs keep theirs.
pub struct Revised {
    pub was: bool,
    pub is: bool,
}

/// What reading found out, besides the settings.
#[derive(Clone, Debug, Default)]
pub struct Remarks {
    /// Of keys that were set and have no effect.
    pub warnings: Vec<String>,
    /// The dotted keys that were left to a [`Revised`] default.
    pub revised: Vec<String>,
}

pub struct Table<'a> {
    document: &'a Document,
    path: String,
    given: Map<String, Value>,
    /// Every key that was asked for, with the value that it took.
    resolved: Map<String, Value>,
    /// The keys that were given their very default.
    at_default: Vec<String>,
    /// The keys that have no effect, each with the reason.
    idle: Vec<(String, String)>,
    faults: Vec<(Fault, String)>,
    remarks: Remarks,
}

/// Reads a whole document, and returns it resolved as well.
pub fn read<T>(document: &Document, reader: impl FnOnce(&mut Table) -> T) -> Result<(T, Value, Remarks)> {
    let mut table = Table::new(document, String::new(), as_table(&document.root).unwrap_or_default());
    let settings = reader(&mut table);
    table.check_keys();
    match table.faults.into_iter().min_by_key(|(fault, _)| *fault) {
        Some((_, message)) => Err(ErrorKind::Config.error(message)),
        None => Ok((settings, Value::Object(table.resolved), table.remarks)),
    }
}

/// Points from `word` to the nearest of `names`, and lists them all.
pub fn suggest<'n>(word: &str, names: impl IntoIterator<Item = &'n str>) -> String {
    let names: Vec<&str> = names.into_iter().collect();
    let likeness =
        |name: &str| strsim::jaro_winkler(word, name) + strsim::normalized_damerau_levenshtein(word, name);
    let nearest = names.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or(&"");
    format!("did you mean `{nearest}`? The choices are: {}", names.join(", "))
}

/// YAML leaves `1_000.5`, and any number in quotes, as text.
fn as_number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.replace('_', "").parse().ok()).filter(|x: &f64| x.is_finite())
}

fn as_whole(value: &Value) -> Option<u64> {
    value.as_u64().or_else(|| {
        as_number(value).filter(|x| x.fract() == 0.0 && (0.0..9e15).contains(x)).map(|x| x as u64)
    })
}

/// One value alone is a list too.
fn as_list(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn as_words(value: &Value) -> Option<Vec<String>> {
    as_list(value).iter().map(|value| value.as_str().map(str::to_owned)).collect()
}

fn describe(range: &impl RangeBounds<f64>) -> String {
    let words = |bound: Bound<&f64>, inclusive: &str, exclusive: &str| match bound {
        Bound::Included(x) => Some(format!("{inclusive} {x:?}")),
        Bound::Excluded(x) => Some(format!("{exclusive} {x:?}")),
        Bound::Unbounded => None,
    };
    let limits =
        [words(range.start_bound(), "at least", "above"), words(range.end_bound(), "at most", "below")];
    limits.into_iter().flatten().collect::<Vec<_>>().join(" and ")
}

impl<'a> Table<'a> {
    fn new(document: &'a Document, path: String, given: Map<String, Value>) -> Self {
        Self {
            document,
            path,
            given,
            resolved: Map::new(),
            at_default: Vec::new(),
            idle: Vec::new(),
            faults: Vec::new(),
            remarks: Remarks::default(),
        }
    }

    fn note(&mut self, fault: Fault, key: &str, complaint: impl Display) {
        let key = join(&self.path, key);
        self.faults.push((fault, format!("{}: `{key}` {complaint}", self.document.origin(&key))));
    }

    /// Complains about `key` unless `holds`. The complaint continues a sentence that starts with the key.
    pub fn require(&mut self, holds: bool, key: &str, complaint: impl Display) {
        if !holds {
            self.note(Fault::Value, key, complaint);
        }
    }

    /// Warns if `idle` holds and `key` was set. The reason continues "has no effect".
    pub fn warn_if(&mut self, idle: bool, key: &str, reason: impl Display) {
        self.idle.extend(idle.then(|| (key.to_owned(), reason.to_string())));
    }

    fn check_keys(&mut self) {
        // A resolved config has every key, and those at their defaults say nothing of what anyone meant.
        let is_resolved = self.resolved.keys().all(|key| self.given.contains_key(key));
        for (key, reason) in std::mem::take(&mut self.idle) {
            if self.given.get(&key).is_some_and(|value| !value.is_null())
                && !(is_resolved && self.at_default.contains(&key))
            {
                let key = join(&self.path, &key);
                self.remarks
                    .warnings
                    .push(format!("{}: `{key}` has no effect {reason}", self.document.origin(&key)));
            }
        }
        for key in self.keys().into_iter().filter(|key| !self.resolved.contains_key(key)).collect::<Vec<_>>()
        {
            let hint = suggest(&key, self.resolved.keys().map(String::as_str));
            self.note(Fault::UnknownKey, &key, format!("is not a known key; {hint}"));
        }
    }

    pub fn keys(&self) -> Vec<String> {
        self.given.keys().cloned().collect()
    }

    /// What was given for `key`, else `default`; or nothing, after a complaint that it must be `expected`.
    fn take<T: Serialize>(
        &mut self,
        key: &str,
        default: Option<T>,
        expected: impl Display,
        parse: impl FnOnce(&Value) -> Option<T>,
    ) -> Option<T> {
        let usual = serde_json::to_value(&default).unwrap_or_default();
        let (value, complaint) = match self.given.get(key) {
            Some(given) => (parse(given), format!("is {given}, but must be {expected}")),
            None => (default, format!("is missing; it must be {expected}")),
        };
        self.require(value.is_some(), key, complaint);
        let resolved = serde_json::to_value(&value).unwrap_or_default();
        self.at_default.extend((resolved == usual).then(|| key.to_owned()));
        self.resolved.insert(key.to_owned(), resolved);
        value
    }

    /// Reads `key` with `read` if it is set to anything but null.
    pub fn optional<T>(&mut self, key: &str, read: impl FnOnce(&mut Self, &str) -> T) -> Option<T> {
        self.resolved.insert(key.to_owned(), Value::Null);
        self.given.get(key).is_some_and(|value| !value.is_null()).then(|| read(self, key))
    }

    /// A whole number. With no default it is required.
    pub fn size(
        &mut self,
        key: &str,
        default: impl Into<Option<usize>>,
        range: RangeInclusive<usize>,
    ) -> usize {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        let parse =
            |value: &Value| usize::try_from(as_whole(value)?).ok().filter(|size| range.contains(size));
        let default = default.into().map(|default| default.clamp(*range.start(), *range.end()));
        self.take(key, default, expected, parse).unwrap_or(*range.start())
    }

    pub fn seed(&mut self, key: &str) -> u64 {
        self.take(key, Some(0), "a whole number, 0 or more", as_whole).unwrap_or(0)
    }

    pub fn number(&mut self, key: &str, default: f64, range: impl RangeBounds<f64>) -> f64 {
        let parse = |value: &Value| as_number(value).filter(|x| range.contains(x));
        self.take(key, Some(default), format!("a number {}", describe(&range)), parse).unwrap_or(default)
    }

    pub fn pair(&mut self, key: &str, default: [f64; 2], range: impl RangeBounds<f64>) -> [f64; 2] {
        let number = |value| as_number(value).filter(|x| range.contains(x));
        let given = self
            .given
            .get(key)
            .and_then(Value::as_array)
            .and_then(|items| items.iter().map(number).collect());
        let parse = |_: &Value| given.and_then(|items: Vec<f64>| items.try_into().ok());
        self.take(key, Some(default), format!("two numbers, each {}", describe(&range)), parse)
            .unwrap_or(default)
    }

    pub fn flag(&mut self, key: &str, default: bool) -> bool {
        self.take(key, Some(default), "true or false", Value::as_bool).unwrap_or(default)
    }

    pub fn revised_flag(&mut self, key: &str, Revised { was, is }: Revised) -> bool {
        if was != is && !self.given.contains_key(key) {
            self.remarks.revised.push(join(&self.path, key));
        }
        self.flag(key, if self.document.is_stored { was } else { is })
    }

    pub fn word(&mut self, key: &str, default: &str) -> String {
        let word = |value: &Value| Some(value.as_str().map_or_else(|| value.to_string(), str::to_owned));
        self.take(key, Some(default.to_owned()), "a name", word).unwrap_or_default()
    }

    /// One of `choices`, by name.
    pub fn choice<T: Copy>(&mut self, key: &str, default: &str, choices: &[(&str, T)]) -> T {
        let name = self.word(key, default);
        let found = choices.iter().find(|(known, _)| *known == name);
        if found.is_none() {
            let hint = suggest(&name, choices.iter().map(|(known, _)| *known));
            self.note(Fault::Type, key, format!("cannot be `{name}`; {hint}"));
        }
        found.unwrap_or(&choices[0]).1
    }

    /// A list of names. One name alone is a list too.
    pub fn words(&mut self, key: &str, default: &[&str]) -> Vec<String> {
        let default = default.iter().map(|&word| word.to_owned()).collect();
        self.take(key, Some(default), "a list of names, in quotes if they look like numbers", as_words)
            .unwrap_or_default()
    }

    /// A list of paths, made absolute.
    pub fn paths(&mut self, key: &str) -> Vec<PathBuf> {
        let absolute = self.absolute(key);
        let parse = |value: &Value| as_words(value)?.iter().map(|word| absolute(word)).collect();
        self.take(key, Some(Vec::new()), "a list of paths, in quotes if they look like numbers", parse)
            .unwrap_or_default()
    }

    /// One path, made absolute.
    pub fn path(&mut self, key: &str) -> PathBuf {
        let absolute = self.absolute(key);
        self.take(key, None, "a path, in quotes if it looks like a number", |value| absolute(value.as_str()?))
            .unwrap_or_default()
    }

    fn absolute(&self, key: &str) -> impl Fn(&str) -> Option<PathBuf> + use<'a> {
        let directory = self.document.origin(&join(&self.path, key)).directory();
        move |word| {
            if crate::files::hub::is_name(word.as_ref()) {
                return Some(word.into());
            }
            let path = std::path::absolute(directory.join(word)).ok()?;
            // A link to a file keeps its name and its neighbours. In the hub's cache it leads to a bare blob.
            let real = match (path.parent(), path.file_name()) {
                (Some(folder), Some(name)) if path.is_file() => {
                    folder.canonicalize().map(|folder| folder.join(name))
                }
                _ => path.canonicalize(),
            };
            Some(real.unwrap_or(path)).filter(|path| path.to_str().is_some())
        }
    }

    pub fn seeds(&mut self, key: &str) -> Vec<u64> {
        self.take(key, Some(Vec::new()), "a list of whole numbers", |value| {
            as_list(value).iter().map(as_whole).collect()
        })
        .unwrap_or_default()
    }

    pub fn rates(&mut self, key: &str) -> Vec<f64> {
        let parse = |value: &Value| {
            as_list(value).iter().map(|value| as_number(value).filter(|&x| x > 0.0)).collect()
        };
        self.take(key, Some(Vec::new()), "a list of numbers above 0", parse).unwrap_or_default()
    }

    /// All keys but the `reserved`, as a type that reads itself. Those that it writes back count as known.
    pub fn deserialize<T: Serialize + DeserializeOwned>(&mut self, reserved: &[&str]) -> Option<T> {
        let mut given = self.given.clone();
        given.retain(|key, _| !reserved.contains(&key.as_str()));
        match serde_path_to_error::deserialize::<_, T>(Value::Object(given)) {
            Ok(settings) => match serde_json::to_value(&settings) {
                Ok(Value::Object(written)) if !reserved.iter().any(|&key| written.contains_key(key)) => {
                    self.resolved.extend(written);
                    return Some(settings);
                }
                _ => self.refuse(format_args!("needs a config type that is a struct without {reserved:?}")),
            },
            Err(cause) if cause.path().iter().len() == 0 => {
                self.refuse(format_args!("is not valid: {cause}"))
            }
            Err(cause) => self.note(
                Fault::Type,
                &cause.path().to_string(),
                format_args!("is not valid: {}", cause.inner()),
            ),
        }
        None
    }

    /// Complains about this table as a whole.
    pub fn refuse(&mut self, complaint: impl Display) {
        let message = format!("{}: `{}` {complaint}", self.document.origin(&self.path), self.path);
        self.faults.push((Fault::Type, message));
    }

    /// Whatever was given, unchecked.
    pub fn anything(&mut self, key: &str) -> Value {
        self.take(key, Some(Value::Null), "", |value| Some(value.clone())).unwrap_or_default()
    }

    /// A table within this one. If it is absent, all its keys take their defaults.
    pub fn table<T>(&mut self, key: &str, reader: impl FnOnce(&mut Table) -> T) -> T {
        let given = self.take(key, Some(Map::new()), "a table of `key: value`", as_table);
        let (settings, resolved) = self.nested(key, given.unwrap_or_default(), reader);
        self.resolved.insert(key.to_owned(), resolved);
        settings
    }

    /// A list of tables, which may be absent.
    pub fn tables<T>(&mut self, key: &str, mut reader: impl FnMut(&mut Table) -> T) -> Vec<T> {
        let parse = |value: &Value| as_list(value).iter().map(|entry| entry.as_object().cloned()).collect();
        let given: Vec<_> =
            self.take(key, Some(Vec::new()), "a list of tables of `key: value`", parse).unwrap_or_default();
        let read = |(index, given)| self.nested(&format!("{key}.{index}"), given, &mut reader);
        let (settings, resolved) = given.into_iter().enumerate().map(read).unzip();
        self.resolved.insert(key.to_owned(), Value::Array(resolved));
        settings
    }

    fn nested<T>(
        &mut self,
        key: &str,
        given: Map<String, Value>,
        reader: impl FnOnce(&mut Table) -> T,
    ) -> (T, Value) {
        let mut inner = Table::new(self.document, join(&self.path, key), given);
        let settings = reader(&mut inner);
        inner.check_keys();
        self.faults.append(&mut inner.faults);
        self.remarks.warnings.append(&mut inner.remarks.warnings);
        self.remarks.revised.append(&mut inner.remarks.revised);
        (settings, Value::Object(inner.resolved))
    }
}
