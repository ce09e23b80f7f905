//! Ops that only move numbers. candle does that on any device.

use candle_core::Tensor;

use super::{Value, only, tape};
use crate::Result;
use crate::error::refuse;

fn cut(x: &Tensor, axis: usize, sizes: &[usize]) -> Result<Vec<Tensor>> {
    let starts = sizes.iter().scan(0, |start, size| Some(std::mem::replace(start, *start + size)));
    starts.zip(sizes).map(|(start, &size)| Ok(x.narrow(axis, start, size)?.contiguous()?)).collect()
}

/// Cuts `x` along `axis` into two parts, the first of `size`.
pub fn split(x: &Value, axis: usize, size: usize) -> Result<(Value, Value)> {
    let parts = cut(x.detached(), axis, &[size, x.detached().dim(axis)?.saturating_sub(size)])?;
    let parts = tape::record([x], parts, move |upstream| Ok(vec![Some(Tensor::cat(&upstream, axis)?)]));
    Ok((parts[0].clone(), parts[1].clone()))
}

pub fn concat(parts: &[&Value], axis: usize) -> Result<Value> {
    let joined = Tensor::cat(&parts.iter().map(|part| part.detached()).collect::<Vec<_>>(), axis)?;
    let sizes: Vec<usize> = parts.iter().map(|part| part.dims()[axis]).collect();
    let backward =
        move |upstream: Vec<Tensor>| Ok(cut(&upstream[0], axis, &sizes)?.into_iter().map(Some).collect());
    Ok(only(tape::record(parts.iter().copied(), vec![joined], backward)))
}

/// Copies `[N, 1, K]` to `[N, heads, K]`.
pub fn repeat_heads(x: &Value, heads: usize) -> Result<Value> {
    let repeated = Tensor::cat(&vec![x.detached(); heads], 1)?;
    Ok(only(tape::record([x], vec![repeated], |upstream| Ok(vec![Some(upstream[0].sum_keepdim(1)?)]))))
}

/// The rows of `table` that `ids` name.
pub fn embedding(table: &Value, ids: &[u32]) -> Result<Value> {
    let rows = table.detached().clone();
    let count = rows.dim(0)?;
    if let Some(id) = ids.iter().find(|&&id| id as usize >= count) {
        refuse!("token {id} is outside the model's vocabulary of {count}");
    }
    let ids = Tensor::new(ids, rows.device())?;
    Ok(only(tape::record([table], vec![rows.index_select(&ids, 0)?], move |upstream| {
        Ok(vec![Some(rows.zeros_like()?.index_add(&ids, &upstream[0], 0)?)])
    })))
}
