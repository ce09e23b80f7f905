//! Ops that only move numbers.

use candle_core::{DType, Tensor};

use super::{Value, only, tape};
use crate::error::{refuse, require};
use crate::{Result, backend};

fn cut(x: &Tensor, axis: usize, sizes: &[usize]) -> Result<Vec<Tensor>> {
    let starts = sizes.iter().scan(0, |start, size| Some(std::mem::replace(start, *start + size)));
    starts.zip(sizes).map(|(start, &size)| backend::of(x)?.narrow(x, axis, start, size)).collect()
}

/// Cuts `x` along `axis` into two parts, the first of `size`.
pub fn split(x: &Value, axis: usize, size: usize) -> Result<(Value, Value)> {
    let (backend, rest) = (backend::of(x.detached())?, x.detached().dim(axis)?.saturating_sub(size));
    let parts = tape::record([x], cut(x.detached(), axis, &[size, rest])?, move |mut upstream| {
        if let [first] = &upstream[..] {
            let mut shape = first.dims().to_vec();
            shape[axis] = rest;
            upstream.push(Tensor::zeros(shape, first.dtype(), first.device())?);
        }
        Ok(vec![Some(backend.concat(&upstream, axis)?)])
    });
    Ok((parts[0].clone(), parts[1].clone()))
}

pub fn concat(parts: &[&Value], axis: usize) -> Result<Value> {
    let tensors: Vec<Tensor> = parts.iter().map(|part| part.detached().clone()).collect();
    let sizes = tensors.iter().map(|part| part.dim(axis)).collect::<Result<Vec<_>, _>>()?;
    let others = |part: &Tensor| [&part.dims()[..axis], &part.dims()[axis + 1..]].concat();
    require!(
        tensors.iter().all(|part| others(part) == others(&tensors[0])),
        "concat: {tensors:?} differ outside axis {axis}"
    );
    let joined = backend::of(&tensors[0])?.concat(&tensors, axis)?;
    let backward =
        move |upstream: Vec<Tensor>| Ok(cut(&upstream[0], axis, &sizes)?.into_iter().map(Some).collect());
    Ok(only(tape::record(parts.iter().copied(), vec![joined], backward)))
}

/// Copies `[N, 1, K]` to `[N, heads, K]`.
pub fn repeat_heads(x: &Value, heads: usize) -> Result<Value> {
    let backend = backend::of(x.detached())?;
    let repeated = backend.concat(&vec![x.detached().clone(); heads], 1)?;
    let backward =
        move |upstream: Vec<Tensor>| Ok(vec![Some(backend.sum_groups(&upstream[0].flatten_to(1)?, heads)?)]);
    Ok(only(tape::record([x], vec![repeated], backward)))
}

/// The rows of `table` that `ids` name, as `dtype`.
pub fn embedding(table: &Value, ids: &[u32], dtype: DType) -> Result<Value> {
    let (backend, count, stored) =
        (backend::of(table.detached())?, table.dims()[0], table.detached().dtype());
    if let Some(id) = ids.iter().find(|&&id| id as usize >= count) {
        refuse!("token {id} is outside the model's vocabulary of {count}");
    }
    let (rows, ids) = (backend.gather(table.detached(), ids, dtype)?, ids.to_vec());
    Ok(only(tape::record([table], vec![rows], move |upstream| {
        Ok(vec![Some(backend.scatter(&upstream[0], &ids, count, stored)?)])
    })))
}
