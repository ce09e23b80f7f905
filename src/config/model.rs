//! The `model` section.

use std::collections::BTreeMap;

use super::{
    AnyMixerConfig, DataConfig, MAX_LENGTH, MAX_VOCABULARY, MAX_WIDTH, POSITIVE, Revised, RosaConfig, Table,
    suggest,
};

pub const NORM_EPS: f64 = 1e-5;
pub const INIT_STD: f64 = 0.02;

const MAX_LAYERS: usize = 1024;
/// In all layers together.
const MAX_EXPERTS: usize = 1 << 16;

#[derive(Clone, Debug)]
pub struct ModelConfig {
    pub vocab_size: usize,
    pub hidden_size: usize,
    /// The mixer of each layer.
    pub layers: Vec<AnyMixerConfig>,
    /// For each layer.
    pub rosa: Vec<Option<RosaConfig>>,
    /// For each layer: whether its norms come after the mixer and the feed-forward layer, and not before them.
    pub post_norm: Vec<bool>,
    pub ffn: Option<FeedForwardConfig>,
    /// LayerNorm, with a bias, in place of RMSNorm.
    pub layer_norm: bool,
    /// How many learned position embeddings there are, if any.
    pub positions: Option<usize>,
    pub tie_embeddings: bool,
    pub norm_eps: f64,
    pub init_std: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct FeedForwardConfig {
    /// The inner width of a dense layer.
    pub size: usize,
    /// Two projections around a GELU, in place of SwiGLU.
    pub gelu: bool,
    /// In the dense layers.
    pub bias: bool,
    pub experts: Option<ExpertsConfig>,
}

#[derive(Clone, Copy, Debug)]
pub struct ExpertsConfig {
    /// How many layers at the start stay dense.
    pub dense_layers: usize,
    pub count: usize,
    pub top_k: usize,
    /// The inner width of one expert.
    pub size: usize,
    /// That of the shared experts together.
    pub shared_size: usize,
    /// Whether a sigmoid gates them.
    pub shared_gate: bool,
    pub groups: usize,
    pub top_groups: usize,
    /// Whether a token's weights are made to sum to one, before `scale` multiplies them.
    pub normalise: bool,
    pub scale: f64,
    pub router: RouterKind,
}

/// How experts are scored, and how their load is evened out.
#[derive(Clone, Copy, Debug)]
pub enum RouterKind {
    /// With how far a step moves each selection bias.
    Sigmoid { bias_rate: f64 },
    /// With the weight of the load-balancing loss.
    Softmax { balance_loss: f64 },
}

impl FeedForwardConfig {
    fn read(table: &mut Table, width: usize, layers: usize) -> Option<Self> {
        let types = [("swiglu", Some(false)), ("gelu", Some(false)), ("moe", Some(true)), ("none", None)];
        let sparse = table.choice("type", "swiglu", &types);
        let gelu = table.word("type", "swiglu") == "gelu";
        let size = table.size("hidden_size", if gelu { 4 } else { 3 } * width, 1..=4 * MAX_WIDTH);
        table.warn_if(sparse.is_none(), "hidden_size", "without feed-forward layers");
        let experts = sparse?.then(|| ExpertsConfig::read(table, width, layers));
        let dense_layers = experts.map_or(layers, |experts| experts.dense_layers);
        table.warn_if(
            dense_layers == 0,
            "hidden_size",
            "without `dense_layers`; an expert's width is `expert_size`",
        );
        table.warn_if(
            experts.is_some() && dense_layers >= layers,
            "type",
            "when all layers are `dense_layers`",
        );
        Some(Self { size, gelu, bias: experts.is_none() && table.flag("bias", false), experts })
    }
}

/// A single choice that is normalised always has a weight of one, so its router would get no gradient.
pub(super) fn read_normalise(table: &mut Table, top_k: usize, experts: usize) -> bool {
    let is_single = top_k == 1 && experts > 1;
    let normalise = table.revised_flag("normalise", Revised { was: true, is: !is_single });
    table.warn_if(
        is_single && normalise,
        "normalise",
        "but to keep the router from learning, as `top_k` is 1",
    );
    normalise
}

impl ExpertsConfig {
    fn read(table: &mut Table, width: usize, layers: usize) -> Self {
        let count = table.size("experts", 8, 1..=MAX_EXPERTS / layers.max(1));
        let groups = table.size("groups", 1, 1..=count);
        table.require(
            count.is_multiple_of(groups),
            "groups",
            format!("is {groups}, but must divide the {count} `experts`"),
        );
        let top_groups = table.size("top_groups", groups, 1..=groups);
        table.warn_if(top_groups == groups, "groups", "unless `top_groups` is smaller");
        let top_k = table.size("top_k", 2, 1..=count / groups * top_groups);
        table.warn_if(top_k == count, "bias_rate", "when every token goes to all `experts`");
        let is_softmax = table.choice("router", "sigmoid", &[("sigmoid", false), ("softmax", true)]);
        let size = table.size("expert_size", width, 1..=4 * MAX_WIDTH);
        let shared = table.size("shared_experts", 1, 0..=64);
        let shared_size =
            table.optional("shared_size", |table, key| table.size(key, None, 1..=4 * MAX_WIDTH));
        table.warn_if(shared == 0, "shared_gate", "without `shared_experts`");
        table.warn_if(shared == 0, "shared_size", "without `shared_experts`");
        Self {
            count,
            groups,
            top_groups,
            top_k,
            size,
            shared_size: shared * shared_size.unwrap_or(size),
            shared_gate: table.flag("shared_gate", false) && shared > 0,
            dense_layers: table.size("dense_layers", 1.min(layers.saturating_sub(1)), 0..=MAX_LAYERS),
            normalise: read_normalise(table, top_k, count),
            scale: table.number("scale", if is_softmax { 1.0 } else { 2.446 }, POSITIVE),
            router: match is_softmax {
                true => RouterKind::Softmax { balance_loss: table.number("balance_loss", 1e-3, 0.0..=1.0) },
                false => RouterKind::Sigmoid { bias_rate: table.number("bias_rate", 1e-3, 0.0..=1.0) },
            },
        }
    }
}

impl ModelConfig {
    /// That of its mixers.
    pub fn family(&self) -> &'static str {
        let first = self.layers[0].family();
        let is_pure = self.layers.iter().all(|mixer| mixer.family() == first);
        if is_pure && self.rosa.iter().all(Option::is_none) { first } else { AnyMixerConfig::OTHERS }
    }

