//! Helpers that interpret a field's schema and value for lists and forms.

use std::borrow::Cow;

use drey_db::files::Attachment;
use drey_query::compiled::normalize_time;
use serde::Deserialize;
use serde_json::Value;

/// A field with a longer name is not expanded, because its name would be repeated for each field inside it.
pub(super) const MAX_NAME_BYTES: usize = 1024;

/// The fields that the server maintains.
pub(super) const SYSTEM_FIELDS: [&str; 9] = [
    "_id",
    "_rev",
    "_created_at",
    "_updated_at",
    "_owner",
    "_expires_at",
    "_deleted_at",
    "_deleted_by",
    "_deleted_reason",
];

/// The kind of a field, which decides its input in a form and its look in a list.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Kind {
    Text,
    Time,
    Date,
    Integer,
    Number,
    Boolean,
    Choice(Vec<Value>),
    /// A link to the collection with this name.
    Link(String),
    File,
    Group,
    List,
    /// An enum whose variants hold values.
    Variants(Vec<Variant>),
    Json,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Variant {
    pub name: String,
    pub schema: Value,
    /// The field that holds the name, unless the name is the value itself or its only key.
    pub tag: Option<String>,
}

/// Resolves the references in `schema`, and unwraps an `anyOf` that only adds null.
pub(super) fn resolved<'a>(root: &'a Value, schema: &'a Value) -> Cow<'a, Value> {
    let mut schema = Cow::Borrowed(schema);
    // The loop is bounded because references can form a cycle.
    for _ in 0..10 {
        let (keyword, mut inner) =
            match (schema["$ref"].as_str(), schema["anyOf"].as_array().map(Vec::as_slice)) {
                (Some(target), _) => ("$ref", root.pointer(target.trim_start_matches('#')).cloned()),
                (_, Some([one, none] | [none, one])) if none["type"] == "null" => {
                    ("anyOf", Some(one.clone()))
                }
                _ => break,
            };
        let (Some(Value::Object(fields)), Some(outer_fields)) = (&mut inner, schema.as_object()) else {
            break;
        };
        fields.extend(outer_fields.clone().into_iter().filter(|(name, _)| name != keyword));
        fields.extend((keyword == "anyOf").then(|| ("x-nullable".to_owned(), true.into())));
        schema = Cow::Owned(inner.unwrap_or_default());
    }
    schema
}

pub(super) fn is_nullable(schema: &Value) -> bool {
    let has = |keyword: &str, test: fn(&Value) -> bool| {
        schema[keyword].as_array().is_some_and(|list| list.iter().any(test))
    };
    schema["x-nullable"] == true
        || has("type", |name| name == "null")
        || has("enum", Value::is_null)
        || has("anyOf", |branch| branch["type"] == "null")
}

pub(super) fn is_required(object: &Value, name: &str) -> bool {
    object["required"].as_array().is_some_and(|names| names.iter().any(|required| required == name))
}

impl Kind {
    pub fn of(root: &Value, schema: &Value) -> Self {
        let schema = resolved(root, schema);
        let types = elements(&schema["type"]);
        let types: Vec<_> = types.iter().filter_map(Value::as_str).filter(|name| *name != "null").collect();
        let has = |name| schema["properties"].get(name).is_some();
        if let Some(target) = schema["link"].as_str().filter(|_| types != ["array"]) {
            return Self::Link(target.to_owned());
        } else if let Some(choices) = schema["enum"].as_array() {
            return Self::Choice(choices.iter().filter(|choice| !choice.is_null()).cloned().collect());
        }
        match (&types[..], schema["format"].as_str()) {
            _ if (has("_file") && has("sha256")) || schema["x-widget"] == "file" => Self::File,
            ([] | ["string"], Some("date-time")) => Self::Time,
            ([] | ["string"], Some("date")) => Self::Date,
            (["string"], _) => Self::Text,
            (["integer"], _) => Self::Integer,
            (["number"], _) => Self::Number,
            (["boolean"], _) => Self::Boolean,
            (["array"], _) => Self::List,
            ([], _) if schema.get("items").is_some() => Self::List,
            // With `allOf`, a group would lack the inputs of a flattened enum.
            ([] | ["object"], _) if schema["properties"].is_object() && schema.get("allOf").is_none() => {
                Self::Group
            }
            _ => variants(root, &schema).map_or(Self::Json, Self::Variants),
        }
    }

    /// Infers the kind of a value that no schema describes.
    pub fn infer(value: &Value) -> Self {
        match value {
            Value::String(text)
                if text.len() == 27 && normalize_time(text).is_ok_and(|time| time == *text) =>
            {
                Self::Time
            }
            Value::String(_) => Self::Text,
            Value::Number(_) => Self::Number,
            Value::Bool(_) => Self::Boolean,
            Value::Object(_) if attachment(value).is_some() => Self::File,
            Value::Object(_) => Self::Group,
            Value::Array(_) => Self::List,
            Value::Null => Self::Json,
        }
    }

