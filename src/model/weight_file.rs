//! Stored weights, matched against those that a network declares.

use std::collections::{BTreeSet, HashMap, HashSet};

use candle_core::{DType, Tensor};

use crate::backend::accumulation_dtype;
use crate::error::{refuse, require};
use crate::families::{Architecture, Family, HEAD, Layout, Link};
use crate::files::TensorSet;
use crate::mixer::{WeightSpec, as_stored};
use crate::{Error, ErrorKind, Result, Runtime};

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

    pub fn floats(&self, name: &str, dtype: DType) -> Result<Tensor> {
        Ok(self.tensors.file(name)?.floats(name)?.to_dtype(dtype)?)
    }

    /// Matrices that are `frozen` keep their bf16 if `runtime` can use it. On a CPU they stay in the file, unless they must be
    /// rearranged, and so they must not outlive this.
    pub fn read_named(&self, runtime: &Runtime, frozen: &dyn Fn(&str) -> bool) -> Result<Named> {
        let wide = accumulation_dtype(runtime.dtype);
        let unstacked = HashSet::<&str>::from_iter(self.specs.iter().map(|spec| spec.name.as_str()));
        let mut all = Named::new();
        for link in &self.links {
            let is_frozen = link.ours.iter().all(|part| part.role.is_rounded() && frozen(&part.name));
            let dtype =
                if is_frozen && runtime.reads_bf16() && self.is_bf16(link)? { DType::BF16 } else { wide };
            let may_stay = is_frozen
                && runtime.device.is_cpu()
                && link.is_plain()
                && unstacked.contains(&*link.ours[0].name);
            let read = |(name, _): &(String, _)| match self.tensors.file(name)? {
                file if may_stay && file.dtype(name)? == dtype => file.mapped(name),
                _ => self.floats(name, dtype),
            };
            let theirs = link.theirs.iter().map(read).collect::<Result<Vec<_>>>()?;
            for (part, tensor) in link.ours.iter().zip(link.import(&theirs)?) {
                // The optimizer changes each weight in place, and a GPU's kernels want it at the start of its memory.
                let is_shared = link.ours.len() > 1 && !may_stay;
                all.insert(part.name.clone(), if is_shared { tensor.force_contiguous()? } else { tensor });
            }
        }
        Ok(all)
    }

    fn is_bf16(&self, link: &Link) -> Result<bool> {
        link.theirs
            .iter()
            .try_fold(true, |all, (name, _)| Ok(all && self.tensors.file(name)?.dtype(name)? == DType::BF16))
    }

    /// The bytes that a number of a frozen matrix takes on `runtime`, at most.
    pub fn frozen_size(&self, runtime: &Runtime) -> Result<f64> {
        let mut matrices = self.links.iter().filter(|link| link.ours[0].role.is_rounded());
        let is_bf16 = matrices
            .try_fold(runtime.reads_bf16(), |all, link| Ok::<_, Error>(all && self.is_bf16(link)?))?;
        Ok(if is_bf16 { 2.0 } else { 4.0 })
    }

    /// Puts `all`, which came from here, on the device as `specs`. `fresh` may make a part that they lack.
    pub fn assemble(
        &self,
        mut all: Named,
        specs: &[WeightSpec],
        runtime: &Runtime,
        fresh: impl Fn(&WeightSpec) -> Option<Result<Tensor>>,
    ) -> Result<Vec<Tensor>> {
        let mismatch = self.tensors.mismatch();
        if specs.iter().all(|spec| spec.name != HEAD)
            && let Some((head, embedding)) = all.remove(HEAD).zip(all.get(&specs[0].name))
        {
            require_tied(&head, embedding, &mismatch)?;
        }
        let mut take = |part: &WeightSpec| {
            let WeightSpec { name, shape, .. } = part;
            let Some(tensor) = all.remove(name).map(Ok).or_else(|| fresh(part)).transpose()? else {
                refuse!(Checkpoint, "{mismatch}: `{name}` is missing")
            };
            let found = tensor.dims();
            require!(
                squeezed(found) == squeezed(shape),
                Checkpoint,
                "{mismatch}: `{name}` has shape {found:?}, and should have {shape:?}"
            );
            Ok(tensor.reshape(&shape[..])?)
        };
        let weight = |spec: &WeightSpec| match spec.join(&mut take)? {
            narrow if narrow.dtype() == DType::BF16 && !spec.is_exact => {
                Ok(narrow.to_device(&runtime.device)?)
            }
            weight => runtime.place_weight(&weight),
        };
        let weights = specs.iter().map(weight).collect::<Result<_>>()?;
        match all.keys().min() {
            Some(extra) => refuse!(Checkpoint, "{mismatch}: the model has no place for `{extra}`"),
            None => Ok(weights),
        }
    }
}

/// An export may have a tied embedding twice.
fn require_tied(head: &Tensor, embedding: &Tensor, mismatch: &str) -> Result<()> {
    let is_same = head.dims() == embedding.dims()
        && head.to_dtype(embedding.dtype())?.ne(embedding)?.max_all()?.to_scalar::<u8>()? == 0;
    require!(
        is_same,
        Checkpoint,
        "{mismatch}: its `{HEAD}` is not its embedding, so `model.tie_embeddings` must be false"
    );
    Ok(())
}
