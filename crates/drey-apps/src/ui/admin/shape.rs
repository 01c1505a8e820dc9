//! What a field's schema means for lists and forms.

use std::borrow::Cow;

use drey_db::files::Attachment;
use drey_query::compiled::normalize_time;
use serde::Deserialize;
use serde_json::Value;

/// A field with a longer name is not looked into, since its name would be repeated for each field inside it.
pub(super) const LONGEST_NAME: usize = 1024;

/// The fields that the server keeps.
pub(super) const KEPT: [&str; 9] = [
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

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Kind {
    Text,
    Time,
    Date,
    Integer,
    Number,
    Switch,
    Choice(Vec<Value>),
    /// To this collection.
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

/// `schema` with what it refers to, and without an `anyOf` that only adds null.
pub(super) fn resolved<'a>(root: &'a Value, schema: &'a Value) -> Cow<'a, Value> {
    let mut schema = Cow::Borrowed(schema);
    // References can go round in a circle.
    for _ in 0..10 {
        let (keyword, mut inner) =
            match (schema["$ref"].as_str(), schema["anyOf"].as_array().map(Vec::as_slice)) {
                (Some(target), _) => ("$ref", root.pointer(target.trim_start_matches('#')).cloned()),
                (_, Some([one, none] | [none, one])) if none["type"] == "null" => {
                    ("anyOf", Some(one.clone()))
                }
                _ => break,
            };
        let (Some(Value::Object(fields)), Some(own)) = (&mut inner, schema.as_object()) else { break };
        fields.extend(own.clone().into_iter().filter(|(name, _)| name != keyword));
        fields.extend((keyword == "anyOf").then(|| ("x-nullable".to_owned(), true.into())));
        schema = Cow::Owned(inner.unwrap_or_default());
    }
    schema
}

pub(super) fn is_nullable(schema: &Value) -> bool {
    let has = |keyword: &str, test: fn(&Value) -> bool| {
        schema[keyword].as_array().is_some_and(|it| it.iter().any(test))
    };
    schema["x-nullable"] == true
        || has("type", |it| it == "null")
        || has("enum", Value::is_null)
        || has("anyOf", |it| it["type"] == "null")
}

pub(super) fn is_required(object: &Value, name: &str) -> bool {
    object["required"].as_array().is_some_and(|names| names.iter().any(|it| it == name))
}

impl Kind {
    pub fn of(root: &Value, schema: &Value) -> Self {
        let schema = resolved(root, schema);
        let types = elements(&schema["type"]);
        let types: Vec<_> = types.iter().filter_map(Value::as_str).filter(|it| *it != "null").collect();
        let has = |name| schema["properties"].get(name).is_some();
        if let Some(target) = schema["link"].as_str().filter(|_| types != ["array"]) {
            return Self::Link(target.to_owned());
        } else if let Some(choices) = schema["enum"].as_array() {
            return Self::Choice(choices.iter().filter(|it| !it.is_null()).cloned().collect());
        }
        match (&types[..], schema["format"].as_str()) {
            _ if (has("_file") && has("sha256")) || schema["x-widget"] == "file" => Self::File,
            ([] | ["string"], Some("date-time")) => Self::Time,
            ([] | ["string"], Some("date")) => Self::Date,
            (["string"], _) => Self::Text,
            (["integer"], _) => Self::Integer,
            (["number"], _) => Self::Number,
            (["boolean"], _) => Self::Switch,
            (["array"], _) => Self::List,
            ([], _) if schema.get("items").is_some() => Self::List,
            // The inputs of a flattened enum would be missing.
            ([] | ["object"], _) if schema["properties"].is_object() && schema.get("allOf").is_none() => {
                Self::Group
            }
            _ => variants(root, &schema).map_or(Self::Json, Self::Variants),
        }
    }

    /// The kind of a value that nothing describes.
    pub fn seen_in(value: &Value) -> Self {
        match value {
            Value::String(text) if text.len() == 27 && normalize_time(text).is_ok_and(|it| it == *text) => {
                Self::Time
            }
            Value::String(_) => Self::Text,
            Value::Number(_) => Self::Number,
            Value::Bool(_) => Self::Switch,
            Value::Object(_) if attachment(value).is_some() => Self::File,
            Value::Object(_) => Self::Group,
            Value::Array(_) => Self::List,
            Value::Null => Self::Json,
        }
    }

    /// Whether this kind's input can hold `value`. A document may be older than its schema.
    pub fn holds(&self, value: &Value) -> bool {
        value.is_null()
            || match self {
                Self::Text | Self::Time | Self::Date => value.is_string(),
                Self::Integer | Self::Number => value.is_number(),
                Self::Switch => value.is_boolean(),
                Self::Link(_) => drey_db::Id::from_value(value).is_ok(),
                Self::File => attachment(value).is_some(),
                Self::Group => value.is_object(),
                Self::List => value.is_array(),
                Self::Variants(all) => all.iter().any(|it| it.matches(value)),
                Self::Choice(_) | Self::Json => true,
            }
    }
}

fn variants(root: &Value, schema: &Value) -> Option<Vec<Variant>> {
    let forms = schema["anyOf"].as_array().or(schema["oneOf"].as_array())?;
    let word = |schema: &Value| schema["const"].as_str().or(schema["enum"][0].as_str()).map(str::to_owned);
    let forms: Vec<_> = forms.iter().map(|it| resolved(root, it)).filter(|it| it["type"] != "null").collect();
    let first = forms.first()?["properties"].as_object().into_iter().flatten();
    let tag = first
        .map(|(name, _)| name)
        .find(|name| forms.iter().all(|it| word(&it["properties"][*name]).is_some()));
    let variant = |form: &Cow<'_, Value>| {
        let name = match (tag, form["properties"].as_object()) {
            (Some(tag), _) => word(&form["properties"][tag]),
            (None, Some(fields)) => {
                fields.keys().next().filter(|it| fields.len() == 1 && is_required(form, it)).cloned()
            }
            (None, None) => word(form).filter(|_| form["enum"].as_array().is_none_or(|it| it.len() == 1)),
        };
        Some(Variant { name: name?, schema: form.clone().into_owned(), tag: tag.cloned() })
    };
    let all: Vec<_> = forms.iter().map(variant).collect::<Option<_>>()?;
    let is_repeated = |(at, one): (usize, &Variant)| all[..at].iter().any(|it| it.name == one.name);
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

    /// A value of this variant with nothing in it.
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

/// Every attachment in `value`.
pub(super) fn attachments(value: &Value) -> Vec<Attachment> {
    match (attachment(value), value) {
        (Some(file), _) => vec![file],
        (_, Value::Array(items)) => items.iter().flat_map(attachments).collect(),
        (_, Value::Object(fields)) => fields.values().flat_map(attachments).collect(),
        _ => Vec::new(),
    }
}

/// The value under a top-level key, or at a dotted path through objects.
pub(super) fn at<'a>(document: &'a Value, path: &str) -> Option<&'a Value> {
    document.get(path).or_else(|| path.split('.').try_fold(document, |value, name| value.get(name)))
}

