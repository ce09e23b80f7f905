//! The `model` section.

use std::collections::BTreeMap;

use super::{MAX_VOCABULARY, MAX_WIDTH, MixerConfig, POSITIVE, Table, suggest};

const MAX_LAYERS: usize = 1024;

#[derive(Clone, Debug)]
pub struct ModelConfig {
    pub vocab_size: usize,
    pub hidden_size: usize,
    /// The mixer of each layer.
    pub layers: Vec<MixerConfig>,
    /// The inner width of the feed-forward layers, if there are any.
    pub ffn_size: Option<usize>,
    pub tie_embeddings: bool,
    pub norm_eps: f64,
    pub init_std: f64,
}

impl ModelConfig {
    pub(super) fn read(table: &mut Table, data_vocabulary: usize) -> Self {
        let vocab_size = table.size("vocab_size", data_vocabulary, 1..=MAX_VOCABULARY);
        let hidden_size = table.size("hidden_size", 256, 1..=MAX_WIDTH);
        let layers = read_layers(table, hidden_size);
        let ffn_size = table.table("ffn", |ffn| {
            let present = ffn.choice("type", "swiglu", &[("swiglu", true), ("none", false)]);
            present.then_some(ffn.size("hidden_size", 3 * hidden_size, 1..=4 * MAX_WIDTH))
        });
        Self {
            vocab_size,
            hidden_size,
            layers,
            ffn_size,
            tie_embeddings: table.flag("tie_embeddings", false),
            norm_eps: table.number("norm_eps", 1e-5, 1e-30..=1.0),
            init_std: table.number("init_std", 0.02, POSITIVE),
        }
    }
}

fn read_layers(table: &mut Table, hidden_size: usize) -> Vec<MixerConfig> {
    let pattern = table.words("pattern", &["kda", "kda", "kda", "mla"]);
    table.require(!pattern.is_empty(), "pattern", "is empty, but must name at least one mixer");
    let count = table.size("num_layers", pattern.len(), 1..=MAX_LAYERS);
    let types = MixerConfig::names();
    let mixers: BTreeMap<String, MixerConfig> = table.table("mixers", |mixers| {
        let bare = types.iter().map(|&name| name.to_owned()).filter(|name| pattern.contains(name));
        let names = mixers.keys().into_iter().chain(bare);
        names
            .map(|name| {
                (name.clone(), mixers.table(&name, |mixer| MixerConfig::read(mixer, &name, hidden_size)))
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
