//! Conversations as a model's chat template spells them, and which parts of that text are the assistant's.
//!
//! A template may mark those parts with `generation` blocks. In any other they are found by rendering the conversation up to
//! each of the assistant's turns, and comparing.

mod conversation;
#[cfg(feature = "chat")]
mod jinja;
#[cfg(all(test, feature = "chat"))]
mod tests;

use std::ops::Range;

use serde_json::{Value, json};

use crate::error::refuse;
use crate::files::Tokenizer;
use crate::{ErrorKind, Result};
pub use conversation::{Conversation, message};
use jinja::Jinja;

/// Stands at both ends of a `generation` block. Unicode keeps such noncharacters for a program's own use.
const GENERATED: &str = "\u{fdd0}\u{fdd1}\u{fdd2}";
/// Stands in for an answer, to show where a template puts it.
const PROBE: &str = "\u{fdd3}";

#[cfg(not(feature = "chat"))]
mod jinja {
    pub enum Jinja {}

    impl Jinja {
        pub fn new(_: &str) -> Result<Self, String> {
            Err("this build lacks the `chat` feature".into())
        }

        pub fn render(&self, _: &serde_json::Value) -> Result<String, String> {
            match *self {}
        }
    }
}

pub struct Chat {
    /// For conversations without tools, and with them.
    templates: [Jinja; 2],
    variables: Value,
}

/// A conversation's text, and the bytes of it that the assistant wrote.
pub struct Transcript {
    pub text: String,
    pub answers: Vec<Range<usize>>,
}

/// The bytes for which two streams of characters agree.
fn shared(a: impl Iterator<Item = char>, b: impl Iterator<Item = char>) -> usize {
    a.zip(b).take_while(|(a, b)| a == b).map(|(a, _)| a.len_utf8()).sum()
}

impl Chat {
    pub const MISSING: &str =
        "the model has no chat template; `data.template` names a Jinja file, or another model that has one";

    pub fn new(tokenizer: &Tokenizer) -> Result<Self> {
        let compile = |has_tools| {
            let Some(source) = tokenizer.chat.source(has_tools) else { refuse!(Data, "{}", Self::MISSING) };
            Jinja::new(source)
                .map_err(|cause| ErrorKind::Data.error(format!("cannot use the chat template: {cause}")))
        };
        let mut variables = json!({ "tools": null, "documents": null });
        // GPT-2's files leave this one to a class's defaults.
        if let Some(end) = tokenizer.end_tokens.first().and_then(|&end| tokenizer.spelling(end)) {
            variables["eos_token"] = end.into();
        }
        tokenizer
            .chat
            .special_tokens
            .iter()
            .for_each(|(name, spelling)| variables[name] = spelling.as_str().into());
        Ok(Self { templates: [compile(false)?, compile(true)?], variables })
    }

    /// `messages` in place of the conversation's own, with the marks of any `generation` blocks.
    fn marked(
        &self,
        conversation: &Conversation,
        messages: &[Value],
        awaits_answer: bool,
    ) -> Result<String, String> {
        let mut variables = self.variables.clone();
        conversation.variables.iter().for_each(|(name, value)| variables[name] = value.clone());
        variables["messages"] = messages.into();
        variables["add_generation_prompt"] = awaits_answer.into();
        let template = &self.templates[usize::from(!variables["tools"].is_null())];
        template.render(&variables).map_err(|cause| format!("the chat template refuses it: {cause}"))
    }

    /// The text from which the assistant's next turn is generated.
    #[cfg(any(all(test, feature = "chat"), feature = "cli"))]
    pub fn prompt(&self, conversation: &Conversation) -> Result<String, String> {
        Ok(self.marked(conversation, &conversation.messages, true)?.replace(GENERATED, ""))
    }

    /// What the template writes after an answer to the first `count` messages, such as a token that ends the turn.
    pub fn closing(&self, conversation: &Conversation, count: usize) -> Result<String, String> {
        let text = self.marked(
            conversation,
            &[&conversation.messages[..count], &[message("assistant", PROBE)]].concat(),
            false,
        )?;
        Ok(text.rsplit_once(PROBE).map_or("", |(_, closing)| closing).replace(GENERATED, ""))
    }

    pub fn transcript(&self, conversation: &Conversation) -> Result<Transcript, String> {
        let text = self.marked(conversation, &conversation.messages, false)?;
        if !text.contains(GENERATED) {
            let answers = conversation.answers().map(|index| self.answer(conversation, index, &text));
            return Ok(Transcript { answers: answers.collect::<Result<_, _>>()?, text });
        }
        let mut transcript = Transcript { text: String::new(), answers: Vec::new() };
        for (index, piece) in text.split(GENERATED).enumerate() {
            let start = transcript.text.len();
            transcript.text += piece;
            transcript.answers.extend((index % 2 == 1).then_some(start..transcript.text.len()));
        }
        if conversation.given > 0 {
            let prompt = self.marked(conversation, &conversation.messages[..conversation.given], false)?;
            transcript.answers.drain(..transcript.answers.len().min(prompt.matches(GENERATED).count() / 2));
        }
        Ok(transcript)
    }

    /// Where the message `index` is in `text`: after the generation prompt, and to the end of its turn.
    fn answer(&self, conversation: &Conversation, index: usize, text: &str) -> Result<Range<usize>, String> {
        let messages = &conversation.messages;
        let reach = |count: usize, awaits_answer: bool| {
            let start = self.marked(conversation, &messages[..count], awaits_answer).ok()?;
            text.starts_with(&start).then_some(start.len())
        };
        let (start, end) = (reach(index, true), reach(index + 1, false));
        if let Some((start, end)) = start.zip(end) {
            return Ok(start..end);
        }
        // Some templates write a turn differently once others follow, as those do that drop earlier reasoning.
        let mut probed = messages.clone();
        probed[index] = message("assistant", PROBE);
        let probed = self.marked(conversation, &probed, false)?;
        let first = shared(text.chars(), probed.chars());
        let last = text.len() - shared(text[first..].chars().rev(), probed[first..].chars().rev());
        let closing = shared(text[last..].chars(), self.closing(conversation, index)?.chars());
        Ok(start.unwrap_or(first)..end.unwrap_or(last + closing))
    }
}
