//! The recurrence one token at a time, and backpropagation through those steps.

use candle_core::Tensor;

use super::{Reference, Rows, add_scaled, dot};
use crate::Result;
use crate::backend::{Forward, Heads, Kernel, Operands, Pass, Recurrence, RecurrenceInputs};

/// The backward pass keeps one state in this many, and recomputes those between.
const STRETCH: usize = 64;

/// One value head of a call. A state is `K` rows of `V`.
struct Head<'a> {
    x: &'a RecurrenceInputs<Rows>,
    heads: Heads,
    index: usize,
}

/// The intermediate values of one step.
struct Step {
    decayed: Vec<f64>,
    /// The value, less what the delta rule recalls for its key.
    error: Vec<f64>,
    state: Vec<f64>,
}

impl Head<'_> {
    fn key_head(&self) -> usize {
        self.index / self.heads.group
    }

    fn scale(&self) -> f64 {
        (self.heads.key_dim as f64).powf(-0.5)
    }

    fn decay(&self, t: usize, channel: usize) -> f64 {
        self.x.g.as_ref().map_or(1.0, |g| g.at(t, self.index)[channel % g.width].exp())
    }

    fn beta(&self, t: usize) -> f64 {
        self.x.beta.as_ref().map_or(1.0, |beta| beta.at(t, self.index)[0])
    }

    /// This head's part of `states`, or zero.
    fn state_in(&self, states: &Option<Rows>, sequence: usize) -> Vec<f64> {
        let zero = vec![0.0; self.heads.key_dim * self.heads.value_dim];
        states.as_ref().map_or(zero, |states| states.at(sequence, self.index).to_vec())
    }

    /// `S^T key`.
    fn read(&self, state: &[f64], key: &[f64]) -> Vec<f64> {
        let mut sum = vec![0.0; self.heads.value_dim];
        state.chunks(sum.len()).zip(key).for_each(|(row, &key)| add_scaled(&mut sum, key, row));
        sum
    }

    fn step(&self, t: usize, mut decayed: Vec<f64>) -> Step {
        let k = self.x.k.at(t, self.key_head());
        let width = self.heads.value_dim;
        for (channel, row) in decayed.chunks_mut(width).enumerate() {
            let decay = self.decay(t, channel);
            row.iter_mut().for_each(|x| *x *= decay);
        }
        let mut error = self.x.v.at(t, self.index).to_vec();
        if self.x.beta.is_some() {
            add_scaled(&mut error, -1.0, &self.read(&decayed, k));
        }
        let mut state = decayed.clone();
        state.chunks_mut(width).zip(k).for_each(|(row, k)| add_scaled(row, k * self.beta(t), &error));
        Step { decayed, error, state }
    }

    /// Undoes `step`: `ds` goes from the gradient of the state after token `t` to that before it.
    fn step_back(&self, t: usize, step: &Step, d_o: &[f64], ds: &mut [f64], d: &mut RecurrenceInputs<Rows>) {
        let key_head = self.key_head();
        let width = self.heads.value_dim;
        let beta = self.beta(t);
        let (q, k) = (self.x.q.at(t, key_head), self.x.k.at(t, key_head));
        for (c, (ds, state)) in ds.chunks_mut(width).zip(step.state.chunks(width)).enumerate() {
            d.q.at_mut(t, key_head)[c] += self.scale() * dot(state, d_o);
            add_scaled(ds, self.scale() * q[c], d_o);
            d.k.at_mut(t, key_head)[c] += beta * dot(ds, &step.error);
        }
        let du = self.read(ds, k);
        add_scaled(d.v.at_mut(t, self.index), beta, &du);
        if let Some(d_beta) = &mut d.beta {
            d_beta.at_mut(t, self.index)[0] = dot(&du, &step.error);
        }
        for (c, (ds, decayed)) in ds.chunks_mut(width).zip(step.decayed.chunks(width)).enumerate() {
            if self.x.beta.is_some() {
                d.k.at_mut(t, key_head)[c] -= beta * dot(decayed, &du);
                add_scaled(ds, -beta * k[c], &du);
            }
            if let Some(dg) = &mut d.g {
                let gate = c % dg.width;
                dg.at_mut(t, self.index)[gate] += dot(ds, decayed);
            }
            let decay = self.decay(t, c);
            ds.iter_mut().for_each(|x| *x *= decay);
        }
    }
}

impl Kernel<Recurrence> for Reference {
    fn forward(&self, op: &Recurrence, inputs: &RecurrenceInputs, _: Pass) -> Result<Forward> {
        let x = Recurrence::map(inputs, |_, x| Rows::of(x))?;
        let heads = inputs.heads();
        let mut o = Rows::zeros(inputs.v.dims());
        let mut ht = Rows::zeros(&op.state_shape(heads));
        for (sequence, rows) in op.segments.iter().enumerate() {
            for head in (0..heads.count).map(|index| Head { x: &x, heads, index }) {
                let mut state = head.state_in(&x.h0, sequence);
                for t in rows.clone() {
                    state = head.step(t, state).state;
                    let read = head.read(&state, x.q.at(t, head.key_head()));
                    add_scaled(o.at_mut(t, head.index), head.scale(), &read);
                }
                ht.at_mut(sequence, head.index).copy_from_slice(&state);
            }
        }
        let outputs = vec![o.tensor()?, ht.tensor()?];
        Ok(Forward { outputs, saved: Vec::new() })
    }

    fn backward(
        &self,
        op: &Recurrence,
        inputs: &RecurrenceInputs,
        _: &[Tensor],
        upstream: &[Tensor],
    ) -> Result<RecurrenceInputs> {
        let x = Recurrence::map(inputs, |_, x| Rows::of(x))?;
        let heads = inputs.heads();
        let d_o = Rows::of(&upstream[0])?;
        let d_ht = upstream.get(1).map(Rows::of).transpose()?;
        let mut d = Recurrence::map(inputs, |_, x| Ok(Rows::zeros(x.dims())))?;
        for (sequence, rows) in op.segments.iter().enumerate() {
            for head in (0..heads.count).map(|index| Head { x: &x, heads, index }) {
                let mut state = head.state_in(&x.h0, sequence);
                let mut kept = Vec::new();
                for t in rows.clone() {
                    if (t - rows.start) % STRETCH == 0 {
                        kept.push((t, state.clone()));
                    }
                    state = head.step(t, state).state;
                }
                let mut ds = head.state_in(&d_ht, sequence);
                for (start, mut state) in kept.into_iter().rev() {
                    let mut steps = Vec::new();
                    for t in (start..rows.end).take(STRETCH) {
                        let step = head.step(t, state);
                        state = step.state.clone();
                        steps.push((t, step));
                    }
                    for (t, step) in steps.into_iter().rev() {
                        head.step_back(t, &step, d_o.at(t, head.index), &mut ds, &mut d);
                    }
                }
                if let Some(d_h0) = &mut d.h0 {
                    d_h0.at_mut(sequence, head.index).copy_from_slice(&ds);
                }
            }
        }
        Recurrence::map(&d, |_, rows| rows.tensor())
    }
}
