//! Writes under the rules. Each is checked before and after, in its own transaction or savepoint.
//!
//! A write takes the [`direct`] path unless the rules have hooks for it, which must be given a transaction.

mod audit;
mod direct;
mod proposal;
mod target;
mod with_hooks;

use axum::http::StatusCode;
use drey_db::{Document, Error, ErrorKind, RawDocument, Update, metering};
use drey_web::{Problem, Result};
use serde_json::{Map, Value, json};
pub use target::Target;

use super::locks::retry_deadlocks;
use super::patch::has_operators;
use super::rule::Grant;
use super::{Guarded, Operation};

/// A change to a document that exists.
///
/// ```
/// use drey::apps::access::{Access, Change, Target};
/// use drey::prelude::*;
/// use drey::web::axum::extract::Path;
///
/// async fn finish(access: Access, Path(id): Path<String>) -> drey::web::Result<()> {
///     let tasks = access.collection("tasks").await?;
///     tasks.change(Target::new(id), Change::Patch(json!({"done": true}))).await?;
///     Ok(())
/// }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Change {
    /// Replaces the whole document. The fields that the caller cannot see stay.
    Replace(Value),
    /// Applies update operators if a key starts with `$`, and a merge patch otherwise.
    Patch(Value),
    /// Sets these top-level fields, each as a whole and whatever its name. The others stay.
    Fields(Map<String, Value>),
    /// Deletes the document.
    Delete,
}

impl Change {
    fn operation(&self) -> Operation {
        if matches!(self, Self::Delete) { Operation::Delete } else { Operation::Update }
    }

    /// Returns the update that a patch stands for.
    fn update(&self) -> Option<Update> {
        let Self::Patch(patch) = self else { return None };
        Some(if has_operators(patch) { Update::from(patch) } else { Update::merge(patch) })
    }
}

impl Guarded {
    /// Creates a document, which the caller then owns, and returns it without the fields that are hidden from them.
    pub async fn create(&self, body: Value) -> Result<RawDocument> {
        self.admit(Operation::Create)?;
        let document = self.proposed_document(Document::from_value(body)?)?;
        let created = if self.needs_transaction(Operation::Create) {
            Box::pin(self.create_with_hooks(document)).await?
        } else {
            self.create_directly(document).await.map_err(|error| self.without_secrets(error))?
        };
        self.mask_after_write(created)
    }

    /// Changes or deletes a document, and returns its new state without the fields that are hidden from the caller.
    pub async fn change(&self, target: Target, change: Change) -> Result<Option<RawDocument>> {
        let operation = change.operation();
        self.admit_to(target.id(), operation)?;
        let changed = if operation == Operation::Delete && !self.db.in_transaction() {
            // A cascade locks the referrers last, and another write may have locked them first.
            retry_deadlocks(|| Box::pin(self.apply(&target, Change::Delete))).await?
        } else {
            self.apply(&target, change).await?
        };
        changed.map(|document| self.mask_after_write(document)).transpose()
    }

    async fn apply(&self, target: &Target, change: Change) -> Result<Option<RawDocument>> {
        let edit = change.update().map(|update| update.compile()).transpose()?;
        if self.needs_transaction(change.operation()) {
            return Box::pin(self.change_with_hooks(target.clone(), change, edit)).await;
        }
        self.change_directly(target, change, edit).await.map_err(|error| self.without_secrets(error))
    }

    /// Hooks are given the transaction. And the audit entry for a write to another database cannot join its batch.
    fn needs_transaction(&self, operation: Operation) -> bool {
        !self.is_in_main || self.has_hooks(operation) || self.has_rule_hooks()
    }

    /// Removes the hidden fields without checking the budget, since an error now would report failure for a stored
    /// write.
    fn mask_after_write(&self, document: RawDocument) -> Result<RawDocument> {
        metering::unmetered(|| self.mask.apply(document))
    }

    /// Returns whether the rules let the caller change this document as it is now. It is a 404 if they may change
    /// others and not read this one.
    pub async fn may_update(&self, id: &str) -> Result<bool> {
        if !self.may(Operation::Update) {
            return Ok(false);
        }
        let grant = self.grant(Operation::Update).and(self.scope(Operation::Update).await?);
        grant.covers(&self.fetch(id).await?.1, self.schema())
    }

    /// Refuses `operation` unless `grant` covers the document.
    fn require(&self, grant: &Grant, operation: Operation, document: &RawDocument) -> Result<()> {
        if grant.covers(document, self.schema())? { Ok(()) } else { Err(self.denied(operation)) }
    }

    /// Rewords the errors of the store that may quote a hidden value, or name a document of someone else.
    pub(super) fn without_secrets(&self, error: Error) -> Problem {
        let is_admin = self.access.identity().is_some_and(|caller| caller.holds("admin"));
        match error.kind() {
            ErrorKind::DuplicateKey if !self.mask.is_empty() => {
                let entry = json!({"field": error.place(), "detail": "is already taken"});
                Problem::new(StatusCode::CONFLICT, "duplicate key: another document has this value")
                    .with("errors", vec![entry])
            }
            ErrorKind::Restricted if !is_admin => {
                Problem::new(StatusCode::CONFLICT, "another document links to this one")
            }
            _ => error.into(),
        }
    }
}

/// Parses the document that is about to be changed.
fn parse_for_change(stored: &RawDocument) -> Result<Document> {
    // A change may hold three trees: the state before, the state that is proposed, and the store's own.
    metering::allocate_tree(stored.as_str().as_bytes(), 3)?;
    Ok(stored.parse()?)
}
