//! Ops that only move numbers, or add them.

use candle_core::{DType, Tensor};

use super::{NO_ROW, Value, only, tape};
use crate::error::{refuse, require};
use crate::{Result, backend};

fn cut(x: &Tensor, axis: usize, sizes: &[usize]) -> Result<Vec<Tensor>> {
    let starts = sizes.iter().scan(0, |start, size| Some(std::mem::replace(start, *start + size)));
    starts.zip(sizes).map(|(start, &size)| backend::of(x)?.narrow(x, axis, start, size)).collect()
}

/// Cuts `x` along `axis` into two parts, the first of `size`.
pub fn split(x: &Value, axis: usize, size: usize) -> Result<(Value, Value)> {
    pieces(x, axis, vec![size, x.detached().dim(axis)?.saturating_sub(size)]).map(super::pair)
}

/// Cuts all of `x` along `axis` into parts of `sizes`.
pub fn pieces(x: &Value, axis: usize, sizes: Vec<usize>) -> Result<Vec<Value>> {
    let backend = backend::of(x.detached())?;
    Ok(tape::record("split", [x], cut(x.detached(), axis, &sizes)?, move |mut upstream| {
        if upstream.len() < sizes.len() {
            let mut shape = upstream[0].dims().to_vec();
            shape[axis] = sizes[upstream.len()..].iter().sum();
            upstream.push(Tensor::zeros(shape, upstream[0].dtype(), upstream[0].device())?);
        }
        Ok(vec![Some(backend.concat(&upstream, axis)?)])
    }))
}

pub fn cast(x: &Value, dtype: DType) -> Result<Value> {
    let backend = backend::of_weight(x.detached())?;
    let before = x.detached().dtype();
    if before == dtype {
        return Ok(x.clone());
    }
    let backward = move |upstream: Vec<Tensor>| Ok(vec![Some(backend.cast(&upstream[0], before)?)]);
    Ok(only(tape::record("cast", [x], vec![backend.cast(x.detached(), dtype)?], backward)))
}

pub fn add(a: &Value, b: &Value) -> Result<Value> {
    require!(a.dims() == b.dims(), Shape, "add: {:?} and {:?} differ", a.dims(), b.dims());
    let sum = backend::of(a.detached())?.add(a.detached(), b.detached())?;
    Ok(only(tape::record("add", [a, b], vec![sum], |upstream| Ok(vec![upstream.first().cloned(); 2]))))
}

pub fn upcast(x: &Value) -> Result<Value> {
    cast(x, backend::accumulation_dtype(x.detached().dtype()))
}

pub fn concat(parts: &[&Value], axis: usize) -> Result<Value> {
    let tensors: Vec<Tensor> = parts.iter().map(|part| part.detached().clone()).collect();
    let sizes = tensors.iter().map(|part| part.dim(axis)).collect::<Result<Vec<_>, _>>()?;
    let others = |part: &Tensor| [&part.dims()[..axis], &part.dims()[axis + 1..]].concat();
    require!(
        tensors.iter().all(|part| others(part) == others(&tensors[0])),
        Shape,
        "concat: {tensors:?} differ outside axis {axis}"
    );
    let joined = backend::of(&tensors[0])?.concat(&tensors, axis)?;
    let backward =
        move |upstream: Vec<Tensor>| Ok(cut(&upstream[0], axis, &sizes)?.into_iter().map(Some).collect());
    Ok(only(tape::record("concat", parts.iter().copied(), vec![joined], backward)))
}

/// `rows` copies of the vector `x`, as `dtype`.
pub fn broadcast(x: &Value, rows: usize, dtype: DType) -> Result<Value> {
    pick(&x.reshape((1, ()))?, &vec![0; rows], dtype)
}

/// Each row of a matrix less its mean. That is a projection, so the backward pass is the same.
pub fn centre(x: &Value) -> Result<Value> {
    let centred = |x: &Tensor| x.broadcast_sub(&x.mean_keepdim(1)?);
    let x = upcast(x)?;
    let backward = move |upstream: Vec<Tensor>| Ok(vec![Some(centred(&upstream[0])?)]);
    Ok(only(tape::record("centre", [&x], vec![centred(x.detached())?], backward)))
}

/// Copies `[N, 1, K]` to `[N, heads, K]`.
pub fn repeat_heads(x: &Value, heads: usize) -> Result<Value> {
    let backend = backend::of(x.detached())?;
    let repeated = backend.concat(&vec![x.detached().clone(); heads], 1)?;
    let backward =
        move |upstream: Vec<Tensor>| Ok(vec![Some(backend.sum_groups(&upstream[0].flatten_to(1)?, heads)?)]);
    Ok(only(tape::record("repeat_heads", [x], vec![repeated], backward)))
}

/// The rows of `table` that the tokens `ids` name, as `dtype`.
pub fn embedding(table: &Value, ids: &[u32], dtype: DType) -> Result<Value> {
    let count = table.dims()[0];
    if let Some(id) = ids.iter().find(|&&id| id as usize >= count) {
        refuse!(Shape, "token {id} is outside the model's vocabulary of {count}");
    }
    pick(table, ids, dtype)
}

/// The entries along the first axis of `x` that `ids` name, and zeros for [`NO_ROW`].
pub fn gather(x: &Value, ids: &[u32]) -> Result<Value> {
    let count = x.dims()[0];
    let rest = &x.dims()[1..];
    if ids.iter().copied().eq(0..count as u32) {
        return Ok(x.clone());
    }
    require!(
        ids.iter().all(|&id| id == NO_ROW || (id as usize) < count),
        Shape,
        "gather: an id is past {count} rows"
    );
    pick(&x.reshape((count, rest.iter().product::<usize>()))?, ids, x.detached().dtype())?
        .reshape([&[ids.len()], rest].concat())
}

fn pick(table: &Value, ids: &[u32], dtype: DType) -> Result<Value> {
    let backend = backend::of_weight(table.detached())?;
    let count = table.dims()[0];
    let stored = table.detached().dtype();
    let rows = backend.gather(table.detached(), &Tensor::new(ids, table.detached().device())?, dtype)?;
    let ids = ids.to_vec();
    Ok(only(tape::record("gather", [table], vec![rows], move |upstream| {
        Ok(vec![Some(backend.scatter(&upstream[0], &ids, count, stored)?)])
    })))
}

/// `x`, with the promise that this time it does not depend on `weights`, whose gradients are therefore zero.
pub fn unaffected_by(x: &Value, weights: &[&Value]) -> Result<Value> {
    let tensors: Vec<Tensor> = weights.iter().map(|weight| weight.detached().clone()).collect();
    Ok(only(tape::record(
        "unaffected_by",
        weights.iter().copied().chain([x]),
        vec![x.detached().clone()],
        move |upstream| {
            let zeros = tensors.iter().map(|weight| Ok(Some(weight.zeros_like()?)));
            zeros.chain(upstream.into_iter().map(|dx| Ok(Some(dx)))).collect()
        },
    )))
}
