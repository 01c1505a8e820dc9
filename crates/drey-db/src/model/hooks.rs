use std::marker::PhantomData;

use drey_query::compiled::to_value;
use drey_query::{Document, Id, RawDocument};
use futures_util::future::BoxFuture;
use serde_json::Value;

use super::{Doc, Model, changes};
use crate::engine::Change;
use crate::transaction::{Context, ModelCallbacks, WriteEvent};
use crate::{Db, Result, Schema, Violation};

macro_rules! hooks {
    ($($(#[$doc:meta])* $name:ident($document:ty);)*) => {$(
        $(#[$doc])*
        #[allow(unused_variables)]
        fn $name(doc: $document, tx: &Db) -> impl Future<Output = Result<()>> + Send {
            async { Ok(()) }
        }
    )*};
}

/// Code that runs around every write to a model's collection that this program makes, typed or not. Mark the
/// struct `#[drey(hooks)]`, and write the hooks as `async fn`.
///
/// A hook gets the transaction of the write, and undoes the write by an error. A write that changes nothing
/// runs none.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is marked `#[drey(hooks)]`, so it needs `impl Hooks for {Self}`"
)]
pub trait Hooks: Sized + Send + Sync + 'static {
    /// Adds what is wrong with the value, beyond what its attributes say. It runs after the hooks before a write.
    #[allow(unused_variables, clippy::ptr_arg)]
    fn validate(&self, violations: &mut Vec<Violation>) {}

    hooks! {
        /// Before an insert or an update, and before their own hooks.
        before_save(&mut Doc<Self>);
        /// Before an insert.
        before_insert(&mut Doc<Self>);
        /// Before an update.
        before_update(&mut Doc<Self>);
        /// After an insert.
        after_insert(&Doc<Self>);
        /// After an update, or the restoring of a soft-deleted document.
        after_update(&Doc<Self>);
        /// After the hook of an insert or an update.
        after_save(&Doc<Self>);
        /// Before a delete for good.
        before_delete(&Doc<Self>);
        /// After a delete for good, and before it reaches the documents that link here.
        after_delete(&Doc<Self>);
        /// Before a soft delete.
        before_soft_delete(&Doc<Self>);
        /// After a soft delete.
        after_soft_delete(&Doc<Self>);
    }
}

pub(super) struct Typed<M>(pub Schema, pub PhantomData<fn(M)>);

impl<M: Model> Typed<M> {
    async fn before_saving(
        &self,
        id: &Id,
        document: &Document,
        stored: Option<&RawDocument>,
        tx: &Db,
    ) -> Result<Option<Document>> {
        let Ok(value) = document.decode::<M>() else { return Ok(None) };
        let (old, mut doc) = (to_value(&value)?, Doc::from_parts(id.clone(), value, stored.cloned()));
        M::before_save(&mut doc, tx).await?;
        if stored.is_some() {
            M::before_update(&mut doc, tx).await?
        } else {
            M::before_insert(&mut doc, tx).await?
        }
        super::linking::write_targets(&mut doc, tx, false, &mut Default::default()).await?;
        let mut changed = Value::from(document.clone());
        changes::carry_over(&mut changed, &old, &to_value(&*doc)?, self.0.json());
        Ok(Some(Document::from_value(changed)?))
    }
}

impl<M: Model> ModelCallbacks for Typed<M> {
    fn has_hooks(&self) -> bool {
        M::HAS_HOOKS
    }

    fn validate(&self, document: &Document, violations: &mut Vec<Violation>) {
        match RawDocument::from(document).decode::<M>() {
            Ok(value) => value.validate(violations),
            // The schema says it better, where it can.
            Err(_) if !violations.is_empty() => {}
            Err(error) => {
                let cause = error.message().split_once("does not fit").map_or("", |(_, cause)| cause);
                violations
                    .push(Violation::new(error.place().unwrap_or_default(), format!("does not fit{cause}")));
            }
        }
    }

    fn before<'a>(
        &'a self,
        event: WriteEvent,
        id: &'a Id,
        document: &'a Document,
        stored: Option<&'a RawDocument>,
        tx: Context,
    ) -> BoxFuture<'a, Result<Option<Document>>> {
        Box::pin(async move {
            let tx = &Db { context: tx };
            match (event, stored) {
                (WriteEvent::Delete, Some(stored)) => {
                    M::before_delete(&Doc::read(stored.clone())?, tx).await?
                }
                (WriteEvent::SoftDelete, Some(stored)) => {
                    M::before_soft_delete(&Doc::read(stored.clone())?, tx).await?
                }
                _ => return self.before_saving(id, document, stored, tx).await,
            }
            Ok(None)
        })
    }

    fn after<'a>(&'a self, event: WriteEvent, change: &'a Change, tx: Context) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let tx = &Db { context: tx };
            let Some(state) = change.after.as_ref().or(change.before.as_ref()) else { return Ok(()) };
            let doc = Doc::<M>::read(state.clone())?.since(change.before.clone());
            match event {
                WriteEvent::Delete => return M::after_delete(&doc, tx).await,
                WriteEvent::SoftDelete => return M::after_soft_delete(&doc, tx).await,
                WriteEvent::Insert => M::after_insert(&doc, tx).await?,
                WriteEvent::Update | WriteEvent::Restore => M::after_update(&doc, tx).await?,
            }
            M::after_save(&doc, tx).await
        })
    }
}
