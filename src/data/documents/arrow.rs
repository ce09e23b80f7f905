//! One column or the whole rows of an Arrow stream, which the `datasets` library saves, or of an Arrow file, which is Feather.
//!
//! The messages are framed here, so that the sizes that they claim are checked before anything is allocated.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type, Int32Type, Int64Type};
use arrow_array::{Array, ArrayRef, StructArray, new_empty_array};
use arrow_buffer::Buffer;
use arrow_ipc::reader::{read_dictionary, read_record_batch};
use arrow_ipc::{Message, RecordBatch, root_as_message};
use arrow_schema::{DataType, Fields, SchemaRef};
use serde_json::Value;

use super::detect::{ARROW_CONTINUATION, ARROW_FILE};
use super::{Item, Items, Unpacked, Wanted, guarded, lacks, steps};
use crate::error::{refuse, require};
use crate::{Result, memory};

fn is_text(kind: &DataType) -> bool {
    use DataType::*;
    match kind {
        Dictionary(_, values) => is_text(values),
        _ => matches!(kind, Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView | Null),
    }
}

/// The index of the dotted `field` at each level.
fn indices(fields: &Fields, field: &str) -> Result<Vec<usize>, String> {
    let Some(((index, found), rest)) = steps(field).find_map(|(name, rest)| Some((fields.find(name)?, rest)))
    else {
        return Err(lacks(field, fields.iter().map(|field| field.name().as_str())));
    };
    match (found.data_type(), rest) {
        (DataType::Struct(inner), Some(rest)) => Ok([vec![index], indices(inner, rest)?].concat()),
        (kind, None) if is_text(kind) => Ok(vec![index]),
        _ => Err(format!("the field `{}` is not text", found.name())),
    }
}

/// The bytes of `row` in the field at `indices` within `array`, unless they are null.
fn value<'a>(array: &'a dyn Array, indices: &[usize], row: usize) -> Option<&'a [u8]> {
    match array.data_type() {
        _ if array.is_null(row) => None,
        DataType::Struct(_) => value(array.as_struct().column(indices[0]), &indices[1..], row),
        DataType::Dictionary(..) => {
            let one = array.slice(row, 1);
            let key = one.as_any_dictionary().normalized_keys()[0];
            value(array.as_any_dictionary().values(), indices, key)
        }
        DataType::Utf8 => Some(array.as_string::<i32>().value(row).as_bytes()),
        DataType::LargeUtf8 => Some(array.as_string::<i64>().value(row).as_bytes()),
        DataType::Utf8View => Some(array.as_string_view().value(row).as_bytes()),
        DataType::Binary => Some(array.as_binary::<i32>().value(row)),
        DataType::LargeBinary => Some(array.as_binary::<i64>().value(row)),
        DataType::BinaryView => Some(array.as_binary_view().value(row)),
        _ => None,
    }
}

/// `row` of `array`, with null for the types that JSON lacks.
fn as_json(array: &dyn Array, row: usize) -> Value {
    let list = |items: ArrayRef| (0..items.len()).map(|index| as_json(&items, index)).collect();
    match array.data_type() {
        _ if array.is_null(row) => Value::Null,
        DataType::Struct(fields) => {
            let columns = fields.iter().zip(array.as_struct().columns());
            columns.map(|(field, column)| (field.name().clone(), as_json(column, row))).collect()
        }
        DataType::List(_) => list(array.as_list::<i32>().value(row)),
        DataType::LargeList(_) => list(array.as_list::<i64>().value(row)),
        DataType::FixedSizeList(..) => list(array.as_fixed_size_list().value(row)),
        DataType::Boolean => array.as_boolean().value(row).into(),
        DataType::Int32 => array.as_primitive::<Int32Type>().value(row).into(),
        DataType::Int64 => array.as_primitive::<Int64Type>().value(row).into(),
        DataType::Float32 => array.as_primitive::<Float32Type>().value(row).into(),
        DataType::Float64 => array.as_primitive::<Float64Type>().value(row).into(),
        kind if is_text(kind) => value(array, &[], row).and_then(|text| str::from_utf8(text).ok()).into(),
        _ => Value::Null,
    }
}

struct Stream<'a> {
    bytes: Unpacked,
    path: &'a Path,
    /// How many bytes the batches so far have held.
    unpacked: u64,
}

