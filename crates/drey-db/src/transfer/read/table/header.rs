//! Turns the names of columns into paths in a document.

use std::collections::HashSet;

use serde_json::{Map, Value};

use super::row::Row;
use crate::transfer::write::without_apostrophe;

pub(super) struct ColumnPath {
    /// The name by which the caller refers to the column.
    pub name: String,
    steps: Vec<Step>,
    /// Whether the header has no name for the column.
    pub is_unnamed: bool,
}

enum Step {
    Field(String),
    Position(usize),
}

/// Splits a name at its unescaped dots. Names such as `No.` and `approx. size` are not paths.
fn split(name: &str) -> Vec<String> {
    let mut parts = vec![String::new()];
    let mut characters = name.chars().peekable();
    while let Some(c) = characters.next() {
        let escaped = if c == '\\' { characters.next_if(|next| matches!(next, '.' | '\\')) } else { None };
        let dots = parts.len() - 1;
        match parts.last_mut() {
            Some(part) if c != '.' => part.push(escaped.unwrap_or(c)),
            _ if dots == crate::limits::DEPTH => return vec![name.to_owned()],
            _ => parts.push(String::new()),
        }
    }
    let is_path = parts.len() <= crate::limits::DEPTH
        && parts.iter().all(|part| !part.is_empty() && part.trim() == part);
    if is_path || parts.len() == 1 { parts } else { vec![name.to_owned()] }
}

/// Returns the path of each of `width` columns. An export may have both `a` and `a.b`, for different rows.
pub(super) fn places(header: &Row, width: usize, is_export: bool, warn: impl Fn(String)) -> Vec<ColumnPath> {
    let given = header
        .cells()
        .map(|cell| if is_export { without_apostrophe(cell.text, true) } else { cell.text.trim() });
    let given: Vec<_> = given.chain(std::iter::repeat("")).take(width).collect();
    let all: HashSet<_> = given.iter().copied().collect();
    let mut taken = HashSet::<String>::new();
    let mut names = Vec::new();
    for (position, header_name) in given.iter().enumerate() {
        let base = if header_name.is_empty() && !is_export {
            format!("column_{}", position + 1)
        } else {
            (*header_name).to_owned()
        };
        let is_free =
            |name: &String| !taken.contains(name) && (name == header_name || !all.contains(&**name));
        let name = [base.clone()]
            .into_iter()
            .chain((2..).map(|n| format!("{base}_{n}")))
            .find(is_free)
            .unwrap_or_default();
        if !header_name.is_empty() && name != *header_name {
            warn(format!("the column `{header_name}` is there again, and is named `{name}`"));
        }
        taken.insert(name.clone());
        names.push(name);
    }
    let paths: Vec<_> = names.iter().map(|name| split(name)).collect();
    let whole: HashSet<&[String]> = paths.iter().map(Vec::as_slice).collect();
    let starts: HashSet<&[String]> =
        paths.iter().flat_map(|path| (1..=path.len()).map(|end| &path[..end])).collect();
    // A field is an array if everything under it is numbered from 0.
    let is_numbered = |path: &[String]| {
        path[path.len() - 1]
            .parse::<usize>()
            .is_ok_and(|n| n < width && n.to_string() == path[path.len() - 1])
    };
    let objects: HashSet<&[String]> =
        starts.iter().filter(|start| !is_numbered(start)).map(|start| &start[..start.len() - 1]).collect();
    let is_array = |path: &[String]| {
        !is_export
            && !path.is_empty()
            && !objects.contains(path)
            && starts.contains(&*[path, &["0".to_owned()]].concat())
    };
    let place = |((name, path), header_name): ((&String, &Vec<String>), &&str)| {
        let step = |(depth, part): (usize, &String)| match part.parse() {
            Ok(position) if is_array(&path[..depth]) => Step::Position(position),
            _ => Step::Field(part.clone()),
        };
        let mut steps: Vec<_> = path.iter().enumerate().map(step).collect();
        if !is_export && (1..path.len()).any(|end| whole.contains(&path[..end])) {
            warn(format!(
                "the column `{name}` is not nested, since another column has the field that would hold it"
            ));
            steps = vec![Step::Field(name.clone())];
        }
        ColumnPath { name: name.clone(), steps, is_unnamed: header_name.is_empty() && !is_export }
    };
    names.iter().zip(&paths).zip(&given).map(place).collect()
}

impl ColumnPath {
    /// Puts `value` into `document`, and returns false if another column's value is in the way. Adds the bytes of the
    /// nulls that fill gaps to `padding`.
    pub fn put(&self, document: &mut Value, value: Value, padding: &mut usize) -> bool {
        let mut slot = document;
        for step in &self.steps {
            if slot.is_null() {
                *slot =
                    if matches!(step, Step::Field(_)) { Map::new().into() } else { Value::Array(Vec::new()) };
            }
            slot = match (step, slot) {
                (Step::Field(name), Value::Object(fields)) => fields.entry(name).or_insert(Value::Null),
                (Step::Position(position), Value::Array(elements)) => {
                    *padding += position.saturating_sub(elements.len()) * "null,".len();
                    elements.resize(elements.len().max(position + 1), Value::Null);
                    &mut elements[*position]
                }
                _ => return false,
            };
        }
        std::mem::replace(slot, value).is_null()
    }
}
