//! A run's directory: who may write to it, and its log of metrics.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use super::Step;
use super::tensorboard::Events;
use crate::config::Config;
use crate::error::{refuse, require};
use crate::files::checkpoint::{self, CHECKPOINTS, CONFIG};
use crate::files::{self, LOCK, cannot_create};
use crate::{Error, Result};

pub const METRICS: &str = "metrics.jsonl";
const TENSORBOARD: &str = "tensorboard";

/// Where a run is kept.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Destination {
    /// In this directory, which must not hold a run already.
    New(PathBuf),
    /// In a new directory whose name is this path with `-1`, `-2` and so on added.
    Numbered(PathBuf),
    /// In this run's directory, continuing from its newest checkpoint.
    Resume(PathBuf),
}

impl Destination {
    pub(super) fn path(&self) -> &Path {
        let (Self::New(path) | Self::Numbered(path) | Self::Resume(path)) = self;
        path
    }
}

/// A directory that this process alone writes to.
pub struct RunDirectory {
    pub path: PathBuf,
    _lock: File,
}

impl RunDirectory {
    pub fn claim(destination: &Destination) -> Result<Self> {
        match destination {
            Destination::New(path) => {
                // Asked twice: first so as to leave no lock file in a stranger's directory, then for certain.
                if !path.join(LOCK).exists() {
                    refuse_if_used(path)?;
                }
                let run = Self::lock(path)?;
                refuse_if_used(path).map(|()| run)
            }
            Destination::Numbered(stem) => Self::lock(&create_numbered(stem)?),
            Destination::Resume(path) => {
                require!(path.is_dir(), "there is no run to resume at {}", path.display());
                require!(is_ours(path), "there is no run to resume in {}", path.display());
                Self::lock(path)
            }
        }
    }

    fn lock(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), _lock: files::lock(path)? })
    }

    /// Records the config, and opens the log, without what it held of steps after `step`.
    pub fn begin(self, config: &Config, step: usize) -> Result<Records> {
        let checkpoints = self.path.join(CHECKPOINTS);
        files::publish_text(&self.path.join(CONFIG), &config.to_yaml()?)?;
        fs::create_dir_all(&checkpoints).map_err(Error::writing(&checkpoints))?;
        files::sweep(&checkpoints)?;
        let path = self.path.join(METRICS);
        let file = open_log(&path, step).map_err(Error::writing(&path))?;
        let folder = self.path.join(TENSORBOARD);
        let events = config
            .train
            .tensorboard
            .then(|| Events::create(&folder, step + 1))
            .transpose()
            .map_err(Error::writing(&folder))?;
        Ok(Records { directory: self, file, events })
    }
}

/// Whether this program wrote what `path` holds. Other tools use the same file names.
pub fn is_ours(path: &Path) -> bool {
    path.join(LOCK).exists()
        || checkpoint::newest(path)
            .ok()
            .flatten()
            .is_some_and(|newest| newest.join(checkpoint::MANIFEST).exists())
}

fn refuse_if_used(path: &Path) -> Result<()> {
    let shown = path.display();
    match [CHECKPOINTS, METRICS, CONFIG, checkpoint::WEIGHTS]
        .into_iter()
        .find(|name| path.join(name).exists())
    {
        Some(_) if is_ours(path) => {
            refuse!("{shown} already holds a run; add --resume, or choose another --out")
        }
        Some(name) => {
            refuse!("{shown} already holds a {name}, which a run would overwrite; choose another --out")
        }
        None => Ok(()),
    }
}

/// Making a directory either succeeds or finds it there, so two runs never get the same number.
fn create_numbered(stem: &Path) -> Result<PathBuf> {
    stem.parent().map_or(Ok(()), fs::create_dir_all).map_err(cannot_create(stem))?;
    let mut number = 0_u64;
    loop {
        number += 1;
        let mut name = stem.as_os_str().to_owned();
        name.push(format!("-{number}"));
        match fs::create_dir(&name) {
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
            made => return made.map_err(cannot_create(name.as_ref())).map(|()| name.clone().into()),
        }
    }
}

fn open_log(path: &Path, last_step: usize) -> io::Result<File> {
    let file = File::options().create(true).read(true).append(true).open(path)?;
    let mut reader = BufReader::new(&file);
    let mut line = Vec::new();
    let mut kept = 0;
    let step = |line: &[u8]| serde_json::from_slice::<serde_json::Value>(line).ok()?["step"].as_u64();
    while reader.read_until(b'\n', &mut line)? > 0
        && line.ends_with(b"\n")
        && step(&line).is_none_or(|step| step <= last_step as u64)
    {
        kept += line.len() as u64;
        line.clear();
    }
    file.set_len(kept).map(|()| file)
}

/// What a run writes as it goes.
pub struct Records {
    pub directory: RunDirectory,
    /// `metrics.jsonl`.
    file: File,
    events: Option<Events>,
}

impl Records {
    pub fn append(&mut self, step: &Step) -> Result<()> {
        let line = serde_json::to_string(step).map_err(io::Error::from);
        let run = &self.directory.path;
        line.and_then(|line| self.file.write_all(format!("{line}\n").as_bytes()))
            .map_err(Error::writing(&run.join(METRICS)))?;
        self.events
            .iter_mut()
            .try_for_each(|events| events.append(step))
            .map_err(Error::writing(&run.join(TENSORBOARD)))
    }

    /// Removes all checkpoints but the `keep` newest and the `best`.
    pub fn prune(&self, keep: usize, best: Option<&Path>) -> Result<()> {
        let all = checkpoint::all(&self.directory.path)?;
        all.iter()
            .rev()
            .skip(keep)
            .filter(|old| Some(old.as_path()) != best)
            .try_for_each(|old| files::retract(old))
    }

    pub fn flush(&self) -> Result<()> {
        self.file.sync_data().map_err(Error::writing(&self.directory.path.join(METRICS)))
    }
}
