//! Stored weights, matched against those that a network declares.

use std::collections::{BTreeSet, HashMap};

use candle_core::{DType, Tensor};

use super::Network;
use crate::backend::accumulation_dtype;
use crate::error::{refuse, require};
use crate::families::{Architecture, Family, HEAD, Layout, Link};
use crate::files::TensorSet;
use crate::mixer::{WeightSpec, as_stored};
use crate::{ErrorKind, Result, Runtime};

/// How the names end of constants that older releases of transformers stored.
const BUFFERS: [&str; 3] = ["rotary_emb.inv_freq", ".attn.bias", ".attn.masked_bias"];

/// Weights on the host, by the names that users know them under.
pub type Named = HashMap<String, Tensor>;

pub fn named(specs: &[WeightSpec], tensors: &[Tensor]) -> Result<Named> {
    Ok(as_stored(specs, tensors)?.into_iter().map(|(part, tensor)| (part.name, tensor)).collect())
}

/// Those of `all` that `link` joins, unless one is absent.
pub fn linked(link: &Link, all: &Named) -> Option<Vec<Tensor>> {
    link.ours.iter().map(|part| all.get(&part.name).cloned()).collect()
}

/// Axes of length one do not count, since transformers pads some weights with them.
fn squeezed(shape: &[usize]) -> Vec<usize> {
    shape.iter().copied().filter(|&len| len != 1).collect()
}

pub struct WeightFile {
    pub tensors: TensorSet,
    specs: Vec<WeightSpec>,
    /// With the shapes that are stored.
    pub links: Vec<Link>,
    /// The tensors of other networks beside the language model, such as a vision tower's.
    pub towers: Vec<String>,
}

impl WeightFile {
    /// Refuses `tensors` that have any weight missing, left over, or of another shape. Without a `family`, the names are our own.
    pub fn open(
        tensors: TensorSet,
        specs: &[WeightSpec],
        family: Option<(&Family, &Architecture)>,
    ) -> Result<Self> {
        ErrorKind::Checkpoint.within(|| {
            let mismatch = tensors.mismatch();
            let mut layout = Layout::new(specs, Some(&tensors));
            family.into_iter().for_each(|(family, model)| (family.lay_out)(model, &mut layout));
            let towers = std::mem::take(&mut layout.towers);
            let mut links = layout.into_links();
            let mut left = BTreeSet::from_iter(tensors.names());
            for Link { theirs, .. } in &mut links {
                let found = theirs
                    .iter()
                    .map(|(name, _)| tensors.file(name)?.shape(name))
                    .collect::<Result<Vec<_>>>()?;
                let rows: usize = found.iter().map(|shape| shape.first().unwrap_or(&0)).sum();
                let is_recut =
                    theirs.len() > 1 && rows == theirs.iter().map(|(_, shape)| shape[0]).sum::<usize>();
                for ((name, shape), found) in theirs.iter_mut().zip(found) {
                    require!(
                        squeezed(found) == squeezed(shape) || is_recut && found.get(1..) == shape.get(1..),
                        "{mismatch}: `{name}` has shape {found:?}, and should have {shape:?}"
                    );
                    *shape = found.to_vec();
                    left.remove(name.as_str());
                }
            }
            let has_spare_head = left.remove(HEAD);
            left.retain(|name| !BUFFERS.iter().any(|end| name.ends_with(end)));
            if let Some(extra) = left.iter().find(|name| !towers.iter().any(|part| name.contains(part))) {
                refuse!("{mismatch}: the model has no place for `{extra}`");
            }
            let towers = left.into_iter().map(String::from).collect();
            let file = Self { tensors, specs: specs.to_vec(), links, towers };
            if has_spare_head {
                let embedding = file.links.iter().find(|link| link.ours[0].name == specs[0].name);
                let embedding = embedding.map_or(HEAD, |link| &link.theirs[0].0);
                require_tied(
                    &file.floats(HEAD, DType::F32)?,
                    &file.floats(embedding, DType::F32)?,
                    &mismatch,
                )?;
            }
            Ok(file)
        })
    }

    fn floats(&self, name: &str, dtype: DType) -> Result<Tensor> {
        Ok(self.tensors.file(name)?.floats(name)?.to_dtype(dtype)?)
    }

    fn read_named(&self, dtype: DType) -> Result<Named> {
        let mut all = Named::new();
        for link in &self.links {
            let theirs =
                link.theirs.iter().map(|(name, _)| self.floats(name, dtype)).collect::<Result<Vec<_>>>()?;
            for (part, tensor) in link.ours.iter().zip(link.import(&theirs)?) {
                // The optimizer changes each weight in place, and kernels want it at the start of its memory.
                all.insert(
                    part.name.clone(),
                    if link.ours.len() > 1 { tensor.force_contiguous()? } else { tensor },
                );
            }
        }
        Ok(all)
    }

    pub fn read(&self, runtime: &Runtime) -> Result<Vec<Tensor>> {
        let mut all = self.read_named(accumulation_dtype(runtime.dtype))?;
        self.specs
            .iter()
            .map(|spec| runtime.place_weight(&spec.join(|part| self.take(&mut all, part))?))
            .collect()
    }

    /// The first weights of `network`: these, and fresh ones for any additions that these lack.
    pub fn transplant(&self, network: &Network, seed: u64) -> Result<Vec<Tensor>> {
        let mut all = self.read_named(accumulation_dtype(network.runtime.dtype))?;
        let mismatch = self.tensors.mismatch();
        if network.config.tie_embeddings
            && let Some((head, embedding)) = all.remove(HEAD).zip(all.get(&network.specs[0].name))
        {
            require_tied(&head, embedding, &mismatch)?;
        }
        let weight = |spec: &WeightSpec| {
            let stored_or_new = |part: &WeightSpec| match part.is_addition && !all.contains_key(&part.name) {
                true => network.draw(part, seed),
                false => self.take(&mut all, part),
            };
            network.runtime.place_weight(&spec.join(stored_or_new)?)
        };
        let weights = network.specs.iter().map(weight).collect::<Result<_>>()?;
        match all.keys().min() {
            Some(extra) => refuse!(Checkpoint, "{mismatch}: the model has no place for `{extra}`"),
            None => Ok(weights),
        }
    }

    fn take(&self, all: &mut Named, WeightSpec { name, shape, .. }: &WeightSpec) -> Result<Tensor> {
        let mismatch = self.tensors.mismatch();
        let Some(tensor) = all.remove(name) else { refuse!(Checkpoint, "{mismatch}: `{name}` is missing") };
        let found = tensor.dims();
        require!(
            squeezed(found) == squeezed(shape),
            Checkpoint,
            "{mismatch}: `{name}` has shape {found:?}, and should have {shape:?}"
        );
        Ok(tensor.reshape(&shape[..])?)
    }
}

/// An export may have a tied embedding twice.
fn require_tied(head: &Tensor, embedding: &Tensor, mismatch: &str) -> Result<()> {
    let is_same = head.dims() == embedding.dims() && head.ne(embedding)?.max_all()?.to_scalar::<u8>()? == 0;
    require!(
        is_same,
        Checkpoint,
        "{mismatch}: its `{HEAD}` is not its embedding, so `model.tie_embeddings` must be false"
    );
    Ok(())
}
