//! Bulk actions that an app lets staff run on selected documents.

use std::sync::Arc;

use drey_db::Document;
use drey_web::Result;
use futures_util::future::BoxFuture;
use serde_json::Value;

use crate::access::{Change, Guarded, Target};

/// An entry in a list's menu of bulk actions. It is offered to staff who may update the documents.
///
/// ```
/// use drey::apps::admin::Action;
/// use drey::prelude::*;
///
/// let publish = Action::patch("Publish", json!({"published": true})).needs("editor");
/// let articles = ModelAdmin::new().action(publish);
/// ```
#[derive(Clone)]
#[must_use]
pub struct Action {
    pub(super) label: String,
    pub(super) is_destructive: bool,
    pub(super) right: Option<String>,
    pub(super) run: Arc<dyn Fn(Selection) -> BoxFuture<'static, Result<()>> + Send + Sync>,
}

/// The documents that an [`Action`] works on.
///
/// ```
/// use drey::apps::admin::{Action, Selection};
/// use drey::prelude::*;
///
/// async fn announce(selected: Selection) -> drey::web::Result<()> {
///     // `db` is the action's transaction. No access rules apply to it.
///     let outbox = selected.collection.db().collection("outbox");
///     outbox.insert_many(selected.documents.iter().map(|article| json!({"article": article["_id"]}))).await?;
///     Ok(())
/// }
///
/// let articles = ModelAdmin::new().action(Action::new("Announce", announce));
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Selection {
    /// The collection under the caller's rules, inside the action's transaction. Its `db()` returns that
    /// transaction.
    pub collection: Guarded,
    /// The selected documents, as the caller may see them.
    pub documents: Vec<Document>,
}

impl Action {
    /// Creates an action. `label` is text or the id of a message. `run` runs in one transaction, so an error rolls all
    /// of it back.
    pub fn new<F>(label: &str, run: impl Fn(Selection) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let run = Arc::new(move |selection| Box::pin(run(selection)) as BoxFuture<'static, _>);
        Self { label: label.to_owned(), is_destructive: false, right: None, run }
    }

    /// Creates an action that applies a merge patch, or update operators, to each document.
    pub fn patch(label: &str, patch: Value) -> Self {
        Self::new(label, move |Selection { collection, documents }| {
            let patch = patch.clone();
            async move {
                for id in documents.iter().filter_map(Document::id) {
                    collection.change(Target::new(id), Change::Patch(patch.clone())).await?;
                }
                Ok(())
            }
        })
    }

    /// Asks for confirmation before the action runs.
    pub fn destructive(self) -> Self {
        Self { is_destructive: true, ..self }
    }

    /// Offers the action only to staff with this role or permission.
    pub fn needs(self, right: &str) -> Self {
        Self { right: Some(right.to_owned()), ..self }
    }
}

impl std::fmt::Debug for Action {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Action").field(&self.label).finish()
    }
}
