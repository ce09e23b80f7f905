//! Downloading into the cache that all of Hugging Face's libraries share.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use hf_hub::progress::{DownloadEvent, ProgressEvent, ProgressHandler};
use hf_hub::{HFClientSync, HFError, HFRepositorySync, RepoTypeModel};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Wanted;
use crate::Result;
use crate::error::{lock, refuse, require};
use crate::files::{TensorSet, checkpoint};

/// What is fetched beside the weights, if it exists. Files are asked for by name, since a mirror may not list them.
const SMALL_FILES: [&str; 15] = [
    "config.json",
    "tokenizer.json",
    "generation_config.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "vocab.json",
    "merges.txt",
    "tokenizer.model",
    "tiktoken.model",
    "chat_template.jinja",
    "chat_template.json",
    "preprocessor_config.json",
    "video_preprocessor_config.json",
    "LICENSE",
];

/// It draws only on a terminal.
struct Bar(ProgressBar);

impl ProgressHandler for Bar {
    fn on_progress(&self, event: &ProgressEvent) {
        let (done, total) = match event {
            ProgressEvent::Download(DownloadEvent::AggregateProgress {
                bytes_completed,
                total_bytes,
                ..
            }) => (*bytes_completed, *total_bytes),
            ProgressEvent::Download(DownloadEvent::Progress { files }) if !files.is_empty() => {
                (files[0].bytes_completed, files[0].total_bytes)
            }
            _ => return,
        };
        self.0.set_length(total);
        self.0.set_position(done);
    }
}

struct Repository<'a> {
    name: &'a str,
    client: HFRepositorySync<RepoTypeModel>,
    revision: String,
    /// Whether only the cache is asked.
    is_offline: bool,
}

impl Repository<'_> {
    fn fetch(&self, file: &str) -> Result<PathBuf, Box<HFError>> {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left");
        let bar =
            ProgressBar::no_length().with_message(file.to_owned()).with_finish(ProgressFinish::AndClear);
        let bar = Bar(style.into_iter().fold(bar, ProgressBar::with_style));
        let request = self.client.download_file().filename(file).revision(self.revision.clone());
        Ok(request.local_files_only(self.is_offline).progress(bar).send()?)
    }

    fn is_unreachable(&self) -> bool {
        let request = self.client.file_exists().filename(SMALL_FILES[0]).revision(&self.revision);
        matches!(request.send(), Err(HFError::Request { .. }))
    }

    /// Nothing if the repository has no such file.
    fn optional(&mut self, file: &str) -> Result<Option<PathBuf>> {
        let name = self.name;
        match self.fetch(file).map_err(|error| *error) {
            Ok(path) => {
                // The folder is named after its commit. All files must be of that one, should the branch move meanwhile.
                self.revision =
                    path.parent().and_then(Path::file_name).unwrap_or_default().to_string_lossy().into();
                Ok(Some(path))
            }
            Err(HFError::EntryNotFound { .. } | HFError::LocalEntryNotFound { .. }) => Ok(None),
            Err(HFError::AuthRequired { .. } | HFError::Forbidden { .. } | HFError::RepoNotFound { .. }) => {
                refuse!(
                    "cannot download hf://{name}: there is no such model, or it needs access and a token in HF_TOKEN"
                )
            }
            Err(cause) => refuse!("cannot download {file} of hf://{name}: {cause}"),
        }
    }
}

pub fn folder(name: &str, wanted: Wanted) -> Result<PathBuf> {
    static KNOWN: Mutex<Vec<(String, Wanted, PathBuf)>> = Mutex::new(Vec::new());
    let mut known = lock(&KNOWN);
    if let Some((.., folder)) =
        known.iter().find(|(known, has, _)| known == name && [wanted, Wanted::Model].contains(has))
    {
        return Ok(folder.clone());
    }
    let folder = download(name, wanted)?;
    known.push((name.to_owned(), wanted, folder.clone()));
    Ok(folder)
}

fn download(name: &str, wanted: Wanted) -> Result<PathBuf> {
    let (id, revision) =
        name.trim_end_matches('/').split_once('@').unwrap_or((name.trim_end_matches('/'), "main"));
    let is_word = |word: &str| {
        !word.is_empty()
            && !word.contains("..")
            && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    let Some((owner, model)) = id
        .split_once('/')
        .filter(|(owner, model)| is_word(owner) && is_word(model) && revision.split('/').all(is_word))
    else {
        refuse!("hf://{name} is no name of a model; write hf://owner/name, or hf://owner/name@revision")
    };
    let client = HFClientSync::new().map_err(crate::Error::reading(Path::new("the Hugging Face hub")))?;
    let offline = std::env::var("HF_HUB_OFFLINE").unwrap_or_default().to_lowercase();
    let is_offline = ["1", "on", "yes", "true"].contains(&offline.as_str());
    let mut repository =
        Repository { name, client: client.model(owner, model), revision: revision.into(), is_offline };

    // Without a network, a model that is in the cache still loads.
    repository.is_offline = is_offline || repository.is_unreachable();
    let found = SMALL_FILES.iter().map(|file| repository.optional(file)).collect::<Result<Vec<_>>>()?;
    let absent = if repository.is_offline { "the cache, and the hub is offline" } else { "the hub" };
    let Some(folder) = found.iter().flatten().find_map(|path| path.parent()) else {
        refuse!("there is no hf://{name} in {absent}")
    };
    if wanted == Wanted::Model && repository.optional(checkpoint::WEIGHTS)?.is_none() {
        let Some(index) = repository.optional(TensorSet::INDEX)? else {
            refuse!("hf://{name} has no safetensors weights in {absent}")
        };
        for file in TensorSet::indexed(&index)? {
            require!(repository.optional(&file)?.is_some(), "hf://{name} has no {file} in {absent}");
        }
    }
    Ok(folder.to_owned())
}
