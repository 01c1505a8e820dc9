//! How two states of a document differ, and how two people's changes come together.

use serde::Serialize;
use serde_json::{Map, Value};

use super::desk::Desk;
use super::shape::{self, KEPT};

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

fn shown(value: &Value) -> String {
    match (shape::attachment(value), value) {
        (Some(file), _) => file.name().to_owned(),
        (_, Value::String(text)) if !text.is_empty() => text.clone(),
        (_, Value::Array(items)) if items.iter().any(Value::is_object) => {
            items.iter().map(shown).collect::<Vec<_>>().join("\n")
        }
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

pub(super) fn differences(desk: &Desk, from: &Value, to: &Value) -> Vec<Difference> {
    let mut found = Vec::new();
    compare(desk, &[], Some(&body(from)), Some(&body(to)), &mut found);
    found
}

fn compare(
    desk: &Desk,
    keys: &[String],
    from: Option<&Value>,
    to: Option<&Value>,
    found: &mut Vec<Difference>,
) {
    if let (Some(from), Some(to)) = (fields(from), fields(to)) {
        for name in to.keys().chain(from.keys().filter(|it| !to.contains_key(*it))) {
            compare(desk, &[keys, std::slice::from_ref(name)].concat(), from.get(name), to.get(name), found);
        }
    } else if from != to && found.len() < MOST {
        let [mut old, mut new] = [from, to].map(|it| it.map(shown));
        // As with 1 and "1".
        if old == new {
            [old, new] = [from, to].map(|it| it.map(Value::to_string));
        }
        let side = |own: &Option<String>, other: &Option<String>| {
            Some(parted(own.as_ref()?, other.as_deref().unwrap_or_default()))
        };
        let mut schema = desk.schema();
        let label = |name: &String| {
            schema = &schema["properties"][name];
            if schema.is_null() { name.clone() } else { desk.locale.field_label(name, schema) }
        };
        let label = keys.iter().map(label).collect::<Vec<_>>().join(" › ");
        found.push(Difference {
            keys: keys.to_vec(),
            label,
            from: side(&old, &new),
            to: side(&new, &old),
            is_contested: false,
        });
    }
}
