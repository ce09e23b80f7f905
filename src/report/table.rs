//! A table, for a terminal, a spreadsheet or a page. Text stays text in all three.

use comfy_table::CellAlignment;
use maud::{Markup, html};

use super::printable;
use crate::{Error, Result};

#[derive(Clone)]
pub enum Entry {
    Text(String),
    /// With how many decimals people get to see. A spreadsheet gets them all.
    Number(Option<f64>, usize),
}

impl Entry {
    pub fn count(count: usize) -> Self {
        Self::Number(Some(count as f64), 0)
    }

    pub fn percent(share: Option<f64>) -> Self {
        Self::Number(share.map(|share| 100.0 * share), 1)
    }

    fn shown(&self) -> String {
        match self {
            Self::Text(text) => printable(text),
            Self::Number(number, decimals) => {
                number.map_or(String::new(), |number| format!("{number:.decimals$}"))
            }
        }
    }

    fn stored(&self) -> String {
        match self {
            // A spreadsheet would run this as a formula. The apostrophe is its own mark for text.
            Self::Text(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => {
                format!("'{}", printable(text))
            }
            Self::Text(text) => printable(text),
            Self::Number(number, _) => number.map_or(String::new(), |number| number.to_string()),
        }
    }
}

pub struct Table {
    header: Vec<Entry>,
    rows: Vec<Vec<Entry>>,
}

impl Table {
    /// Each row names its columns. A column that is empty throughout is left out.
    pub fn new(rows: Vec<Vec<(String, Entry)>>) -> Self {
        let filled = rows.iter().flatten().filter(|(_, entry)| !entry.shown().is_empty());
        let names: Vec<&String> =
            super::grouped(filled, |(name, _)| name).into_iter().map(|(name, _)| name).collect();
        let pick = |row: &[(String, Entry)], name| {
            row.iter().find(|(own, _)| own == name).map_or(Entry::Number(None, 0), |(_, entry)| entry.clone())
        };
        Self {
            rows: rows.iter().map(|row| names.iter().map(|&name| pick(row, name)).collect()).collect(),
            header: names.into_iter().cloned().map(Entry::Text).collect(),
        }
    }

    fn is_numeric(&self, column: usize) -> bool {
        self.rows.iter().all(|row| matches!(row[column], Entry::Number(..)))
    }

    pub fn csv(&self) -> Result<String> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        let failed = |cause: &dyn std::fmt::Display| Error::Input(format!("cannot make a CSV file: {cause}"));
        for row in std::iter::once(&self.header).chain(&self.rows) {
            writer.write_record(row.iter().map(Entry::stored)).map_err(|cause| failed(&cause))?;
        }
        Ok(String::from_utf8_lossy(&writer.into_inner().map_err(|cause| failed(&cause))?).into())
    }

    pub fn html(&self) -> Markup {
        html! {
            table {
                tr { @for (column, name) in self.header.iter().enumerate() { th.number[self.is_numeric(column)] { (name.shown()) } } }
                @for row in &self.rows {
                    tr { @for (column, entry) in row.iter().enumerate() { td.number[self.is_numeric(column)] { (entry.shown()) } } }
                }
            }
        }
    }
}

impl std::fmt::Display for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let mut table = comfy_table::Table::new();
        table
            .load_preset(comfy_table::presets::ASCII_MARKDOWN)
            .set_header(self.header.iter().map(Entry::shown));
        table.add_rows(self.rows.iter().map(|row| row.iter().map(Entry::shown)));
        for (_, column) in table.column_iter_mut().enumerate().filter(|(column, _)| self.is_numeric(*column))
        {
            column.set_cell_alignment(CellAlignment::Right);
        }
        writeln!(f, "{table}")
    }
}
