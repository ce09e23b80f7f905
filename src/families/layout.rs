//! How our weights lie in a family's tensors.
//!
//! Families differ in their names, in which projections share a tensor, and in the order of rows. So every tensor is seen as a list
//! of rows, and a [`Link`] says that some of theirs, end to end, hold the rows of some of ours in a certain order. That one
//! description serves for loading, for exporting and for gradients.

use std::collections::BTreeMap;

use candle_core::{Device, Tensor};

use crate::Result;
use crate::files::TensorSet;
use crate::mixer::WeightSpec;

pub const HEAD: &str = "lm_head.weight";

#[derive(Clone)]
pub struct Link {
    /// Names and shapes.
    pub theirs: Vec<(String, Vec<usize>)>,
    pub ours: Vec<WeightSpec>,
    /// For each of their rows, which of ours it is, unless they are in order.
    order: Option<Vec<u32>>,
    /// Their matrix is `[inputs, outputs]`.
    transposed: bool,
    /// What they add to the stored numbers before use.
    offset: f64,
}

/// A vector's rows are its elements.
fn width(spec: &WeightSpec) -> usize {
    if spec.shape.len() > 1 { spec.shape[spec.shape.len() - 1] } else { 1 }
}

/// `tensors`, whose rows have `width`, as one matrix.
fn stacked(tensors: &[Tensor], width: usize) -> candle_core::Result<Tensor> {
    Tensor::cat(&tensors.iter().map(|tensor| tensor.reshape(((), width))).collect::<Result<Vec<_>, _>>()?, 0)
}

/// The other way, into tensors of `shapes`.
fn cut<'a>(rows: &Tensor, shapes: impl Iterator<Item = &'a Vec<usize>>) -> Result<Vec<Tensor>> {
    let (flat, mut start) = (rows.flatten_all()?, 0);
    let next = |shape: &Vec<usize>| {
        let len = shape.iter().product();
        start += len;
        Ok(flat.narrow(0, start - len, len)?.reshape(&shape[..])?)
    };
    shapes.map(next).collect()
}

impl Link {
    fn rows(&self) -> Vec<u32> {
        let count = self.ours.iter().map(|spec| spec.len() / width(spec)).sum::<usize>();
        self.order.clone().unwrap_or_else(|| (0..count as u32).collect())
    }

    /// Ours from theirs, which must all be on the host and of one dtype.
    pub fn import(&self, theirs: &[Tensor]) -> Result<Vec<Tensor>> {
        let width = width(&self.ours[0]);
        let mut rows = if self.transposed { theirs[0].t()?.contiguous()? } else { stacked(theirs, width)? };
        if let Some(order) = &self.order {
            let mut places = vec![0; order.len()];
            (0..).zip(order).for_each(|(place, &row): (u32, _)| places[row as usize] = place);
            rows = rows.index_select(&Tensor::new(places, &Device::Cpu)?, 0)?;
        }
        cut(
            &if self.offset == 0.0 { rows } else { (rows + self.offset)? },
            self.ours.iter().map(|spec| &spec.shape),
        )
    }

    /// Whether ours are just slices of their one tensor.
    pub fn is_plain(&self) -> bool {
        self.theirs.len() == 1 && self.order.is_none() && !self.transposed && self.offset == 0.0
    }

    pub fn is_transposed(&self) -> bool {
        self.transposed
    }

    /// `matrix`, whose rows are those of ours end to end, with its rows in their order.
    pub fn in_their_order(&self, matrix: Tensor) -> Result<Tensor> {
        let Some(order) = &self.order else { return Ok(matrix) };
        Ok(matrix.index_select(&Tensor::new(&order[..], &Device::Cpu)?, 0)?)
    }

    pub fn export(&self, ours: &[Tensor]) -> Result<Vec<Tensor>> {
        let theirs = self.export_gradients(ours)?.into_iter();
        theirs.map(|tensor| Ok(if self.offset == 0.0 { tensor } else { (tensor - self.offset)? })).collect()
    }

    pub fn export_gradients(&self, ours: &[Tensor]) -> Result<Vec<Tensor>> {
        let rows = self.in_their_order(stacked(ours, width(&self.ours[0]))?)?;
        cut(&if self.transposed { rows.t()? } else { rows }, self.theirs.iter().map(|(_, shape)| shape))
    }
}

/// It starts with each weight as a tensor under its own name. Changes to names that it lacks are ignored, so a family can describe all
/// its options at once.
pub struct Layout<'a> {
    /// By the name of their first tensor.
    links: BTreeMap<String, Link>,
    /// The tensors that are to be loaded, or that an export should be like.
    stored: Option<&'a TensorSet>,
    /// Parts of the names of tensors that belong to other networks than the language model.
    pub towers: Vec<String>,
}

impl<'a> Layout<'a> {
    pub fn new(specs: &[WeightSpec], stored: Option<&'a TensorSet>) -> Self {
        let link = |part: WeightSpec| {
            let theirs = vec![(part.name.clone(), part.shape.clone())];
            (
                part.name.clone(),
                Link { theirs, ours: vec![part], order: None, transposed: false, offset: 0.0 },
            )
        };
        Self {
            links: specs.iter().flat_map(WeightSpec::parts).map(link).collect(),
            stored,
            towers: Vec::new(),
        }
    }

    pub fn into_links(self) -> Vec<Link> {
        self.links.into_values().collect()
    }