    pub(super) fn read(table: &mut Table, data: &DataConfig) -> Self {
        // A stored config has the size, so a trained model loads without its data.
        let of_data = (!table.keys().iter().any(|key| key == "vocab_size")).then(|| data.vocab_size());
        if let Some(Err(cause)) = &of_data {
            table.require(false, "vocab_size", format!("cannot be taken from the data: {cause}"));
        }
        let vocab_size =
            table.size("vocab_size", of_data.and_then(Result::ok).unwrap_or(1), 1..=MAX_VOCABULARY);
        let hidden_size = table.size("hidden_size", 256, 1..=MAX_WIDTH);
        let (layers, rosa, post_norm): (Vec<_>, _, _) = read_layers(table, hidden_size).into_iter().collect();
        let positions =
            table.optional("learned_positions", |table, key| table.size(key, None, 1..=MAX_LENGTH));
        let seq_len = data.seq_len;
        let complaint = format!("must be at least the `data.seq_len` of {seq_len}");
        table.require(positions.is_none_or(|positions| seq_len <= positions), "learned_positions", complaint);
        let ffn = table.table("ffn", |table| FeedForwardConfig::read(table, hidden_size, layers.len()));
        Self {
            vocab_size,
            hidden_size,
            layers,
            rosa,
            post_norm,
            ffn,
            layer_norm: table.choice("norm", "rms", &[("rms", false), ("layer", true)]),
            positions,
            tie_embeddings: table.flag("tie_embeddings", false),
            norm_eps: table.number("norm_eps", NORM_EPS, 1e-30..=1.0),
            init_std: table.number("init_std", INIT_STD, POSITIVE),
        }
    }
}

fn read_layers(table: &mut Table, hidden_size: usize) -> Vec<(AnyMixerConfig, Option<RosaConfig>, bool)> {
    let pattern = table.words("pattern", &["kda", "kda", "kda", "mla"]);
    table.require(!pattern.is_empty(), "pattern", "is empty, but must name at least one mixer");
    let count = table.size("num_layers", pattern.len(), 1..=MAX_LAYERS);
    let types = AnyMixerConfig::names();
    let everywhere = RosaConfig::read(table, hidden_size);
    let mixers: BTreeMap<String, _> = table.table("mixers", |mixers| {
        for name in mixers.keys() {
            mixers.warn_if(
                !pattern.iter().take(count).any(|used| *used == name),
                &name,
                "as no layer of the `pattern` uses it",
            );
        }
        let bare = types.iter().map(|&name| name.to_owned()).filter(|name| pattern.contains(name));
        let names = mixers.keys().into_iter().chain(bare);
        names
            .map(|name| {
                (
                    name.clone(),
                    mixers.table(&name, |mixer| {
                        (
                            AnyMixerConfig::read(mixer, &name, hidden_size),
                            RosaConfig::read(mixer, hidden_size).or(everywhere),
                            mixer.flag("post_norm", false),
                        )
                    }),
                )
            })
            .collect()
    });
    if let Some(name) = pattern.iter().find(|name| !mixers.contains_key(*name)) {
        let own = mixers.keys().map(String::as_str).filter(|name| !types.contains(name));
        let hint = suggest(name, own.chain(types.iter().copied()));
        table.require(
            false,
            "pattern",
            format!("names `{name}`, which is no type and no key of `mixers`; {hint}"),
        );
    }
    pattern.iter().cycle().take(count).filter_map(|name| mixers.get(name).cloned()).collect()
}
