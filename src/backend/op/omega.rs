//! The Omega rule with a matrix memory.

use std::ops::Range;

use candle_core::Tensor;

use super::{Heads, Op, Operands, Shapes, operands};
use crate::Result;
use crate::backend::Segments;

/// What a memory is trained to do with each pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objective {
    /// Raise the dot product of its answer with the value.
    Dot,
    /// Lower the squared error of its answer.
    Squared,
}

/// The Omega rule (Behrouz et al., ATLAS). For each head, with `R` the memory `M[K, V]` as it was at the
/// start of the token's chunk, and `j` running over the window:
///
/// ```text
/// e_i = v_i - R^T k_i,  or v_i for the dot product
/// M <- exp(g_t) M + sum_j gamma[t, j] k_(t - j) e_(t - j)^T
/// o_t = M^T q_t / sqrt(K)
/// ```
///
/// `q` is `[N, H, K]`, `gamma` is `[N, H, window]`, `g` is `[N, H]` and `h0` is `[S, H, K, V]`. Each chunk
/// has [`Self::span`] rows of `k` and `v` to itself: the `window - 1` pairs before it, then its own. The
/// outputs are `o`, and each sequence's memory after its last whole chunk.
#[derive(Clone, Debug)]
pub struct Omega {
    pub segments: Segments,
    pub chunk: usize,
    pub window: usize,
    pub objective: Objective,
}

operands!(Omega, called "omega", takes OmegaInputs { q, k, v, gamma; optional g, h0 });

impl OmegaInputs {
    pub fn heads(&self) -> Heads {
        Heads::new(self.v.dims()[1], &self.k, &self.v)
    }
}

impl Omega {
    pub fn span(&self) -> usize {
        self.chunk + self.window - 1
    }

    /// The chunks of each sequence.
    pub fn chunks(&self) -> Segments {
        Segments::from_lengths(self.segments.iter().map(|rows| rows.len().div_ceil(self.chunk)))
    }

    /// The rows of `k` and `v` that belong to `chunks`.
    pub fn pairs(&self, chunks: Range<usize>) -> Range<usize> {
        chunks.start * self.span()..chunks.end * self.span()
    }

    pub fn state_shape(&self, heads: Heads) -> [usize; 4] {
        [self.segments.count(), heads.count, heads.key_dim, heads.value_dim]
    }
}

impl Op for Omega {
    fn check(&self, x: &OmegaInputs) -> Result<()> {
        let shapes = Shapes("omega");
        let tokens = self.segments.tokens();
        let [_, heads, key_dim] = shapes.axes("q", &x.q)?;
        let [_, _, value_dim] = shapes.axes("v", &x.v)?;
        let pairs = self.chunks().tokens() * self.span();
        shapes.is("q", &x.q, &[tokens, heads, key_dim])?;
        shapes.is("k", &x.k, &[pairs, heads, key_dim])?;
        shapes.is("v", &x.v, &[pairs, heads, value_dim])?;
        shapes.is("gamma", &x.gamma, &[tokens, heads, self.window])?;
        shapes.is_if_given("g", &x.g, &[tokens, heads])?;
        shapes.is_if_given("h0", &x.h0, &self.state_shape(x.heads()))
    }
}
