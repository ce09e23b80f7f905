//! Makes a `tokenizer.json` readable by the library's 0.x line, which candle builds and which can train.
//!
//! tokenizers 1.0 saves format "2.0". It has the same steps, spelt differently: bytes are a flag of the model, the marking
//! of spaces is a `piece_normalizer` that precedes the pre-tokenizer, and settings at their defaults may be left out.

use serde_json::{Value, json};

const CHILDREN: [&str; 3] = ["normalizers", "pretokenizers", "decoders"];

/// A component, and those within it if it is a sequence.
fn components(component: &Value) -> Vec<&Value> {
    let children = CHILDREN.iter().filter_map(|key| component[key].as_array()).flatten();
    std::iter::once(component).chain(children.flat_map(components)).collect()
}

/// The step of type `kind` on the way from text to tokens.
fn step<'a>(json: &'a Value, kind: &str) -> Option<&'a Value> {
    ["normalizer", "pre_tokenizer"]
        .iter()
        .flat_map(|key| components(&json[key]))
        .find(|step| step["type"] == kind)
}

pub fn is_byte_level(json: &Value) -> bool {
    step(json, "ByteLevel").is_some()
}

pub fn byte_level(add_prefix_space: bool) -> Value {
    json!({ "type": "ByteLevel", "add_prefix_space": add_prefix_space, "trim_offsets": true, "use_regex": false })
}

/// Writes out what format 2.0 leaves to defaults, and gives a regular expression as its text alone.
fn respell(component: &mut Value) {
    let defaults = match component["type"].as_str() {
        Some("Split") => json!({ "behavior": "Isolated", "invert": false }),
        Some("ByteLevel") => byte_level(true),
        _ => Value::Null,
    };
    let Some(settings) = component.as_object_mut() else { return };
    for (key, value) in defaults.as_object().into_iter().flatten() {
        settings.entry(key).or_insert_with(|| value.clone());
    }
    if let Some(regex) = settings.get_mut("pattern").and_then(|pattern| pattern.get_mut("Regex"))
        && regex.is_object()
    {
        *regex = regex["pattern"].take();
    }
    for key in CHILDREN {
        settings.get_mut(key).and_then(Value::as_array_mut).into_iter().flatten().for_each(respell);
    }
}

fn from_format_2(json: &mut Value) -> Result<(), String> {
    for key in ["normalizer", "pre_tokenizer", "decoder"] {
        respell(&mut json[key]);
    }
    let (pieces, splitter) = (json["piece_normalizer"].take(), json["pre_tokenizer"].take());
    let has_bytes = json["model"]["byte_level"] == true;
    let mut steps = match pieces["type"].as_str() {
        None if pieces.is_null() => vec![splitter],
        Some("Metaspace") => {
            let words =
                (pieces["whitespace_match"] == "any_unicode").then(|| json!({ "type": "WhitespaceSplit" }));
            let marks = json!({
                "type": "Metaspace",
                "replacement": pieces["replacement"],
                "prepend_scheme": pieces["prepend"],
                "split": false,
            });
            words.into_iter().chain([marks, splitter]).collect()
        }
        // Metaspace with a space for its mark adds one where there is none, and changes nothing else.
        Some("PrefixSpace") => {
            vec![
                json!({ "type": "Metaspace", "replacement": " ", "prepend_scheme": "always", "split": false }),
                splitter,
            ]
        }
        _ => return Err(format!("its piece_normalizer {pieces} is not supported")),
    };
    steps.extend(has_bytes.then(|| byte_level(false)));
    steps.retain(|step| !step.is_null());
    if !steps.is_empty() {
        json["pre_tokenizer"] = json!({ "type": "Sequence", "pretokenizers": steps });
    }
    // These three take no part in tokenising a corpus.
    for key in ["post_processor", "padding", "truncation"] {
        json[key] = Value::Null;
    }
    json["version"] = "1.0".into();
    if let Some(settings) = json.as_object_mut() {
        settings.retain(|key, _| !["piece_normalizer", "role_to_token"].contains(&key.as_str()));
    }
    Ok(())
}

/// Without a decoder the library prints tokens as they are spelt, with spaces between. This undoes the spelling.
fn implied_decoder(json: &Value) -> Value {
    match step(json, "ByteLevel").or(step(json, "Metaspace")) {
        Some(step) if step["type"] == "ByteLevel" => byte_level(false),
        Some(metaspace) => metaspace.clone(),
        None if json["pre_tokenizer"].is_null() => json!({ "type": "Fuse" }),
        None => Value::Null,
    }
}

pub fn readable(json: &Value) -> Result<Value, String> {
    if !json["model"].is_object() {
        return Err("it is no tokenizer.json, as it has no `model`".into());
    }
    let mut json = json.clone();
    match json["version"].as_str() {
        None | Some("1.0") => {}
        Some("2.0") => from_format_2(&mut json)?,
        Some(other) => return Err(format!("it has format {other}, and this release reads 1.0 and 2.0")),
    }
    if json["decoder"].is_null() {
        json["decoder"] = implied_decoder(&json);
    }
    Ok(json)
}
