//! The entries of `model.mixers`.

mod attention;
mod recurrent;

use super::Table;
use crate::backend::{MAX_HEAD_DIM, Rule};
pub use attention::{AttentionConfig, LolaConfig, MlaConfig};
pub use recurrent::{InnerOptimizer, MemoryKind, MomConfig, OmegaConfig, RuleConfig};

const MAX_HEADS: usize = 1 << 14;

#[derive(Clone, Debug)]
pub enum MixerConfig {
    Rule(RuleConfig),
    Attention(AttentionConfig),
    Mla(MlaConfig),
    Mom(MomConfig),
    Omega(OmegaConfig),
    Lola(LolaConfig),
}

#[derive(Clone, Copy)]
enum Type {
    Rule(Rule),
    /// With the function that reads its settings, given the model's width.
    Other(fn(&mut Table, usize) -> MixerConfig),
}

impl MixerConfig {
    fn types() -> Vec<(&'static str, Type)> {
        let rules = Rule::NAMED.into_iter().map(|(name, rule)| (name, Type::Rule(rule)));
        let others = [
            ("attention", Type::Other(|table, width| Self::Attention(AttentionConfig::read(table, width)))),
            ("mla", Type::Other(|table, width| Self::Mla(MlaConfig::read(table, width)))),
            ("mom", Type::Other(|table, width| Self::Mom(MomConfig::read(table, width)))),
            ("omega", Type::Other(|table, width| Self::Omega(OmegaConfig::read(table, width)))),
            ("lola", Type::Other(|table, width| Self::Lola(LolaConfig::read(table, width)))),
        ];
        rules.chain(others).collect()
    }

    /// The name of every type of mixer.
    pub fn names() -> Vec<&'static str> {
        Self::types().into_iter().map(|(name, _)| name).collect()
    }

    pub(super) fn read(table: &mut Table, name: &str, hidden_size: usize) -> Self {
        match table.choice("type", name, &Self::types()) {
            Type::Rule(rule) => Self::Rule(RuleConfig::read(table, rule, hidden_size)),
            Type::Other(read) => read(table, hidden_size),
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
