//! One column of a Parquet file, or its whole rows.

use std::path::Path;
use std::sync::Arc;

use parquet::basic::Type as Physical;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::reader::RowIter;
use parquet::record::{Field, Row};
use parquet::schema::types::Type;

use super::unpack::Source;
use super::{Item, Items, Wanted, guarded, lacks, steps};
use crate::Result;

/// `group` with nothing in it but the dotted `field`.
fn projection(group: &Type, field: &str) -> Result<Type, String> {
    let children = if group.is_group() { group.get_fields() } else { &[] };
    let found = steps(field)
        .find_map(|(name, rest)| Some((children.iter().find(|child| child.name() == name)?, rest)));
    let child = match found {
        Some((child, Some(rest))) => Arc::new(projection(child, rest)?),
        Some((child, None)) if child.is_primitive() && child.get_physical_type() == Physical::BYTE_ARRAY => {
            Arc::clone(child)
        }
        Some(_) => return Err(format!("the field `{field}` is not text")),
        None => return Err(lacks(field, children.iter().map(|child| child.name()))),
    };
    Ok(Type::GroupType { basic_info: group.get_basic_info().clone(), fields: vec![child] })
}

/// The only value in a projected row.
fn text(row: &Row) -> Option<Item> {
    match row.get_column_iter().next()?.1 {
        Field::Group(inner) => text(inner),
        Field::Null => Some(Item::NoText),
        Field::Str(text) => Some(Item::row(text.as_str())),
        Field::Bytes(bytes) => bytes.as_utf8().ok().map(Item::row),
        _ => None,
    }
}

pub fn items<'a>(source: Source, path: &'a Path, field: Wanted<'a>) -> Result<Items<'a>> {
    let file = source.try_clone()?.file;
    let reader = guarded(path, || SerializedFileReader::new(file))?;
    let only = guarded(path, || {
        field.map(|field| projection(reader.metadata().file_metadata().schema(), field)).transpose()
    })?;
    let groups = reader.metadata().row_groups();
    let sizes = groups
        .iter()
        .flat_map(|group| group.columns())
        .map(|column| column.uncompressed_size().max(0) as u64);
    let rows = groups.iter().map(|group| group.num_rows().max(0) as u64);
    source.require_plausible(sizes.chain(rows).fold(0, u64::saturating_add))?;
    let mut rows =
        guarded(path, || RowIter::from_file_into(Box::new(reader)).project(only))?.with_batch_size(8);
    let mut number = 0_u64;
    Ok(Box::new(move || {
        number += 1;
        let item = |row: Row| match field {
            Some(field) => text(&row)
                .unwrap_or_else(|| Item::Bad(format!("row {number}: the field `{field}` is not UTF-8 text"))),
            None => Item::whole(format!("row {number}"), row.to_json_value()),
        };
        guarded(path, || rows.next().transpose().map(|row| row.map(item)))
    }))
}
