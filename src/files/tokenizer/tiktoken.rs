//! Kimi's `tiktoken.model`, as a `tokenizer.json`.
//!
//! The file lists each token's bytes in base64, with its rank. tiktoken merges the neighbours whose union has the lowest rank, so
//! BPE does the same if every way to cut a token in two is a merge, in the order of the tokens.

use std::collections::HashMap;
use std::path::Path;

use base64::Engine;
use serde_json::{Map, Value, json};

use super::spelt_bytes;
use crate::Result;
use crate::error::{refuse, require};
use crate::files::{read_results, read_text};

pub const FILE: &str = "tiktoken.model";

/// How Kimi's tokenizer splits text (Moonshot AI's `tokenization_kimi.py`). The file does not say.
const WORDS: [&str; 8] = [
    r"[\p{Han}]+",
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}&&[^\p{Han}]]*[\p{Ll}\p{Lm}\p{Lo}\p{M}&&[^\p{Han}]]+(?i:'s|'t|'re|'ve|'m|'ll|'d)?",
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}&&[^\p{Han}]]+[\p{Ll}\p{Lm}\p{Lo}\p{M}&&[^\p{Han}]]*(?i:'s|'t|'re|'ve|'m|'ll|'d)?",
    r"\p{N}{1,3}",
    r" ?[^\s\p{L}\p{N}]+[\r\n]*",
    r"\s*[\r\n]+",
    r"\s+(?!\S)",
    r"\s+",
];

pub fn as_json(path: &Path) -> Result<Value> {
    let letters: HashMap<u32, String> =
        spelt_bytes().into_iter().map(|(letter, byte)| (byte, letter)).collect();
    let mut tokens = Vec::new();
    for (number, line) in (1..).zip(read_text(path, 1 << 28)?.lines()).filter(|(_, line)| !line.is_empty()) {
        let entry = line.split_once(' ').and_then(|(bytes, rank)| {
            Some((rank.parse::<u32>().ok()?, base64::prelude::BASE64_STANDARD.decode(bytes).ok()?))
        });
        let Some((rank, bytes)) = entry else {
            refuse!("{}, line {number}: this is no token with its rank", path.display())
        };
        tokens.push((rank, String::from_iter(bytes.iter().map(|&byte| letters[&byte.into()].as_str()))));
    }
    tokens.sort_unstable();
    let mut vocab: Map<String, Value> =
        tokens.iter().map(|(rank, token)| (token.clone(), (*rank).into())).collect();
    let halves =
        tokens.iter().flat_map(|(_, token)| token.char_indices().skip(1).map(|(at, _)| token.split_at(at)));
    let merges = Vec::from_iter(
        halves.filter(|(left, right)| vocab.contains_key(*left) && vocab.contains_key(*right)),
    );

    let beside = path.with_file_name("tokenizer_config.json");
    let config: Value = if beside.exists() { read_results(&beside)? } else { Value::Null };
    let mut added = Vec::new();
    for (id, token) in config["added_tokens_decoder"].as_object().into_iter().flatten() {
        let entry = id.parse::<u32>().ok().zip(token["content"].as_str());
        require!(entry.is_some(), "{}: the added token {id} is damaged", beside.display());
        vocab.extend(entry.map(|(id, content)| (content.to_owned(), id.into())));
        added.extend(entry.map(|(id, content)| {
            json!({ "id": id, "content": content, "special": true, "single_word": false, "lstrip": false, "rstrip": false, "normalized": false })
        }));
    }
    let words = json!({ "type": "Split", "pattern": { "Regex": WORDS.join("|") }, "behavior": "Isolated", "invert": false });
    Ok(json!({
        "added_tokens": added,
        "pre_tokenizer": { "type": "Sequence", "pretokenizers": [words, super::json::byte_level(false)] },
        "model": { "type": "BPE", "ignore_merges": true, "vocab": vocab, "merges": merges },
    }))
}
