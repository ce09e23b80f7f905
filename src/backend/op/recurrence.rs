//! The six rules.

use candle_core::Tensor;

use super::{MAX_HEAD_DIM, Op, Operands, Shapes, operands};
use crate::Result;
use crate::backend::{Pass, Rule, Segments, Write};
use crate::error::require;

/// The recurrence behind all six rules. For each value head, with state `S[K, V]`:
///
/// ```text
/// S <- diag(exp(g_t)) S
/// u  = v_t  or  beta_t (v_t - S^T k_t)
/// S <- S + k_t u^T
/// o_t = S^T q_t / sqrt(K)
/// ```
///
/// `q` and `k` are `[N, H, K]`, `v` is `[N, HV, V]`, `g` is `[N, HV]` or `[N, HV, K]`, `beta` is
/// `[N, HV]` and `h0` is `[S, HV, K, V]`. Value head `j` uses key head `j / (HV / H)`. The outputs
/// are `o`, shaped like `v`, and the final states, shaped like `h0`.
#[derive(Clone, Debug)]
pub struct Recurrence {
    pub rule: Rule,
    pub segments: Segments,
}

operands!(Recurrence, called "recurrence", takes RecurrenceInputs { q, k, v; optional g, beta, h0 });

/// The sizes of a call of [`Recurrence`] or [`Attention`].
#[derive(Clone, Copy, Debug)]
pub struct Heads {
    /// How many heads the output has.
    pub count: usize,
    /// How many of them share one head of `k`.
    pub group: usize,
    pub key_dim: usize,
    pub value_dim: usize,
}

impl Heads {
    pub(super) fn new(count: usize, k: &Tensor, v: &Tensor) -> Self {
        Self { count, group: count / k.dims()[1], key_dim: k.dims()[2], value_dim: v.dims()[2] }
    }

    pub fn key_heads(&self) -> usize {
        self.count / self.group
    }
}

impl RecurrenceInputs {
    pub fn heads(&self) -> Heads {
        Heads::new(self.v.dims()[1], &self.k, &self.v)
    }
}

impl Recurrence {
    /// About how many numbers training keeps for one head of one sequence: for every 32 tokens a state
    /// and a few small matrices, and the first and last states.
    pub fn kept_per_head(key_dim: usize, value_dim: usize, length: usize) -> f64 {
        let (keys, values) = (key_dim.next_multiple_of(16), value_dim.next_multiple_of(16));
        (keys * values + 32 * (values + 96)) as f64 * length.div_ceil(32) as f64
            + (2 * key_dim * value_dim) as f64
    }

    /// The nominal cost of one head's forward pass, for each token: equation 13 of the Kimi Linear report, at its
    /// chunk size of 64.
    pub fn flops(key_dim: usize, value_dim: usize) -> f64 {
        (6 * key_dim * value_dim + 64 * (2 * key_dim + value_dim) + 64 * 64) as f64
    }

    /// Whether this is one step of decoding, which has a kernel of its own.
    pub fn is_step(&self, pass: Pass) -> bool {
        pass == Pass::Inference && self.segments.iter().all(|rows| rows.len() == 1)
    }

    pub fn state_shape(&self, heads: Heads) -> [usize; 4] {
        [self.segments.count(), heads.count, heads.key_dim, heads.value_dim]
    }
}

impl Op for Recurrence {
    fn check(&self, x: &RecurrenceInputs) -> Result<()> {
        let shapes = Shapes("recurrence");
        let tokens = self.segments.tokens();
        let [_, key_heads, key_dim] = shapes.axes("q", &x.q)?;
        let [_, heads, value_dim] = shapes.axes("v", &x.v)?;
        require!(
            key_dim.max(value_dim) <= MAX_HEAD_DIM,
            Limit,
            "recurrence: heads of {key_dim} by {value_dim} are above the limit of {MAX_HEAD_DIM}"
        );
        shapes.is("q", &x.q, &[tokens, key_heads, key_dim])?;
        shapes.is("k", &x.k, x.q.dims())?;
        shapes.is("v", &x.v, &[tokens, heads, value_dim])?;
        shapes.groups("v", heads, key_heads)?;
        shapes.matches("g", &x.g, self.rule.gate_shape(tokens, heads, key_dim))?;
        shapes.matches("beta", &x.beta, (self.rule.write == Write::Delta).then(|| vec![tokens, heads]))?;
        shapes.is_if_given("h0", &x.h0, &self.state_shape(x.heads()))
    }
}
