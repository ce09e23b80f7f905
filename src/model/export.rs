//! Writing a folder that transformers loads.

use std::path::{Path, PathBuf};
use std::{fs, io};

use candle_core::{DType, Tensor};
use serde_json::{Value, json};

use super::{Model, Network, WeightFile, linked, named};
use crate::config::{Config, Document, Stored};
use crate::error::refuse;
use crate::families::{
    Architecture, CONFIG, FAMILIES, Family, Folder, GENERATION_CONFIG, HEAD, KIMI_LINEAR, Layout, Link,
    Settings, merged,
};
use crate::files::{self, TensorSet, checkpoint};
use crate::mixer::WeightSpec;
use crate::{Error, Result, runtime};

/// The ends of the names of files that hold weights, in any format.
const WEIGHT_FILES: [&str; 11] = [
    ".safetensors",
    ".index.json",
    ".bin",
    ".pt",
    ".pth",
    ".gguf",
    ".h5",
    ".msgpack",
    ".onnx",
    ".ot",
    ".tflite",
];

fn architecture_of(model: &Value) -> Result<Architecture> {
    Config::resolve(&Document::made(Folder::config_for(model))).map(|config| config.architecture())
}

/// The `config.json` that `family` has for `model`, or why it has none.
fn express(family: &Family, model: &Architecture) -> Result<Value, String> {
    let own = json!({ "architectures": [family.class], "model_type": family.types[0], "vocab_size": model.0["vocab_size"] });
    let mut config = merged(own, (family.export)(model)?);
    config.as_object_mut().into_iter().for_each(|keys| keys.retain(|_, value| !value.is_null()));
    let imported = Settings { given: &config, path: Path::new("its config") }.import();
    let imported =
        imported.and_then(|(_, model)| architecture_of(&model)).map_err(|cause| cause.to_string())?;
    model.difference(&imported).map_or(Ok(config), Err)
}

/// The families that can express `model`.
pub(super) fn fitting(model: &Architecture) -> impl Iterator<Item = &'static Family> {
    let has_mixers = |family: &Family| {
        model.layers().iter().all(|layer| family.mixers.iter().any(|kind| layer["type"] == *kind))
    };
    FAMILIES.into_iter().filter(move |family| has_mixers(family) && express(family, model).is_ok())
}

/// The first family that fits, with its `config.json`. A refusal gives the reasons of those that have the most of its mixers.
pub(super) fn choose(
    model: &Architecture,
    preferred: Option<&'static Family>,
) -> Result<(&'static Family, Value)> {
    let known = |family: &Family| {
        model
            .layers()
            .iter()
            .take_while(|layer| family.mixers.iter().any(|kind| layer["type"] == *kind))
            .count()
    };
    let most = FAMILIES.into_iter().map(known).max().unwrap_or(0);
    let mut reasons = String::new();
    for family in preferred.into_iter().chain(FAMILIES).filter(|family| known(family) == most) {
        let outcome = match (most < model.layers().len(), family.mixers) {
            (true, [only]) => Err(format!("layer {most} is not {only}")),
            (true, mixers) => Err(format!("layer {most} is neither {}", mixers.join(" nor "))),
            (false, _) => express(family, model),
        };
        match outcome {
            Ok(config) => return Ok((family, config)),
            Err(reason) => reasons += &format!("\n  as {}: {reason}", family.name),
        }
    }
    refuse!("transformers cannot express this model:{reasons}")
}

/// Copies what `from` has besides its weights and its config: the tokenizer, the chat template, the licence and so on.
fn copy_side_files(from: &Path, to: &Path) -> io::Result<()> {
    for entry in fs::read_dir(from)? {
        let (path, name) =
            entry.map(|entry| (entry.path(), entry.file_name().to_string_lossy().into_owned()))?;
        if name == "additional_chat_templates" {
            fs::create_dir(to.join(&name)).and_then(|()| copy_side_files(&path, &to.join(&name)))?;
        } else if path.is_file()
            && name != CONFIG
            && !name.starts_with('.')
            && !WEIGHT_FILES.iter().any(|end| name.ends_with(end))
        {
            // `fs::copy` would keep a cache's read-only permissions.
            io::copy(&mut fs::File::open(path)?, &mut fs::File::create(to.join(name))?)?;
        }
    }
    Ok(())
}

