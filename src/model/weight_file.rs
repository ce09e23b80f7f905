//! A file of weights, matched against those that a network declares.

use std::collections::HashSet;
use std::path::Path;

use candle_core::Tensor;

use super::huggingface;
use crate::error::{refuse, require};
use crate::files::TensorFile;
use crate::layers::WeightSpec;
use crate::{Result, Runtime};

pub struct WeightFile {
    file: TensorFile,
    /// Each weight's name in the file, and its shape in the network.
    entries: Vec<(String, Vec<usize>)>,
}

impl WeightFile {
    /// Refuses a file that has any weight missing, left over, or of another shape. Axes of length one
    /// do not count, since transformers pads some weights with them.
    pub fn open(path: &Path, specs: &[WeightSpec]) -> Result<Self> {
        let (file, mut entries) = (TensorFile::open(path)?, Vec::new());
        let mismatch = format!("{} does not match the model's config", path.display());
        let squeezed = |shape: &[usize]| shape.iter().copied().filter(|&len| len != 1).collect::<Vec<_>>();
        for WeightSpec { name, shape, .. } in specs {
            let Some(stored) =
                [name.clone(), huggingface::other_spelling(name)].into_iter().find(|name| file.has(name))
            else {
                refuse!("{mismatch}: `{name}` is missing");
            };
            let found = file.shape(&stored)?;
            require!(
                squeezed(found) == squeezed(shape),
                "{mismatch}: `{stored}` has shape {found:?}, and should have {shape:?}"
            );
            entries.push((stored, shape.clone()));
        }
        let used: HashSet<&String> = entries.iter().map(|(name, _)| name).collect();
        if let Some(extra) = file.names().iter().find(|name| !used.contains(name)) {
            refuse!("{mismatch}: the model has no place for `{extra}`");
        }
        Ok(Self { file, entries })
    }

    /// Puts the weights in the file at `path` in their places among `weights`. Only additions may be missing.
    pub fn transplant(
        path: &Path,
        specs: &[WeightSpec],
        weights: &mut [Tensor],
        runtime: &Runtime,
    ) -> Result<()> {
        let file = TensorFile::open(path)?;
        let wanted =
            specs.iter().cloned().zip(weights).filter(|(spec, _)| !spec.is_addition || file.has(&spec.name));
        let (specs, places): (Vec<_>, Vec<_>) = wanted.unzip();
        places
            .into_iter()
            .zip(Self::open(path, &specs)?.read(runtime)?)
            .for_each(|(place, weight)| *place = weight);
        Ok(())
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    pub fn read(&self, runtime: &Runtime) -> Result<Vec<Tensor>> {
        let read = |(name, shape): &(String, Vec<usize>)| {
            Ok(runtime.place_weight(&self.file.floats(name)?)?.reshape(&shape[..])?)
        };
        self.entries.iter().map(read).collect()
    }

    /// Gives tensors that are shaped like the weights the names and shapes that those have in the file.
    pub fn as_stored(&self, tensors: &[Tensor]) -> Result<Vec<(String, Tensor)>> {
        let restore = |((name, _), tensor): (&(String, _), &Tensor)| {
            Ok((name.clone(), tensor.reshape(self.file.shape(name)?)?))
        };
        self.entries.iter().zip(tensors).map(restore).collect()
    }
}
