//! Compares two versions of a document, and merges two people's changes.

use std::collections::HashMap;

use drey_db::Id;
use drey_web::Result;
use serde::Serialize;
use serde_json::{Map, Value};

use super::context::CollectionContext;
use super::values::{self, Kind, SYSTEM_FIELDS};

const MAX_CHANGED_CHARACTERS: usize = 2000;
const CONTEXT_CHARACTERS: usize = 120;
const MAX_DIFFERENCES: usize = 100;

/// One field that differs.
#[derive(Serialize)]
pub(super) struct Difference {
    #[serde(skip)]
    pub keys: Vec<String>,
    label: String,
    /// The text before the changed part, that part, and the text after it. `None` means that the field is missing.
    from: Option<[String; 3]>,
    to: Option<[String; 3]>,
    /// Whether the form has a different value for this field.
    pub is_contested: bool,
}

/// Returns a document without its system fields.
pub(super) fn body(document: &Value) -> Value {
    let fields = document
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(name, _)| !SYSTEM_FIELDS.contains(&name.as_str()));
    Value::Object(fields.map(|(name, value)| (name.clone(), value.clone())).collect())
}

/// Returns the fields of an object. An attachment counts as a single value, so that two are never mixed.
fn fields(value: Option<&Value>) -> Option<&Map<String, Value>> {
    value.filter(|value| values::attachment(value).is_none())?.as_object()
}

/// Applies the changes from `base` to `mine` to `theirs`. Where both changed a field, `mine` wins.
pub(super) fn merged(base: Option<&Value>, mine: Option<&Value>, theirs: Option<&Value>) -> Option<Value> {
    match (fields(base), fields(mine), fields(theirs)) {
        _ if base == mine => theirs.cloned(),
        (Some(base), Some(mine), Some(theirs)) => {
            let names = theirs.keys().chain(mine.keys().filter(|name| !theirs.contains_key(*name)));
            let each = |name: &String| {
                Some((name.clone(), merged(base.get(name), mine.get(name), theirs.get(name))?))
            };
            Some(Value::Object(names.filter_map(each).collect()))
        }
        _ => mine.cloned(),
    }
}

/// Formats a value for people. `titles` holds the titles of the documents that it links to.
fn display(context: &CollectionContext, kind: &Kind, titles: &HashMap<Id, String>, value: &Value) -> String {
    if let Some(file) = values::attachment(value) {
        return file.name().to_owned();
    } else if let Some(title) = Id::from_value(value).ok().and_then(|id| titles.get(&id)) {
        return title.clone();
    }
    match (kind, value) {
        (_, Value::Array(items)) if !items.is_empty() => {
            let separator = if items.iter().any(Value::is_object) { "\n" } else { ", " };
            items.iter().map(|item| display(context, kind, titles, item)).collect::<Vec<_>>().join(separator)
        }
        (_, Value::Object(fields)) if !fields.is_empty() => {
            let member =
                |(name, member)| format!("{name}: {}", display(context, &Kind::Json, titles, member));
            fields.iter().map(member).collect::<Vec<_>>().join(", ")
        }
        (Kind::Time, Value::String(time)) => context.locale.datetime(time).unwrap_or_else(|_| time.clone()),
        (Kind::Choice(_), Value::String(word)) => context.locale.choice_label(word),
        (_, Value::Bool(is_on)) => context.locale.text(if *is_on { "form-yes" } else { "form-no" }, ()),
        (_, Value::String(text)) if !text.is_empty() => text.clone(),
        _ => value.to_string(),
    }
}

/// Splits `text` into the leading words that it shares with `other`, the changed middle, and the shared trailing words.
fn split_at_change(text: &str, other: &str) -> [String; 3] {
    let [own, others] = [text, other].map(|text| text.split_inclusive([' ', '\n', ',']).collect::<Vec<_>>());
    let start = own.iter().zip(&others).take_while(|(a, b)| a == b).count();
    let end = own[start..].iter().rev().zip(others[start..].iter().rev()).take_while(|(a, b)| a == b).count();
    let [before, middle, after] =
        [&own[..start], &own[start..own.len() - end], &own[own.len() - end..]].map(<[_]>::concat);
    let cut =
        before.char_indices().rev().nth(CONTEXT_CHARACTERS).map(|(at, _)| format!("…{}", &before[at..]));
    [
        cut.unwrap_or(before),
        values::truncate(&middle, MAX_CHANGED_CHARACTERS),
        values::truncate(&after, CONTEXT_CHARACTERS),
    ]
}

/// The keys that lead to a field, and its old and new value.
type ChangedField<'a> = (Vec<String>, [Option<&'a Value>; 2]);

fn compare<'a>(
    keys: &[&str],
    from: Option<&'a Value>,
    to: Option<&'a Value>,
    found: &mut Vec<ChangedField<'a>>,
) {
    let has_short_name = keys.last().is_none_or(|name| name.len() <= values::MAX_NAME_BYTES);
    if let (Some(from), Some(to), true) = (fields(from), fields(to), has_short_name) {
        for name in to.keys().chain(from.keys().filter(|name| !to.contains_key(*name))) {
            compare(&[keys, &[name.as_str()]].concat(), from.get(name), to.get(name), found);
        }
    } else if from != to && found.len() < MAX_DIFFERENCES {
        found.push((keys.iter().map(ToString::to_string).collect(), [from, to]));
    }
}

pub(super) async fn differences(
    context: &CollectionContext,
    from: &Value,
    to: &Value,
) -> Result<Vec<Difference>> {
    let from = body(from);
    let to = body(to);
    let mut pairs = Vec::new();
    let mut found = Vec::new();
    compare(&[], Some(&from), Some(&to), &mut pairs);
    for (keys, values) in pairs {
        let mut schema = context.schema();
        let mut labels = Vec::new();
        for name in &keys {
            schema = &schema["properties"][name];
            labels.push(if schema.is_null() {
                name.clone()
            } else {
                context.locale.field_label(name, schema)
            });
        }
        let kind = Kind::of(context.schema(), schema.get("items").unwrap_or(schema));
        let mut titles = HashMap::new();
        if let Kind::Link(name) = &kind
            && let Some(target) = context.linked(name).await?
        {
            let each = values
                .into_iter()
                .flatten()
                .flat_map(|value| values::elements(value).iter().take(MAX_DIFFERENCES));
            let ids = each.filter_map(|value| Id::from_value(value).ok()).collect();
            titles = target.titles(ids).await?;
        }
        let [mut old, mut new] = values.map(|side| side.map(|value| display(context, &kind, &titles, value)));
        // Different values can look the same, such as 1 and "1", or two times within one minute.
        if old == new {
            [old, new] = values.map(|side| side.map(Value::to_string));
        }
        let side = |own: &Option<String>, other: &Option<String>| {
            Some(split_at_change(own.as_ref()?, other.as_deref().unwrap_or_default()))
        };
        let from = side(&old, &new);
        let to = side(&new, &old);
        found.push(Difference { keys, label: labels.join(" › "), from, to, is_contested: false });
    }
    Ok(found)
}
