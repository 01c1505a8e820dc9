//! The body of a webhook.

use std::collections::BTreeSet;

use drey_db::{Document, Event, EventKind};
use serde_json::{Value, json};

use crate::support::paths::remove;

/// If a body would be larger than this, its documents are omitted.
const MAX_BODY_BYTES: usize = 4 << 20;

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
    Some(whole.to_string()).filter(|body| body.len() <= MAX_BODY_BYTES).unwrap_or_else(|| bare.to_string())
}
