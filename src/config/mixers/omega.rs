//! The Omega rule's settings. A `variant` sets the defaults of the other keys, and chooses the paper's arithmetic.

use super::recurrent::MAX_SPAN;
use super::{HEAD_DIM, RuleConfig};
use crate::backend::{Decay, Objective, Rule, Write};
use crate::config::{MAX_LENGTH, Table};

const MAX_FEATURES: usize = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryKind {
    Matrix,
    Mlp,
    GatedMlp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InnerOptimizer {
    Descent,
    Momentum,
    NewtonSchulz,
}

/// What the memory sees of a key or a query.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FeatureMap {
    Identity,
    Polynomial {
        degree: usize,
    },
    /// The features of the kernel `exp(sharpness (a . b - 1))`, which are never formed.
    Exponential {
        sharpness: f64,
    },
}

/// How the memory is joined with attention.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hybrid {
    /// MAG.
    Gate { window: usize },
    /// MAC.
    Context { segment: usize },
}

#[derive(Clone, Copy, Debug)]
pub struct OmegaConfig {
    /// The projections around the memory, which are those of `delta` or `gated_delta`.
    pub projections: RuleConfig,
    /// Whether the step sizes, the momentum, the MLP and the Newton-Schulz iteration are the paper's, or the damped ones.
    pub is_variant: bool,
    pub window: usize,
    pub chunk: usize,
    pub objective: Objective,
    pub feature_map: FeatureMap,
    pub memory: MemoryKind,
    /// The inner width of an MLP memory.
    pub memory_size: usize,
    /// How many layers the memory has. A matrix is one.
    pub memory_depth: usize,
    pub optimizer: InnerOptimizer,
    pub newton_schulz_steps: usize,
    pub hybrid: Option<Hybrid>,
}

/// The defaults of the keys with these names.
#[derive(Clone, Copy)]
struct Defaults {
    window: usize,
    objective: &'static str,
    degree: Option<usize>,
    exponential: bool,
    memory: &'static str,
    optimizer: &'static str,
    decay: bool,
    /// A head's cost grows with the cube of this under polynomial features, and faster under Newton-Schulz.
    head_dim: usize,
}

const PLAIN: Defaults = Defaults {
    window: 4,
    objective: "squared",
    degree: None,
    exponential: false,
    memory: "matrix",
    optimizer: "descent",
    decay: true,
    head_dim: HEAD_DIM,
};
const DEEP: Defaults = Defaults { memory: "mlp", ..PLAIN };
const OMEGANET: Defaults = Defaults { degree: Some(2), head_dim: 16, ..DEEP };
const ATLAS: Defaults = Defaults { optimizer: "newton_schulz", head_dim: 8, ..OMEGANET };
const DOT: Defaults = Defaults { exponential: true, decay: false, ..DEEP };

const VARIANTS: [(&str, Defaults); 9] = [
    ("titans", Defaults { window: 1, optimizer: "momentum", ..DEEP }),
    ("omeganet", OMEGANET),
    ("atlas", ATLAS),
    ("atlas_plus", Defaults { memory: "gated_mlp", ..ATLAS }),
    ("dla", Defaults { window: 1, objective: "dot", ..OMEGANET }),
    ("swla", Defaults { objective: "dot", ..OMEGANET }),
    ("dot", DOT),
    ("deep_transformer", Defaults { window: 1, objective: "dot", ..DOT }),
    ("swdt", Defaults { objective: "dot", ..DOT }),
];

impl FeatureMap {
    fn read(table: &mut Table, defaults: Defaults, head_dim: usize) -> Self {
        let exponential = table.flag("exponential", defaults.exponential);
        let sharpness = table.number("sharpness", (head_dim as f64).sqrt(), 1e-3..=1e3);
        table.warn_if(!exponential, "sharpness", "while `exponential` is false");
        // `degree: null` switches a variant's features off.
        let degree = match defaults.degree.filter(|_| !exponential) {
            Some(usual) if !table.keys().iter().any(|key| key == "degree") => {
                Some(table.size("degree", usual, 1..=8))
            }
            _ => table.optional("degree", |table, key| table.size(key, None, 1..=8)),
        };
        table.require(!exponential || degree.is_none(), "degree", "cannot go with `exponential`");
        match degree {
            Some(degree) => Self::Polynomial { degree },
            None if exponential => Self::Exponential { sharpness },
            None => Self::Identity,
        }
    }
}

impl Hybrid {
    fn read(table: &mut Table, chunk: usize, head_dim: usize) -> Option<Self> {
        let keys = ["gated_attention", "context_attention"];
        let [window, segment] =
            keys.map(|key| table.optional(key, |table, key| table.size(key, None, 1..=MAX_LENGTH)));
        table.require(window.is_none() || segment.is_none(), keys[1], "cannot go with `gated_attention`");
        for (key, _) in keys.iter().zip([window, segment]).filter(|(_, size)| size.is_some()) {
            let complaint = format!("is {head_dim}, but must be even for `{key}`");
            table.require(head_dim.is_multiple_of(2), "head_dim", complaint);
        }
        let Some(segment) = segment else { return window.map(|window| Self::Gate { window }) };
        let complaint = format!("is {segment}, but must be a multiple of the `chunk` of {chunk}");
        table.require(segment.is_multiple_of(chunk), keys[1], complaint);
        Some(Self::Context { segment })
    }
}

