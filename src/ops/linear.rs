//! Projections without bias: `x W^T`, for `x` of `[N, in]` and `W` of `[out, in]`.
//!
//! In a grouped projection, `W` is `[groups, out, in]`, and each group of neighbouring rows has its own.
//! A weight is rounded to the precision of `x` for the products. Its gradient is wide.

use std::ops::Range;

use candle_core::{DType, Tensor};

use super::{Segments, Value, only, tape};
use crate::Result;
use crate::backend::{self, Backend};
use crate::error::require;

pub fn linear(x: &Value, weight: &Value) -> Result<Value> {
    project(x, None, &[weight], None).map(only)
}

pub fn grouped_linear(x: &Value, groups: Option<&Segments>, weight: &Value) -> Result<Value> {
    project(x, groups, &[weight], None).map(only)
}

/// `x W^T` in wide precision, without a gradient.
pub fn logits(x: &Tensor, weight: &Value) -> Result<Tensor> {
    let backend = backend::of(x)?;
    matmul_for(weight)(
        backend,
        &[(x.clone(), backend.cast(weight.detached(), x.dtype())?.t()?)],
        None,
        backend::wide(x.dtype()),
    )
}

/// `residual + x W^T`, with the sum made inside the product.
pub fn linear_onto(residual: Option<&Value>, x: &Value, weight: &Value) -> Result<Value> {
    project(x, None, &[weight], residual).map(only)
}

/// Several projections of one input, whose gradient then accumulates in a single buffer.
pub fn linears<const N: usize, const M: usize>(
    x: &Value,
    weights: [&Value; N],
    optional: [Option<&Value>; M],
) -> Result<([Value; N], [Option<Value>; M])> {
    grouped_linears(x, None, weights, optional)
}

pub fn grouped_linears<const N: usize, const M: usize>(
    x: &Value,
    groups: Option<&Segments>,
    weights: [&Value; N],
    optional: [Option<&Value>; M],
) -> Result<([Value; N], [Option<Value>; M])> {
    let all: Vec<&Value> = weights.into_iter().chain(optional.into_iter().flatten()).collect();
    let mut outputs = project(x, groups, &all, None)?;
    let mut rest = outputs.split_off(N).into_iter();
    Ok((std::array::from_fn(|i| outputs[i].clone()), optional.map(|weight| weight.and_then(|_| rest.next()))))
}

/// `[N, H, in]` times a matrix `[H, in, out]` for each head. It is for decoding, and has no gradient.
pub fn project_heads(x: &Tensor, matrices: &Tensor) -> Result<Tensor> {
    let by_head =
        backend::of(x)?.matmul(&[(x.transpose(0, 1)?.contiguous()?, matrices.clone())], None, x.dtype())?;
    Ok(by_head.transpose(0, 1)?.contiguous()?)
}

type Matmul = fn(&(dyn Backend + 'static), &[(Tensor, Tensor)], Option<&Tensor>, DType) -> Result<Tensor>;

/// The product that goes with `weight`.
pub(super) fn matmul_for(weight: &Value) -> Matmul {
    if weight.coarse { Backend::coarse_matmul } else { Backend::matmul }
}

/// The rows of each group that has any, with its number.
fn occupied(groups: &Segments) -> impl Iterator<Item = (usize, Range<usize>)> {
    groups.iter().enumerate().filter(|(group, rows)| !rows.is_empty() || groups.tokens() + group == 0)
}

fn rows_of(x: &Tensor, rows: &Range<usize>) -> Result<Tensor> {
    Ok(x.narrow(0, rows.start, rows.len())?)
}

fn project(
    input: &Value,
    groups: Option<&Segments>,
    weights: &[&Value],
    residual: Option<&Value>,
) -> Result<Vec<Value>> {
    let (x, addend) = (input.detached().clone(), residual.map(Value::detached));
    let (backend, dtype, (count, width)) = (backend::of(&x)?, x.dtype(), x.dims2()?);
    let groups = groups.cloned().unwrap_or_else(|| Segments::uniform(1, count));
    let (mut outputs, mut matrices, matmul) = (Vec::new(), Vec::new(), matmul_for(weights[0]));
    for weight in weights {
        let fits = matches!(*weight.dims(), [ref stack @ .., out, inner] if inner == width
            && (stack.iter().product(), count) == (groups.count(), groups.tokens())
            && addend.is_none_or(|addend| addend.dims() == [count, out]));
        require!(
            fits,
            "linear: x is {:?}, the weight {:?} and the residual {addend:?}",
            x.dims(),
            weight.dims()
        );
        let stack = backend.cast(weight.detached(), dtype)?.reshape((groups.count(), (), width))?;
        let product =
            |(group, rows)| matmul(backend, &[(rows_of(&x, &rows)?, stack.get(group)?.t()?)], addend, dtype);
        outputs.push(backend.concat(&occupied(&groups).map(product).collect::<Result<Vec<_>>>()?, 0)?);
        matrices.push(stack);
    }
    let has_residual = residual.is_some();
    let (wants_dx, wants_dw): (bool, Vec<bool>) =
        (input.is_tracked(), weights.iter().map(|w| w.is_tracked()).collect());
    let inputs = std::iter::once(input).chain(weights.iter().copied()).chain(residual);
    Ok(tape::record(inputs, outputs, move |upstream| {
        let dx = |(group, rows)| {
            let terms = upstream
                .iter()
                .zip(&matrices)
                .map(|(dy, stack)| Ok((rows_of(dy, &rows)?, stack.get(group)?)));
            matmul(backend, &terms.collect::<Result<Vec<_>>>()?, None, dtype)
        };
        let dw = |dy: &Tensor, rows: Range<usize>| match rows.is_empty() {
            true => Ok(Tensor::zeros((dy.dim(1)?, width), backend::wide(dtype), x.device())?),
            false => matmul(
                backend,
                &[(rows_of(dy, &rows)?.t()?, rows_of(&x, &rows)?)],
                None,
                backend::wide(dtype),
            ),
        };
        let joined = |parts: Result<Vec<Tensor>>| backend.concat(&parts?, 0);
        let mut gradients = vec![wants_dx.then(|| joined(occupied(&groups).map(dx).collect())).transpose()?];
        for (dy, wanted) in upstream.iter().zip(wants_dw) {
            gradients
                .push(wanted.then(|| joined(groups.iter().map(|rows| dw(dy, rows)).collect())).transpose()?);
        }
        gradients.extend(has_residual.then(|| upstream.into_iter().next()));
        Ok(gradients)
    }))
}
