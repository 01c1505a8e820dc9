//! Writes documents as the rows of a table.

use std::borrow::Cow;
use std::collections::HashMap;
use std::collections::hash_map::Entry;

use drey_query::RawDocument;
use drey_query::budget;
use drey_query::compiled::{Json, Kind, SYSTEM_FIELDS};

use crate::transfer::read::MAX_COLUMNS;
use crate::{Error, ErrorKind, Result};

/// Returns whether `text` needs an apostrophe before it, so that a spreadsheet does not run it as a formula. In an
/// export, the apostrophe also distinguishes a string from the JSON of an array or an object.
fn needs_apostrophe(text: &str, is_export: bool) -> bool {
    let text = text.trim_start_matches('\'');
    text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        || (is_export
            && text.starts_with(['[', '{'])
            && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok())
}

pub(in crate::transfer) fn without_apostrophe(text: &str, is_export: bool) -> &str {
    text.strip_prefix('\'').filter(|rest| needs_apostrophe(rest, is_export)).unwrap_or(text)
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('"', "\"\""))
}

/// Quotes a string if a reader could mistake it for anything else, with any of the usual delimiters.
fn text_cell(text: &str) -> Cow<'_, str> {
    if needs_apostrophe(text, true) {
        return quoted(&format!("'{text}")).into();
    }
    let is_bare = !text.is_empty()
        && text.trim() == text
        && !text.contains([',', ';', '|', '\t', '"', '\r', '\n'])
        && !text.starts_with(|c: char| c.is_ascii_digit() || c == '\u{feff}')
        && !matches!(text, "true" | "false" | "null");
    if is_bare { text.into() } else { quoted(text).into() }
}

/// Calls `visit` with each column of `object` and its value. An object whose keys cannot be written in a header stays
/// whole.
fn each_leaf<'a>(
    object: Json<'a>,
    prefix: &str,
    visit: &mut impl FnMut(String, Json<'a>) -> Result<()>,
) -> Result<()> {
    let fits_header = |name: &str| !name.is_empty() && name.trim() == name;
    for (name, value) in object.fields() {
        let name = name.text();
        let column = format!("{prefix}{}", name.replace('\\', "\\\\").replace('.', "\\."));
        let mut inner = value.fields().peekable();
        if fits_header(&name) && inner.peek().is_some() && inner.all(|(name, _)| fits_header(&name.text())) {
            each_leaf(value, &(column + "."), visit)?;
        } else {
            visit(column, value)?;
        }
    }
    Ok(())
}

fn too_many_columns() -> Error {
    let message =
        format!("a table may have {MAX_COLUMNS} columns, and these documents have more fields; export JSON");
    Error::new(ErrorKind::TooLarge, message)
}

#[derive(Default)]
pub(super) struct Columns(HashMap<String, usize>);

impl Columns {
    pub fn add(&mut self, document: &RawDocument) -> Result<()> {
        each_leaf(document.json(), "", &mut |column, _| {
            let next = self.0.len();
            match self.0.entry(column) {
                // The name is stored twice: here and in the header.
                Entry::Vacant(entry) => {
                    budget::keep(2 * entry.key().len()).map(|()| _ = entry.insert(next))?
                }
                Entry::Occupied(_) => {}
            }
            if self.0.len() > MAX_COLUMNS { Err(too_many_columns()) } else { Ok(()) }
        })
    }

    /// Puts `_id` first and the system fields last, and returns the header line, which is empty if there are no
    /// columns.
    pub fn finish_header(&mut self, delimiter: &str) -> String {
        let mut columns: Vec<_> = self.0.iter_mut().collect();
        columns.sort_by_key(|(name, seen)| {
            (*name != "_id", SYSTEM_FIELDS.iter().position(|system| system == name), **seen)
        });
        columns.iter_mut().enumerate().for_each(|(position, (_, place))| **place = position);
        let header = columns.iter().map(|(name, _)| text_cell(name)).collect::<Vec<_>>().join(delimiter);
        if columns.is_empty() { header } else { header + "\n" }
    }

    pub fn row(&self, document: &RawDocument, delimiter: &str) -> Result<String> {
        let mut cells = vec![String::new(); self.0.len()];
        each_leaf(document.json(), "", &mut |column, value| {
            let json = || String::from_utf8_lossy(value.bytes());
            let Some(position) = self.0.get(&column) else { return Ok(()) };
            cells[*position] = match value.kind() {
                Kind::Null => return Ok(()),
                Kind::String => text_cell(&value.as_str().unwrap_or_default()).into_owned(),
                Kind::Object | Kind::Array => quoted(&json()),
                _ => json().into_owned(),
            };
            Ok(())
        })?;
        Ok(cells.join(delimiter) + "\n")
    }
}
