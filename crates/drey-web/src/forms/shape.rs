//! What a field's schema means for a form.

use drey_db::engine::compiled::normalize_time;
use serde_json::{Map, Value};

/// An input in each row of a list that says where the row was, so that it keeps what the form does not show.
pub(super) const ROW: &str = "$row";

#[derive(Clone, Copy)]
pub(super) enum Shape<'a> {
    Text,
    Time,
    Integer,
    Number,
    Switch,
    File,
    Group(&'a Map<String, Value>),
    List(&'a Value),
    /// Whatever has no input of its own is edited as JSON.
    Json,
}

impl<'a> Shape<'a> {
    pub fn of(schema: &'a Value) -> Self {
        match schema["type"].as_str().or(schema["type"][0].as_str()) {
            _ if schema["x-widget"] == "file" => Self::File,
            Some("string") if schema["format"] == "date-time" => Self::Time,
            Some("string") => Self::Text,
            Some("integer") => Self::Integer,
            Some("number") => Self::Number,
            Some("boolean") => Self::Switch,
            Some("array") => Self::List(&schema["items"]),
            Some("object") => schema["properties"].as_object().map_or(Self::Json, Self::Group),
            _ => Self::Json,
        }
    }

    /// The text of the input for `value`. A browser has no time zones and no microseconds, so a time is in UTC and
    /// to the second.
    pub fn spelled(self, value: &Value) -> String {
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
    schema["type"].as_array().is_some_and(|types| types.iter().any(|it| it == "null"))
}

pub(super) fn is_required(object: &Value, name: &str) -> bool {
    object["required"].as_array().is_some_and(|names| names.iter().any(|it| it == name))
}

pub(super) fn is_hidden(schema: &Value) -> bool {
    schema["hidden"] == true
}

pub(super) fn child(path: &str, name: impl ToString) -> String {
    drey_db::model::support::join(path, &name.to_string())
}

/// The path of a field without the positions in its lists.
pub(super) fn unnumbered(path: &str) -> String {
    path.split('.').filter(|part| part.parse::<usize>().is_err()).collect::<Vec<_>>().join(".")
}
