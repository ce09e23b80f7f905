//! Models and tokenizers on the Hugging Face hub, named as `hf://owner/name` or `hf://owner/name@revision`.

use std::path::{Path, PathBuf};

use crate::Result;

const SCHEME: &str = "hf://";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    /// Everything but the weights.
    Tokenizer,
    Model,
}

pub fn is_name(path: &Path) -> bool {
    path.to_str().is_some_and(|path| path.starts_with(SCHEME))
}

/// The repository and any revision, if `path` is a name on the hub.
pub fn repository(path: &Path) -> Option<(&str, Option<&str>)> {
    let name = path.to_str()?.strip_prefix(SCHEME)?;
    Some(name.split_once('@').map_or((name, None), |(name, revision)| (name, Some(revision))))
}

/// `path` itself, unless it is a name on the hub. Then it is that model's folder in the cache, with what is `wanted` downloaded.
pub fn local(path: &Path, wanted: Wanted) -> Result<PathBuf> {
    match path.to_str().and_then(|path| path.strip_prefix(SCHEME)) {
        Some(name) => download::folder(name, wanted),
        None => Ok(path.to_owned()),
    }
}

#[cfg(not(feature = "hub"))]
mod download {
    pub fn folder(name: &str, _: super::Wanted) -> crate::Result<std::path::PathBuf> {
        crate::error::refuse!("cannot download hf://{name}: this build lacks the `hub` feature")
    }
}

#[cfg(feature = "hub")]
mod download;