impl Stream<'_> {
    fn read(&mut self, length: u64) -> Result<Vec<u8>> {
        let shown = self.path.display();
        let mut bytes = Vec::new();
        self.bytes.source.require_plausible(length)?;
        memory::require(&shown.to_string(), &[("a batch of its rows", 2.0 * length as f64)])?;
        self.bytes.by_ref().take(length).read_to_end(&mut bytes).map_err(Unpacked::failure(self.path))?;
        require!(bytes.len() as u64 == length, "cannot read {shown}: this Arrow file is cut short");
        Ok(bytes)
    }

    /// The next message and its body.
    fn message(&mut self) -> Result<Option<(Vec<u8>, Buffer)>> {
        let prefix = self.read(8)?;
        let Some(&[a, b, c, d]) = prefix.strip_prefix(&ARROW_CONTINUATION) else {
            refuse!("cannot read {}: this Arrow file is damaged", self.path.display())
        };
        let header = self.read(u32::from_le_bytes([a, b, c, d]).into())?;
        if header.is_empty() {
            return Ok(None);
        }
        let length = self.parsed(&header)?.bodyLength();
        Ok(Some((header, Buffer::from_vec(self.read(length as u64)?))))
    }

    fn parsed<'m>(&self, header: &'m [u8]) -> Result<Message<'m>> {
        guarded(self.path, || root_as_message(header).map_err(|_| "this Arrow file is damaged"))
    }

    /// A compressed buffer starts with its full length.
    fn require_room(&mut self, batch: RecordBatch, body: &[u8]) -> Result<()> {
        let buffers = batch
            .buffers()
            .into_iter()
            .flatten()
            .filter(|buffer| batch.compression().is_some() && buffer.length() > 0);
        let lengths = buffers.filter_map(|buffer| {
            body.get(buffer.offset() as usize..)?.first_chunk().map(|&length| i64::from_le_bytes(length))
        });
        let rows = batch.nodes().into_iter().flatten().map(|node| node.length()).max().unwrap_or(0);
        let size = lengths.chain([rows]).fold(0_u64, |sum, length| sum.saturating_add(length.max(0) as u64));
        self.unpacked = self.unpacked.saturating_add(size);
        self.bytes.source.require_plausible(self.unpacked)?;
        memory::require(&self.path.display().to_string(), &[("a batch of its rows", 2.0 * size as f64)])
    }

    /// The column `index` of the next batch, or else all of them as one.
    fn column(
        &mut self,
        schema: &SchemaRef,
        index: Option<usize>,
        dictionaries: &mut HashMap<i64, ArrayRef>,
    ) -> Result<Option<ArrayRef>> {
        while let Some((header, body)) = self.message()? {
            let message = self.parsed(&header)?;
            let version = message.version();
            if let Some(batch) = message.header_as_record_batch() {
                self.require_room(batch, &body)?;
                let read = || {
                    read_record_batch(
                        &body,
                        batch,
                        Arc::clone(schema),
                        dictionaries,
                        index.as_ref().map(std::slice::from_ref),
                        &version,
                    )
                };
                let batch = guarded(self.path, read)?;
                return Ok(if index.is_some() {
                    batch.columns().first().cloned()
                } else {
                    Some(Arc::new(StructArray::from(batch)))
                });
            }
            let Some(dictionary) = message.header_as_dictionary_batch() else {
                refuse!("cannot read {}: this Arrow file is damaged", self.path.display())
            };
            dictionary.data().map_or(Ok(()), |batch| self.require_room(batch, &body))?;
            guarded(self.path, || read_dictionary(&body, dictionary, schema, dictionaries, &version))?;
        }
        Ok(None)
    }
}

pub fn items<'a>(bytes: Unpacked, path: &'a Path, field: Wanted<'a>) -> Result<Items<'a>> {
    let head = bytes.head();
    // Some writers pad the magic to 64 bytes.
    let start = head
        .strip_prefix(ARROW_FILE)
        .map_or(0, |rest| ARROW_FILE.len() + rest.iter().take_while(|&&byte| byte == 0).count());
    let mut stream = Stream { bytes, path, unpacked: 0 };
    stream.read(start as u64)?;
    let (header, _) = stream.message()?.unwrap_or_default();
    let schema = stream.parsed(&header)?.header_as_schema();
    let schema = Arc::new(guarded(path, || {
        arrow_ipc::convert::try_fb_to_schema(schema.ok_or("this Arrow file has no schema")?)
            .map_err(|cause| cause.to_string())
    })?);
    let indices = guarded(path, || field.map_or(Ok(Vec::new()), |field| indices(schema.fields(), field)))?;
    let mut dictionaries = HashMap::new();
    let mut column = Some(new_empty_array(&DataType::Null));
    let mut rows = 0..0;
    let mut number = 0_u64;
    Ok(Box::new(move || {
        while rows.is_empty() && column.is_some() {
            column = stream.column(&schema, indices.first().copied(), &mut dictionaries)?;
            rows = 0..column.as_ref().map_or(0, Array::len);
        }
        let Some((column, row)) = column.as_ref().zip(rows.next()) else { return Ok(None) };
        number += 1;
        let Some(field) = field else {
            return guarded(path, || {
                Ok::<_, Infallible>(Some(Item::whole(format!("row {number}"), as_json(column, row))))
            });
        };
        let bytes = guarded(path, || Ok::<_, Infallible>(value(column, &indices[1..], row)))?;
        let bad = |_| Item::Bad(format!("row {number}: the field `{field}` is not UTF-8 text"));
        Ok(Some(str::from_utf8(bytes.unwrap_or_default()).map_or_else(bad, Item::row)))
    }))
}
