//! Making a config in code.

use serde::Serialize;

use super::document::Origin;
use super::{Config, Document};
use crate::{ErrorKind, Result};

/// Sets the keys of a [`Config`] one by one. They are those of a YAML file, and are checked in the same way.
///
/// ```
/// let config = chunkwise::Config::builder()
///     .set("model.hidden_size", 64)
///     .set("model.pattern", ["kda", "mla"])
///     .set("data.type", "mqar")
///     .build()?;
/// # Ok::<(), chunkwise::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct ConfigBuilder(Result<Document>);

impl ConfigBuilder {
    pub(super) fn new() -> Self {
        Self(Ok(Document::made(serde_json::json!({}))))
    }

    /// Sets a dotted key. A struct or a map as the `value` replaces the whole table.
    pub fn set(self, key: &str, value: impl Serialize) -> Self {
        Self(self.0.and_then(|mut document| {
            let value = serde_json::to_value(value)
                .map_err(|cause| ErrorKind::Config.error(format_args!("cannot set `{key}`: {cause}")))?;
            document.set(key, value, &Origin::Code).map(|()| document)
        }))
    }

    /// Fills in the defaults, and checks every value.
    ///
    /// # Errors
    /// If a key is unknown or a value is bad.
    pub fn build(self) -> Result<Config> {
        Config::resolve(&self.0?)
    }
}
