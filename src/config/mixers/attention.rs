//! Mixers with a softmax.

use super::{HEAD_DIM, MAX_HEADS, read_heads};
use crate::backend::{MAX_CONV_SIZE, MAX_HEAD_DIM, RopeScaling};
use crate::config::{MAX_LENGTH, POSITIVE, Table};

const MAX_RANK: usize = 1 << 14;

/// Rotary position encoding.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RopeConfig {
    /// How many of a head's last channels it rotates.
    pub dims: usize,
    pub base: f64,
    pub scaling: Option<RopeScaling>,
}

impl RopeConfig {
    /// For the `dims` channels under `key`, if it is switched on.
    fn read(table: &mut Table, default: bool, key: &str, dims: usize) -> Option<Self> {
        let rope = table.flag("rope", default);
        table.require(
            !rope || dims.is_multiple_of(2),
            key,
            format!("is {dims}, but must be even while `rope` is true"),
        );
        for key in ["rope_base", "rope_dim", "rope_scaling"] {
            table.warn_if(!rope, key, "while `rope` is false");
        }
        let base = table.number("rope_base", 10_000.0, 1.0..=1e12);
        let scaling = table.optional("rope_scaling", |table, key| table.table(key, Self::read_scaling));
        rope.then_some(Self { dims, base, scaling })
    }

    fn read_scaling(table: &mut Table) -> RopeScaling {
        let factor = table.number("factor", 8.0, 1.0..=1e6);
        if !table.choice("type", "linear", &[("linear", false), ("llama3", true)]) {
            return RopeScaling::Linear(factor);
        }
        let low = table.number("low_freq_factor", 1.0, POSITIVE);
        let high = table.number("high_freq_factor", 4.0, POSITIVE);
        table.require(low < high, "high_freq_factor", "must be above `low_freq_factor`");
        let original = table.size("original_max_position_embeddings", 8192, 1..=MAX_LENGTH) as f64;
        RopeScaling::Llama3 { factor, low, high, original }
    }
}

/// What an RMSNorm of queries and keys spans.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QkNorm {
    Head,
    AllHeads,
}

