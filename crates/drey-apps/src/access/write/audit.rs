//! The entries that writes add to the audit log.

use std::collections::HashMap;
use std::sync::Arc;

use drey_db::{Id, RawDocument, SideRecord};
use drey_query::compiled::{Json, SYSTEM_FIELDS};
use drey_web::Result;
use serde_json::{Value, json};

use crate::access::{Guarded, Operation};
use crate::services::audit::Audit;

/// An entry names this many changed fields at most.
const MAX_FIELDS: usize = 100;

/// Returns the details of the entry for a create or a delete.
pub(super) fn created_or_deleted(collection: &str, id: Option<&Id>) -> Value {
    json!({"collection": collection, "id": id})
}

/// Returns the details of the entry for an update, or `None` if no field has changed.
pub(super) fn updated(collection: &str, before: &RawDocument, after: &RawDocument) -> Option<Value> {
    let mut old: HashMap<_, _> = before.json().fields().map(|(name, value)| (name.quoted(), value)).collect();
    // Two texts may differ in the order of their keys alone.
    let differ =
        |old: Json<'_>, new: Json<'_>| old.bytes() != new.bytes() && old.to_value() != new.to_value();
    let mut changed = Vec::new();
    for (name, new) in after.json().fields() {
        let is_own = !SYSTEM_FIELDS.contains(&&*name.text());
        let old = old.remove(name.quoted());
        if is_own && changed.len() < MAX_FIELDS && old.is_none_or(|old| differ(old, new)) {
            changed.push(name.text());
        }
    }
    if !old.is_empty() {
        let removed =
            before.json().fields().map(|(name, _)| name).filter(|name| old.contains_key(name.quoted()));
        let removed = removed.map(|name| name.text()).filter(|name| !SYSTEM_FIELDS.contains(&&**name));
        changed.extend(removed.take(MAX_FIELDS - changed.len()));
    }
    (!changed.is_empty()).then(|| json!({"collection": collection, "id": after.id(), "fields": changed}))
}

impl Guarded {
    /// Returns the audit log, if it records changes.
    pub(super) fn audit(&self) -> Option<Arc<Audit>> {
        self.access.visit.site().service::<Audit>().ok().filter(|audit| audit.changes)
    }

    /// Makes the entry that is to be stored together with a write in the main database, if it needs one.
    pub(super) fn audit_entry(
        &self,
        operation: Operation,
        details: impl FnOnce() -> Option<Value>,
    ) -> drey_db::Result<Option<SideRecord>> {
        let Some(audit) = self.audit() else { return Ok(None) };
        let entry =
            |details| audit.side_record(&self.access.visit, self.access.actor(), operation.name(), details);
        details().map(entry).transpose()
    }

    /// Adds an entry to the audit log as a write of its own, if the log records changes.
    pub(in crate::access) async fn record(&self, action: &str, details: Value) -> Result<()> {
        let Some(audit) = self.audit() else { return Ok(()) };
        let log = if self.is_in_main() {
            &self.db
        } else {
            self.access.inside.as_ref().unwrap_or(self.access.visit.site().db())
        };
        audit.record(log, Some(&self.access.visit), self.access.actor(), action, details).await
    }
}
