//! The checks that need the database. The write repeats them, since another write can come in between.

use drey_db::{Collection, Db, Id, OnDelete, Violation, field};
use serde_json::Value;

use super::FormState;
use super::errors::rule_violation;
use super::input_kind::child;
use crate::Result;

/// Collects the values at a dotted path, through arrays, each with its own path.
fn collect_at_path<'a>(
    value: &'a mut Value,
    path: &[&str],
    at: String,
    found: &mut Vec<(String, &'a mut Value)>,
) {
    match (value, path) {
        (Value::Null, _) => {}
        (Value::Array(items), _) => items
            .iter_mut()
            .enumerate()
            .for_each(|(n, item)| collect_at_path(item, path, child(&at, n), found)),
        (value, []) => found.push((at, value)),
        (value, [name, rest @ ..]) => value
            .get_mut(name)
            .into_iter()
            .for_each(|inner| collect_at_path(inner, rest, child(&at, name), found)),
    }
}

fn valid_values_at<'a>(
    value: &'a mut Value,
    path: &str,
    violations: &[Violation],
) -> Vec<(String, &'a mut Value)> {
    let mut found = Vec::new();
    collect_at_path(value, &path.split('.').collect::<Vec<_>>(), String::new(), &mut found);
    found.retain(|(at, _)| violations.iter().all(|violation| violation.field != *at));
    found
}

/// Checks that each link has a target, and converts the text of an integer id into that id. A link may lead to a
/// soft-deleted document only if the edited document already has it.
pub(super) async fn check_links(
    db: &Db,
    state: &FormState,
    value: &mut Value,
    violations: &mut Vec<Violation>,
) -> Result<()> {
    let mut original = state.original.clone();
    for link in state.schema.links() {
        let targets = db.collection(&link.collection);
        let existing = valid_values_at(&mut original, &link.path, &[]);
        for (at, value) in valid_values_at(value, &link.path, violations) {
            let number = value
                .as_str()
                .and_then(|text| text.parse::<i64>().ok().filter(|number| number.to_string() == text));
            let candidates: Vec<Value> =
                Id::from_value(value).ok().into_iter().chain(number.map(Id::from)).map(Value::from).collect();
            let is_existing = existing.iter().any(|(_, id)| candidates.contains(id));
            let mut target = targets.find(field("_id").is_in(candidates));
            if is_existing || link.on_delete == OnDelete::Ignore {
                target = target.with_deleted();
            }
            match target.ids().await?.pop() {
                Some(id) => *value = id.into(),
                None if link.on_delete == OnDelete::Ignore => {}
                None => violations.push(rule_violation(&at, "link", "")),
            }
        }
    }
    Ok(())
}

pub(super) async fn check_unique(
    collection: &Collection,
    state: &FormState,
    value: &Value,
    violations: &mut Vec<Violation>,
) -> Result<()> {
    let mut value = value.clone();
    for fields in state.schema.indexes().iter().filter(|index| index.is_unique()).map(|index| index.fields())
    {
        // A unique index over several fields is checked only by the write.
        let [(path, _)] = fields.fields().collect::<Vec<_>>()[..] else { continue };
        for (at, value) in valid_values_at(&mut value, path, violations) {
            let holders = collection.find(field(path).eq(value.take())).with_deleted().limit(2).ids().await?;
            let is_taken = holders.iter().any(|id| state.id.as_ref() != Some(id));
            violations.extend(is_taken.then(|| rule_violation(&at, "taken", "")));
        }
    }
    Ok(())
}