/// What an export holds besides our weights, and how those lie in it.
struct Target {
    family: &'static Family,
    config: Value,
    links: Vec<Link>,
    towers: Vec<(String, Tensor)>,
}

impl Model {
    /// Writes the new folder `out` for transformers, with matrices of `dtype`: `f32` or `bf16`. Its family is the first that has
    /// this model's options. A model that came from a Hugging Face folder keeps that folder's other files and unused towers.
    /// LoRA's adapters are merged into the weights.
    ///
    /// # Errors
    /// If no family can express this model, with the reasons, or `out` exists or cannot be written.
    pub fn export(&self, out: &Path, dtype: &str) -> Result<()> {
        let dtype = runtime::dtype(dtype)?;
        let architecture = self.config.architecture();
        let origin = self.origin().ok().flatten();
        let Target { family, mut config, links, towers: mut tensors } = match &origin {
            Some(origin) if architecture.difference(&architecture_of(&origin.model)?).is_none() => {
                self.like(origin)?
            }
            _ => self.afresh(&architecture, origin.as_ref().map(|origin| origin.family))?,
        };
        let name = if dtype == DType::F32 { "float32" } else { "bfloat16" };
        config["dtype"] = name.into();
        for key in ["/torch_dtype", "/text_config/dtype", "/text_config/torch_dtype"] {
            config.pointer_mut(key).into_iter().for_each(|value| *value = name.into());
        }
        tensors.extend(self.exported_weights(family, &links, dtype)?);

        let write = |aside: &Path| {
            files::write_json(&aside.join(CONFIG), &config)?;
            files::write_json(&aside.join(GENERATION_CONFIG), &self.special_tokens())?;
            if !origin.as_ref().is_some_and(|origin| files::Tokenizer::is_in(&origin.path)) {
                self.export_tokenizer(aside)?;
            }
            origin.iter().try_for_each(|origin| copy_side_files(&origin.path, aside))?;
            self.tokenizer.chat.export(aside)?;
            let named = tensors.iter().map(|(name, tensor)| (name.clone(), tensor));
            files::write_tensors(&aside.join(checkpoint::WEIGHTS), named, Some(("format", "pt".into())))
        };
        files::publish_folder(&files::new_folder(out)?, |aside| write(aside).map_err(Error::writing(out)))
    }

    /// Says so if an export would lack the files of the model that this one was fine-tuned from.
    #[cfg(feature = "cli")]
    pub(crate) fn export_warning(&self) -> Option<String> {
        let cause = self.origin().err()?;
        Some(format!(
            "the export lacks any other files of the model in `train.init_from`, such as a chat template: {cause}"
        ))
    }

    /// The Hugging Face folder that it was loaded from, or that its line of runs started from.
    fn origin(&self) -> Result<Option<Folder>> {
        let mut origin = self.hugging_face.clone();
        let mut source = self.config.train.init_from.clone();
        let mut seen = Vec::<PathBuf>::new();
        while let Some(path) = source.filter(|path| origin.is_none() && !seen.contains(path)) {
            let stored = Stored::find(&path)?;
            source = Config::resolve(&stored.document)?.train.init_from;
            origin = stored.hugging_face;
            seen.push(path);
        }
        Ok(origin)
    }

