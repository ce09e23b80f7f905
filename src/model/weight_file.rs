//! Stored weights, in one file or several, matched against those that a network declares.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use candle_core::Tensor;

use super::{checkpoint, huggingface};
use crate::backend::accumulation_dtype;
use crate::error::{refuse, require};
use crate::files::{self, TensorFile};
use crate::mixer::WeightSpec;
use crate::{ErrorKind, Result, Runtime};

/// Says which file each weight is in, where there are several.
pub const INDEX: &str = "model.safetensors.index.json";

const HEAD: &str = "lm_head.weight";

/// Whether the weights in `folder` have an output projection of their own.
pub fn has_head(folder: &Path) -> Result<bool> {
    Ok(open_all(&locate(folder))?.iter().any(|file| file.has(HEAD)))
}

/// The file of weights in `folder`, or the index of several.
pub fn locate(folder: &Path) -> PathBuf {
    let whole = folder.join(checkpoint::WEIGHTS);
    let index = folder.join(INDEX);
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
}

pub struct WeightFile {
    files: Vec<TensorFile>,
    specs: Vec<WeightSpec>,
    /// For each part of each of those, by its name in the network.
    entries: HashMap<String, Entry>,
}

impl WeightFile {
    /// Refuses files that have any weight missing, left over, or of another shape. Axes of length one
    /// do not count, since transformers pads some weights with them.
    pub fn open(path: &Path, specs: &[WeightSpec]) -> Result<Self> {
        ErrorKind::Checkpoint.within(|| {
            let files = open_all(path)?;
            let mut entries = HashMap::new();
            let mismatch = format!("{} does not match the model's config", path.display());
            let squeezed =
                |shape: &[usize]| shape.iter().copied().filter(|&len| len != 1).collect::<Vec<_>>();
            let names = files
                .iter()
                .enumerate()
                .flat_map(|(index, file)| file.names().into_iter().map(move |name| (name, index)));
            let mut unused: BTreeMap<String, usize> = names.collect();
            for WeightSpec { name: own, shape, .. } in specs.iter().flat_map(WeightSpec::parts) {
                let Some((name, file)) = [&own, &huggingface::other_spelling(&own)]
                    .into_iter()
                    .find_map(|name| unused.remove_entry(name))
                else {
                    refuse!("{mismatch}: `{own}` is missing");
                };
                let found = files[file].shape(&name)?;
                require!(
                    squeezed(found) == squeezed(&shape),
                    "{mismatch}: `{name}` has shape {found:?}, and should have {shape:?}"
                );
                entries.insert(own, Entry { file, name });
            }
            // An export has a tied embedding twice.
            if let Some((file, embedding)) =
                unused.remove(HEAD).zip(specs.first().and_then(|spec| entries.get(&spec.name)))
            {
                require!(
                    files[file].holds_same(HEAD, &files[embedding.file], &embedding.name)?,
                    "{mismatch}: its `{HEAD}` is not its embedding, so `model.tie_embeddings` must be false"
                );
            }
            if let Some(extra) = unused.keys().next() {
                refuse!("{mismatch}: the model has no place for `{extra}`");
            }
            Ok(Self { files, specs: specs.to_vec(), entries })
        })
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
        let read = |part: &WeightSpec| {
            let Entry { file, name } = &self.entries[&part.name];
            Ok(self.files[*file]
                .floats(name)?
                .to_dtype(accumulation_dtype(runtime.dtype))?
                .reshape(&part.shape[..])?)
        };
        self.specs.iter().map(|spec| runtime.place_weight(&spec.join(read)?)).collect()
    }

    /// The name and shape that a part of a weight has in its file.
    pub fn as_stored(&self, part: &WeightSpec) -> Result<(&str, &[usize])> {
        let Entry { file, name } = &self.entries[&part.name];
        Ok((name, self.files[*file].shape(name)?))
    }
}
