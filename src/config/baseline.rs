//! The settings of a count-based baseline.

use std::path::Path;

use super::{Document, table};
use crate::Result;

pub struct Parameter {
    pub name: &'static str,
    pub limits: [f64; 2],
    pub whole: bool,
    /// The values that tuning chooses from, in rising order. With none, the model finds its own.
    pub grid: &'static [f64],
}

/// What `settings` give each parameter, and `max_tokens`.
pub fn read_parameters(
    parameters: &[Parameter],
    settings: &[String],
) -> Result<(Vec<Option<f64>>, Option<usize>)> {
    let document = Document::translated(serde_json::json!({}), Path::new("")).with_overrides(settings)?;
    let (found, ..) = table::read(&document, |table| {
        let read = |&Parameter { name, limits: [low, high], whole, .. }: &Parameter| {
            table.optional(name, |table, key| {
                if whole {
                    table.size(key, None, low as usize..=high as usize) as f64
                } else {
                    table.number(key, low, low..=high)
                }
            })
        };
        (
            parameters.iter().map(read).collect(),
            table.optional("max_tokens", |table, key| table.size(key, None, 2..=1 << 40)),
        )
    })?;
    Ok(found)
}
