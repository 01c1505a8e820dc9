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
/// A hook gets the transaction of the write, and can roll the write back by returning an error. A write that changes
/// nothing runs no hooks.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// #[drey(hooks)]
/// struct Tag {
///     name: String,
/// }
///
/// impl Hooks for Tag {
///     async fn before_save(tag: &mut Doc<Self>, _tx: &Db) -> drey::Result<()> {
///         tag.name = tag.name.to_lowercase();
///         Ok(())
///     }
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Tag>().await?;
/// assert_eq!(db.insert(Tag { name: "Rust".into() }).await?.name, "rust");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is marked `#[drey(hooks)]`, so it needs `impl Hooks for {Self}`"
)]
pub trait Hooks: Sized + Send + Sync + 'static {
    /// Adds violations beyond those that the attributes describe. It runs after the `before_` hooks of a write.
    #[allow(unused_variables, clippy::ptr_arg)]
    fn validate(&self, violations: &mut Vec<Violation>) {}

    hooks! {
        /// Runs before an insert or an update, ahead of `before_insert` or `before_update`.
        before_save(&mut Doc<Self>);
        /// Runs before an insert.
        before_insert(&mut Doc<Self>);
        /// Runs before an update.
        before_update(&mut Doc<Self>);
        /// Runs after an insert.
        after_insert(&Doc<Self>);
        /// Runs after an update, and after a soft-deleted document is restored.
        after_update(&Doc<Self>);
        /// Runs after `after_insert` or `after_update`.
        after_save(&Doc<Self>);
        /// Runs before a permanent delete.
        before_delete(&Doc<Self>);
        /// Runs after a permanent delete, before it affects the documents that link to this one.
        after_delete(&Doc<Self>);
        /// Runs before a soft delete.
        before_soft_delete(&Doc<Self>);
        /// Runs after a soft delete.
        after_soft_delete(&Doc<Self>);
    }
}

pub(super) struct TypedCallbacks<M>(pub Schema, pub PhantomData<fn(M)>);

impl<M: Model> TypedCallbacks<M> {
    async fn before_saving(
        &self,
        id: &Id,
        document: &Document,
        stored: Option<&RawDocument>,
        tx: &Db,
    ) -> Result<Option<Document>> {
        let Ok(value) = document.decode::<M>() else { return Ok(None) };
        let old = to_value(&value)?;
        let mut doc = Doc::from_parts(id.clone(), value, stored.cloned());
        M::before_save(&mut doc, tx).await?;
        if stored.is_some() {
            M::before_update(&mut doc, tx).await?
        } else {
            M::before_insert(&mut doc, tx).await?
        }
        super::linking::write_targets(&mut doc, tx, false, &mut Default::default()).await?;
        let mut changed = Value::from(document.clone());
        changes::apply_changes(&mut changed, &old, &to_value(&*doc)?, self.0.json());
        Ok(Some(Document::from_value(changed)?))
    }
}

impl<M: Model> ModelCallbacks for TypedCallbacks<M> {
    fn has_hooks(&self) -> bool {
        M::HAS_HOOKS
    }

    fn validate(&self, document: &Document, violations: &mut Vec<Violation>) {
        match RawDocument::from(document).decode::<M>() {
            Ok(value) => value.validate(violations),
            // The schema's violations describe the problem better than serde's error.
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
