//! The entries of `model.mixers`.

mod attention;
mod omega;
mod recurrent;
mod registry;

use std::sync::Arc;

use super::{Document, MAX_LENGTH, MAX_WIDTH, Table, table};
use crate::Result;
use crate::backend::{MAX_HEAD_DIM, Rule};
use crate::error::require;
use crate::mixer::DynMixerConfig;
pub use attention::{AttentionConfig, LolaConfig, MlaConfig, PathConfig, QkNorm, RopeConfig, Selection};
pub use omega::{FeatureMap, Hybrid, InnerOptimizer, MemoryKind, OmegaConfig};
pub use recurrent::{MomConfig, RsaConfig, RuleConfig};
pub use registry::register_mixer;

const MAX_HEADS: usize = 1 << 14;
/// The usual size of a head.
const HEAD_DIM: usize = 64;

#[derive(Clone, Debug)]
pub enum AnyMixerConfig {
    Rule(RuleConfig),
    Attention(AttentionConfig),
    Mla(MlaConfig),
    Mom(MomConfig),
    Omega(OmegaConfig),
    Lola(LolaConfig),
    Path(PathConfig),
    Rsa(RsaConfig),
    /// With the size of its filter.
    BaseConv(usize),
    /// A mixer from another crate.
    Registered(Arc<dyn DynMixerConfig>),
}

#[derive(Clone, Copy, Debug)]
pub struct RosaConfig {
    /// Whether what it retrieves goes into the mixer, and not beside it.
    pub before: bool,
    pub bits: usize,
}

impl RosaConfig {
    /// The table under `rosa`, if there is one.
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Option<Self> {
        table.optional("rosa", |table, key| {
            table.table(key, |table| {
                let bits = table.size("bits", 4, 1..=crate::autograd::MAX_BITS);
                table.require(
                    hidden_size.is_multiple_of(bits),
                    "bits",
                    format!("is {bits}, but must divide the `hidden_size` of {hidden_size}"),
                );
                Self { before: table.choice("fusion", "post", &[("post", false), ("pre", true)]), bits }
            })
        })
    }
}

#[derive(Clone, Copy)]
enum Type {
    Rule(Rule),
    /// With the function that reads its settings, given the model's width.
    Other(fn(&mut Table, usize) -> AnyMixerConfig),
}

impl AnyMixerConfig {
    /// The [`family`](Self::family) of the rest, and of a model that mixes families.
    pub const OTHERS: &'static str = "hybrids and others";

    fn types() -> Vec<(&'static str, Type)> {
        Self::built_in().chain(registry::types()).collect()
    }

    fn built_in() -> impl Iterator<Item = (&'static str, Type)> {
        let rules = Rule::NAMED.into_iter().map(|(name, rule)| (name, Type::Rule(rule)));
        let others = [
            (
                "attention",
                Type::Other(|table, width| Self::Attention(AttentionConfig::read(table, width, false))),
            ),
            ("mla", Type::Other(|table, width| Self::Mla(MlaConfig::read(table, width)))),
            ("mom", Type::Other(|table, width| Self::Mom(MomConfig::read(table, width)))),
            ("omega", Type::Other(|table, width| Self::Omega(OmegaConfig::read(table, width)))),
            ("lola", Type::Other(|table, width| Self::Lola(LolaConfig::read(table, width)))),
            ("fox", Type::Other(|table, width| Self::Attention(AttentionConfig::read(table, width, true)))),
            ("path", Type::Other(|table, width| Self::Path(PathConfig::read(table, width)))),
            ("rsa", Type::Other(|table, width| Self::Rsa(RsaConfig::read(table, width)))),
            (
                "base_conv",
                Type::Other(|table, _| Self::BaseConv(table.size("filter_size", 4, 1..=MAX_LENGTH))),
            ),
        ];
        rules.chain(others)
    }

