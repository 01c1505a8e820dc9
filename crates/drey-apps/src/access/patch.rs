//! What a patch names.

use serde_json::Value;

pub(super) fn has_operators(patch: &Value) -> bool {
    patch.as_object().is_some_and(|it| it.keys().any(|key| key.starts_with('$')))
}

/// The paths that a patch reads or writes in `stored`.
pub(super) fn touched(patch: &Value, stored: &Value) -> Vec<String> {
    if !has_operators(patch) {
        return merged("", patch, stored);
    }
    let targets =
        patch["$rename"].as_object().into_iter().flat_map(|it| it.values()).filter_map(Value::as_str);
    let paths = patch.as_object().into_iter().flat_map(|it| it.values()).flat_map(operands);
    paths.chain(targets).map(str::to_owned).collect()
}

/// A merge puts an object in the place of a whole array.
fn merged(prefix: &str, patch: &Value, stored: &Value) -> Vec<String> {
    match patch.as_object().filter(|it| !it.is_empty() && !stored.is_array()) {
        Some(fields) => fields
            .iter()
            .flat_map(|(name, inner)| merged(&format!("{prefix}.{name}"), inner, &stored[name]))
            .collect(),
        None => Vec::from_iter((!prefix.is_empty()).then(|| prefix.to_owned())),
    }
}

/// The paths that change or not by a comparison. Only the store knows the outcome, as it compares times as instants.
pub(super) fn compared(patch: &Value) -> Vec<String> {
    let operators = ["$min", "$max", "$pull", "$pullAll"].into_iter();
    operators.flat_map(|name| operands(&patch[name])).map(str::to_owned).collect()
}

fn operands(operator: &Value) -> impl Iterator<Item = &str> {
    operator.as_object().into_iter().flat_map(|it| it.keys()).map(String::as_str)
}
