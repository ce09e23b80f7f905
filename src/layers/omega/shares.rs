//! How much of each earlier thing is in the memory, and in the momentum, at each token of a chunk.
//!
//! Both are linear in the matrices at the chunk's start and in the pairs' gradients, with shares that the gates alone decide.
//! So those are found for all chunks at once, by the recurrences themselves. Nothing is ever divided by a decay.

use super::Tokens;
use super::schedule::Schedule;
use crate::Result;
use crate::autograd::Factor::{Plain, Transposed};
use crate::autograd::{self, NO_ROW, Value};
use crate::config::{InnerOptimizer, OmegaConfig};

/// The columns of the memory and the momentum at the chunk's start. Those of the steps follow.
const MEMORY: usize = 0;
const MOMENTUM: usize = 1;
const STARTS: usize = 2;

/// Each is `[items, tokens, ...]`.
pub struct Shares {
    pub of_memory: Value,
    pub of_momentum: Value,
    /// For each pair's gradient. In the memory under Newton-Schulz: for each token's orthogonalised momentum.
    pub of_steps: Value,
}

impl Shares {
    /// From one step of [`of`].
    pub fn new(all: &Value) -> Result<Self> {
        let parts = autograd::pieces(all, 2, vec![1, 1, all.dims()[2] - STARTS])?;
        let [of_memory, of_momentum, of_steps] = [MEMORY, MOMENTUM, STARTS].map(|part| parts[part].clone());
        Ok(Self { of_memory, of_momentum, of_steps })
    }

    /// At the last token alone.
    pub fn last(all: &Value) -> Result<Self> {
        let (items, tokens, columns) = all.detached().dims3()?;
        let rows = Vec::from_iter((1..=items).map(|item| (item * tokens - 1) as u32));
        Self::new(&autograd::gather(&all.reshape(((), columns))?, &rows)?.reshape((items, 1, columns))?)
    }
}

/// For each step, the shares in the memory and in any momentum, as `[items, tokens, columns]`.
pub fn of(config: &OmegaConfig, schedule: &Schedule, x: &Tokens) -> Result<(Vec<Value>, Vec<Value>)> {
    let height = schedule.height;
    let rows = schedule.rows(0);
    let token_major = Vec::from_iter((0..height).flat_map(|t| rows.iter().skip(t).step_by(height).copied()));
    // From `[tokens, heads, width]` to `[height, items, width]`.
    let by_token = |x: &Value| {
        let width = x.dims().get(2).copied().unwrap_or(1);
        autograd::gather(&autograd::upcast(x)?.reshape(((), width))?, &token_major)?.reshape((
            height,
            (),
            width,
        ))
    };
    let by_step = |rows: &[Value]| {
        let columns = rows[0].dims()[2];
        schedule.by_step(&autograd::concat(&Vec::from_iter(rows), 2)?.reshape(((), height, columns))?)
    };
    let decays =
        x.g.as_ref().map(|g| autograd::compose([&by_token(g)?], |[g]| Ok([g.exp()?]))).transpose()?;
    let decays = decays.as_ref().map(|[decays]| decays);
    let mut gamma = by_token(&x.gamma)?;
    let Some(gates) = &x.gates else {
        return Ok((by_step(&scan(MEMORY, decays, &band(&gamma)?)?)?, Vec::new()));
    };

    let gates = by_token(gates)?;
    let gates = autograd::pieces(&gates, 2, vec![1; gates.dims()[2]])?;
    if !config.is_variant {
        gamma = autograd::scale_rows(Some(&gamma), &gamma, &autograd::scale(&gates[0], -1.0)?)?;
    }
    let momentum = scan(MOMENTUM, Some(&gates[0]), &band(&gamma)?)?;
    let steps = match config.optimizer {
        InnerOptimizer::NewtonSchulz if config.is_variant => band(&gates[1])?,
        InnerOptimizer::NewtonSchulz => band(&autograd::scale(&gates[1], 1.0 / config.chunk as f64)?)?,
        _ => momentum.clone(),
    };
    Ok((by_step(&scan(MEMORY, decays, &steps)?)?, by_step(&momentum)?))
}

/// For each token, its `gates` of `[tokens, items, window]` in the columns of the pairs that they weigh.
fn band(gates: &Value) -> Result<Vec<Value>> {
    let (tokens, _, window) = gates.detached().dims3()?;
    let columns = STARTS + tokens + window - 1;
    let lag = |at: usize| {
        (STARTS + at / columns + window - 1).checked_sub(at % columns).filter(|&lag| lag < window)
    };
    let lags = Vec::from_iter((0..tokens * columns).map(|at| lag(at).map_or(NO_ROW, |lag| lag as u32)));
    let places =
        autograd::gather(&autograd::identities(1, window, gates)?.reshape((window, window))?, &lags)?;
    let placed = autograd::batched_matmul(
        None,
        Plain(gates),
        Transposed(&places.reshape((tokens, columns, window))?),
    )?;
    autograd::pieces(&placed, 0, vec![1; tokens])
}

/// `row[t] = decays[t] row[t - 1] + inputs[t]`, from a one in the column `start`.
fn scan(start: usize, decays: Option<&Value>, inputs: &[Value]) -> Result<Vec<Value>> {
    let columns = inputs[0].dims()[2];
    let ones = (0..inputs[0].detached().elem_count()).map(|at| f64::from(at % columns == start));
    let mut row = autograd::constant(ones.collect(), &inputs[0])?;
    let decays = decays.map(|decays| autograd::pieces(decays, 0, vec![1; inputs.len()])).transpose()?;
    let next = |(t, input): (usize, &Value)| {
        row = match &decays {
            Some(decays) => autograd::scale_rows(Some(input), &row, &decays[t]),
            None => autograd::add(input, &row),
        }?;
        Ok(row.clone())
    };
    inputs.iter().enumerate().map(next).collect()
}
