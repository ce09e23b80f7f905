//! Checksums of the files in a folder, which its manifest keeps.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader};
use std::path::Path;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use crate::error::require;
use crate::{Error, Result};

/// XXH3's 64 bits in hexadecimal, by file name. Manifests from before there were checksums have none.
#[derive(Default, Serialize, Deserialize)]
pub struct Checksums(BTreeMap<String, String>);

fn checksum(path: &Path) -> io::Result<String> {
    let mut hasher = Xxh3::new();
    io::copy(&mut BufReader::with_capacity(1 << 18, File::open(path)?), &mut hasher)?;
    Ok(format!("{:016x}", hasher.digest()))
}

impl Checksums {
    /// Of every file that is in `folder` now.
    pub fn of(folder: &Path) -> io::Result<Self> {
        let entries = std::fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
        let named = entries
            .par_iter()
            .map(|entry| Ok((entry.file_name().to_string_lossy().into(), checksum(&entry.path())?)));
        named.collect::<io::Result<_>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Refuses the file at `path` if its name has another checksum.
    pub fn verify(&self, path: &Path) -> Result<()> {
        let Some(saved) = path.file_name().and_then(|name| self.0.get(name.to_str()?)) else { return Ok(()) };
        require!(
            checksum(path).map_err(Error::reading(path))? == *saved,
            "{} is damaged: its content does not match the checksum that was saved with it",
            path.display()
        );
        Ok(())
    }
}
