//! Interprets a field's schema for a form.

use drey_db::engine::compiled::normalize_time;
use serde_json::{Map, Value};

/// The hidden input that holds a row's original index in its list, so that the row keeps the fields that the form
/// omits.
pub(super) const ROW: &str = "$row";

#[derive(Clone, Copy)]
pub(super) enum InputKind<'a> {
    Text,
    Time,
    Integer,
    Number,
    Boolean,
    File,
    Group(&'a Map<String, Value>),
    List(&'a Value),
    /// A value with no specific kind of input is edited as JSON.
    Json,
}

impl<'a> InputKind<'a> {
    pub fn of(schema: &'a Value) -> Self {
        match schema["type"].as_str().or(schema["type"][0].as_str()) {
            _ if schema["x-widget"] == "file" => Self::File,
            Some("string") if schema["format"] == "date-time" => Self::Time,
            Some("string") => Self::Text,
            Some("integer") => Self::Integer,
            Some("number") => Self::Number,
            Some("boolean") => Self::Boolean,
            Some("array") => Self::List(&schema["items"]),
            Some("object") => schema["properties"].as_object().map_or(Self::Json, Self::Group),
            _ => Self::Json,
        }
    }

    /// Returns the text of the input for `value`. A browser's input has no time zone or microseconds, so a time is
    /// shown in UTC, to the second.
    pub fn to_text(self, value: &Value) -> String {
        match (self, value) {
            (_, Value::Null) => String::new(),
            (Self::Json, value) => format!("{value:#}"),
            (Self::Time, Value::String(text)) => normalize_time(text)
                .ok()
                .and_then(|time| Some(time.get(..19)?.to_owned()))
                .unwrap_or_else(|| text.clone()),
            (_, Value::String(text)) => text.clone(),
            (_, value) => value.to_string(),
        }
    }
}

pub(super) fn is_nullable(schema: &Value) -> bool {
    schema["type"].as_array().is_some_and(|types| types.iter().any(|kind| kind == "null"))
}

pub(super) fn is_required(object: &Value, name: &str) -> bool {
    object["required"].as_array().is_some_and(|names| names.iter().any(|required| required == name))
}

pub(super) fn is_hidden(schema: &Value) -> bool {
    schema["hidden"] == true
}

pub(super) fn child(path: &str, name: impl ToString) -> String {
    drey_db::model::support::join(path, &name.to_string())
}

/// Returns the path of a field without its list indexes.
pub(super) fn without_indexes(path: &str) -> String {
    path.split('.').filter(|part| part.parse::<usize>().is_err()).collect::<Vec<_>>().join(".")
}
