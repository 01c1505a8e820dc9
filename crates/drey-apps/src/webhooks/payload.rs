//! The body of a webhook.

use std::collections::{BTreeMap, BTreeSet};

use drey_db::{Document, Event, EventKind, Schema};
use serde_json::{Value, json};

/// A larger body leaves its documents out.
const BODY_BYTES: usize = 4 << 20;

/// The paths of the hidden fields, also under the earlier names that stored documents may still have.
pub(super) fn hidden_paths(schema: &Schema) -> BTreeSet<String> {
    let (mut aliases, mut paths) = (BTreeMap::new(), BTreeSet::new());
    collect_aliases(schema.json(), &mut aliases);
    for path in schema.hidden() {
        paths.extend(path.split('.').fold(vec![String::new()], |heads, name| {
            let names = aliases.get(name).into_iter().flatten().chain([&name]);
            let longer = |name: &&str| heads.iter().map(|head| format!("{head}.{name}")).collect::<Vec<_>>();
            names.flat_map(longer).collect()
        }));
    }
    paths.into_iter().map(|path| path[1..].to_owned()).collect()
}

fn collect_aliases<'a>(node: &'a Value, aliases: &mut BTreeMap<&'a str, Vec<&'a str>>) {
    node.as_array().into_iter().flatten().for_each(|inner| collect_aliases(inner, aliases));
    for (name, inner) in node.as_object().into_iter().flatten() {
        let earlier = inner["aliases"].as_array().into_iter().flatten().filter_map(Value::as_str);
        aliases.entry(name).or_default().extend(earlier);
        collect_aliases(inner, aliases);
    }
}

fn remove(value: &mut Value, path: &str) {
    match (value, path.split_once('.')) {
        (Value::Array(elements), _) => elements.iter_mut().for_each(|element| remove(element, path)),
        (Value::Object(fields), None) => drop(fields.shift_remove(path)),
        (Value::Object(fields), Some((name, rest))) => {
            fields.get_mut(name).into_iter().for_each(|it| remove(it, rest))
        }
        _ => {}
    }
}

pub(super) fn body(collection: &str, event: Event<Document>, hidden: &BTreeSet<String>) -> String {
    let mut data = json!({"collection": collection});
    if event.kind != EventKind::Resync {
        (data["_id"], data["actor"]) = (json!(event.id), json!(event.actor));
    }
    let kind = format!("{collection}.{}", json!(event.kind).as_str().unwrap_or_default());
    let at = event.at.unwrap_or_else(|| format!("{:.6}", jiff::Timestamp::now()));
    let mut bare = json!({"type": kind, "timestamp": at, "data": data});
    let mut whole = bare.clone();
    for (name, document) in [("doc", event.document), ("before", event.before)] {
        let Some(mut document) = document.map(Value::from) else { continue };
        hidden.iter().for_each(|path| remove(&mut document, path));
        whole["data"][name] = document;
    }
    bare["data"]["too_large"] = true.into();
    Some(whole.to_string()).filter(|body| body.len() <= BODY_BYTES).unwrap_or_else(|| bare.to_string())
}
