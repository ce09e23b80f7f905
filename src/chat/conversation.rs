//! A row of a data set as a conversation, in any of the usual spellings.

use serde_json::{Map, Value, json};

#[derive(Clone, Default)]
pub struct Conversation {
    pub messages: Vec<Value>,
    /// How many of those are a prompt, which is not learned even where the assistant speaks.
    pub given: usize,
    /// What else the template is told, such as `tools`.
    pub variables: Map<String, Value>,
}

pub fn message(role: &str, content: &str) -> Value {
    json!({ "role": role, "content": content })
}

/// Tables, and data sets whose rows differ in shape, keep lists and objects as JSON in a string.
fn unquoted(value: &Value) -> Value {
    value.as_str().and_then(|text| serde_json::from_str(text).ok()).unwrap_or_else(|| value.clone())
}

/// With a `role`, and without the nulls that a table gives a message for the fields that only others have.
fn normalised(given: &Value) -> Option<Value> {
    let mut fields = given.as_object()?.clone();
    fields.retain(|name, value| name == "content" || !value.is_null());
    // ShareGPT's spelling.
    if let (None, Some(from), Some(content)) =
        (fields.get("role"), given["from"].as_str(), given["value"].as_str())
    {
        let roles = [("human", "user"), ("gpt", "assistant")];
        return Some(message(
            roles.iter().find(|(theirs, _)| *theirs == from).map_or(from, |(_, role)| role),
            content,
        ));
    }
    let says_something = match fields.get("content") {
        Some(Value::String(_) | Value::Array(_)) => true,
        Some(Value::Null) | None => fields.contains_key("tool_calls"),
        _ => false,
    };
    (given["role"].is_string() && says_something).then_some(Value::Object(fields))
}

fn messages(field: &str, list: &Value) -> Result<Vec<Value>, String> {
    let list = list.as_array().ok_or_else(|| format!("the field `{field}` is not a list of messages"))?;
    let numbered = |(number, given)| {
        normalised(given).ok_or_else(|| {
            format!("message {number} of `{field}` needs a `role` and a `content`, both of text")
        })
    };
    (1..).zip(list).map(numbered).collect()
}

impl Conversation {
    pub fn of(messages: Vec<Value>) -> Self {
        Self { messages, ..Self::default() }
    }

    /// From a list of messages in `field`, or else from a `prompt` and any `completion`, each a text or such a list.
    /// There is none if the row has neither.
    pub fn from_row(row: &Map<String, Value>, field: &str) -> Result<Option<Self>, String> {
        let get = |name: &str| row.get(name).filter(|value| !value.is_null() && *value != "");
        let turns = |name: &str, role: &str| match get(name) {
            Some(Value::String(text)) => Ok(vec![message(role, text)]),
            list => list.map_or(Ok(Vec::new()), |list| messages(name, list)),
        };
        let mut conversation = match (get(field), get("prompt")) {
            (Some(list), _) => Self::of(messages(field, &unquoted(list))?),
            (None, Some(_)) => {
                let prompt = turns("prompt", "user")?;
                Self { given: prompt.len(), ..Self::of([prompt, turns("completion", "assistant")?].concat()) }
            }
            (None, None) => return Ok(None),
        };
        if let Some(Value::Object(more)) = get("chat_template_kwargs").map(unquoted) {
            conversation.variables.extend(more.into_iter().filter(|(_, value)| !value.is_null()));
        }
        for name in ["tools", "documents"] {
            conversation
                .variables
                .extend(get(name).map(unquoted).filter(Value::is_array).map(|list| (name.into(), list)));
        }
        Ok(Some(conversation))
    }

    /// The indices of the messages to learn.
    pub fn answers(&self) -> impl Iterator<Item = usize> {
        (self.given..self.messages.len()).filter(|&index| self.messages[index]["role"] == "assistant")
    }
}
