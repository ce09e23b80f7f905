//! Low-rank adaptation (Hu et al., 2021): a projection acts as `W + scale B A`, and that sum is never formed for a matmul.

use candle_core::Tensor;

use super::linear::project_plain;
use super::{Value, add, compose, only, upcast};
use crate::Result;

/// For a weight of `[out, in]`, or a stack of them.
pub struct Adapter {
    /// `[rank, in]`.
    pub a: Value,
    /// `[out, rank]`, with the scale in it.
    pub b: Value,
}

/// The projections of `x` by `weights`, with their adapters. Each `A` is one more projection of the same call.
pub(super) fn project(
    x: &Value,
    offsets: Option<&Tensor>,
    weights: &[&Value],
    residual: Option<&Value>,
) -> Result<Vec<Value>> {
    let adapters = || weights.iter().map(|weight| weight.weight.adapter.as_deref());
    let downs = Vec::from_iter(adapters().flatten().map(|adapter| &adapter.a));
    if downs.is_empty() {
        return project_plain(x, offsets, weights, residual);
    }
    let (mut outputs, narrow) = match residual {
        Some(_) => (project_plain(x, offsets, weights, residual)?, project_plain(x, offsets, &downs, None)?),
        None => {
            let mut all = project_plain(x, offsets, &[weights, &downs].concat(), None)?;
            let narrow = all.split_off(weights.len());
            (all, narrow)
        }
    };
    let adapted = outputs.iter_mut().zip(adapters()).filter_map(|(y, adapter)| Some((y, &adapter?.b)));
    for ((y, b), narrow) in adapted.zip(narrow) {
        *y = match offsets {
            Some(_) => add(y, &only(project_plain(&narrow, offsets, &[b], None)?))?,
            None => only(project_plain(&narrow, None, &[b], Some(y))?),
        };
    }
    Ok(outputs)
}

/// The whole of a weight in the accumulation dtype, for any use but a projection. It is [`upcast`] for a value with no adapter.
pub fn merged(weight: &Value) -> Result<Value> {
    let mut plain = weight.clone();
    let Some(adapter) = plain.weight.adapter.take() else { return upcast(weight) };
    let [sum] = compose([&plain, &adapter.a, &adapter.b], |[w, a, b]| {
        Ok([(w + b.matmul(a)?.reshape(w.shape())?)?])
    })?;
    Ok(sum)
}
