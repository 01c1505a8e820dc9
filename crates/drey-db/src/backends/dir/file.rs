//! The text of a document's file, which a person may have edited.

use std::fmt;
use std::path::Path;

use drey_query::compiled::{Path as FieldPath, SYSTEM_FIELDS, parse_distinct};
use drey_query::{Document, Id, RawDocument, limits};
use serde::Serialize;
use serde_json::Value;

use super::names;
use crate::base::error::display_id;
use crate::{Error, ErrorKind, Result};

pub(super) fn pretty(value: &impl Serialize) -> String {
    // JSON values and definitions have no way to fail to serialize.
    serde_json::to_string_pretty(value).unwrap_or_default() + "\n"
}

/// Renders `_id`, then the keys in sorted order at every level, then the system fields, so that a document has one
/// text.
pub(super) fn render(document: &RawDocument) -> Result<String> {
    let mut value = Value::from(document.parse()?);
    value.sort_all_objects();
    let mut fields: Vec<_> = Document::from_value(value)?
        .fields_mut()
        .into_iter()
        .map(|(name, value)| (name.clone(), value.take()))
        .collect();
    fields.sort_by_key(|(name, _)| (name != "_id", SYSTEM_FIELDS.iter().position(|system| system == name)));
    Ok(pretty(&Value::from_iter(fields)))
}

pub(super) fn corrupt_file(path: &Path, line: usize, cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Corrupt, format!("{}:{line}: {cause}", path.display()))
}

/// Decodes the file as UTF-8, or as UTF-16 as Windows tools save it, with or without a byte-order mark.
pub(super) fn text(path: &Path, bytes: Vec<u8>) -> Result<String> {
    let unit = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => Some(u16::from_le_bytes as fn([u8; 2]) -> u16),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => Some(u16::from_be_bytes as _),
        _ => None,
    };
    let mut text = match unit {
        Some(unit) => String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
            .map_err(|_| corrupt_file(path, 1, "the file starts as UTF-16, but is not; save it as UTF-8"))?,
        None => String::from_utf8(bytes).map_err(|error| {
            let line =
                1 + memchr::memchr_iter(b'\n', &error.as_bytes()[..error.utf8_error().valid_up_to()]).count();
            corrupt_file(path, line, "this is not UTF-8; save the file as UTF-8")
        })?,
    };
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    Ok(text)
}

/// Returns the line on which the value at a dotted path is, as far as a search for its keys in turn can tell.
pub(super) fn line_of(text: &str, place: &str) -> usize {
    let keys = FieldPath::parse(place).unwrap_or_default();
    let find = |from: usize, key: &[u8]| {
        memchr::memmem::find(&text.as_bytes()[from..], key).map_or(from, |at| from + at)
    };
    let offset = keys.segments().iter().fold(0, |from, key| find(from, key.quoted()));
    1 + memchr::memchr_iter(b'\n', &text.as_bytes()[..offset]).count()
}

pub(super) fn syntax_error(path: &Path, error: &serde_json::Error) -> Error {
    let message = error.to_string();
    corrupt_file(
        path,
        error.line().max(1),
        message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause),
    )
}

/// Parses the document in the file at `path`. If it has no `_id`, the file name supplies one.
pub(super) fn parse(path: &Path, text: &str, is_internal: bool) -> Result<(Id, RawDocument)> {
    // After a bad merge a key may appear twice, and one of its values would be lost.
    let value = parse_distinct(text);
    let refused = |error: drey_query::Error| {
        corrupt_file(path, line_of(text, &error.place().unwrap_or_default()), error)
    };
    let mut document =
        Document::from_value(value.map_err(|error| syntax_error(path, &error))?).map_err(refused)?;
    if !is_internal {
        document.normalize().map_err(refused)?;
    }
    let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let spelled = || {
        let id = Id::Str(names::stem(name).and_then(names::decode)?);
        Some(Value::from(id.twin().unwrap_or(id)))
    };
    let id = document.fields_mut().shift_remove("_id").or_else(spelled).unwrap_or_default();
    let id = Id::from_value(&id).map_err(refused)?;
    if names::file_name(&id) != name {
        let cause = format!("the file of the id {} must be named {}", display_id(&id), names::file_name(&id));
        return Err(corrupt_file(path, line_of(text, "_id"), cause));
    }
    document.fields_mut().shift_insert(0, "_id".to_owned(), id.clone().into());
    let raw = RawDocument::from(&document);
    if raw.as_str().len() > limits::DOCUMENT_BYTES + 1024 && !is_internal {
        return Err(corrupt_file(path, 1, format!("a document may have {} bytes", limits::DOCUMENT_BYTES)));
    }
    Ok((id, raw))
}
