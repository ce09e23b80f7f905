//! A folder as transformers saves it.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::{Value, json};

use super::{Family, HEAD, Settings};
use crate::Result;
use crate::files::{self, TensorSet, Tokenizer};

pub const CONFIG: &str = "config.json";
pub const GENERATION_CONFIG: &str = "generation_config.json";

#[derive(Clone)]
pub struct Folder {
    pub path: PathBuf,
    pub family: &'static Family,
    /// Its `config.json`.
    pub given: Value,
    /// The same as our `model` section.
    pub model: Value,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let config = path.join(CONFIG);
        let given = files::read_json::<Value>(&config)?;
        let (family, mut model) = Settings { given: &given, path: &config }.import()?;
        // transformers uses a head that is stored, whatever the config says.
        if model["tie_embeddings"] == true && TensorSet::open(path)?.has(HEAD) {
            model["tie_embeddings"] = false.into();
        }
        Ok(Self { path: path.to_owned(), family, given, model })
    }

    /// A whole config for a `model` section, with sequences no longer than it can take.
    pub fn config_for(model: &Value) -> Value {
        let seq_len = model["learned_positions"].as_u64().filter(|&positions| positions < 512);
        json!({ "model": model, "data": seq_len.map(|seq_len| json!({ "seq_len": seq_len })) })
    }

    pub fn tokenizer(&self) -> Result<Tokenizer> {
        let is_small = self.model["vocab_size"].as_u64().is_some_and(|size| size <= 256);
        let tokenizer = match Tokenizer::is_in(&self.path) {
            true => Tokenizer::from_file(&self.path)?,
            false if is_small && self.given["chunkwise_tokenizer"] != Tokenizer::IDS.name() => {
                Tokenizer::BYTES
            }
            false => Tokenizer::IDS,
        };
        let generation = self.path.join(GENERATION_CONFIG);
        let generation: Value =
            if generation.exists() { files::read_json(&generation)? } else { Value::Null };
        let ends = [&generation, &self.given, &self.given["text_config"]].into_iter().find_map(|config| {
            let ends = &config["eos_token_id"];
            Vec::<u32>::deserialize(ends).or_else(|_| u32::deserialize(ends).map(|end| vec![end])).ok()
        });
        Ok(ends.map_or(tokenizer.clone(), |ends| tokenizer.ending_with(ends)))
    }
}
