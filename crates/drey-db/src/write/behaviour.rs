//! The Rust side of a model, as the write path sees it.

use drey_query::{Document, Id, RawDocument};
use futures_util::future::BoxFuture;

use super::Writing;
use crate::base::error::shown;
use crate::engine::Change;
use crate::{Db, Error, ErrorKind, Result, Schema, Violation};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Insert,
    Update,
    Delete,
    SoftDelete,
    Restore,
}

pub(crate) trait Behaviour: Send + Sync {
    fn has_hooks(&self) -> bool;

    /// Adds what the struct, and its own method, have against `document`.
    fn validate(&self, document: &Document, violations: &mut Vec<Violation>);

    /// Answers the document as the hooks leave it, if they can change it.
    fn before<'a>(
        &'a self,
        event: Event,
        id: &'a Id,
        document: &'a Document,
        stored: Option<&'a RawDocument>,
        tx: &'a Db,
    ) -> BoxFuture<'a, Result<Option<Document>>>;

    fn after<'a>(&'a self, event: Event, change: &'a Change, tx: &'a Db) -> BoxFuture<'a, Result<()>>;
}

/// A model that this process has registered.
pub(crate) struct Registered {
    pub collection: &'static str,
    pub schema: Schema,
    pub behaviour: Box<dyn Behaviour>,
}

impl std::fmt::Debug for Registered {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Registered").field(&self.collection).finish()
    }
}

impl Writing {
    pub(super) fn hooks(&self) -> Option<&dyn Behaviour> {
        self.model.as_ref().map(|model| &*model.behaviour).filter(|behaviour| behaviour.has_hooks())
    }

    fn handle_for_hooks(&self) -> Db {
        Db { hook_depth: self.db().hook_depth + 1, ..self.db().clone() }
    }

    pub(super) async fn run_before(
        &self,
        hooks: &dyn Behaviour,
        event: Event,
        id: &Id,
        document: &Document,
        stored: Option<&RawDocument>,
    ) -> Result<Option<Document>> {
        let tx = self.handle_for_hooks();
        let changed = tx.enclose(hooks.before(event, id, document, stored, &tx)).await?;
        if stored.is_some() && self.stored(id).await?.as_ref() != stored {
            let message = format!(
                "a hook wrote document {} while it was being written; change the hook's argument",
                shown(id)
            );
            return Err(Error::new(ErrorKind::Misuse, message));
        }
        Ok(changed)
    }

    pub(super) async fn run_after(&self, hooks: &dyn Behaviour, event: Event, change: &Change) -> Result<()> {
        let tx = self.handle_for_hooks();
        tx.enclose(hooks.after(event, change, &tx)).await
    }
}