    fn rename_if(&mut self, scope: &str, from: &str, to: &str, holds: impl Fn(&str) -> bool) {
        let within = self
            .links
            .range(scope.to_owned()..)
            .map(|(name, _)| name)
            .take_while(|name| name.starts_with(scope));
        let renamed = |name: &str| format!("{scope}{}", name[scope.len()..].replacen(from, to, 1));
        let names = Vec::from_iter(
            within.filter(|name| name[scope.len()..].contains(from) && holds(&renamed(name))).cloned(),
        );
        for mut link in Vec::from_iter(names.iter().filter_map(|name| self.links.remove(name))) {
            link.theirs.iter_mut().for_each(|(name, _)| *name = renamed(name));
            self.links.insert(link.theirs[0].0.clone(), link);
        }
    }

    /// Replaces `from` with `to` in the names that start with `scope`.
    pub fn rename(&mut self, scope: &str, from: &str, to: &str) {
        self.rename_if(scope, from, to, |_| true);
    }

    /// The same for another spelling that is in use, where the stored tensors have it.
    pub fn respell(&mut self, scope: &str, from: &str, to: &str) {
        let stored = self.stored;
        self.rename_if(scope, from, to, |name| stored.is_some_and(|stored| stored.has(name)));
    }

    fn ending(&mut self, ends: &[&str]) -> impl Iterator<Item = &mut Link> {
        self.links
            .iter_mut()
            .filter(move |(name, _)| ends.iter().any(|end| name.ends_with(end)))
            .map(|(_, link)| link)
    }

    /// Gives the tensors whose names have this `end` an axis of length one at each of `axes` in turn.
    pub fn unsqueeze(&mut self, end: &str, axes: &[usize]) {
        for (_, shape) in self.ending(&[end]).flat_map(|link| &mut link.theirs) {
            axes.iter().for_each(|&axis| shape.insert(axis, 1));
        }
    }

    pub fn transpose(&mut self, ends: &[&str]) {
        for link in self.ending(ends) {
            link.transposed = true;
            link.theirs[0].1.reverse();
        }
    }

    /// For norms that multiply by one plus their weight.
    pub fn store_less_one(&mut self, ends: &[&str]) {
        self.ending(ends).for_each(|link| link.offset = 1.0);
    }

    /// Reorders each run of rows of `name`, such as a head's: their `i`th is our `order[i]`th.
    pub fn reorder(&mut self, name: &str, order: &[usize]) {
        let Some(link) = self.links.get_mut(name) else { return };
        link.order = Some(
            link.rows().chunks_exact(order.len()).flat_map(|run| order.iter().map(|&row| run[row])).collect(),
        );
    }

    /// Makes one tensor, `name`, of `parts`. It has `groups` of rows, each with its share of every part. All names are after `scope`.
    pub fn fuse(&mut self, scope: &str, parts: &[impl AsRef<str>], name: &str, groups: usize) {
        let parts = Vec::from_iter(
            parts.iter().filter_map(|part| self.links.remove(&format!("{scope}{}", part.as_ref()))),
        );
        let Some(first) = parts.first() else { return };
        let mut before = 0;
        let rows = Vec::from_iter(parts.iter().map(|part| {
            let rows = Vec::from_iter(part.rows().iter().map(|row| before + row));
            before += rows.len() as u32;
            rows
        }));
        let share = |group: usize| {
            rows.iter()
                .flat_map(move |rows| &rows[group * rows.len() / groups..(group + 1) * rows.len() / groups])
        };
        let order = Vec::from_iter((0..groups).flat_map(share).copied());
        let theirs = vec![(format!("{scope}{name}"), [&[order.len()], &first.theirs[0].1[1..]].concat())];
        let ours = parts.iter().flat_map(|part| part.ours.clone()).collect();
        self.links.insert(
            theirs[0].0.clone(),
            Link { theirs, ours, order: (!order.is_sorted()).then_some(order), ..first.clone() },
        );
    }

    /// Makes a tensor of `count` matrices of the fused `name`.
    fn stack(&mut self, name: &str, count: usize) {
        if let Some(Link { theirs, .. }) = self.links.get_mut(name) {
            let shape = &mut theirs[0].1;
            shape[0] /= count;
            shape.insert(0, count);
        }
    }

    /// Lets the convolutions of `q`, `k` and `v` be stored with their channels cut anywhere, as transformers joins them on loading.
    pub fn join_convolutions(&mut self, scope: &str) {
        let names = ["q", "k", "v"].map(|branch| format!("{branch}_conv1d.weight"));
        let own = names.iter().filter_map(|name| self.links.get(&format!("{scope}{name}")));
        let theirs = Vec::from_iter(own.flat_map(|link| link.theirs.clone()));
        self.fuse(scope, &names, &names[0], 1);
        self.links.entry(format!("{scope}{}", names[0])).and_modify(|link| link.theirs = theirs);
    }

    /// The experts' projections by their usual names, and in two tensors for all experts if they are stored so.
    pub fn name_experts(&mut self, layers: usize, count: usize) {
        for (ours, theirs) in [(".w1.", ".gate_proj."), (".w3.", ".up_proj."), (".w2.", ".down_proj.")] {
            self.rename("", ours, theirs);
        }
        if self.stored.is_some_and(|stored| {
            stored.names().any(|name| name.ends_with("experts.gate_up_proj") && !name.starts_with("mtp."))
        }) {
            self.fuse_experts(layers, count);
        }
    }

    /// Puts a layer's experts in two tensors, as transformers has them in memory.
    pub fn fuse_experts(&mut self, layers: usize, count: usize) {
        for layer in 0..layers {
            let scope = format!("model.layers.{layer}.mlp.experts.");
            for (name, parts) in
                [("gate_up_proj", &["gate_proj", "up_proj"][..]), ("down_proj", &["down_proj"])]
            {
                let all = (0..count)
                    .flat_map(|expert| parts.iter().map(move |part| format!("{expert}.{part}.weight")));
                self.fuse(&scope, &Vec::from_iter(all), name, 1);
                self.stack(&format!("{scope}{name}"), count);
            }
        }
    }
}