    /// Returns whether this kind's input can hold `value`. It may not, since a document can be older than its schema.
    pub fn can_hold(&self, value: &Value) -> bool {
        value.is_null()
            || match self {
                Self::Text | Self::Time | Self::Date => value.is_string(),
                Self::Integer | Self::Number => value.is_number(),
                Self::Boolean => value.is_boolean(),
                Self::Link(_) => drey_db::Id::from_value(value).is_ok(),
                Self::File => attachment(value).is_some(),
                Self::Group => value.is_object(),
                Self::List => value.is_array(),
                Self::Variants(all) => all.iter().any(|variant| variant.matches(value)),
                Self::Choice(_) | Self::Json => true,
            }
    }
}

fn variants(root: &Value, schema: &Value) -> Option<Vec<Variant>> {
    let forms = schema["anyOf"].as_array().or(schema["oneOf"].as_array())?;
    let word = |schema: &Value| schema["const"].as_str().or(schema["enum"][0].as_str()).map(str::to_owned);
    let forms: Vec<_> =
        forms.iter().map(|form| resolved(root, form)).filter(|form| form["type"] != "null").collect();
    let first = forms.first()?["properties"].as_object().into_iter().flatten();
    let tag = first
        .map(|(name, _)| name)
        .find(|name| forms.iter().all(|form| word(&form["properties"][*name]).is_some()));
    let variant = |form: &Cow<'_, Value>| {
        let name = match (tag, form["properties"].as_object()) {
            (Some(tag), _) => word(&form["properties"][tag]),
            (None, Some(fields)) => {
                fields.keys().next().filter(|key| fields.len() == 1 && is_required(form, key)).cloned()
            }
            (None, None) => {
                word(form).filter(|_| form["enum"].as_array().is_none_or(|words| words.len() == 1))
            }
        };
        Some(Variant { name: name?, schema: form.clone().into_owned(), tag: tag.cloned() })
    };
    let all: Vec<_> = forms.iter().map(variant).collect::<Option<_>>()?;
    let is_repeated = |(at, one): (usize, &Variant)| all[..at].iter().any(|earlier| earlier.name == one.name);
    (!all.iter().enumerate().any(is_repeated)).then_some(all)
}

impl Variant {
    pub fn has_fields(&self) -> bool {
        self.schema["properties"].is_object()
    }

    pub fn matches(&self, value: &Value) -> bool {
        match &self.tag {
            Some(tag) => value[tag] == self.name,
            None if self.has_fields() => value.get(&self.name).is_some(),
            None => *value == self.name,
        }
    }

    /// Returns an empty value of this variant.
    pub fn blank(&self) -> Value {
        match &self.tag {
            Some(tag) => serde_json::json!({tag: self.name}),
            None if self.has_fields() => serde_json::json!({&self.name: null}),
            None => self.name.clone().into(),
        }
    }
}

pub(super) fn attachment(value: &Value) -> Option<Attachment> {
    value.get("_file").and_then(|_| Attachment::deserialize(value).ok())
}

/// Returns every attachment in `value`.
pub(super) fn attachments(value: &Value) -> Vec<Attachment> {
    match (attachment(value), value) {
        (Some(file), _) => vec![file],
        (_, Value::Array(items)) => items.iter().flat_map(attachments).collect(),
        (_, Value::Object(fields)) => fields.values().flat_map(attachments).collect(),
        _ => Vec::new(),
    }
}

/// Returns the value under a top-level key, or at a dotted path through objects.
pub(super) fn value_at<'a>(document: &'a Value, path: &str) -> Option<&'a Value> {
    document.get(path).or_else(|| path.split('.').try_fold(document, |value, name| value.get(name)))
}

/// Returns the values at a dotted path, also through arrays.
pub(super) fn values_at<'a>(value: &'a Value, path: &str) -> Vec<&'a Value> {
    let (name, rest) = path.split_once('.').unwrap_or((path, ""));
    match value {
        _ if path.is_empty() => vec![value],
        Value::Array(items) => items.iter().flat_map(|item| values_at(item, path)).collect(),
        _ => value.get(name).map(|inner| values_at(inner, rest)).unwrap_or_default(),
    }
}

/// Returns the elements of an array, or else the value itself.
pub(super) fn elements(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// Returns whether `path` is `outer` or is inside it.
pub(super) fn is_within(path: &str, outer: &str) -> bool {
    path.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

pub(super) fn joined(outer: &str, name: &str) -> String {
    if outer.is_empty() { name.to_owned() } else { format!("{outer}.{name}") }
}

/// Returns a string unchanged, and any other value as JSON.
pub(super) fn to_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

pub(super) fn truncate(text: &str, characters: usize) -> String {
    text.char_indices()
        .nth(characters)
        .map_or_else(|| text.to_owned(), |(end, _)| format!("{}…", &text[..end]))
}

/// Converts a typed time to its stored form. Without an offset it is read as UTC.
pub(super) fn parse_time(text: &str) -> Option<String> {
    normalize_time(text.trim()).or_else(|_| normalize_time(&format!("{}Z", text.trim()))).ok()
}

/// Parses a typed number. An integer beyond 64 bits is rejected, because it would be rounded.
pub(super) fn parse_number(text: &str) -> Option<Value> {
    let text = text.trim();
    if text.trim_start_matches(['+', '-']).bytes().all(|byte| byte.is_ascii_digit()) {
        return text.parse::<i64>().map(Value::from).or_else(|_| text.parse::<u64>().map(Value::from)).ok();
    }
    text.parse().ok().and_then(serde_json::Number::from_f64).map(Value::Number)
}
