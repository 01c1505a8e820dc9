//! Compares two states of a struct, and applies the difference to a stored document.

use serde_json::{Map, Value};

use crate::base::names::MAX_PATH_BYTES;

/// Adds the dotted paths at which `new` differs from `old`. An array counts as one field, and so does an object
/// whose path is too long to repeat for each of its fields.
pub(super) fn differences(old: &Value, new: &Value, path: &str, found: &mut Vec<String>) {
    let (Some(old), Some(new)) = (old.as_object().filter(|_| path.len() <= MAX_PATH_BYTES), new.as_object())
    else {
        return found.extend((old != new).then(|| path.to_owned()));
    };
    for name in new.keys().chain(old.keys().filter(|name| !new.contains_key(*name))) {
        let path = super::support::join(path, name);
        match (old.get(name), new.get(name)) {
            (Some(old), Some(new)) => differences(old, new, &path, found),
            _ => found.push(path),
        }
    }
}

/// Applies the change from `old` to `new` to `stored`, so that fields that the struct does not know are preserved.
pub(super) fn apply_changes(stored: &mut Value, old: &Value, new: &Value, schema: &Value) {
    match (stored, old, new) {
        _ if old == new => {}
        (Value::Object(stored), Value::Object(old), Value::Object(new)) => {
            apply_to_fields(stored, old, new, schema)
        }
        (Value::Array(stored), Value::Array(old), Value::Array(new)) if stored.len() == old.len() => {
            *stored = apply_to_elements(stored, old, new, &schema["items"]);
        }
        (stored, _, new) => stored.clone_from(new),
    }
}

fn apply_to_fields(
    stored: &mut Map<String, Value>,
    old: &Map<String, Value>,
    new: &Map<String, Value>,
    schema: &Value,
) {
    let removed = old.keys().filter(|name| !new.contains_key(*name));
    for name in new.keys().chain(removed).filter(|name| old.get(*name) != new.get(*name)) {
        let field = &schema["properties"][name];
        // serde rejects a field that is present under two of its names.
        for alias in field["aliases"].as_array().into_iter().flatten().filter_map(Value::as_str) {
            if let Some(value) = stored.shift_remove(alias) {
                stored.entry(name).or_insert(value);
            }
        }
        match (stored.get_mut(name), old.get(name), new.get(name)) {
            (Some(stored), Some(old), Some(new)) => apply_changes(stored, old, new, field),
            (_, _, Some(new)) => drop(stored.insert(name.clone(), new.clone())),
            (_, _, None) => {}
        }
    }
    // Remove in one pass, because each separate removal would shift all the fields after it.
    stored.retain(|name, _| new.contains_key(name) || !old.contains_key(name));
}

/// An unchanged element keeps its stored form wherever it has moved. A changed element is matched with the one at its
/// index if nothing has moved, and otherwise with the nearby one that shares the most values with it.
fn apply_to_elements(stored: &[Value], old: &[Value], new: &[Value], schema: &Value) -> Vec<Value> {
    if !old.iter().any(|element| element.is_object() || element.is_array()) {
        return new.to_vec();
    }
    let mut positions = std::collections::HashMap::<&Value, Vec<usize>>::new();
    for (position, element) in old.iter().enumerate().rev() {
        positions.entry(element).or_default().push(position);
    }
    let origins: Vec<_> = new.iter().map(|element| positions.get_mut(element).and_then(Vec::pop)).collect();
    let mut unused: std::collections::BTreeSet<usize> = positions.into_values().flatten().collect();
    let is_in_place = old.len() == new.len()
        && origins.iter().enumerate().all(|(at, origin)| origin.is_none_or(|from| from == at));
    let mut next = 0;
    let merged = new.iter().zip(origins).map(|(element, origin)| {
        let shared = |from: &usize| {
            let fields = old[*from].as_object().into_iter().flatten();
            (
                fields.filter(|(name, value)| element.get(name) == Some(value)).count(),
                std::cmp::Reverse(*from),
            )
        };
        let nearby =
            || unused.range(next..).take(16).copied().max_by_key(shared).filter(|from| shared(from).0 > 0);
        let Some(from) = origin.or_else(|| if is_in_place { unused.first().copied() } else { nearby() })
        else {
            return element.clone();
        };
        unused.remove(&from);
        next = from + 1;
        let mut kept = stored[from].clone();
        apply_changes(&mut kept, &old[from], element, schema);
        kept
    });
    merged.collect()
}
