//! The prompts of `chunkwise generate`, which a chat template may wrap.

use std::path::Path;

use super::notify;
use crate::chat::{Chat, Conversation, message};
use crate::config::{Reading, Unit};
use crate::data::{CorpusReport, Documents};
use crate::error::require;
use crate::files::Tokenizer;
use crate::{ErrorKind, ReadOptions, Result};

/// Makes prompts for the assistant's next turn.
pub struct Asker {
    chat: Chat,
    system: Option<String>,
}

impl Asker {
    /// Also makes the end of the assistant's turn stop generation, which a model's own files may not.
    pub fn new(tokenizer: &mut Tokenizer, system: Option<String>) -> Result<Self> {
        let chat = Chat::new(tokenizer)?;
        let closing = chat.closing(&Conversation::of(vec![message("user", "?")]), 1).unwrap_or_default();
        let first = tokenizer.encode(closing.trim_start().as_bytes())?.first().copied();
        tokenizer.end_tokens.extend(first.filter(|&token| tokenizer.is_added(token)));
        Ok(Self { chat, system })
    }

    pub fn about(&self, text: &str) -> Result<String> {
        let prompt = self.after(Conversation::of(vec![message("user", text)]));
        prompt.map_err(|cause| ErrorKind::Data.error(format!("the prompt cannot be used: {cause}")))
    }

    /// An answer that ends the conversation is left out, so that rows for training serve as prompts too.
    fn after(&self, mut conversation: Conversation) -> Result<String, String> {
        let messages = &mut conversation.messages;
        messages.pop_if(|last| last["role"] == "assistant");
        if let Some(system) =
            self.system.as_ref().filter(|_| messages.iter().all(|one| one["role"] != "system"))
        {
            messages.insert(0, message("system", system));
        }
        self.chat.prompt(&conversation)
    }
}

fn texts(documents: &mut Documents) -> Result<Vec<String>> {
    let mut prompts = Vec::new();
    let mut text = Vec::new();
    while let Some(mut piece) = documents.next_piece()? {
        text.append(&mut piece.text);
        if piece.ends {
            text.pop_if(|last| *last == b'\n' && !documents.report.has_fields);
            prompts.push(String::from_utf8_lossy(&std::mem::take(&mut text)).into_owned());
        }
    }
    Ok(prompts)
}

/// A row has a conversation, or the user's text.
fn conversations(documents: &mut Documents, reading: &Reading, asker: &Asker) -> Result<Vec<String>> {
    let mut prompts = Vec::new();
    while let Some(row) = documents.next_row()? {
        let text = || reading.fields().find_map(|field| row.fields.get(field)?.as_str());
        let conversation = match (Conversation::from_row(&row.fields, &reading.field), text()) {
            (Ok(Some(conversation)), _) => Ok(conversation),
            (_, Some(text)) => Ok(Conversation::of(vec![message("user", text)])),
            (other, None) => Err(other
                .err()
                .unwrap_or_else(|| format!("it has no `{}`, `prompt` or `text`", reading.field))),
        };
        let prompt = conversation.and_then(|conversation| asker.after(conversation));
        prompts.push(prompt.map_err(|cause| {
            ErrorKind::Data.error(format!("{}, {}: {cause}", documents.report.path, row.place))
        })?);
    }
    Ok(prompts)
}

/// The prompt on each line of a file, or in each row.
pub fn read(path: &Path, field: Option<String>, asker: Option<&Asker>) -> Result<Vec<String>> {
    let options = ReadOptions { field, ..ReadOptions::default() };
    let defaults = if asker.is_some() { Reading::for_chat() } else { Reading::default() };
    let reading = Reading { unit: Unit::Line, ..defaults }.with(&options)?;
    let mut documents = Documents::open(path, &reading)?;
    let prompts = match asker {
        Some(asker) if documents.report.has_fields => conversations(&mut documents, &reading, asker)?,
        Some(asker) => texts(&mut documents)?.iter().map(|text| asker.about(text)).collect::<Result<_>>()?,
        None => texts(&mut documents)?,
    };
    require!(!prompts.is_empty(), Data, "{} has no prompts", path.display());
    documents.report.documents = prompts.len();
    let report = CorpusReport { files: vec![documents.report], ..CorpusReport::default() };
    report.notices(&options)?.into_iter().for_each(notify);
    Ok(prompts)
}
