//! Stored weights, in one file or several, matched against those that a network declares.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use candle_core::Tensor;

use super::{checkpoint, huggingface};
use crate::error::{refuse, require};
use crate::files::{self, TensorFile};
use crate::layers::WeightSpec;
use crate::{Result, Runtime};

/// Says which file each weight is in, where there are several.
pub const INDEX: &str = "model.safetensors.index.json";

/// The file of weights in `folder`, or the index of several.
pub fn locate(folder: &Path) -> PathBuf {
    let (whole, index) = (folder.join(checkpoint::WEIGHTS), folder.join(INDEX));
    if !whole.exists() && index.exists() { index } else { whole }
}

fn open_all(path: &Path) -> Result<Vec<TensorFile>> {
    #[derive(serde::Deserialize)]
    struct Index {
        weight_map: HashMap<String, PathBuf>,
    }
    if !path.ends_with(INDEX) {
        return Ok(vec![TensorFile::open(path)?]);
    }
    let open = |name: PathBuf| {
        require!(
            name.file_name() == Some(name.as_os_str()),
            "{} names {}, which is not in its folder",
            path.display(),
            name.display()
        );
        TensorFile::open(&path.with_file_name(name))
    };
    BTreeSet::from_iter(files::read_results::<Index>(path)?.weight_map.into_values())
        .into_iter()
        .map(open)
        .collect()
}

struct Entry {
    file: usize,
    /// In that file.
    name: String,
    /// In the network.
    shape: Vec<usize>,
}

pub struct WeightFile {
    files: Vec<TensorFile>,
    entries: Vec<Entry>,
}

impl WeightFile {
    /// Refuses files that have any weight missing, left over, or of another shape. Axes of length one
    /// do not count, since transformers pads some weights with them.
    pub fn open(path: &Path, specs: &[WeightSpec]) -> Result<Self> {
        let (files, mut entries) = (open_all(path)?, Vec::new());
        let mismatch = format!("{} does not match the model's config", path.display());
        let squeezed = |shape: &[usize]| shape.iter().copied().filter(|&len| len != 1).collect::<Vec<_>>();
        let names = files
            .iter()
            .enumerate()
            .flat_map(|(index, file)| file.names().into_iter().map(move |name| (name, index)));
        let mut unused: BTreeMap<String, usize> = names.collect();
        for WeightSpec { name, shape, .. } in specs {
            let Some((name, file)) = [name, &huggingface::other_spelling(name)]
                .into_iter()
                .find_map(|name| unused.remove_entry(name))
            else {
                refuse!("{mismatch}: `{name}` is missing");
            };
            let found = files[file].shape(&name)?;
            require!(
                squeezed(found) == squeezed(shape),
                "{mismatch}: `{name}` has shape {found:?}, and should have {shape:?}"
            );
            entries.push(Entry { file, name, shape: shape.clone() });
        }
        if let Some(extra) = unused.keys().next() {
            refuse!("{mismatch}: the model has no place for `{extra}`");
        }
        Ok(Self { files, entries })
    }

    /// Puts the weights at `path` in their places among `weights`. Only additions may be missing.
    pub fn transplant(
        path: &Path,
        specs: &[WeightSpec],
        weights: &mut [Tensor],
        runtime: &Runtime,
    ) -> Result<()> {
        let files = open_all(path)?;
        let wanted = specs
            .iter()
            .cloned()
            .zip(weights)
            .filter(|(spec, _)| !spec.is_addition || files.iter().any(|file| file.has(&spec.name)));
        let (specs, places): (Vec<_>, Vec<_>) = wanted.unzip();
        places
            .into_iter()
            .zip(Self::open(path, &specs)?.read(runtime)?)
            .for_each(|(place, weight)| *place = weight);
        Ok(())
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(TensorFile::path)
    }

    pub fn read(&self, runtime: &Runtime) -> Result<Vec<Tensor>> {
        let read = |Entry { file, name, shape }: &Entry| {
            Ok(runtime.place_weight(&self.files[*file].floats(name)?)?.reshape(&shape[..])?)
        };
        self.entries.iter().map(read).collect()
    }

    /// The name and shape that each weight has in its file.
    pub fn as_stored(&self) -> Result<Vec<(&str, &[usize])>> {
        self.entries
            .iter()
            .map(|Entry { file, name, .. }| Ok((name.as_str(), self.files[*file].shape(name)?)))
            .collect()
    }
}
