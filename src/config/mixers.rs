//! The entries of `model.mixers`.

use super::{MAX_LENGTH, Table};
use crate::backend::{Activation, MAX_CONV_SIZE, MAX_HEAD_DIM, Rule, Write};

const MAX_HEADS: usize = 1 << 14;
const MAX_RANK: usize = 1 << 14;

#[derive(Clone, Debug)]
pub enum MixerConfig {
    Rule(RuleConfig),
    Attention(AttentionConfig),
    Mla(MlaConfig),
}

#[derive(Clone, Copy)]
enum Type {
    Rule(Rule),
    Attention,
    Mla,
}

impl MixerConfig {
    fn types() -> Vec<(&'static str, Type)> {
        let rules = Rule::NAMED.into_iter().map(|(name, rule)| (name, Type::Rule(rule)));
        rules.chain([("attention", Type::Attention), ("mla", Type::Mla)]).collect()
    }

    /// The name of every type of mixer.
    pub fn names() -> Vec<&'static str> {
        Self::types().into_iter().map(|(name, _)| name).collect()
    }

    pub(super) fn read(table: &mut Table, name: &str, hidden_size: usize) -> Self {
        match table.choice("type", name, &Self::types()) {
            Type::Rule(rule) => Self::Rule(RuleConfig::read(table, rule, hidden_size)),
            Type::Attention => Self::Attention(AttentionConfig::read(table, hidden_size)),
            Type::Mla => Self::Mla(MlaConfig::read(table, hidden_size)),
        }
    }
}

/// `heads` and the head size under `key`. One that is left out is chosen so that the heads span the
/// model; if both are, heads have 64 channels, but a narrow model still gets two.
fn read_heads(table: &mut Table, key: &str, hidden_size: usize) -> (usize, usize) {
    let heads = table.optional("heads", |table, key| table.size(key, None, 1..=MAX_HEADS));
    let default = heads.map_or((hidden_size / 2).min(64), |heads| hidden_size / heads);
    let head_dim = table.size(key, default.max(1).next_multiple_of(2), 1..=MAX_HEAD_DIM);
    (table.size("heads", hidden_size / head_dim, 1..=MAX_HEADS), head_dim)
}

/// The base of the rotary encoding of the `dims` channels under `key`, if it is switched on.
fn read_rope(table: &mut Table, default: bool, key: &str, dims: usize) -> Option<f64> {
    let rope = table.flag("rope", default);
    table.require(
        !rope || dims.is_multiple_of(2),
        key,
        format!("is {dims}, but must be even while `rope` is true"),
    );
    rope.then_some(table.number("rope_base", 10_000.0, 1.0..=1e12))
}

#[derive(Clone, Debug)]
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
}

impl RuleConfig {
    fn read(table: &mut Table, rule: Rule, hidden_size: usize) -> Self {
        let (heads, head_dim) = read_heads(table, "head_dim", hidden_size);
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
        };
        let possible = !config.negative_eigenvalues || rule.write == Write::Delta;
        table.require(possible, "negative_eigenvalues", "needs a delta rule: delta, gated_delta or kda");
        config
    }
}

#[derive(Clone, Debug)]
pub struct AttentionConfig {
    pub heads: usize,
    pub head_dim: usize,
    pub kv_heads: usize,
    pub value_dim: usize,
    pub window: Option<usize>,
    pub rope_base: Option<f64>,
}

impl AttentionConfig {
    fn read(table: &mut Table, hidden_size: usize) -> Self {
        let (heads, head_dim) = read_heads(table, "head_dim", hidden_size);
        let kv_heads = table.size("kv_heads", heads, 1..=MAX_HEADS);
        table.require(
            heads % kv_heads == 0,
            "kv_heads",
            format!("is {kv_heads}, but must divide the {heads} `heads`"),
        );
        Self {
            heads,
            head_dim,
            kv_heads,
            value_dim: table.size("value_dim", head_dim, 1..=MAX_HEAD_DIM),
            window: table.optional("window", |table, key| table.size(key, None, 1..=MAX_LENGTH)),
            rope_base: read_rope(table, true, "head_dim", head_dim),
        }
    }
}

#[derive(Clone, Debug)]
pub struct MlaConfig {
    pub heads: usize,
    pub value_dim: usize,
    /// The part of a key that each head has to itself, and the part that all heads share.
    pub nope_dim: usize,
    pub shared_dim: usize,
    pub kv_rank: usize,
    pub q_rank: Option<usize>,
    pub rope_base: Option<f64>,
}

impl MlaConfig {
    fn read(table: &mut Table, hidden_size: usize) -> Self {
        let (heads, value_dim) = read_heads(table, "value_dim", hidden_size);
        let shared_dim =
            table.size("shared_dim", value_dim.div_ceil(4).next_multiple_of(2), 1..=MAX_HEAD_DIM);
        Self {
            heads,
            value_dim,
            nope_dim: table.size("nope_dim", value_dim * 3 / 4, 1..=MAX_HEAD_DIM),
            shared_dim,
            kv_rank: table.size("kv_rank", (hidden_size / 4).max(value_dim), 1..=MAX_RANK),
            q_rank: table.optional("q_rank", |table, key| table.size(key, None, 1..=MAX_RANK)),
            rope_base: read_rope(table, false, "shared_dim", shared_dim),
        }
    }
}
