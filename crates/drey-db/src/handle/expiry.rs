//! Documents that expire. Whatever sets the time, it ends up in `_expires_at`, and only that is looked at.

use std::sync::LazyLock;
use std::time::Duration;

use drey_query::compiled::{Condition, Kind, normalize_time, time_after};
use drey_query::{Document, Filter, Id, RawDocument, Update, field};
use memchr::memmem::Finder;
use serde_json::Value;

use crate::base::clock::now;
use crate::base::document::id_of;
use crate::catalog::Definition;
use crate::catalog::schema::Lifetime;
use crate::engine::Change;
use crate::{Collection, Error, ErrorKind, Index, Result, Violation};

pub(crate) const EXPIRES_AT: &str = "_expires_at";
/// The index that sweeping builds for itself.
pub(crate) const INDEX: &str = "_expiry";
const SWEPT_AT_ONCE: u64 = 500;

/// When a document expires, if it does.
pub(crate) fn time_of(document: &RawDocument) -> Option<std::borrow::Cow<'_, str>> {
    // A search is far cheaper than a walk through the fields, and seldom finds anything.
    const NAME: &[u8] = b"\"_expires_at\"";
    static FINDER: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(NAME));
    FINDER.find(document.as_str().as_bytes())?;
    document.json().field(NAME)?.as_str()
}

/// Whether it had expired already when it was written.
pub(crate) fn was_never_visible(document: &RawDocument) -> bool {
    time_of(document)
        .is_some_and(|at| Some(at) <= document.json().field(b"\"_updated_at\"").and_then(|it| it.as_str()))
}

pub(crate) fn expired(now: &str) -> Filter {
    field(EXPIRES_AT).lte(now)
}

/// Makes `condition` leave out what has expired by `now`.
pub(crate) fn hide(condition: &mut Condition, now: &str) -> Result<()> {
    *condition =
        Condition::all([std::mem::replace(condition, Condition::all([])), (!expired(now)).compile()?]);
    Ok(())
}

/// Brings a given `_expires_at` to its stored form.
pub(crate) fn normalize(document: &mut Document) -> Result<()> {
    let Some(given) = document.fields_mut().get_mut(EXPIRES_AT).filter(|it| !it.is_null()) else {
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
    match lifetime.and_then(|it| time_after(document.get(&it.field)?.as_str()?, it.after)) {
        Some(time) => document.fields_mut().insert(EXPIRES_AT.to_owned(), time.into()),
        None => document.fields_mut().shift_remove(EXPIRES_AT),
    };
}

/// Matches at least the documents whose id or unique keys `changes` take, and none that they change.
pub(crate) fn in_the_way(changes: &[Change], definition: &Definition) -> Result<Option<Filter>> {
    let (new, stored): (Vec<_>, Vec<_>) = changes.iter().partition(|change| change.before.is_none());
    let ids: Vec<Id> =
        new.iter().flat_map(|change| change.id.twin().into_iter().chain([change.id.clone()])).collect();
    let mut clashes = Vec::from_iter((!ids.is_empty()).then(|| field("_id").is_in(ids)));
    for index in definition.indexes.iter().filter(|index| index.is_unique()) {
        let maker = index.compile()?;
        let takes_a_key =
            |after: &&RawDocument| maker.exclusive_keys(after.json()).is_ok_and(|mut it| it.next().is_some());
        let takers: Vec<_> =
            changes.iter().filter_map(|change| change.after.as_ref()).filter(takes_a_key).collect();
        let same_values = maker.fields.iter().map(|(path, _)| {
            let mut values = Vec::new();
            for document in &takers {
                let reaches_none = !path.any(document.json(), &mut |_| true);
                path.any(document.json(), &mut |place| {
                    values.extend(
                        place
                            .filter(|it| it.kind() == Kind::Array)
                            .iter()
                            .flat_map(|it| it.elements())
                            .map(|it| it.to_value()),
                    );
                    values.push(place.map(|it| it.to_value()).unwrap_or_default());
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

impl Collection {
    /// Lets a document expire once `lifetime` has passed, or with `None` never. Answers whether there is one.
    /// To expire at a given time, set the field `_expires_at`.
    pub async fn expire(&self, id: impl Into<Id>, lifetime: Option<Duration>) -> Result<bool> {
        let id = id.into();
        if let Some(field) = self.schema().await?.as_ref().and_then(|schema| schema.expires_by()) {
            let message = format!("documents of `{}` expire by `{field}`; set that", self.name());
            return Err(Error::new(ErrorKind::Misuse, message));
        }
        let update = match lifetime.and_then(|lifetime| time_after(&now(), lifetime)) {
            Some(time) => Update::new().set(EXPIRES_AT, time),
            None => Update::new().unset(EXPIRES_AT),
        };
        Ok(self.update(id, update).await?.is_some())
    }

    /// Deletes the expired documents for good, and answers how many. One that a hook or a link holds back stays.
    pub(crate) async fn sweep_expired(&self, definition: &Definition) -> Result<u64> {
        if definition.indexes.iter().all(|index| index.name() != INDEX) {
            self.create_index(Index::new(EXPIRES_AT).sparse().named(INDEX)).await?;
        }
        let due = self.find(expired(&now())).with_expired();
        let purge = |ids: &[Id]| due.clone().filter(field("_id").is_in(ids)).purge();
        let (mut rest, mut swept) = (Some(due.clone().sort(EXPIRES_AT).fields("_id").raw()), 0);
        while let Some(find) = rest {
            let page = find.clone().page(SWEPT_AT_ONCE).await?;
            let ids = page.items.iter().map(id_of).collect::<Result<Vec<_>>>()?;
            let mut parts = Vec::from_iter((!ids.is_empty()).then_some(&ids[..]));
            while let Some(part) = parts.pop() {
                match (purge(part).await, part) {
                    (Ok(purged), _) => swept += purged,
                    (Err(error), _) if error.is_the_databases() => return Err(error),
                    (Err(error), [id]) => {
                        tracing::warn!("expired document {id} of `{}` stays: {error}", self.name())
                    }
                    (Err(_), _) => parts.extend(part.chunks(part.len().div_ceil(2))),
                }
            }
            rest = page.next.map(|cursor| find.after(&cursor));
        }
        Ok(swept)
    }
}
