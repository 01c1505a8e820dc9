//! How two states of a document differ, and how two people's changes come together.

use std::collections::HashMap;

use drey_db::Id;
use drey_web::Result;
use serde::Serialize;
use serde_json::{Map, Value};

use super::desk::Desk;
use super::shape::{self, KEPT, Kind};

const CHARACTERS: usize = 2000;
const CONTEXT: usize = 120;
const MOST: usize = 100;

/// One field that differs.
#[derive(Serialize)]
pub(super) struct Difference {
    #[serde(skip)]
    pub keys: Vec<String>,
    label: String,
    /// The text before the part that changed, that part, and the text after it; nothing for a missing field.
    from: Option<[String; 3]>,
    to: Option<[String; 3]>,
    /// Whether a form has another value for it.
    pub is_contested: bool,
}

/// A document without the fields that the server keeps.
pub(super) fn body(document: &Value) -> Value {
    let fields =
        document.as_object().into_iter().flatten().filter(|(name, _)| !KEPT.contains(&name.as_str()));
    Value::Object(fields.map(|(name, value)| (name.clone(), value.clone())).collect())
}

/// An attachment is one value, whose fields are never mixed with another's.
fn fields(value: Option<&Value>) -> Option<&Map<String, Value>> {
    value.filter(|it| shape::attachment(it).is_none())?.as_object()
}

/// `theirs` with the changes that led from `base` to `mine`. Where both changed a field, `mine` holds.
pub(super) fn merged(base: Option<&Value>, mine: Option<&Value>, theirs: Option<&Value>) -> Option<Value> {
    match (fields(base), fields(mine), fields(theirs)) {
        _ if base == mine => theirs.cloned(),
        (Some(base), Some(mine), Some(theirs)) => {
            let names = theirs.keys().chain(mine.keys().filter(|it| !theirs.contains_key(*it)));
            let each = |name: &String| {
                Some((name.clone(), merged(base.get(name), mine.get(name), theirs.get(name))?))
            };
            Some(Value::Object(names.filter_map(each).collect()))
        }
        _ => mine.cloned(),
    }
}

/// A value as a person reads it. `titles` are those of the documents that it links to.
fn shown(desk: &Desk, kind: &Kind, titles: &HashMap<Id, String>, value: &Value) -> String {
    if let Some(file) = shape::attachment(value) {
        return file.name().to_owned();
    } else if let Some(title) = Id::from_value(value).ok().and_then(|id| titles.get(&id)) {
        return title.clone();
    }
    match (kind, value) {
        (_, Value::Array(items)) if !items.is_empty() => {
            let between = if items.iter().any(Value::is_object) { "\n" } else { ", " };
            items.iter().map(|it| shown(desk, kind, titles, it)).collect::<Vec<_>>().join(between)
        }
        (_, Value::Object(fields)) if !fields.is_empty() => {
            let member = |(name, it)| format!("{name}: {}", shown(desk, &Kind::Json, titles, it));
            fields.iter().map(member).collect::<Vec<_>>().join(", ")
        }
        (Kind::Time, Value::String(time)) => desk.locale.datetime(time).unwrap_or_else(|_| time.clone()),
        (Kind::Choice(_), Value::String(word)) => desk.locale.choice_label(word),
        (_, Value::Bool(is_on)) => desk.locale.text(if *is_on { "form-yes" } else { "form-no" }, ()),
        (_, Value::String(text)) if !text.is_empty() => text.clone(),
        _ => value.to_string(),
    }
}

/// Cuts `text` into the words that it shares with `other` at its start, the rest, and those at its end.
fn parted(text: &str, other: &str) -> [String; 3] {
    let [own, others] = [text, other].map(|it| it.split_inclusive([' ', '\n', ',']).collect::<Vec<_>>());
    let start = own.iter().zip(&others).take_while(|(a, b)| a == b).count();
    let end = own[start..].iter().rev().zip(others[start..].iter().rev()).take_while(|(a, b)| a == b).count();
    let [before, middle, after] =
        [&own[..start], &own[start..own.len() - end], &own[own.len() - end..]].map(<[_]>::concat);
    let cut = before.char_indices().rev().nth(CONTEXT).map(|(at, _)| format!("…{}", &before[at..]));
    [cut.unwrap_or(before), shape::abridged(&middle, CHARACTERS), shape::abridged(&after, CONTEXT)]
}

/// The keys that lead to a field, and its two values.
type Pair<'a> = (Vec<String>, [Option<&'a Value>; 2]);

fn compare<'a>(keys: &[&str], from: Option<&'a Value>, to: Option<&'a Value>, found: &mut Vec<Pair<'a>>) {
    let is_named_briefly = keys.last().is_none_or(|name| name.len() <= shape::LONGEST_NAME);
    if let (Some(from), Some(to), true) = (fields(from), fields(to), is_named_briefly) {
        for name in to.keys().chain(from.keys().filter(|it| !to.contains_key(*it))) {
            compare(&[keys, &[name.as_str()]].concat(), from.get(name), to.get(name), found);
        }
    } else if from != to && found.len() < MOST {
        found.push((keys.iter().map(ToString::to_string).collect(), [from, to]));
    }
}

pub(super) async fn differences(desk: &Desk, from: &Value, to: &Value) -> Result<Vec<Difference>> {
    let (from, to, mut pairs, mut found) = (body(from), body(to), Vec::new(), Vec::new());
    compare(&[], Some(&from), Some(&to), &mut pairs);
    for (keys, values) in pairs {
        let (mut schema, mut labels) = (desk.schema(), Vec::new());
        for name in &keys {
            schema = &schema["properties"][name];
            labels.push(if schema.is_null() { name.clone() } else { desk.locale.field_label(name, schema) });
        }
        let (kind, mut titles) =
            (Kind::of(desk.schema(), schema.get("items").unwrap_or(schema)), HashMap::new());
        if let Kind::Link(name) = &kind
            && let Some(target) = desk.linked(name).await?
        {
            let each = values.into_iter().flatten().flat_map(|it| shape::elements(it).iter().take(MOST));
            let ids = each.filter_map(|it| Id::from_value(it).ok()).collect();
            titles = target.titles(ids).await?;
        }
        let [mut old, mut new] = values.map(|it| it.map(|it| shown(desk, &kind, &titles, it)));
        // As with 1 and "1", or two times in one minute.
        if old == new {
            [old, new] = values.map(|it| it.map(Value::to_string));
        }
        let side = |own: &Option<String>, other: &Option<String>| {
            Some(parted(own.as_ref()?, other.as_deref().unwrap_or_default()))
        };
        let (from, to) = (side(&old, &new), side(&new, &old));
        found.push(Difference { keys, label: labels.join(" › "), from, to, is_contested: false });
    }
    Ok(found)
}
