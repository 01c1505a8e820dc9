use serde_json::Value;

/// Removes the field at a dotted path. In an array, it is removed from every element.
pub(crate) fn remove(value: &mut Value, path: &str) {
    match (value, path.split_once('.')) {
        (Value::Array(items), _) => items.iter_mut().for_each(|item| remove(item, path)),
        (Value::Object(fields), None) => drop(fields.shift_remove(path)),
        (Value::Object(fields), Some((name, rest))) => {
            fields.get_mut(name).into_iter().for_each(|child| remove(child, rest))
        }
        _ => {}
    }
}