    fn afresh(&self, architecture: &Architecture, preferred: Option<&'static Family>) -> Result<Target> {
        let (family, config) = choose(architecture, preferred)?;
        let mut layout = Layout::new(self.network.base_specs(), None);
        (family.lay_out)(architecture, &mut layout);
        let own = json!({
            "initializer_range": self.config.model.init_std,
            "tie_word_embeddings": family.ties && self.config.model.tie_embeddings,
            "chunkwise_tokenizer": self.tokenizer.name(),
        });
        let config = merged(merged(config, own), self.special_tokens());
        Ok(Target { family, config, links: layout.into_links(), towers: Vec::new() })
    }

    /// For an `origin` that has this model's architecture.
    fn like(&self, origin: &Folder) -> Result<Target> {
        // llama.cpp reads only the released spelling of this family, which is not the one that transformers saves.
        if origin.family.types == KIMI_LINEAR.types {
            let fresh = self.afresh(&self.config.architecture(), Some(origin.family))?;
            return Ok(Target { config: merged(fresh.config, origin.given.clone()), ..fresh });
        }
        let config = Config::resolve(&Document::made(Folder::config_for(&origin.model)))?;
        let specs = Network::new(&config.model, &self.network.runtime).specs;
        let file = WeightFile::open(
            TensorSet::open(&origin.path)?,
            &specs,
            Some((origin.family, &config.architecture())),
        )?;
        let towers =
            file.towers.iter().map(|name| Ok((name.clone(), file.tensors.file(name)?.floats(name)?)));
        Ok(Target {
            family: origin.family,
            config: origin.given.clone(),
            towers: towers.collect::<Result<_>>()?,
            links: file.links,
        })
    }

    fn special_tokens(&self) -> Value {
        let ends = &self.tokenizer.end_tokens;
        let eos = if ends.len() > 1 { json!(ends) } else { json!(ends.first()) };
        json!({ "bos_token_id": null, "eos_token_id": eos, "pad_token_id": null })
    }

    fn export_tokenizer(&self, folder: &Path) -> io::Result<()> {
        if self.tokenizer.size().is_none() {
            return Ok(());
        }
        let config = json!({
            "tokenizer_class": "PreTrainedTokenizerFast",
            "model_input_names": ["input_ids", "attention_mask"],
            "eos_token": self.tokenizer.end_tokens.first().and_then(|&end| self.tokenizer.spelling(end)),
        });
        self.tokenizer.export(folder)?;
        let chat = &self.tokenizer.chat;
        let config =
            if chat.source(false).is_some() { merged(config, json!(chat.special_tokens)) } else { config };
        files::write_json(&folder.join("tokenizer_config.json"), &config)
    }

    fn exported_weights(
        &self,
        family: &Family,
        links: &[Link],
        dtype: DType,
    ) -> Result<Vec<(String, Tensor)>> {
        let mut all = named(&self.network.specs, &self.weights)?;
        let embedding = all[&self.network.specs[0].name].clone();
        let mut tensors = Vec::new();
        if self.config.model.tie_embeddings {
            let is_linked = links.iter().any(|link| link.ours[0].name == HEAD);
            tensors.extend(
                (!family.ties && !is_linked)
                    .then(|| embedding.to_dtype(dtype))
                    .transpose()?
                    .map(|head| (HEAD.into(), head)),
            );
            all.insert(HEAD.into(), embedding);
        }
        for link in links {
            let Some(ours) = linked(link, &all) else {
                refuse!("the model has no weight `{}`", link.ours[0].name)
            };
            let merge = |(part, weight): (&WeightSpec, &Tensor)| {
                Ok(self.network.merge(&all, &part.name, weight)?.to_dtype(DType::F32)?)
            };
            let ours = link.ours.iter().zip(&ours).map(merge).collect::<Result<Vec<_>>>()?;
            let dtype = if link.ours[0].role.is_rounded() { dtype } else { DType::F32 };
            for ((name, _), tensor) in link.theirs.iter().zip(link.export(&ours)?) {
                tensors.push((name.clone(), tensor.to_dtype(dtype)?));
            }
        }
        Ok(tensors)
    }
}