#[derive(Clone, Copy, Debug)]
pub struct AttentionConfig {
    pub heads: usize,
    pub head_dim: usize,
    pub kv_heads: usize,
    pub value_dim: usize,
    pub window: Option<usize>,
    /// Of the short convolution of `q`, `k` and `v`; 0 for none.
    pub conv_size: usize,
    pub rope: Option<RopeConfig>,
    /// In all four projections.
    pub bias: bool,
    pub qk_norm: Option<QkNorm>,
    /// A sigmoid for each channel of the output.
    pub output_gate: bool,
    /// FoX's.
    pub forget_gate: bool,
    /// Which tokens get an output, and about what share of them.
    pub selection: Option<(Selection, f64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Selection {
    Programmatic,
    Learned,
    Random,
}

#[derive(Clone, Copy, Debug)]
pub struct PathConfig {
    pub attention: AttentionConfig,
    pub conv_size: usize,
}

impl PathConfig {
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Self {
        let attention = AttentionConfig {
            forget_gate: table.flag("forget_gate", false),
            conv_size: table.size("qkv_conv_size", 0, 0..=MAX_CONV_SIZE),
            ..AttentionConfig::read_sizes(table, hidden_size)
        };
        Self { attention, conv_size: table.size("conv_size", 4, 1..=MAX_CONV_SIZE) }
    }
}

impl AttentionConfig {
    /// FoX has a forget gate in place of RoPE.
    pub(super) fn read(table: &mut Table, hidden_size: usize, forget_gate: bool) -> Self {
        let kinds = [
            ("all", None),
            ("programmatic", Some(Selection::Programmatic)),
            ("learned", Some(Selection::Learned)),
            ("random", Some(Selection::Random)),
        ];
        let kind = table.choice("select", "all", &kinds);
        let share = table.number("select_share", 0.25, 1e-6..1.0);
        let uses_share = matches!(kind, Some(Selection::Learned | Selection::Random));
        table.warn_if(!uses_share, "select_share", "unless `select` is learned or random");
        Self {
            forget_gate,
            output_gate: table.flag("output_gate", false),
            selection: kind.map(|kind| (kind, share)),
            ..Self::read_windowed(table, hidden_size, !forget_gate)
        }
    }

    fn read_windowed(table: &mut Table, hidden_size: usize, rope: bool) -> Self {
        let sizes = Self::read_sizes(table, hidden_size);
        let rotated = table.optional("rope_dim", |table, key| table.size(key, None, 1..=sizes.head_dim));
        let (key, dims) = rotated.map_or(("head_dim", sizes.head_dim), |dims| ("rope_dim", dims));
        let norms = [("none", None), ("head", Some(QkNorm::Head)), ("all_heads", Some(QkNorm::AllHeads))];
        Self {
            window: table.optional("window", |table, key| table.size(key, None, 1..=MAX_LENGTH)),
            conv_size: table.size("conv_size", 0, 0..=MAX_CONV_SIZE),
            rope: RopeConfig::read(table, rope, key, dims),
            bias: table.flag("bias", false),
            qk_norm: table.choice("qk_norm", "none", &norms),
            ..sizes
        }
    }

    fn read_sizes(table: &mut Table, hidden_size: usize) -> Self {
        let (heads, head_dim) = read_heads(table, "head_dim", hidden_size, HEAD_DIM);
        let kv_heads = table.size("kv_heads", heads, 1..=MAX_HEADS);
        table.require(
            heads % kv_heads == 0,
            "kv_heads",
            format!("is {kv_heads}, but must divide the {heads} `heads`"),
        );
        Self {
            kv_heads,
            value_dim: table.size("value_dim", head_dim, 1..=MAX_HEAD_DIM),
            ..Self::plain(heads, head_dim)
        }
    }

    /// With none of the options.
    pub fn plain(heads: usize, head_dim: usize) -> Self {
        Self {
            heads,
            head_dim,
            kv_heads: heads,
            value_dim: head_dim,
            window: None,
            conv_size: 0,
            rope: None,
            bias: false,
            qk_norm: None,
            output_gate: false,
            forget_gate: false,
            selection: None,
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
    /// Of the short convolution of the query, the latent and the shared part; 0 for none.
    pub conv_size: usize,
    pub rope: Option<RopeConfig>,
    /// A sigmoid for each head of the output.
    pub output_gate: bool,
}

impl MlaConfig {
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Self {
        let (heads, value_dim) = read_heads(table, "value_dim", hidden_size, HEAD_DIM);
        let shared_dim =
            table.size("shared_dim", value_dim.div_ceil(4).next_multiple_of(2), 1..=MAX_HEAD_DIM);
        Self {
            heads,
            value_dim,
            nope_dim: table.size("nope_dim", value_dim * 3 / 4, 1..=MAX_HEAD_DIM),
            shared_dim,
            kv_rank: table.size("kv_rank", (hidden_size / 4).max(value_dim), 1..=MAX_RANK),
            q_rank: table.optional("q_rank", |table, key| table.size(key, None, 1..=MAX_RANK)),
            conv_size: table.size("conv_size", 0, 0..=MAX_CONV_SIZE),
            rope: RopeConfig::read(table, false, "shared_dim", shared_dim),
            output_gate: table.flag("output_gate", false),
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
        let attention = AttentionConfig::read_windowed(table, hidden_size, true);
        let attention =
            AttentionConfig { window: Some(table.size("window", 16, 1..=MAX_LENGTH)), ..attention };
        let AttentionConfig { head_dim, value_dim, .. } = attention;
        table.require(
            value_dim < MAX_HEAD_DIM,
            "value_dim",
            format!("is {value_dim}, but must be below that, to leave room for the normaliser"),
        );
        let feature_dim = table.size("feature_dim", head_dim, 1..=MAX_HEAD_DIM / 2);
        let cache = table.size("cache", 0, 0..=MAX_LENGTH);
        let evict = table.optional("evict", |table, key| table.size(key, None, 1..=MAX_LENGTH));
        table.warn_if(cache == 0, "evict", "without a `cache`");
        Self { attention, feature_dim, cache, evict: evict.unwrap_or(cache / 8).clamp(1, cache + 1) }
    }
}
