//! Finds the fields that a patch reads or writes.

use serde_json::{Map, Value};

use super::fields::{names, overlap};

pub(super) fn has_operators(patch: &Value) -> bool {
    patch.as_object().is_some_and(|fields| fields.keys().any(|key| key.starts_with('$')))
}

/// Returns whether a patch reads or writes the field at `hidden` in `stored`, a field inside it, or one that holds it.
pub(super) fn touches(patch: &Value, stored: &Value, hidden: &str) -> bool {
    if !has_operators(patch) {
        let hidden: Vec<_> = names(hidden).collect();
        return patch.as_object().is_some_and(|fields| merges_into(fields, stored, &hidden));
    }
    let targets = patch["$rename"]
        .as_object()
        .into_iter()
        .flat_map(|renames| renames.values())
        .filter_map(Value::as_str);
    let paths = patch.as_object().into_iter().flat_map(|operators| operators.values()).flat_map(operands);
    paths.chain(targets).any(|path| overlap(hidden, path))
}

/// `hidden` is the rest of the hidden path. A merge replaces a whole array with an object.
fn merges_into(fields: &Map<String, Value>, stored: &Value, hidden: &[&str]) -> bool {
    fields.iter().any(|(key, inner)| {
        if !names(key).zip(hidden).all(|(name, hidden)| name == *hidden) {
            return false;
        }
        let stored = &stored[key];
        let rest = &hidden[names(key).take(hidden.len()).count()..];
        let inner = inner.as_object().filter(|inner| !inner.is_empty() && !stored.is_array());
        inner.is_none_or(|inner| merges_into(inner, stored, rest))
    })
}

/// Returns the paths whose change depends on a comparison. Only the store knows the outcome, as it compares times as
/// instants.
pub(super) fn compared(patch: &Value) -> Vec<String> {
    let operators = ["$min", "$max", "$pull", "$pullAll"].into_iter();
    operators.flat_map(|name| operands(&patch[name])).map(str::to_owned).collect()
}

fn operands(operator: &Value) -> impl Iterator<Item = &str> {
    operator.as_object().into_iter().flat_map(|operands| operands.keys()).map(String::as_str)
}