    #[cfg(test)]
    pub fn built_in_names() -> impl Iterator<Item = &'static str> {
        Self::built_in().map(|(name, _)| name)
    }

    /// The name of every type of mixer.
    pub fn names() -> Vec<&'static str> {
        Self::types().into_iter().map(|(name, _)| name).collect()
    }

    pub(super) fn has_softmax(&self) -> bool {
        match self {
            Self::Attention(_) | Self::Mla(_) | Self::Lola(_) | Self::Path(_) => true,
            Self::Omega(omega) => matches!(omega.hybrid, Some(Hybrid::Gate { .. })),
            Self::Rule(_) | Self::Mom(_) | Self::Rsa(_) | Self::BaseConv(_) | Self::Registered(_) => false,
        }
    }

    /// Its name, unless context parallelism can split its sequences.
    pub(super) fn needs_whole_sequences(&self) -> Option<&'static str> {
        Some(match self {
            Self::Attention(AttentionConfig { forget_gate: true, .. }) => "`fox`",
            Self::Attention(AttentionConfig { selection: Some(_), .. }) => "`attention` with `select`",
            Self::Rule(_) | Self::Attention(_) | Self::Mla(_) => return None,
            Self::Mom(_) => "`mom`",
            Self::Omega(_) => "`omega`",
            Self::Lola(_) => "`lola`",
            Self::Path(_) => "`path`",
            Self::Rsa(_) => "`rsa`",
            Self::BaseConv(_) => "`base_conv`",
            Self::Registered(_) => "a registered mixer",
        })
    }

    /// The kind of mixer that it is, in words. A plot of many mixers has a panel for each.
    pub fn family(&self) -> &'static str {
        match self {
            Self::Rule(_) => "linear attention",
            Self::Attention(_) | Self::Mla(_) | Self::Path(_) => "softmax attention",
            Self::Omega(OmegaConfig { hybrid: Some(_), .. }) | Self::Lola(_) => Self::OTHERS,
            Self::Mom(_) | Self::Omega(_) | Self::Rsa(_) => "deep and multiple memories",
            Self::BaseConv(_) | Self::Registered(_) => Self::OTHERS,
        }
    }

    /// Whether the projection that follows it has a bias.
    pub fn has_bias(&self) -> bool {
        matches!(self, Self::Attention(attention) | Self::Lola(LolaConfig { attention, .. }) if attention.bias)
    }

    /// One entry of `model.mixers` on its own, in YAML.
    pub fn parse(yaml: &str, hidden_size: usize) -> Result<Self> {
        require!(
            (1..=MAX_WIDTH).contains(&hidden_size),
            Config,
            "hidden_size is {hidden_size}, but must be from 1 to {MAX_WIDTH}"
        );
        let document = Document::made(serde_json::json!({ "mixer": super::parse_value(yaml)? }));
        let read = |root: &mut Table| root.table("mixer", |mixer| Self::read(mixer, "", hidden_size));
        Ok(table::read(&document, read)?.0)
    }

    pub(super) fn read(table: &mut Table, name: &str, hidden_size: usize) -> Self {
        match table.choice("type", name, &Self::types()) {
            Type::Rule(rule) => Self::Rule(RuleConfig::read(table, rule, hidden_size)),
            Type::Other(read) => read(table, hidden_size),
        }
    }
}

/// `heads` and the head size under `key`. One that is left out is chosen so that the heads span the
/// model; if both are, heads have the `usual` size, but a narrow model still gets two.
fn read_heads(table: &mut Table, key: &str, hidden_size: usize, usual: usize) -> (usize, usize) {
    let heads = table.optional("heads", |table, key| table.size(key, None, 1..=MAX_HEADS));
    let default = heads.map_or((hidden_size / 2).min(usual), |heads| hidden_size / heads);
    let head_dim = table.size(key, default.max(1).next_multiple_of(2), 1..=MAX_HEAD_DIM);
    (table.size("heads", hidden_size / head_dim, 1..=MAX_HEADS), head_dim)
}
