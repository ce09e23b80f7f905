//! Mixers whose state has a fixed size.

use super::{HEAD_DIM, MAX_HEADS, read_heads};
use crate::backend::{Activation, Decay, MAX_CONV_SIZE, MAX_HEAD_DIM, Rule, Write};
use crate::config::Table;
use crate::config::model::read_normalise;

const MAX_MEMORIES: usize = 1024;
/// For a chunk that is part of a model, and for the Omega rule's window.
pub(super) const MAX_SPAN: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RuleConfig {
    pub rule: Rule,
    pub heads: usize,
    pub head_dim: usize,
    pub value_heads: usize,
    pub value_dim: usize,
    /// 0 for no convolution.
    pub conv_size: usize,
    pub output_gate: Option<Activation>,
    /// Lets `beta` reach 2, so that a step's eigenvalues reach -1.
    pub negative_eigenvalues: bool,
    /// Whether the output gate and a decay per channel are each one projection, and not two of low rank.
    pub full_rank_gates: bool,
    /// Makes the log decay this times a sigmoid.
    pub decay_lower_bound: Option<f64>,
    /// Of the output norm, in place of the model's.
    pub norm_eps: Option<f64>,
}

impl RuleConfig {
    pub(super) fn read(table: &mut Table, rule: Rule, hidden_size: usize) -> Self {
        Self::read_with_heads_of(table, rule, hidden_size, HEAD_DIM)
    }

    /// With the `usual` size of a head.
    pub(super) fn read_with_heads_of(
        table: &mut Table,
        rule: Rule,
        hidden_size: usize,
        usual: usize,
    ) -> Self {
        let (heads, head_dim) = read_heads(table, "head_dim", hidden_size, usual);
        let value_heads = table.size("value_heads", heads, 1..=MAX_HEADS);
        let complaint = format!("is {value_heads}, but must be a multiple of the {heads} `heads`");
        table.require(value_heads.is_multiple_of(heads), "value_heads", complaint);
        let gates =
            [("sigmoid", Some(Activation::Sigmoid)), ("swish", Some(Activation::Silu)), ("none", None)];
        let config = Self {
            rule,
            heads,
            head_dim,
            value_heads,
            value_dim: table.size("value_dim", head_dim, 1..=MAX_HEAD_DIM),
            conv_size: table.size("conv_size", 4, 0..=MAX_CONV_SIZE),
            output_gate: table.choice("output_gate", "sigmoid", &gates),
            negative_eigenvalues: table.flag("negative_eigenvalues", false),
            full_rank_gates: table.flag("full_rank_gates", false),
            decay_lower_bound: table
                .optional("decay_lower_bound", |table, key| table.number(key, -5.0, -100.0..0.0)),
            norm_eps: table.optional("norm_eps", |table, key| table.number(key, 1e-5, 1e-30..=1.0)),
        };
        table.warn_if(rule.decay == Decay::None, "decay_lower_bound", "without a decay");
        let possible = !config.negative_eigenvalues || rule.write == Write::Delta;
        table.require(possible, "negative_eigenvalues", "needs a delta rule: delta, gated_delta or kda");
        config
    }
}

#[derive(Clone, Copy, Debug)]
pub struct MomConfig {
    /// Of each memory.
    pub memory: RuleConfig,
    pub memories: usize,
    pub top_k: usize,
    /// Whether one more memory sees every token.
    pub shared: bool,
    pub balance_loss: f64,
    /// Whether the probabilities of a token's choices are made to sum to one.
    pub normalise: bool,
}

impl MomConfig {
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Self {
        let rule = table.choice("rule", "gated_delta", &Rule::NAMED);
        let memories = table.size("memories", 4, 1..=MAX_MEMORIES);
        let top_k = table.size("top_k", memories.min(2), 1..=MAX_MEMORIES);
        table.require(
            top_k <= memories,
            "top_k",
            format!("is {top_k}, but there are only {memories} `memories`"),
        );
        table.warn_if(top_k == memories, "balance_loss", "when every token goes to all `memories`");
        Self {
            memories,
            top_k,
            normalise: read_normalise(table, top_k, memories),
            shared: table.flag("shared", true),
            balance_loss: table.number("balance_loss", 0.01, 0.0..=1e3),
            memory: RuleConfig::read(table, rule, hidden_size),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct RsaConfig {
    /// The projections around the memory, which are those of `linear`.
    pub projections: RuleConfig,
    pub levels: usize,
    pub slots: usize,
    pub chunk: usize,
    /// Multiplies every product of a slot with a key or a query.
    pub sharpness: f64,
    /// RSA-q.
    pub query_read: bool,
    /// The paper's `W_r`.
    pub read_mixing: bool,
    /// Whether a token's residuals are taken after it has been written. The chunk is then 1.
    pub sequential: bool,
}

impl RsaConfig {
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Self {
        let projections =
            RuleConfig::read(table, Rule { decay: Decay::None, write: Write::Additive }, hidden_size);
        table.require(
            projections.value_heads == projections.heads,
            "value_heads",
            "must equal `heads` in RSA",
        );
        let sequential = table.flag("sequential", false);
        let chunk = table.size("chunk", 32, 1..=MAX_SPAN);
        table.warn_if(sequential, "chunk", "while `sequential` is true");
        Self {
            projections,
            sequential,
            levels: table.size("levels", 2, 1..=16),
            slots: table.size("slots", 32, 2..=MAX_HEAD_DIM),
            chunk: if sequential { 1 } else { chunk },
            sharpness: table.number("sharpness", 2.0 * (projections.head_dim as f64).sqrt(), 1e-3..=1e3),
            query_read: table.flag("query_read", false),
            read_mixing: table.flag("read_mixing", false),
        }
    }
}
