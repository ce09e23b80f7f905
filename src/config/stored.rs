//! The config of a stored model, which a new config may take over.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{Config, Document};
use crate::error::{refuse, require};
use crate::families::{self, Architecture, Folder, merged};
use crate::files::hub::{self, Wanted};
use crate::files::{Tokenizer, checkpoint};
use crate::{ErrorKind, Result};

/// A run directory's newest checkpoint, one checkpoint, or a Hugging Face folder, which may be on the hub.
pub struct Stored {
    /// The one that has the weights.
    pub folder: PathBuf,
    pub document: Document,
    /// Unless it is a checkpoint.
    pub hugging_face: Option<Folder>,
}

impl Stored {
    pub fn find(path: &Path) -> Result<Self> {
        ErrorKind::Checkpoint.within(|| {
            let path = &hub::local(path, Wanted::Model)?;
            let shown = path.display();
            require!(path.exists(), "there is no model at {shown}: no such directory");
            require!(
                path.is_dir(),
                "{shown} is a file; name a run directory, a checkpoint or a Hugging Face folder"
            );
            let newest = checkpoint::newest(path)?;
            let has = |name: &str| path.join(name).exists();
            if newest.is_none() && !has(checkpoint::MANIFEST) && has(families::CONFIG) {
                let folder = Folder::open(path)?;
                let document =
                    Document::translated(Folder::config_for(&folder.model), &path.join(families::CONFIG));
                return Ok(Self { folder: path.to_owned(), document, hugging_face: Some(folder) });
            }
            let folder = match newest {
                Some(newest) => newest,
                None if has(checkpoint::MANIFEST) || has(checkpoint::WEIGHTS) => path.to_owned(),
                None => refuse!("{shown} holds no checkpoint, and is not a Hugging Face folder"),
            };
            // A later format may have keys that would be refused as unknown.
            checkpoint::Manifest::read(&folder)?;
            Ok(Self {
                document: Document::read_stored(&folder.join(checkpoint::CONFIG))?,
                folder,
                hugging_face: None,
            })
        })
    }
}

impl Document {
    /// If it has `train.init_from` and no `model` of its own: with the stored model, and for text its tokenizer.
    pub(super) fn with_stored_model(&self) -> Result<Option<Self>> {
        let Some(source) = self.root["train"]["init_from"].as_str().filter(|_| !self.has_model) else {
            return Ok(None);
        };
        let origin = self.origin("train.init_from").clone();
        let source =
            if hub::is_name(source.as_ref()) { source.into() } else { origin.directory().join(source) };
        let stored = Stored::find(&source)?;
        // Resolving a checkpoint's config fills in the defaults of its own time.
        let model = match &stored.hugging_face {
            Some(folder) => folder.model.clone(),
            None => Config::resolve(&stored.document)?.resolved["model"].take(),
        };
        let mut document = self.clone();
        document.root["model"] = merged(model, self.root.get("model").cloned().unwrap_or(json!({})));
        document.inherited_from(&origin);
        let data = &self.root["data"];
        let is_text =
            data.is_object() && (data["type"].is_null() || data["type"] == "text" || data["type"] == "chat");
        if is_text && data["tokenizer"].is_null() && Tokenizer::is_in(&stored.folder) {
            let folder = match hub::is_name(&source) {
                true => source,
                false => {
                    std::path::absolute(&stored.folder).map_err(crate::Error::reading(&stored.folder))?
                }
            };
            document.set("data.tokenizer", Value::from(folder.to_string_lossy()), &origin)?;
        }
        Ok(Some(document))
    }
}

impl Config {
    pub(crate) fn architecture(&self) -> Architecture {
        Architecture::new(&self.resolved["model"])
    }
}
