//! The six rules on plain slices, for a framework that has its own tensors and its own autograd.
//!
//! They run on the CPU in f32, and copy neither their inputs nor their results. There is no batch axis: `N` sequences lie end
//! to end, in `T` tokens in all. The rule follows from which of `g` and `beta` are given, as in [the table](super#the-six-rules).
//!
//! ```
//! use chunkwise::ops::slices::{Array, RuleCall};
//!
//! let x = Array { numbers: &[0.5; 3 * 2 * 4], shape: &[3, 2, 4] };
//! let mut call = RuleCall::new(x, x, x, &[0, 3]);
//! call.beta = Some(Array { numbers: &[1.0; 3 * 2], shape: &[3, 2] });
//! let (o, _state) = call.forward()?;
//! let gradients = call.backward(&o, None)?;
//! assert_eq!(gradients.len(), 4);
//! # Ok::<(), chunkwise::Error>(())
//! ```

use candle_core::Tensor;

use super::{require_finite, rules};
use crate::autograd::{Gradients, Op, Recurrence, RecurrenceInputs, Segments, Tape, Value};
use crate::backend::cpu::{Borrowed, into_vec};
use crate::backend::{Decay, Operands, Rule, Write};
use crate::{Result, memory};

/// A tensor's numbers, in row-major order.
#[derive(Clone, Copy, Debug)]
pub struct Array<'a> {
    /// As many as `shape` has.
    pub numbers: &'a [f32],
    /// The length of each axis.
    pub shape: &'a [usize],
}

/// The inputs and settings of one call of a rule.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RuleCall<'a> {
    /// `[T, H, K]`.
    pub q: Array<'a>,
    /// `[T, H, K]`.
    pub k: Array<'a>,
    /// `[T, HV, V]`.
    pub v: Array<'a>,
    /// The log decay: `[T, HV]` or `[T, HV, K]`.
    pub g: Option<Array<'a>>,
    /// `[T, HV]`, for a delta rule.
    pub beta: Option<Array<'a>>,
    /// `[N, HV, K, V]`.
    pub initial_state: Option<Array<'a>>,
    /// The token at which each sequence starts, and then `T`.
    pub cu_seqlens: &'a [usize],
    /// As [`Options::scale`](super::Options::scale).
    pub scale: Option<f64>,
    /// As [`Options::l2_normalize_qk`](super::Options::l2_normalize_qk).
    pub l2_normalize_qk: bool,
}

impl<'a> RuleCall<'a> {
    /// Linear attention, until more fields are set.
    pub fn new(q: Array<'a>, k: Array<'a>, v: Array<'a>, cu_seqlens: &'a [usize]) -> Self {
        Self {
            q,
            k,
            v,
            g: None,
            beta: None,
            initial_state: None,
            cu_seqlens,
            scale: None,
            l2_normalize_qk: false,
        }
    }

    /// The output, shaped like `v`, and the final states.
    ///
    /// # Errors
    /// If the shapes do not fit each other, or the results would not fit in memory.
    pub fn forward(&self) -> Result<(Vec<f32>, Vec<f32>)> {
        let outputs =
            self.lend(false, |op, x| self.apply(op, Recurrence::map(x, |_, x| Ok(x.clone().into()))?))?;
        Ok((into_vec(outputs[0].detached().clone())?, into_vec(outputs[1].detached().clone())?))
    }

    /// The gradients of `q`, `k`, `v`, and of any `g`, `beta` and `initial_state`, in that order, from those of the two results.
    /// It computes the forward pass again, so that a caller keeps nothing but the inputs.
    ///
    /// # Errors
    /// As for [`Self::forward`].
    pub fn backward(&self, d_o: &[f32], d_state: Option<&[f32]>) -> Result<Vec<Vec<f32>>> {
        let gradients = self.lend(true, |op, x| {
            let state_shape = op.state_shape(x.heads());
            let d_state = d_state.map(|numbers| Borrowed::slice(numbers, &state_shape)).transpose()?;
            let upstream = [Some(Borrowed::slice(d_o, self.v.shape)?), d_state];
            let tape = Tape::default();
            let x = Recurrence::map(x, |_, x| Ok(tape.track(x.clone())))?;
            let outputs = self.apply(op, x.clone())?;
            let seeds = outputs.into_iter().zip(upstream.iter().flatten().map(|dy| dy.tensor().clone()));
            let gradients = tape.backward(seeds)?;
            let own = |(name, x): (&str, Value)| gradients.of(&x).ok_or_else(|| Gradients::missing(name));
            Recurrence::list(&x).into_iter().map(own).collect::<Result<Vec<_>>>()
        })?;
        gradients.into_iter().map(into_vec).collect()
    }

    fn apply(&self, op: Recurrence, x: RecurrenceInputs<Value>) -> Result<Vec<Value>> {
        rules::apply(op, x, self.scale, self.l2_normalize_qk)
    }

    /// Checks the call, and shows it to `work` as tensors, which are emptied afterwards.
    fn lend<T>(
        &self,
        is_backward: bool,
        work: impl FnOnce(Recurrence, &RecurrenceInputs<Tensor>) -> Result<T>,
    ) -> Result<T> {
        let Self { q, k, v, g, beta, initial_state: h0, .. } = *self;
        let arrays = RecurrenceInputs { q, k, v, g, beta, h0 };
        let borrowed = Recurrence::map(&arrays, |_, x| Borrowed::slice(x.numbers, x.shape))?;
        let x = Recurrence::map(&borrowed, |_, x| Ok(x.tensor().clone()))?;
        let decay = g.map_or(Decay::None, |g| if g.shape.len() > 2 { Decay::Channel } else { Decay::Head });
        let rule = Rule { decay, write: if beta.is_some() { Write::Delta } else { Write::Additive } };
        let tokens = q.shape.first().copied().unwrap_or(0);
        let op = Recurrence { rule, segments: Segments::from_cu_seqlens(self.cu_seqlens, tokens)? };
        op.check(&x).and_then(|()| require_finite(self.scale))?;
        let heads = x.heads();
        let kept = |rows: std::ops::Range<usize>| {
            Recurrence::kept_per_head(
                heads.key_dim,
                heads.value_dim,
                if is_backward { rows.len() } else { 0 },
            )
        };
        let states = heads.count as f64 * op.segments.iter().map(kept).sum::<f64>();
        memory::require("this call", &[("its states", 4.0 * states)])?;
        work(op, &x)
    }
}
