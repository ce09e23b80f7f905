//! Projections without bias: `x W^T`, for `x` of `[N, in]` and `W` of `[out, in]`.
//!
//! In a grouped projection, `W` is `[groups, out, in]`, and each group of neighbouring rows has its own. The groups'
//! `offsets` are on the device.
//! A weight is rounded to the precision of `x` for the matmuls. Its gradient has the accumulation dtype.

use candle_core::Tensor;

use super::lora::project;
use super::{Value, only, tape};
use crate::Result;
use crate::backend::{self, Output, Projection, accumulation_dtype};
use crate::error::require;

pub fn linear(x: &Value, weight: &Value) -> Result<Value> {
    project(x, None, &[weight], None).map(only)
}

pub fn grouped_linear(x: &Value, offsets: Option<&Tensor>, weight: &Value) -> Result<Value> {
    project(x, offsets, &[weight], None).map(only)
}

/// `x W^T` in the accumulation dtype, without a gradient.
pub fn logits(x: &Tensor, weight: &Value) -> Result<Tensor> {
    let projection = Projection {
        x,
        weights: &[weight.rounded(x.dtype())?.unsqueeze(0)?],
        offsets: None,
        addend: None,
        dtype: accumulation_dtype(x.dtype()),
        precision: weight.weight.precision,
    };
    Ok(backend::of(x)?.project(&projection)?.swap_remove(0))
}

/// `residual + x W^T`, with the sum made inside the matmul.
pub fn linear_add(residual: Option<&Value>, x: &Value, weight: &Value) -> Result<Value> {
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
    offsets: Option<&Tensor>,
    weights: [&Value; N],
    optional: [Option<&Value>; M],
) -> Result<([Value; N], [Option<Value>; M])> {
    let all: Vec<&Value> = weights.into_iter().chain(optional.into_iter().flatten()).collect();
    let mut outputs = project(x, offsets, &all, None)?;
    let mut rest = outputs.split_off(N).into_iter();
    Ok((std::array::from_fn(|i| outputs[i].clone()), optional.map(|weight| weight.and_then(|_| rest.next()))))
}

/// `x` is `[N, H, in]`, and `weight` is `[H, out, in]`. It is for decoding, and has no gradient.
pub fn project_heads(x: &Value, weight: &Tensor) -> Result<Value> {
    let fits = matches!((x.dims(), weight.dims()), ([_, a, b], [c, _, d]) if (a, b) == (c, d));
    require!(fits, Shape, "project_heads: x is {:?}, and the weight {:?}", x.dims(), weight.dims());
    Ok(backend::of(weight)?.project_heads(x.detached(), weight)?.into())
}

/// Without adapters.
pub(super) fn project_plain(
    input: &Value,
    offsets: Option<&Tensor>,
    weights: &[&Value],
    residual: Option<&Value>,
) -> Result<Vec<Value>> {
    let x = input.detached().clone();
    let addend = residual.map(Value::detached);
    let backend = backend::of(&x)?;
    let dtype = x.dtype();
    let (rows, width) = x.dims2()?;
    let groups = offsets.map_or(1, |offsets| offsets.elem_count() - 1);
    let precision = weights[0].weight.precision;
    let stack = |weight: &&Value| {
        let fits = matches!(*weight.dims(), [ref stack @ .., out, inner] if inner == width
            && stack.iter().product::<usize>() == groups
            && addend.is_none_or(|addend| addend.dims() == [rows, out]));
        require!(
            fits,
            Shape,
            "linear: x is {:?}, the weight {:?} and the residual {addend:?}",
            x.dims(),
            weight.dims()
        );
        Ok(weight.rounded(dtype)?.reshape((groups, (), width))?)
    };
    let stacks = weights.iter().map(stack).collect::<Result<Vec<_>>>()?;
    let outputs =
        backend.project(&Projection { x: &x, weights: &stacks, offsets, addend, dtype, precision })?;

    let offsets = offsets.cloned();
    let wants_dx = input.is_tracked();
    let has_residual = residual.is_some();
    let wanted: Vec<_> =
        weights.iter().map(|w| w.is_tracked().then(|| w.weight.accumulator.clone())).collect();
    let kept = wanted.iter().any(Option::is_some).then(|| input.keep());
    let inputs = std::iter::once(input).chain(weights.iter().copied()).chain(residual);
    let name = if offsets.is_some() { "grouped_linear" } else { "linear" };
    Ok(tape::record(name, inputs, outputs, move |upstream| {
        let terms = upstream.iter().cloned().zip(stacks);
        let dx = || match &offsets {
            Some(offsets) => backend.grouped_matmul(&Vec::from_iter(terms), offsets, precision),
            None => {
                let terms = terms.map(|(dy, stack)| Ok((dy, stack.get(0)?))).collect::<Result<Vec<_>>>()?;
                backend.gemm(&terms, Output::New(dtype), precision)
            }
        };
        let x = kept.map(|kept| kept()).transpose()?;
        let dw = |dy: &Tensor, x: &Tensor, accumulator: Option<Tensor>| -> Result<Option<Tensor>> {
            let sum = accumulator.map(|sum| sum.reshape((groups, (), width))).transpose()?;
            let dw = match &offsets {
                Some(offsets) => {
                    backend.grouped_weight_gradient([dy, x], offsets, sum.as_ref(), precision)?
                }
                None => {
                    let sum = sum.as_ref().map(|sum| sum.get(0)).transpose()?;
                    backend.gemm(
                        &[(dy.t()?, x.clone())],
                        Output::accumulating(sum.as_ref(), accumulation_dtype(dtype)),
                        precision,
                    )?
                }
            };
            Ok(sum.is_none().then_some(dw))
        };
        let mut gradients = vec![wants_dx.then(dx).transpose()?];
        for (dy, wanted) in upstream.iter().zip(wanted) {
            gradients
                .push(wanted.zip(x.as_ref()).map_or(Ok(None), |(accumulator, x)| dw(dy, x, accumulator))?);
        }
        gradients.extend(has_residual.then(|| upstream.into_iter().next()));
        Ok(gradients)
    }))
}
