//! Finds the single value in a document that an update's path refers to.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value};

use crate::error::{Error, Result, quoted};
use crate::json::Kind;
use crate::limits;
use crate::path::{Path, Segment};

type Fields = Map<String, Value>;

fn descend<'a>(fields: &'a mut Fields, path: &[Segment]) -> Option<&'a mut Value> {
    let (first, rest) = path.split_first()?;
    rest.iter().try_fold(fields.get_mut(first.name())?, |value, segment| match value {
        Value::Array(elements) => elements.get_mut(segment.position()?),
        other => other.get_mut(segment.name()),
    })
}

pub(crate) fn existing<'a>(fields: &'a mut Fields, path: &Path) -> Option<&'a mut Value> {
    descend(fields, path.segments())
}

/// Returns the value at `path`, and creates it as null if it is missing. `padding` is how many nulls may still be added
/// to arrays.
pub(crate) fn create<'a>(fields: &'a mut Fields, path: &Path, padding: &mut usize) -> Result<&'a mut Value> {
    let Some((first, rest)) = path.segments().split_first() else {
        return Err(Error::query("the path is empty"));
    };
    let filler = |remaining: usize| if remaining == 0 { Value::Null } else { Value::Object(Map::new()) };
    let mut current = fields.entry(first.name()).or_insert_with(|| filler(rest.len()));
    for (index, segment) in rest.iter().enumerate() {
        let remaining = rest.len() - index - 1;
        current = match (current, segment.position()) {
            (Value::Object(fields), _) => fields.entry(segment.name()).or_insert_with(|| filler(remaining)),
            (Value::Array(elements), Some(position)) => {
                if let Some(gap) = position.checked_sub(elements.len()) {
                    *padding = padding.checked_sub(gap).ok_or_else(|| {
                        Error::too_large(format!(
                            "one update may pad arrays with {} nulls",
                            limits::ARRAY_PADDING
                        ))
                    })?;
                    elements.resize(position, Value::Null);
                    elements.push(filler(remaining));
                }
                &mut elements[position]
            }
            (other, _) => {
                let name = quoted(segment.name());
                let found = Kind::of(other);
                return Err(Error::inapplicable(format!("cannot create the field {name} inside {found}")));
            }
        };
    }
    Ok(current)
}

/// An array element is replaced by null, so that the others keep their indexes.
pub(crate) fn remove(fields: &mut Fields, path: &Path) -> Option<Value> {
    let (last, parents) = path.segments().split_last()?;
    if parents.is_empty() {
        return fields.shift_remove(last.name());
    }
    match descend(fields, parents)? {
        Value::Object(fields) => fields.shift_remove(last.name()),
        Value::Array(elements) => elements.get_mut(last.position()?).map(Value::take),
        _ => None,
    }
}

/// The fields that an update removes, by the path of their object. Removing a field shifts all fields after it, so they
/// stay as null until the end. No other step can see that, because an update's paths do not overlap.
#[derive(Default)]
pub(super) struct Removals<'a>(BTreeMap<&'a [Segment], BTreeSet<&'a str>>);

impl<'a> Removals<'a> {
    pub fn take(&mut self, fields: &mut Fields, path: &'a Path) -> Option<Value> {
        let (last, parents) = path.segments().split_last()?;
        let value = existing(fields, path)?.take();
        self.0.entry(parents).or_default().insert(last.name());
        Some(value)
    }

    /// An array element stays null, as with [`remove`].
    pub fn finish(self, fields: &mut Fields) {
        for (parents, names) in self.0 {
            let object = match parents {
                [] => Some(&mut *fields),
                _ => descend(fields, parents).and_then(Value::as_object_mut),
            };
            object.into_iter().for_each(|object| object.retain(|name, _| !names.contains(name.as_str())));
        }
    }
}

/// Returns the type of the first value along `path` that is neither an object nor missing.
pub(crate) fn obstacle(fields: &Fields, path: &Path) -> Option<Kind> {
    let (_, parents) = path.segments().split_last()?;
    let mut current = fields;
    for segment in parents {
        match current.get(segment.name())? {
            Value::Object(inner) => current = inner,
            other => return Some(Kind::of(other)),
        }
    }
    None
}
