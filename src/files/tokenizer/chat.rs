//! A tokenizer's chat template, from whichever of the files beside it transformers would take it.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use serde_json::{Value, json};

use super::Tokenizer;
use crate::error::require;
use crate::files::{self, read_results, read_settings};
use crate::{ErrorKind, Result};

const JINJA: &str = "chat_template.jinja";
const DEFAULT: &str = "default";
const TOOL_USE: &str = "tool_use";

#[derive(Clone, PartialEq)]
pub struct ChatTemplate {
    /// Jinja, by name.
    sources: BTreeMap<String, String>,
    /// The variables such as `bos_token`, with their spellings.
    pub special_tokens: BTreeMap<String, String>,
}

impl ChatTemplate {
    /// Checkpoints keep the templates and the special tokens in this file.
    pub const STORED: &str = "chat_template.json";
    pub const NONE: Self = Self { sources: BTreeMap::new(), special_tokens: BTreeMap::new() };

    pub fn read(folder: &Path) -> Result<Self> {
        let mut found = Self::NONE;
        let present = |name: &str| Some(folder.join(name)).filter(|path| path.is_file());
        for path in
            ["special_tokens_map.json", "tokenizer_config.json", Self::STORED].into_iter().filter_map(present)
        {
            found.take(&read_results(&path)?);
        }
        for (name, file) in [(DEFAULT, JINJA), (TOOL_USE, "additional_chat_templates/tool_use.jinja")] {
            found.sources.extend(
                present(file)
                    .map(|path| read_settings(&path))
                    .transpose()?
                    .map(|source| (name.into(), source)),
            );
        }
        Ok(found)
    }

    fn take(&mut self, settings: &Value) {
        for (key, value) in
            settings.as_object().into_iter().flatten().filter(|(key, _)| key.ends_with("_token"))
        {
            let spelling = value.get("content").unwrap_or(value).as_str();
            self.special_tokens.extend(spelling.map(|spelling| (key.clone(), spelling.into())));
        }
        let template = &settings["chat_template"];
        let named = template.as_array().into_iter().flatten();
        let named = named.filter_map(|one| one["name"].as_str().zip(one["template"].as_str()));
        let all = named.chain(template.as_str().map(|source| (DEFAULT, source)));
        self.sources.extend(all.map(|(name, source)| (name.into(), source.into())));
    }

    /// The Jinja for a conversation that `has_tools`, or has none.
    pub fn source(&self, has_tools: bool) -> Option<&str> {
        self.sources.get(TOOL_USE).filter(|_| has_tools).or(self.sources.get(DEFAULT)).map(String::as_str)
    }

    /// Writes it into a checkpoint, if there is a template.
    pub fn store(&self, folder: &Path) -> io::Result<()> {
        if self.sources.is_empty() {
            return Ok(());
        }
        let mut all = json!(self.special_tokens);
        all["chat_template"] =
            self.sources.iter().map(|(name, source)| json!({ "name": name, "template": source })).collect();
        files::write_json(&folder.join(Self::STORED), &all)
    }

    /// Writes it for transformers, unless `folder` has the same already.
    pub fn export(&self, folder: &Path) -> io::Result<()> {
        let present = Self::read(folder).map_err(io::Error::other)?;
        let new = self.source(false).filter(|&source| present.source(false) != Some(source));
        new.map_or(Ok(()), |source| std::fs::write(folder.join(JINJA), source))
    }
}

impl Tokenizer {
    /// With the template in a Jinja file, or that of another model.
    pub fn with_template(mut self, path: &Path) -> Result<Self> {
        ErrorKind::Data.within(|| {
            let local = super::hub::local(path, super::Wanted::Tokenizer)?;
            let mut other = ChatTemplate::NONE;
            if local.is_dir() {
                other = ChatTemplate::read(&local)?;
            } else if local.extension().is_some_and(|extension| extension == "json") {
                other.take(&read_results(&local)?);
            } else {
                other.sources.insert(DEFAULT.into(), read_settings(&local)?);
            }
            require!(other.source(false).is_some(), "{} has no chat template", path.display());
            self.chat.sources = other.sources;
            Ok(self)
        })
    }
}
