//! Projections without bias: `x W^T`, for `x` of `[N, in]` and `W` of `[out, in]`.
//!
//! A weight is rounded to the precision of `x` for the products. Its gradient is wide.

use candle_core::Tensor;

use super::{Value, only, tape};
use crate::Result;
use crate::backend;
use crate::error::require;

pub fn linear(x: &Value, weight: &Value) -> Result<Value> {
    project(x, &[weight], None).map(only)
}

/// `x W^T` in wide precision, without a gradient.
pub fn logits(x: &Tensor, weight: &Tensor) -> Result<Tensor> {
    let backend = backend::of(x)?;
    backend.matmul(&[(x.clone(), backend.cast(weight, x.dtype())?.t()?)], None, backend::wide(x.dtype()))
}

/// `residual + x W^T`, with the sum made inside the product.
pub fn linear_onto(residual: &Value, x: &Value, weight: &Value) -> Result<Value> {
    project(x, &[weight], Some(residual)).map(only)
}

/// Several projections of one input, whose gradient then accumulates in a single buffer.
pub fn linears<const N: usize, const M: usize>(
    x: &Value,
    weights: [&Value; N],
    optional: [Option<&Value>; M],
) -> Result<([Value; N], [Option<Value>; M])> {
    let all: Vec<&Value> = weights.into_iter().chain(optional.into_iter().flatten()).collect();
    let mut outputs = project(x, &all, None)?;
    let mut rest = outputs.split_off(N).into_iter();
    Ok((std::array::from_fn(|i| outputs[i].clone()), optional.map(|weight| weight.and_then(|_| rest.next()))))
}

/// `[N, H, in]` times a matrix `[H, in, out]` for each head. It is for decoding, and has no gradient.
pub fn project_heads(x: &Tensor, matrices: &Tensor) -> Result<Tensor> {
    Ok(x.transpose(0, 1)?
        .contiguous()?
        .matmul(&matrices.to_dtype(x.dtype())?)?
        .transpose(0, 1)?
        .contiguous()?)
}

fn project(input: &Value, weights: &[&Value], residual: Option<&Value>) -> Result<Vec<Value>> {
    let (x, addend) = (input.detached().clone(), residual.map(Value::detached));
    let (backend, dtype, mut outputs, mut matrices) = (backend::of(&x)?, x.dtype(), Vec::new(), Vec::new());
    for weight in weights {
        let fits = matches!((x.dims(), weight.dims()), (&[rows, a], &[out, b])
            if a == b && addend.is_none_or(|addend| addend.dims() == [rows, out]));
        require!(
            fits,
            "linear: x is {:?}, the weight {:?} and the residual {addend:?}",
            x.dims(),
            weight.dims()
        );
        let matrix = backend.cast(weight.detached(), dtype)?;
        outputs.push(backend.matmul(&[(x.clone(), matrix.t()?)], addend, dtype)?);
        matrices.push(matrix);
    }
    let has_residual = residual.is_some();
    let (wants_dx, wants_dw): (bool, Vec<bool>) =
        (input.is_tracked(), weights.iter().map(|w| w.is_tracked()).collect());
    let inputs = std::iter::once(input).chain(weights.iter().copied()).chain(residual);
    Ok(tape::record(inputs, outputs, move |upstream| {
        let terms: Vec<_> = upstream.iter().cloned().zip(matrices).collect();
        let mut gradients = vec![wants_dx.then(|| backend.matmul(&terms, None, dtype)).transpose()?];
        for (dy, wanted) in upstream.iter().zip(wants_dw) {
            gradients.push(
                wanted
                    .then(|| backend.matmul(&[(dy.t()?, x.clone())], None, backend::wide(dtype)))
                    .transpose()?,
            );
        }
        gradients.extend(has_residual.then(|| upstream.into_iter().next()));
        Ok(gradients)
    }))
}
