//! Live queries.

mod follower;

use drey_query::Id;
pub(crate) use follower::Follower;
use serde::Serialize;

/// A change to the result of a live query.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let orders = Db::open("memory:").await?.collection("orders");
/// orders.insert(json!({"_id": 1, "total": 12})).await?;
/// let mut events = orders.all().watch().start().await?;
/// orders.update(1, Update::new().inc("total", 3)).await?;
///
/// let event = events.next().await.unwrap()?;
/// assert_eq!(event.before.unwrap()["total"], 12);
/// assert_eq!(event.document.unwrap()["total"], 15);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Event<T> {
    /// What happened.
    pub kind: EventKind,
    /// The id of the document, unless the kind is `Ready` or `Resync`.
    pub id: Option<Id>,
    /// The document after the change, if it was then in the result.
    pub document: Option<T>,
    /// The document before the change, if it was in the result.
    pub before: Option<T>,
    /// When the change was written.
    pub at: Option<String>,
    /// Who made the change. See [`Db::acting_as`](crate::Db::acting_as).
    pub actor: Option<String>,
    /// The token that [resumes](crate::Watch::resume) after this event. The events of a snapshot have none.
    pub token: Option<String>,
}

/// The kind of an [`Event`].
///
/// ```
/// use drey::EventKind;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let orders = Db::open("memory:").await?.collection("orders");
/// let mut events = orders.watch(field("status").eq("open")).start().await?;
/// orders.insert(json!({"_id": 1, "status": "open"})).await?;
/// orders.update(1, Update::new().set("status", "paid")).await?;
///
/// assert_eq!(events.next().await.unwrap()?.kind, EventKind::Insert);
/// // The order still exists, but no longer matches.
/// assert_eq!(events.next().await.unwrap()?.kind, EventKind::Leave);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventKind {
    /// A document that matches was inserted, or restored from a soft delete.
    Insert,
    /// A document has changed, and matches as it did before.
    Update,
    /// A document that matched was deleted, softly or permanently.
    Delete,
    /// A document has changed so that it matches.
    Enter,
    /// A document has changed so that it no longer matches.
    Leave,
    /// Events were lost, so the reader's state is out of date. A watch with a snapshot sends a new one.
    Resync,
    /// The document is part of the snapshot.
    Existing,
    /// The snapshot is complete.
    Ready,
}
