//! Sending tokens to experts or memories, and bringing back what those give. The choices stay on the device.

use candle_core::Tensor;

use super::{NO_ROW, Router, Routing, Segments, Value, Weighting, apply, only, profile, tape};
use crate::Result;
use crate::backend::{
    self, Combine, CombineInputs, Kernel, Pass, RouteWeights, RouteWeightsInputs, accumulation_dtype,
};
use crate::error::require;

/// Chooses by `scores + bias`. No gradient passes through the choice.
pub fn route(router: &Router, scores: &Value, bias: Option<&Value>) -> Result<Routing> {
    let routing = backend::of(scores.detached())?.route(router, scores.detached(), bias.map(Value::detached));
    profile::mark(profile::Label::Forward("route"));
    routing
}

/// The rows of each expert and sequence, in that order.
pub fn routed_sequences(routing: &Routing, sequences: &Segments) -> Result<Segments> {
    backend::of(&routing.loads)?.routed_sequences(routing, sequences)
}

/// The weight of each choice of `routing`, or else of every expert.
pub fn route_weights(
    scores: &Value,
    routing: Option<&Routing>,
    weighting: Weighting,
    scale: f64,
) -> Result<Value> {
    let op = RouteWeights { choices: routing.map(|routing| routing.choices.clone()), weighting, scale };
    apply(op, &RouteWeightsInputs { scores: scores.clone() }).map(only)
}

/// For each row of `routing`, its token's entry along the first axis of `x`.
pub fn dispatch(x: &Value, routing: &Routing) -> Result<Value> {
    let backend = backend::of(x.detached())?;
    let table = x.detached().flatten_from(1)?;
    let rows = backend.gather(&table, &routing.tokens, table.dtype())?;
    let op = Combine { places: routing.places.clone() };
    let shape = routing.choices.shape().clone();
    let rows = tape::record("dispatch", [x], vec![rows], move |mut upstream| {
        let x = upstream.swap_remove(0);
        let weight = Tensor::ones(shape, accumulation_dtype(x.dtype()), x.device())?;
        Ok(vec![
            Kernel::forward(backend, &op, &CombineInputs { x, weight, residual: None }, Pass::Inference)?
                .outputs
                .pop(),
        ])
    });
    only(rows).reshape([routing.tokens.dims(), &x.dims()[1..]].concat())
}

/// The way back: for each token, the sum of its rows of `x` by their `weight`, added to any `residual`.
pub fn collect(residual: Option<&Value>, x: Value, weight: Value, routing: &Routing) -> Result<Value> {
    let inputs = CombineInputs { x, weight, residual: residual.cloned() };
    apply(Combine { places: routing.places.clone() }, &inputs).map(only)
}

/// The same with `places` from the host, which name each row of `x` once.
pub fn combine(x: Value, weight: Value, places: Vec<u32>) -> Result<Value> {
    let rows = x.dims()[0];
    let mut uses = vec![0; rows + 1];
    for &place in places.iter().filter(|&&place| place != NO_ROW) {
        uses[rows.min(place as usize)] += 1;
    }
    require!(
        uses.pop() == Some(0) && uses.iter().all(|&uses| uses == 1),
        Shape,
        "combine: the places must name each of {rows} rows once"
    );
    let places = Tensor::new(places, x.detached().device())?;
    apply(Combine { places }, &CombineInputs { x, weight, residual: None }).map(only)
}

/// Cuts `x` into as many rows as there are `factors`, multiplies each by its own, and adds any `addend`.
pub fn scale_rows(addend: Option<&Value>, x: &Value, factors: &Value) -> Result<Value> {
    let rows = factors.detached().elem_count();
    let inputs = CombineInputs {
        x: x.reshape((rows, ()))?,
        weight: super::upcast(factors)?.reshape((rows, 1))?,
        residual: addend.map(|addend| addend.reshape((rows, ()))).transpose()?,
    };
    let places = Tensor::from_iter(0..rows as u32, x.detached().device())?;
    only(apply(Combine { places }, &inputs)?).reshape(x.dims())
}
