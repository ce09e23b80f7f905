//! A formula in candle's operations as one node of the tape, for what is too small or too rare to have a kernel. It works in
//! the accumulation dtype.

use candle_core::{D, Device, Shape, Tensor, Var};

use super::{Value, dense, merged, only, tape};
use crate::Result;
use crate::backend::accumulation_dtype;
use crate::backend::reference::vjp;

type Tensors = candle_core::Result<Vec<Tensor>>;

/// Keeps only its inputs: the backward pass evaluates the formula again.
pub fn compose<const N: usize, const M: usize>(
    inputs: [&Value; N],
    formula: impl Fn([&Tensor; N]) -> candle_core::Result<[Tensor; M]> + Send + 'static,
) -> Result<[Value; M]> {
    let outputs = compose_all(&inputs, move |x| Ok(formula(std::array::from_fn(|i| &x[i]))?.into()))?;
    Ok(std::array::from_fn(|i| outputs[i].clone()))
}

/// The same, for any number of inputs and outputs.
pub fn compose_all(
    inputs: &[&Value],
    formula: impl Fn(&[Tensor]) -> Tensors + Send + 'static,
) -> Result<Vec<Value>> {
    let inputs = inputs.iter().map(|x| merged(x)).collect::<Result<Vec<_>>>()?;
    let (tensors, tracked): (Vec<Tensor>, Vec<bool>) =
        inputs.iter().map(|x| (x.detached().clone(), x.is_tracked())).unzip();
    let outputs = formula(&tensors)?.iter().map(Tensor::contiguous).collect::<Tensors>()?;
    Ok(tape::record("formula", &inputs, outputs, move |upstream| {
        let variables = variables(tensors, tracked)?;
        gradients(&variables, &formula(&variables)?, &upstream)
    }))
}

/// Computes with values as candle tensors. `body` may use any of candle's ops that has a backward pass, and those of
/// [`ops`](crate::ops). It runs once, and its gradients come from candle's autograd.
///
/// The tensors are f32 whatever the run's precision, and f64 where [`check_mixer`](crate::check_mixer) takes finite differences.
/// So give a constant the dtype and the device of an input.
///
/// # Errors
/// If `body` fails.
pub fn formula<const N: usize>(
    inputs: [&Value; N],
    body: impl FnOnce([&Tensor; N]) -> Result<Tensor>,
) -> Result<Value> {
    let inputs = inputs.into_iter().map(merged).collect::<Result<Vec<_>>>()?;
    let (tensors, tracked) = inputs.iter().map(|x| (x.detached().clone(), x.is_tracked())).unzip();
    let variables = variables(tensors, tracked)?;
    let output = body(std::array::from_fn(|i| &variables[i]))?;
    let numbers = dense(&output)?;
    let backward = move |upstream: Vec<Tensor>| gradients(&variables, &[output], &upstream);
    Ok(only(tape::record("formula", &inputs, vec![numbers], backward)))
}

/// `tensors`, with variables of candle's in place of those that are `tracked`.
fn variables(tensors: Vec<Tensor>, tracked: Vec<bool>) -> Tensors {
    let variable =
        |(x, tracked): (Tensor, bool)| Ok(if tracked { Var::from_tensor(&x)?.into_inner() } else { x });
    tensors.into_iter().zip(tracked).map(variable).collect()
}

fn gradients(variables: &[Tensor], outputs: &[Tensor], upstream: &[Tensor]) -> Result<Vec<Option<Tensor>>> {
    let gradients = vjp(outputs, upstream)?;
    let gradient = |x: &Tensor| gradients.get(x).map(|dx| dx.detach().contiguous()).transpose();
    Ok(variables.iter().map(gradient).collect::<Result<_, _>>()?)
}

/// `numbers` as an f32 constant, with the shape and device of `like`.
pub fn constant(numbers: Vec<f64>, like: &Value) -> Result<Value> {
    Ok(constant_of(numbers, like.dims(), like.detached())?.into())
}

/// The same, with any `shape`.
pub fn constant_of(numbers: Vec<f64>, shape: impl Into<Shape>, like: &Tensor) -> candle_core::Result<Tensor> {
    Tensor::from_vec(numbers, shape.into(), &Device::Cpu)?
        .to_dtype(accumulation_dtype(like.dtype()))?
        .to_device(like.device())
}

/// Along the last axis, for use in a formula.
pub fn softmax(x: &Tensor) -> candle_core::Result<Tensor> {
    let weights = x.broadcast_sub(&x.detach().max_keepdim(D::Minus1)?)?.exp()?;
    weights.broadcast_div(&weights.sum_keepdim(D::Minus1)?)
}
