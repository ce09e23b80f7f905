//! From the files, folders and patterns that someone named to a list of files.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::error::{refuse, require};
use crate::files::{self, shards};
use crate::{Error, ErrorKind, Result};

/// What comes with a data set and is no data: by the name up to its first dot, by the whole name, and by its end.
const ABOUT: [&str; 8] =
    ["readme", "license", "licence", "copying", "notice", "citation", "md5sums", "sha256sums"];
const BOOKKEEPING: [&str; 11] = [
    "dataset_info.json",
    "dataset_infos.json",
    "dataset_dict.json",
    "state.json",
    "_success",
    "_metadata",
    "_common_metadata",
    "thumbs.db",
    "desktop.ini",
    "__macosx",
    "__pycache__",
];
const CHECKSUMS: [&str; 5] = [".md5", ".sha1", ".sha256", ".crc", ".lock"];

fn is_data(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let (stem, extension) = name.split_once('.').unwrap_or((&name, ""));
    let last = extension.rsplit('.').next().unwrap_or("");
    let about = ABOUT.contains(&stem)
        && ["", "md", "txt", "rst", "cff", "bib", "html"].contains(&last)
        && !path.is_dir();
    // What `datasets` has computed from the rows beside it.
    let derived = stem.starts_with("cache-") && extension == "arrow";
    let ours = [files::LOCK, shards::MANIFEST].iter().any(|mark| path.join(mark).exists());
    !(about
        || derived
        || ours
        || BOOKKEEPING.contains(&&*name)
        || CHECKSUMS.iter().any(|end| name.ends_with(end)))
}

fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}

/// The files of a corpus, in the order in which they are read.
#[derive(Default)]
pub struct Listing {
    /// Each with its size.
    pub files: Vec<(PathBuf, u64)>,
    /// What folders and patterns held besides, without hidden files.
    pub left_out: Vec<PathBuf>,
}

impl Listing {
    /// A file that is named is always read. Folders and patterns give theirs in the order of their paths.
    pub fn of(named: &[PathBuf]) -> Result<Self> {
        ErrorKind::Data.within(|| {
        let mut listing = Self::default();
        for path in named {
            let shown = path.display();
            let before = listing.files.len();
            let mut seen = HashSet::new();
            require!(
                !path.join(shards::MANIFEST).exists(),
                "{shown} holds token shards, not text; train on them with `data: {{type: tokens, path: {shown}}}`"
            );
            match pattern(path) {
                None => listing.add(path, &mut seen)?,
                Some(pattern) => {
                    let options =
                        glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
                    let found = glob::glob_with(&pattern, options).map_err(Error::reading(path))?;
                    listing.add_found(
                        found.collect::<Result<_, _>>().map_err(Error::reading(path))?,
                        &mut seen,
                    )?;
                }
            }
            require!(listing.files.len() > before, "there is no file of data at {shown}");
        }
        Ok(listing)
    })
    }

    pub fn size(&self) -> u64 {
        self.files.iter().map(|(_, size)| size).sum()
    }

    /// `seen` keeps a link from making a loop, and `**` from finding a file twice.
    fn add(&mut self, path: &Path, seen: &mut HashSet<PathBuf>) -> Result<()> {
        let failed = Error::reading(path);
        let metadata = path.metadata().map_err(&failed)?;
        if metadata.is_file() {
            self.files.extend(seen.insert(path.to_owned()).then(|| (path.to_owned(), metadata.len())));
        } else if !metadata.is_dir() {
            refuse!("cannot read {}: it is not a regular file", path.display());
        } else if seen.insert(path.canonicalize().map_err(&failed)?) {
            let entries = fs::read_dir(path)
                .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>, _>>());
            self.add_found(
                entries.map_err(&failed)?.into_iter().filter(|entry| !is_hidden(entry)).collect(),
                seen,
            )?;
        }
        Ok(())
    }

    fn add_found(&mut self, mut found: Vec<PathBuf>, seen: &mut HashSet<PathBuf>) -> Result<()> {
        found.sort();
        for path in found {
            if is_data(&path) {
                self.add(&path, seen)?;
            } else if seen.insert(path.clone()) {
                self.left_out.push(path);
            }
        }
        Ok(())
    }
}

/// `path` as a pattern, if nothing has that very name. The folders that exist are taken literally.
fn pattern(path: &Path) -> Option<String> {
    let existing = path.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new(""));
    let rest = path.strip_prefix(existing).ok()?.to_str().filter(|rest| rest.contains(['*', '?', '[']))?;
    Path::new(&glob::Pattern::escape(existing.to_str()?)).join(rest).into_os_string().into_string().ok()
}