impl OmegaConfig {
    pub(super) fn read(table: &mut Table, hidden_size: usize) -> Self {
        let variant = table.optional("variant", |table, key| table.choice(key, "titans", &VARIANTS));
        let defaults = variant.unwrap_or(PLAIN);
        let decay = if table.flag("decay", defaults.decay) { Decay::Head } else { Decay::None };
        let rule = Rule { decay, write: Write::Delta };
        let projections = RuleConfig::read_with_heads_of(table, rule, hidden_size, defaults.head_dim);
        let RuleConfig { head_dim, value_dim, .. } = projections;
        let objectives = [("squared", Objective::Squared), ("dot", Objective::Dot)];
        let objective = table.choice("objective", defaults.objective, &objectives);
        let memories =
            [("matrix", MemoryKind::Matrix), ("mlp", MemoryKind::Mlp), ("gated_mlp", MemoryKind::GatedMlp)];
        let memory = table.choice("memory", defaults.memory, &memories);
        let optimizers = [
            ("descent", InnerOptimizer::Descent),
            ("momentum", InnerOptimizer::Momentum),
            ("newton_schulz", InnerOptimizer::NewtonSchulz),
        ];
        let is_variant = variant.is_some();
        let is_matrix = memory == MemoryKind::Matrix;
        // Its steps are divided by the chunk, so only a chunk of 1 leaves it the paper's.
        let is_exact = is_variant && is_matrix && objective == Objective::Squared;
        let chunk = table.size("chunk", if is_exact { 1 } else { 16 }, 1..=MAX_SPAN);
        let expansion = if is_variant { 4 } else { 2 };
        let depth = table.size("memory_depth", 2, 2..=8);
        let config = Self {
            projections,
            is_variant,
            window: table.size("window", defaults.window, 1..=MAX_SPAN),
            chunk,
            objective,
            feature_map: FeatureMap::read(table, defaults, head_dim),
            memory,
            memory_size: table.size("memory_size", expansion * value_dim, 1..=MAX_FEATURES),
            memory_depth: if is_matrix { 1 } else { depth },
            optimizer: table.choice("optimizer", defaults.optimizer, &optimizers),
            newton_schulz_steps: table.size("newton_schulz_steps", 5, 1..=32),
            hybrid: Hybrid::read(table, chunk, head_dim),
        };
        config.check(table);
        config
    }

    fn check(&self, table: &mut Table) {
        let RuleConfig { heads, head_dim, value_heads, value_dim, .. } = self.projections;
        let features = self.features();
        table.require(value_heads == heads, "value_heads", "must equal `heads` in the Omega rule");
        let complaint = format!(
            "makes a feature map too large for memory: {features} features from a `head_dim` of {head_dim}, and the limit is {MAX_FEATURES}"
        );
        table.require(features <= MAX_FEATURES, "degree", complaint);
        let is_matrix = self.memory == MemoryKind::Matrix;
        table.require(
            is_matrix || value_dim == head_dim,
            "value_dim",
            "must equal `head_dim` for an MLP memory, which adds its input to its output",
        );
        for key in ["memory_size", "memory_depth"] {
            table.warn_if(is_matrix, key, "while the `memory` is a matrix");
        }
        let orthogonalises = self.optimizer == InnerOptimizer::NewtonSchulz;
        table.warn_if(!orthogonalises, "newton_schulz_steps", "unless the `optimizer` is newton_schulz");
        table.require(
            !orthogonalises || self.sharpness().is_none(),
            "exponential",
            "cannot go with newton_schulz, which needs the memory's matrices written out",
        );
    }

    /// The width of a key as the memory is given it: under polynomial features, the number of monomials up to the degree.
    pub fn features(&self) -> usize {
        let width = self.projections.head_dim;
        let FeatureMap::Polynomial { degree } = self.feature_map else { return width };
        (1..=degree).fold(1, |count, i| count * (width + i) / i)
    }

    /// That of the exponential kernel, if there is one.
    pub fn sharpness(&self) -> Option<f64> {
        if let FeatureMap::Exponential { sharpness } = self.feature_map { Some(sharpness) } else { None }
    }

    /// What multiplies every gate `gamma`. The steps of one chunk all start from the same memory, so on one repeated key they
    /// add up. LayerNorm bounds what that does, and under the dot product there is no error to overshoot.
    pub fn step_scale(&self) -> f64 {
        let is_bounded = self.memory != MemoryKind::Matrix || self.objective == Objective::Dot;
        if self.is_variant && is_bounded { 1.0 } else { 1.0 / (self.window * self.chunk) as f64 }
    }
}
