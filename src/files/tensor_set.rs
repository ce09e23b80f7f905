//! The weights of a folder, which are in one safetensors file or in several.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::{TensorFile, checkpoint};
use crate::error::{refuse, require};
use crate::{ErrorKind, Result};

pub struct TensorSet {
    /// The one file, or the index.
    path: PathBuf,
    files: Vec<TensorFile>,
    /// Which of them has each tensor.
    places: BTreeMap<String, usize>,
}

impl TensorSet {
    /// Says which file each tensor is in, where there are several.
    pub const INDEX: &str = "model.safetensors.index.json";

    pub fn open(folder: &Path) -> Result<Self> {
        let (whole, index) = (folder.join(checkpoint::WEIGHTS), folder.join(Self::INDEX));
        match !whole.exists() && index.exists() {
            true => ErrorKind::Checkpoint.within(|| {
                let files =
                    Self::indexed(&index)?.into_iter().map(|name| TensorFile::open(&folder.join(name)));
                Ok(Self::of(files.collect::<Result<_>>()?, index.clone()))
            }),
            false => Self::single(&whole),
        }
    }

    /// The names of the files in the index at `path`.
    pub fn indexed(path: &Path) -> Result<BTreeSet<String>> {
        #[derive(serde::Deserialize)]
        struct Index {
            weight_map: HashMap<String, String>,
        }
        let names = BTreeSet::from_iter(super::read_results::<Index>(path)?.weight_map.into_values());
        for name in &names {
            let is_beside = Path::new(name).file_name().is_some_and(|last| last == name.as_str());
            require!(is_beside, "{} names {name}, which is not in its folder", path.display());
        }
        Ok(names)
    }

    pub fn single(path: &Path) -> Result<Self> {
        ErrorKind::Checkpoint.within(|| Ok(Self::of(vec![TensorFile::open(path)?], path.to_owned())))
    }

    fn of(files: Vec<TensorFile>, path: PathBuf) -> Self {
        let places = files
            .iter()
            .enumerate()
            .flat_map(|(index, file)| file.names().into_iter().map(move |name| (name, index)));
        Self { path, places: places.collect(), files }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.places.keys().map(String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.places.contains_key(name)
    }

    /// The file that has the tensor `name`.
    pub fn file(&self, name: &str) -> Result<&TensorFile> {
        let Some(&index) = self.places.get(name) else { refuse!("{}: `{name}` is missing", self.mismatch()) };
        Ok(&self.files[index])
    }

    /// Of all tensors, whichever files they are in.
    pub fn digest(&self) -> Result<u64> {
        let digests = self.names().map(|name| self.file(name)?.digest(name).map(u64::to_le_bytes));
        Ok(xxhash_rust::xxh3::xxh3_64(&digests.collect::<Result<Vec<_>>>()?.concat()))
    }

    /// How a message about a wrong tensor starts.
    pub fn mismatch(&self) -> String {
        format!("{} does not match the model's config", self.path.display())
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(TensorFile::path)
    }
}
