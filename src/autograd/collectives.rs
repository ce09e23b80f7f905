//! Ops across ranks.

use std::sync::Arc;

use super::{Value, only, tape};
use crate::Result;
use crate::backend::{self, Collective, Communicator, accumulation_dtype};

/// The `x` of each rank, end to end along the first axis, where they have so many `rows`.
///
/// Its backward pass is a reduce-scatter, so a gradient must reach the result on every rank or on none.
pub fn all_gather(group: &Arc<dyn Communicator>, x: &Value, rows: &[usize]) -> Result<Value> {
    let own = x.detached();
    let (backend, dtype, rest) = (backend::of(own)?, own.dtype(), &own.dims()[1..]);
    let counts = Vec::from_iter(rows.iter().map(|rows| rows * rest.iter().product::<usize>()));
    let all = group.start(Collective::AllGather(counts.clone()), own.flatten_all()?)?()?;
    let all = all.reshape([&[rows.iter().sum()], rest].concat())?;
    let group = Arc::clone(group);
    Ok(only(tape::record("all_gather", [x], vec![all], move |upstream| {
        // A reduction may overwrite its input, and its result may be a view into that.
        let wide = backend.copy(&upstream[0].flatten_all()?, accumulation_dtype(dtype))?;
        let sum = group.start(Collective::ReduceScatter(counts), wide)?()?;
        Ok(vec![Some(backend.copy(&sum, dtype)?)])
    })))
}
