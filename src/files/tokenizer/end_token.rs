//! Which token ends a document. A `tokenizer.json` seldom says so itself, and the files beside it do.

use std::path::Path;

use serde_json::Value;

use super::Tokenizer;
use crate::Result;
use crate::error::refuse;
use crate::files::read_results;

pub const OURS: &str = "<|endoftext|>";

/// For a tokenizer whose files name none.
const WELL_KNOWN: [&str; 8] =
    [OURS, "<|end_of_text|>", "[EOS]", "<eos>", "</s>", "<｜end▁of▁sentence｜>", "<|eos|>", "[SEP]"];

/// Files that may lie beside it and their keys, the most telling first. The last two are our shards and checkpoints.
const NEIGHBOURS: [(&str, &str); 6] = [
    ("tokenizer_config.json", "eos_token"),
    ("special_tokens_map.json", "eos_token"),
    ("config.json", "eos_token_id"),
    ("generation_config.json", "eos_token_id"),
    ("shards.json", "end_token"),
    ("checkpoint.json", "end_tokens"),
];

/// The token that `value` names by its spelling or its number. Of a list it is the first.
fn named(tokenizer: &Tokenizer, value: &Value, source: &Path) -> Result<Option<u32>> {
    let value = value.get("content").or(value.get(0)).unwrap_or(value);
    let Some(word) = value.as_str() else {
        let number = value.as_u64().and_then(|number| u32::try_from(number).ok());
        return Ok(number.filter(|&token| tokenizer.size().is_some_and(|size| (token as usize) < size)));
    };
    match tokenizer.token(word) {
        None => refuse!(
            "{} names `{word}` as the end token, and the tokenizer has no such token",
            source.display()
        ),
        token => Ok(token),
    }
}

/// What a post-processor puts after a single text, in either format.
fn appended(processor: &Value) -> Option<&Value> {
    if let Some(steps) = processor["processors"].as_array() {
        return steps.iter().rev().find_map(appended);
    }
    let Some(template) = processor["single"].as_array() else { return processor["sep"].get(1) };
    let text = template.iter().position(|part| part.get("Sequence").or(part.get("seq")).is_some())?;
    let after = template.get(text + 1)?;
    after.get("ids").or_else(|| processor["special_tokens"][after["SpecialToken"]["id"].as_str()?].get("ids"))
}

/// For the tokenizer that was read from `json` at `path`.
pub fn find(tokenizer: &Tokenizer, json: &Value, path: &Path) -> Result<Option<u32>> {
    for (name, key) in NEIGHBOURS.iter().filter(|_| Tokenizer::folder_of(path).is_some()) {
        let neighbour = path.with_file_name(name);
        if neighbour.is_file()
            && let Some(token) = named(tokenizer, &read_results::<Value>(&neighbour)?[key], &neighbour)?
        {
            return Ok(Some(token));
        }
    }
    for value in json["role_to_token"].get("eos_token").into_iter().chain(appended(&json["post_processor"])) {
        if let Some(token) = named(tokenizer, value, path)? {
            return Ok(Some(token));
        }
    }
    // An ordinary token may be spelt like another tokenizer's special one.
    let is_added = |word: &&&str| {
        json["added_tokens"].as_array().into_iter().flatten().any(|added| added["content"] == **word)
    };
    Ok(WELL_KNOWN.iter().filter(is_added).chain(&WELL_KNOWN).find_map(|word| tokenizer.token(word)))
}
