//! A config as untyped YAML, with overrides applied, that remembers where each key came from.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::{self, Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess};
use serde_json::{Map, Value};
use serde_saphyr::Spanned;

use crate::error::{refuse, require};
use crate::{ErrorKind, Result, files};

#[derive(Clone, Debug)]
pub enum Origin {
    File {
        path: PathBuf,
        line: Option<u64>,
    },
    /// The text of a `--set`.
    Override(String),
    /// A program made it.
    Code,
}

impl Origin {
    /// What relative paths from here are relative to.
    pub fn directory(&self) -> &Path {
        match self {
            Self::File { path, .. } => path.parent().unwrap_or(Path::new("")),
            Self::Override(_) | Self::Code => Path::new(""),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::File { path, line: Some(line) } => write!(f, "{}, line {line}", path.display()),
            Self::File { path, line: None } => write!(f, "{}", path.display()),
            Self::Override(text) => write!(f, "--set {text}"),
            Self::Code => write!(f, "the config"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Document {
    pub(super) root: Value,
    /// By dotted key. A key that is not here has its parent's origin; the root is the empty key.
    origins: BTreeMap<String, Origin>,
    /// Whether a run stored it. A key that it lacks did not exist then.
    pub(super) is_stored: bool,
    /// Whether it has a whole `model` section, and not just overrides of keys within one.
    pub(super) has_model: bool,
}

impl Document {
    /// Settings that were translated from the file at `path`.
    pub fn translated(root: Value, path: &Path) -> Self {
        Self {
            has_model: root.get("model").is_some(),
            root,
            origins: [(String::new(), Origin::File { path: path.to_owned(), line: None })].into(),
            is_stored: false,
        }
    }

    /// Settings that a program made.
    pub fn made(root: Value) -> Self {
        Self {
            has_model: root.get("model").is_some(),
            root,
            origins: [(String::new(), Origin::Code)].into(),
            is_stored: false,
        }
    }

    pub fn read(path: &Path) -> Result<Self> {
        ErrorKind::Config.within(|| Self::parse(&files::read_settings(path)?, path))
    }

    /// A resolved config that a run stored. One that was cut short would silently take defaults.
    pub fn read_stored(path: &Path) -> Result<Self> {
        let document = Self::read(path).map_err(|cause| ErrorKind::Checkpoint.error(cause))?;
        let whole =
            document.root.get("train").is_some_and(|train| train.get(super::train::LAST_KEY).is_some());
        require!(whole, Checkpoint, "{} is damaged: its end is missing", path.display());
        Ok(Self { is_stored: true, ..document })
    }

    pub fn parse(text: &str, path: &Path) -> Result<Self> {
        let invalid = |cause: serde_saphyr::Error| {
            ErrorKind::Config.error(format!("{}: {}", path.display(), in_plain_words(&cause)))
        };
        let mut document = Self::translated(yaml(text).map_err(invalid)?, path);
        require!(!document.root.is_null(), Config, "{} is empty", path.display());
        require!(
            document.root.is_object(),
            Config,
            "{} is not a config: it should be lines of `key: value`",
            path.display()
        );
        let Lines(lines) = yaml(text).map_err(invalid)?;
        let origins = lines
            .into_iter()
            .map(|(key, line)| (key, Origin::File { path: path.to_owned(), line: Some(line) }));
        document.origins.extend(origins);
        Ok(document)
    }

    /// False if it has a pattern, and `name` is not in it.
    pub fn may_use_mixer(&self, name: &str) -> bool {
        self.root["model"]["pattern"].as_array().is_none_or(|pattern| pattern.iter().any(|used| used == name))
    }

    /// Applies each `dotted.key=YAML value`.
    pub fn with_overrides(mut self, overrides: &[String]) -> Result<Self> {
        for text in overrides {
            let parts = text.split_once('=').map(|(key, value)| (key.trim(), value));
            let Some((key, value)) = parts.filter(|(key, _)| !key.split('.').any(str::is_empty)) else {
                refuse!(Config, "--set {text}: this should be KEY=VALUE, such as train.steps=20");
            };
            // To YAML a pattern such as `*.csv` is an alias, of which there are none here.
            let value = if value.starts_with('*') { Ok(value.into()) } else { parse_value(value) }
                .map_err(|cause| ErrorKind::Config.error(format!("--set {text}: {cause}")))?;
            self.set(key, value, &Origin::Override(text.clone()))?;
        }
        Ok(self)
    }

    /// Keeps the model and its training, and takes everything else from `task`.
    pub fn with_task(mut self, task: &Self) -> Result<Self> {
        require!(task.root.get("data").is_some(), Config, "{} has no `data` section", task.origin(""));
        self.set("seed", 0.into(), task.origin(""))?;
        for (key, value) in task
            .root
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(key, _)| !["model", "train"].contains(&key.as_str()))
        {
            self.set(key, value.clone(), task.origin(key))?;
            self.origins.extend(task.origins.clone().into_iter().filter(|(known, _)| is_within(known, key)));
        }
        Ok(self)
    }

    /// The table under `key`, as a document of its own.
    pub(super) fn part(&self, key: &str) -> Self {
        let inner = |(known, origin): (&String, &Origin)| {
            Some((known.strip_prefix(key)?.strip_prefix('.')?.to_owned(), origin.clone()))
        };
        let origins =
            self.origins.iter().filter_map(inner).chain([(String::new(), self.origin(key).clone())]);
        Self {
            root: self.root[key].clone(),
            has_model: self.root[key].get("model").is_some(),
            origins: origins.collect(),
            ..*self
        }
    }

    pub(super) fn set(&mut self, key: &str, value: Value, origin: &Origin) -> Result<()> {
        const DEEPEST: usize = 16;
        require!(key.split('.').count() <= DEEPEST, Config, "{origin}: no setting lies that deep");
        let mut node = &mut self.root;
        let mut path = String::new();
        for name in key.split('.') {
            let Some(table) = as_table(node) else {
                refuse!(Config, "{origin}: `{path}` is a single value, with no `{name}` in it")
            };
            *node = Value::Object(table);
            path = join(&path, name);
            if node.get(name).is_none() {
                self.origins.insert(path.clone(), origin.clone());
            }
            node = &mut node[name];
        }
        *node = value;
        self.has_model |= key == "model";
        self.origins.retain(|known, _| !is_within(known, key));
        self.origins.insert(path, origin.clone());
        Ok(())
    }

    /// Notes that the `model` section is whole, and came from `origin` but for its overrides.
    pub(super) fn inherited_from(&mut self, origin: &Origin) {
        self.origins.insert("model".into(), origin.clone());
        self.has_model = true;
    }

    pub(super) fn origin(&self, mut key: &str) -> &Origin {
        loop {
            match self.origins.get(key) {
                Some(origin) => return origin,
                None => key = key.rsplit_once('.').map_or("", |(parent, _)| parent),
            }
        }
    }
}

/// Only `true` and `false` are booleans, so that a mixer may be called `n` or `on`.
fn yaml<T: de::DeserializeOwned>(text: &str) -> Result<T, serde_saphyr::Error> {
    serde_saphyr::from_str_with_options(text, serde_saphyr::options! { strict_booleans: true })
}

pub fn parse_value(text: &str) -> Result<Value> {
    yaml(text).map_err(|cause| ErrorKind::Config.error(in_plain_words(&cause)))
}

fn in_plain_words(error: &serde_saphyr::Error) -> String {
    error.without_snippet().render_with_formatter(&serde_saphyr::UserMessageFormatter)
}

/// A value as a table of keys. Nothing is an empty table, and a word is short for `{type: word}`.
pub(super) fn as_table(value: &Value) -> Option<Map<String, Value>> {
    match value {
        Value::Object(table) => Some(table.clone()),
        Value::Null => Some(Map::new()),
        Value::String(_) => Some([("type".to_owned(), value.clone())].into_iter().collect()),
        _ => None,
    }
}

pub(super) fn join(parent: &str, name: &str) -> String {
    if parent.is_empty() { name.to_owned() } else { format!("{parent}.{name}") }
}

pub(super) fn is_within(key: &str, parent: &str) -> bool {
    key.strip_prefix(parent).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// The line of each dotted key in a YAML text.
#[derive(Default)]
struct Lines(Vec<(String, u64)>);

impl<'de> Deserialize<'de> for Lines {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Lines::default())
    }
}

macro_rules! without_keys {
    ($($visit:ident($($scalar:ty)?)),+) => {
        $(fn $visit<E: de::Error>(self $(, _: $scalar)?) -> Result<Self, E> {
            Ok(self)
        })+
    };
}

impl<'de> de::Visitor<'de> for Lines {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a setting")
    }

    without_keys!(
        visit_unit(),
        visit_none(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_f64(f64),
        visit_str(&str)
    );

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<IgnoredAny>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut table: A) -> Result<Self, A::Error> {
        while let Some((key, Lines(inner))) = table.next_entry::<Spanned<String>, Lines>()? {
            self.0.extend(inner.into_iter().map(|(name, line)| (join(&key.value, &name), line)));
            self.0.push((key.value, key.referenced.line()));
        }
        Ok(self)
    }
}
