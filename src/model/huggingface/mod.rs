//! Kimi Linear folders as transformers saves them, in and out. Their weights have our names.

mod export;
mod import;

pub use import::describe;

pub const CONFIG: &str = "config.json";
const GENERATION_CONFIG: &str = "generation_config.json";

/// transformers saves feed-forward weights under this name, and reads them under ours too.
pub fn other_spelling(name: &str) -> String {
    name.replace(".mlp.", ".block_sparse_moe.")
}