/// The values at a dotted path, through arrays too.
pub(super) fn all_at<'a>(value: &'a Value, path: &str) -> Vec<&'a Value> {
    let (name, rest) = path.split_once('.').unwrap_or((path, ""));
    match value {
        _ if path.is_empty() => vec![value],
        Value::Array(items) => items.iter().flat_map(|item| all_at(item, path)).collect(),
        _ => value.get(name).map(|inner| all_at(inner, rest)).unwrap_or_default(),
    }
}

/// The elements of an array, or else the value itself.
pub(super) fn elements(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// Whether `path` is `outer` or lies inside it.
pub(super) fn is_within(path: &str, outer: &str) -> bool {
    path.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

pub(super) fn joined(outer: &str, name: &str) -> String {
    if outer.is_empty() { name.to_owned() } else { format!("{outer}.{name}") }
}

/// A string as it is, and anything else as JSON.
pub(super) fn spelled(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

pub(super) fn abridged(text: &str, characters: usize) -> String {
    text.char_indices()
        .nth(characters)
        .map_or_else(|| text.to_owned(), |(end, _)| format!("{}…", &text[..end]))
}

/// The stored form of a time as a person types it. Without an offset it is in UTC.
pub(super) fn typed_time(text: &str) -> Option<String> {
    normalize_time(text.trim()).or_else(|_| normalize_time(&format!("{}Z", text.trim()))).ok()
}

/// A number as JSON writes it. An integer past 64 bits is refused, since it would be rounded.
pub(super) fn typed_number(text: &str) -> Option<Value> {
    let text = text.trim();
    if text.trim_start_matches(['+', '-']).bytes().all(|byte| byte.is_ascii_digit()) {
        return text.parse::<i64>().map(Value::from).or_else(|_| text.parse::<u64>().map(Value::from)).ok();
    }
    text.parse().ok().and_then(serde_json::Number::from_f64).map(Value::Number)
}
