//! Mixers with a softmax.

use super::{MAX_HEADS, read_heads};
use crate::backend::MAX_HEAD_DIM;
use crate::config::{MAX_LENGTH, Table};

const MAX_RANK: usize = 1 << 14;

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

#[derive(Clone, Copy, Debug)]
pub struct AttentionConfig {
    pub heads: usize,
    pub head_dim: usize,
    pub kv_heads: usize,
    pub value_dim: usize,
    pub window: Option<usize>,
    pub rope_base: Option<f64>,
}

impl AttentionConfig {
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Self {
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

#[derive(Clone, Copy, Debug, PartialEq)]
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
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Self {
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

#[derive(Clone, Copy, Debug)]
pub struct LolaConfig {
    /// Its window is always set.
    pub attention: AttentionConfig,
    /// Each projection makes two features.
    pub feature_dim: usize,
    pub cache: usize,
    /// How many pairs leave a cache that overflows.
    pub evict: usize,
}

impl LolaConfig {
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Self {
        let attention = AttentionConfig::read(table, hidden_size);
        let attention =
            AttentionConfig { window: Some(table.size("window", 16, 1..=MAX_LENGTH)), ..attention };
        let AttentionConfig { head_dim, value_dim, .. } = attention;
        table.require(
            value_dim < MAX_HEAD_DIM,
            "value_dim",
            format!("is {value_dim}, but must be below that, to leave room for the normaliser"),
        );
        let (feature_dim, cache) = (
            table.size("feature_dim", head_dim, 1..=MAX_HEAD_DIM / 2),
            table.size("cache", 0, 0..=MAX_LENGTH),
        );
        let evict = table.optional("evict", |table, key| table.size(key, None, 1..=MAX_LENGTH));
        Self { attention, feature_dim, cache, evict: evict.unwrap_or(cache / 8).clamp(1, cache + 1) }
    }
}
