//! Softmax attention, and LoLA's read of what has left its window.

use std::ops::Range;

use candle_core::Tensor;

use super::{Heads, Op, Operands, Shapes, operands};
use crate::Result;
use crate::backend::Segments;
use crate::error::require;

/// Causal softmax attention. `q` is `[N, H, K]`, `k` is `[M, HK, K]`, `v` is `[M, HK, V]` and the
/// output is `[N, H, V]`. Query head `j` uses key head `j / (H / HK)`. A second output, `[N, H]`, is the
/// logarithm of each softmax's denominator.
///
/// `g`, `[M, H]`, is FoX's log forget gate: a score gains the gates after its key, through its query's own row.
#[derive(Clone, Debug)]
pub struct Attention {
    pub queries: Segments,
    /// Each sequence's rows of `k` and `v`, in rising order. Its queries belong to the last of these
    /// rows; any before them come from a cache.
    pub keys: Vec<Range<usize>>,
    /// How many keys a query sees, its own included.
    pub window: Option<usize>,
    /// Queries see the keys from the cache, and none of their own.
    pub past_only: bool,
    pub scale: f64,
    /// Adds a third output, `[N, H]`, with no gradient: each query's largest score, scaled and with its gates.
    pub max_logits: bool,
}

operands!(Attention, called "attention", takes AttentionInputs { q, k, v; optional g });

impl AttentionInputs {
    pub fn heads(&self) -> Heads {
        Heads::new(self.q.dims()[1], &self.k, &self.v)
    }
}

impl Attention {
    /// Self-attention with the usual scale.
    pub fn within(segments: &Segments, window: Option<usize>, key_dim: usize) -> Self {
        let scale = (key_dim as f64).powf(-0.5);
        Self {
            queries: segments.clone(),
            keys: segments.iter().collect(),
            window,
            past_only: false,
            scale,
            max_logits: false,
        }
    }

    /// The nominal cost of one head's forward pass, for each token of a sequence of `length`.
    pub fn flops(key_dim: usize, value_dim: usize, length: usize, window: Option<usize>) -> f64 {
        let widest = length.min(window.unwrap_or(length)) as f64;
        (key_dim + value_dim) as f64 * widest * (2.0 - widest / length as f64)
    }

    /// The row of `k` that belongs to the query in `row` of `sequence`.
    pub fn own(&self, sequence: usize, row: usize) -> usize {
        self.keys[sequence].end + row - self.queries.rows(sequence).end
    }

    /// The rows of `k` that it sees.
    pub fn visible(&self, sequence: usize, row: usize) -> Range<usize> {
        let keys = &self.keys[sequence];
        let end = if self.past_only {
            keys.end - self.queries.rows(sequence).len()
        } else {
            self.own(sequence, row) + 1
        };
        end.saturating_sub(self.window.unwrap_or(end)).max(keys.start)..end
    }
}

impl Op for Attention {
    fn check(&self, x: &AttentionInputs) -> Result<()> {
        let shapes = Shapes("attention");
        let [_, heads, key_dim] = shapes.axes("q", &x.q)?;
        let [rows, key_heads, value_dim] = shapes.axes("v", &x.v)?;
        shapes.is("q", &x.q, &[self.queries.tokens(), heads, key_dim])?;
        shapes.is("k", &x.k, &[rows, key_heads, key_dim])?;
        shapes.is("v", &x.v, &[rows, key_heads, value_dim])?;
        shapes.groups("q", heads, key_heads)?;
        shapes.is_if_given("g", &x.g, &[rows, heads])?;
        require!(!self.past_only || self.window.is_none(), Shape, "attention: the past alone has no window");
        require!(self.window != Some(0), Shape, "attention: the window must hold at least one key");
        let covered =
            self.queries.iter().zip(&self.keys).all(|(q, k)| {
                q.len() + usize::from(self.past_only && !q.is_empty()) <= k.len() && k.end <= rows
            });
        let ordered = self.keys.windows(2).all(|pair| pair[0].end <= pair[1].start);
        require!(
            self.keys.len() == self.queries.count() && covered && ordered,
            Shape,
            "attention: the {rows} rows of k do not hold a key for each query"
        );
        Ok(())
    }
}

/// LoLA's sparse cache (McDermott et al., 2025), for inference. A sequence-head is one head of one sequence. For each
/// of its rows in turn:
///
/// 1. The pair that has just left the window takes the next slot.
/// 2. If more than `cache` slots are then in use, the `evict` pairs that the linear state recalls best move
///    into that state. All are scored first, and the last slot in use fills each gap.
/// 3. The query reads the window, the slots and the state under one normaliser.
///
/// All tensors have the accumulation dtype. A row of `pairs` is `[k, phi(k), v, 1]`. One of `queries` is `[q, phi(q), o, log_sum]`,
/// which ends in what [`Attention`] gave for the window. The output has a row of `V` for each.
#[derive(Clone, Debug)]
pub struct SparseRead {
    pub seq_heads: Segments,
    /// How many pairs each sequence-head has had before.
    pub seen: Vec<usize>,
    pub cache: usize,
    pub evict: usize,
    pub key_dim: usize,
    pub features: usize,
    pub value_dim: usize,
}

/// What [`SparseRead`] changes in place.
pub struct SparseMemory {
    /// `[seq_heads, F, V + 1]`: the sum of `phi(k) [v, 1]^T`.
    pub state: Tensor,
    /// `[seq_heads, at least `[`SparseRead::slots`]`, a row of pairs]`.
    pub slots: Tensor,
}

impl SparseRead {
    /// Where `k`, `phi(k)` and `[v, 1]` lie in a row.
    pub fn columns(&self) -> [Range<usize>; 3] {
        let features = self.key_dim;
        let values = self.key_dim + self.features;
        [0..features, features..values, values..self.width()]
    }

    pub fn width(&self) -> usize {
        self.key_dim + self.features + self.value_dim + 1
    }

    /// How many of a sequence-head's slots are in use before this call.
    pub fn held(&self, seq_head: usize) -> usize {
        match self.seen[seq_head].checked_sub(self.cache + 1) {
            Some(since) => self.cache + 1 - self.evict + since % self.evict,
            None => self.seen[seq_head],
        }
    }

    /// The most slots that any sequence-head uses during this call.
    pub fn slots(&self) -> usize {
        let pairs = self.seq_heads.iter().zip(&self.seen).map(|(rows, seen)| seen + rows.len());
        pairs.max().unwrap_or(0).clamp(1, self.cache + 1)
    }
}
