//! The six rules across ranks.
//!
//! A rule is linear in its state, so a piece of a sequence takes any state `S` to `M S + B`. Each rank finds both for the
//! sequence that it passes on, without waiting for another: `B` is the state after those tokens from a state of zero, and `M` is
//! that from the identity when all values are zero. An additive rule's `M` is diagonal, so a column of ones stands for the identity.
//! After one all-gather, each rank composes the pieces before its own.

use candle_core::Tensor;

use crate::Result;
use crate::autograd::{self, Factor, NO_ROW, Recurrence, RecurrenceInputs, Segments, Value};
use crate::backend::{Operands, Rule, Write, accumulation_dtype};
use crate::mixer::Piece;

/// The state before each of `segments`, which is zero for all but the first.
pub fn initial_states(
    piece: &Piece,
    rule: Rule,
    x: &RecurrenceInputs<Value>,
    segments: &Segments,
) -> Result<Value> {
    let values = x.v.dims()[2];
    let all = autograd::all_gather(&piece.group, &effect(piece, rule, x)?, &vec![1; piece.group.size()])?;
    let of_rank = |rank: usize| {
        autograd::split(&autograd::gather(&all, &[rank as u32])?.reshape(&all.dims()[1..])?, 2, values)
    };
    let earlier = piece.earlier_ranks();
    let mut state = of_rank(earlier.start)?.0;
    for rank in earlier.clone().skip(1) {
        let (offset, transition) = of_rank(rank)?;
        state = match rule.write {
            Write::Delta => {
                autograd::batched_matmul(Some(&offset), Factor::Plain(&transition), Factor::Plain(&state))?
            }
            Write::Additive => autograd::scale_rows(Some(&offset), &state, &transition)?,
        };
    }
    let mut ids = vec![NO_ROW; segments.count()];
    if !earlier.is_empty() {
        ids[0] = 0;
    }
    autograd::gather(&state.reshape([&[1], state.dims()].concat())?, &ids)
}

/// `B` and `M` side by side, as `[1, heads, K, V + K or 1]`. The backward pass computes their chunks again, so none are kept.
fn effect(piece: &Piece, rule: Rule, x: &RecurrenceInputs<Value>) -> Result<Value> {
    // A rank with nothing to pass on takes one token, so that all make the same exchanges.
    let tokens = piece.passed_on(piece.group.rank()).max(1);
    let is_crossed = piece.is_crossed();
    let (has_g, has_beta) = (x.g.is_some(), x.beta.is_some());
    let inputs = Vec::from_iter([&x.k, &x.v].into_iter().chain(&x.g).chain(&x.beta));
    let effect = autograd::checkpoint(&inputs, move |all| {
        let rows = all[0].dims()[0] as u32;
        let (k, v) = (all[0].clone(), all[1].clone());
        let (g, beta) = (has_g.then(|| all[2].clone()), has_beta.then(|| all[all.len() - 1].clone()));
        // No output is used, so any queries will do.
        let whole = RecurrenceInputs { q: k.detached().clone().into(), k, v, g, beta, h0: None };
        let x =
            Recurrence::map(&whole, |_, x| autograd::gather(x, &Vec::from_iter(rows - tokens as u32..rows)))?;
        let op = Recurrence { rule, segments: Segments::uniform(1, tokens) };
        let (_, offset) = autograd::recurrence(op.clone(), &x)?;

        let (_, heads, keys, _) = offset.detached().dims4()?;
        let (v, width) = (x.v.detached(), if rule.write == Write::Delta { keys } else { 1 });
        let shape = [1, heads, keys, width];
        let transition = if is_crossed {
            let diagonal = (0..keys * width).map(|at| f64::from(width == 1 || at / width == at % width));
            let h0 = autograd::constant_of(Vec::from_iter(diagonal).repeat(heads), &shape, v)?;
            let v = Tensor::zeros((tokens, heads, width), v.dtype(), v.device())?;
            autograd::recurrence(op, &RecurrenceInputs { v: v.into(), h0: Some(h0.into()), ..x })?.1
        } else {
            Tensor::zeros(&shape, accumulation_dtype(v.dtype()), v.device())?.into()
        };
        Ok(vec![autograd::concat(&[&offset, &transition], 3)?])
    })?;
    Ok(effect[0].clone())
}
