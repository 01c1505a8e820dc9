//! The checks that take the database. The write makes them again, since another can come between.

use drey_db::{Collection, Db, Id, OnDelete, Violation, field};
use serde_json::Value;

use super::State;
use super::errors::broken;
use super::shape::child;
use crate::Result;

/// The values at a dotted path, through arrays, each with its own path.
fn places<'a>(value: &'a mut Value, path: &[&str], at: String, found: &mut Vec<(String, &'a mut Value)>) {
    match (value, path) {
        (Value::Null, _) => {}
        (Value::Array(items), _) => {
            items.iter_mut().enumerate().for_each(|(n, item)| places(item, path, child(&at, n), found))
        }
        (value, []) => found.push((at, value)),
        (value, [name, rest @ ..]) => {
            value.get_mut(name).into_iter().for_each(|it| places(it, rest, child(&at, name), found))
        }
    }
}

fn sound<'a>(value: &'a mut Value, path: &str, violations: &[Violation]) -> Vec<(String, &'a mut Value)> {
    let mut found = Vec::new();
    places(value, &path.split('.').collect::<Vec<_>>(), String::new(), &mut found);
    found.retain(|(at, _)| violations.iter().all(|it| it.field != *at));
    found
}

/// Also turns the text of an integer id into that id. Only a link that the edited document has already may lead to
/// the trash.
pub(super) async fn check_links(
    db: &Db,
    state: &State,
    value: &mut Value,
    violations: &mut Vec<Violation>,
) -> Result<()> {
    let mut original = state.original.clone();
    for link in state.schema.links() {
        let targets = db.collection(&link.collection);
        let held = sound(&mut original, &link.path, &[]);
        for (at, value) in sound(value, &link.path, violations) {
            let number =
                value.as_str().and_then(|text| text.parse::<i64>().ok().filter(|it| it.to_string() == text));
            let readings: Vec<Value> =
                Id::from_value(value).ok().into_iter().chain(number.map(Id::from)).map(Value::from).collect();
            let is_held = held.iter().any(|(_, id)| readings.contains(id));
            let mut target = targets.find(field("_id").is_in(readings));
            if is_held || link.on_delete == OnDelete::Ignore {
                target = target.with_deleted();
            }
            match target.ids().await?.pop() {
                Some(id) => *value = id.into(),
                None if link.on_delete == OnDelete::Ignore => {}
                None => violations.push(broken(&at, "link", "")),
            }
        }
    }
    Ok(())
}

pub(super) async fn check_unique(
    collection: &Collection,
    state: &State,
    value: &Value,
    violations: &mut Vec<Violation>,
) -> Result<()> {
    let mut value = value.clone();
    for fields in state.schema.indexes().iter().filter(|index| index.is_unique()).map(|index| index.fields())
    {
        // The write finds a clash of several fields together.
        let [(path, _)] = fields.fields().collect::<Vec<_>>()[..] else { continue };
        for (at, value) in sound(&mut value, path, violations) {
            let holders = collection.find(field(path).eq(value.take())).with_deleted().limit(2).ids().await?;
            let is_taken = holders.iter().any(|id| state.id.as_ref() != Some(id));
            violations.extend(is_taken.then(|| broken(&at, "taken", "")));
        }
    }
    Ok(())
}
