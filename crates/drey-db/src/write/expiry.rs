//! Sets `_expires_at`, and finds the expired documents whose keys a write needs.

use drey_query::compiled::{Kind, normalize_time, time_after};
use drey_query::{Document, Filter, Id, RawDocument, field};
use serde_json::Value;

use crate::catalog::Definition;
use crate::catalog::schema::Lifetime;
use crate::engine::Change;
use crate::read::expiry::EXPIRES_AT;
use crate::{Error, Result, Violation};

/// Brings a given `_expires_at` to its stored form.
pub(crate) fn normalize(document: &mut Document) -> Result<()> {
    let Some(given) = document.fields_mut().get_mut(EXPIRES_AT).filter(|time| !time.is_null()) else {
        return Ok(());
    };
    let no_time = || {
        Error::invalid([Violation::new(
            EXPIRES_AT,
            "must be a time with its offset, like 2026-01-02T03:04:05Z",
        )])
    };
    *given = given.as_str().and_then(|time| normalize_time(time).ok()).ok_or_else(no_time)?.into();
    Ok(())
}

/// Sets `_expires_at` by `lifetime`, or removes it.
pub(crate) fn derive(lifetime: Option<&Lifetime>, document: &mut Document) {
    match lifetime.and_then(|lifetime| time_after(document.get(&lifetime.field)?.as_str()?, lifetime.after)) {
        Some(time) => document.fields_mut().insert(EXPIRES_AT.to_owned(), time.into()),
        None => document.fields_mut().shift_remove(EXPIRES_AT),
    };
}

/// Returns a filter for at least the documents whose ids or unique keys `changes` claim, but none that they change.
pub(crate) fn conflicting_documents(changes: &[Change], definition: &Definition) -> Result<Option<Filter>> {
    let (new, stored): (Vec<_>, Vec<_>) = changes.iter().partition(|change| change.before.is_none());
    let ids: Vec<Id> =
        new.iter().flat_map(|change| change.id.twin().into_iter().chain([change.id.clone()])).collect();
    let mut clashes = Vec::from_iter((!ids.is_empty()).then(|| field("_id").is_in(ids)));
    for index in definition.indexes.iter().filter(|index| index.is_unique()) {
        let compiled = index.compile()?;
        let takes_a_key = |after: &&RawDocument| {
            compiled.exclusive_keys(after.json()).is_ok_and(|mut keys| keys.next().is_some())
        };
        let takers: Vec<_> =
            changes.iter().filter_map(|change| change.after.as_ref()).filter(takes_a_key).collect();
        let same_values = compiled.fields.iter().map(|(path, _)| {
            let mut values = Vec::new();
            for document in &takers {
                let reaches_none = !path.any(document.json(), &mut |_| true);
                path.any(document.json(), &mut |place| {
                    values.extend(
                        place
                            .filter(|json| json.kind() == Kind::Array)
                            .iter()
                            .flat_map(|json| json.elements())
                            .map(|element| element.to_value()),
                    );
                    values.push(place.map(|json| json.to_value()).unwrap_or_default());
                    false
                });
                values.extend(reaches_none.then_some(Value::Null));
            }
            field(path.to_string()).is_in(values)
        });
        clashes.extend(same_values.reduce(|all, one| all & one).filter(|_| !takers.is_empty()));
    }
    let others = field("_id").not_in(stored.iter().map(|change| &change.id));
    Ok(clashes.into_iter().reduce(|any, one| any | one).map(|clashes| clashes & others))
}
