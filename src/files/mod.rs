//! Reading what users saved, and writing so that a crash leaves the old file or the new, never half.

pub mod checkpoint;
mod checksums;
pub mod decoding;
pub mod hub;
pub mod shards;
mod tensor_set;
mod tensors;
pub mod tokenizer;

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::error::{refuse, require};
use crate::{Error, Result};
pub use checksums::Checksums;
pub use tensor_set::TensorSet;
pub use tensors::{TensorFile, TensorWriter, publish_floats, write_tensors};
pub use tokenizer::Tokenizer;

pub const LOCK: &str = ".chunkwise.lock";

/// Settings files larger than this are surely something else.
const SETTINGS_LIMIT: u64 = 1 << 20;

/// A small text file in UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read_settings(path: &Path) -> Result<String> {
    read_text(path, SETTINGS_LIMIT)
}

fn read_text(path: &Path, limit: u64) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(Error::reading(path))?;
    require!(
        bytes.len() as u64 <= limit,
        Limit,
        "{} is larger than the {} MiB allowed",
        path.display(),
        limit >> 20
    );
    let mut decoded = decoding::Decoded::new(&bytes[..], None);
    let mut text = Vec::new();
    decoded.read_to_end(&mut text).map_err(Error::reading(path))?;
    if let Some(fault) = decoding::first_fault(&text) {
        let line = text[..fault].split(|&byte| byte == b'\n').count();
        let encoding = decoded.encoding().name();
        refuse!("{}, line {line}: this is not {encoding} text; save the file as UTF-8", path.display());
    }
    String::from_utf8(text).map_err(Error::reading(path))
}

pub fn read_json<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T> {
    serde_json::from_str(&read_settings(path)?).map_err(Error::reading(path))
}

/// JSON that a program wrote, which may be larger than settings.
pub fn read_results<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T> {
    serde_json::from_str(&read_text(path, 64 * SETTINGS_LIMIT)?).map_err(Error::reading(path))
}

/// A manifest whose `format_version` is at most `newest`.
pub fn read_versioned<T: serde::de::DeserializeOwned>(path: &Path, newest: u64) -> Result<T> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        format_version: u64,
    }
    let Versioned { format_version } = read_results(path)?;
    require!(
        (1..=newest).contains(&format_version),
        "{} has format version {format_version}, and this release reads up to {newest}; upgrade chunkwise",
        path.display()
    );
    read_results(path)
}

/// Makes `directory` this process's alone for as long as the file lives. The system lifts the lock however the
/// process ends.
pub fn lock(directory: &Path) -> Result<File> {
    let path = directory.join(LOCK);
    let lock =
        fs::create_dir_all(directory).and_then(|()| File::options().create(true).append(true).open(&path));
    let lock = lock.map_err(cannot_create(directory))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => refuse!("{} is in use by another run", directory.display()),
        Err(TryLockError::Error(cause)) => Err(Error::writing(&path)(cause)),
    }
}

pub fn cannot_create(directory: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| match cause.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Error::writing(directory)(cause),
        _ => Error::Input(format!("cannot use {} as a directory: {cause}", directory.display())),
    }
}

/// Has `make` build a file or directory beside `path`, then flushes it to disk and renames it into place.
pub fn publish(path: &Path, make: impl FnOnce(&Path) -> io::Result<()>) -> Result<()> {
    try_publish(path, |aside| make(aside).map_err(Error::writing(path)))
}

/// The same, where `make` can fail for other reasons than writing.
pub fn try_publish<T>(path: &Path, make: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let aside = aside(path);
    let failed = Error::writing(path);
    let outcome = discard(&aside).map_err(&failed).and_then(|()| make(&aside)).and_then(|made| {
        flush(&aside).and_then(|()| fs::rename(&aside, path)).map(|()| made).map_err(&failed)
    });
    if outcome.is_err() {
        // The first failure is the one to report, and what stays behind is never read.
        discard(&aside).ok();
    }
    // Not every file system can flush a directory. The rename is atomic without that.
    File::open(parent(path)).and_then(|directory| directory.sync_all()).ok();
    outcome
}

/// The same for a folder, which `make` finds empty. A second process that wants it meanwhile is refused.
pub fn publish_folder<T>(path: &Path, make: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    // Not every system can open or lock a directory.
    let claim = |folder: &Path| File::open(folder).ok().map(|file| (file.try_lock(), file));
    let taken = matches!(claim(&aside(path)), Some((Err(TryLockError::WouldBlock), _)));
    require!(!taken, "{} is being written by another process", path.display());
    let made = try_publish(path, |aside| {
        fs::create_dir(aside).map_err(Error::writing(path))?;
        Ok((claim(aside), make(aside)?))
    });
    made.map(|(_claim, made)| made)
}

pub fn publish_json(path: &Path, value: &impl serde::Serialize) -> Result<()> {
    publish(path, |aside| write_json(aside, value))
}

pub fn write_json(path: &Path, value: &impl serde::Serialize) -> io::Result<()> {
    fs::write(path, serde_json::to_string_pretty(value)? + "\n")
}

/// Removes a directory so that it is never seen half gone.
pub fn retract(path: &Path) -> Result<()> {
    let aside = aside(path);
    discard(&aside)
        .and_then(|()| fs::rename(path, &aside))
        .and_then(|()| discard(&aside))
        .map_err(Error::writing(path))
}

/// Refuses a folder to publish if anything is there already. Returns its full name, with its parent made.
pub fn new_folder(path: &Path) -> Result<PathBuf> {
    let vacant = !path.exists() || fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none());
    require!(vacant, "{} already exists and is not an empty directory; choose another --out", path.display());
    fs::create_dir_all(parent(path)).map_err(cannot_create(parent(path)))?;
    Ok(path.canonicalize().unwrap_or_else(|_| path.components().collect()))
}

pub fn publish_text(path: &Path, text: &str) -> Result<()> {
    publish(path, |aside| fs::write(aside, text))
}

/// Removes what [`publish`] left in `directory` when a process was killed.
pub fn sweep(directory: &Path) -> Result<()> {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        if entry.file_name().to_str().is_some_and(|name| name.starts_with('.') && name.ends_with(".partial"))
        {
            discard(&entry.path()).map_err(Error::writing(&entry.path()))?;
        }
    }
    Ok(())
}

/// Refuses, before any work is done, an output file that cannot be made or would replace one of `inputs`.
pub fn check_output(path: &Path, inputs: &[PathBuf]) -> Result<()> {
    let shown = path.display();
    require!(parent(path).is_dir(), "cannot write {shown}: there is no directory {}", parent(path).display());
    let names_directory = path.as_os_str().to_string_lossy().ends_with(std::path::is_separator);
    require!(
        path.is_file() || !path.exists() && !names_directory,
        "cannot write {shown}: it is not a regular file"
    );
    let real = path.canonicalize().ok();
    let clash = real.is_some() && inputs.iter().any(|input| input.canonicalize().ok() == real);
    require!(!clash, "{shown} is an input, and would be overwritten");
    Ok(())
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn aside(path: &Path) -> PathBuf {
    path.with_file_name(format!(".{}.partial", path.file_name().unwrap_or_default().to_string_lossy()))
}

fn discard(path: &Path) -> io::Result<()> {
    match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

fn flush(path: &Path) -> io::Result<()> {
    if !path.is_dir() {
        return File::options().write(true).open(path)?.sync_all();
    }
    fs::read_dir(path)?.try_for_each(|entry| flush(&entry?.path()))?;
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}
