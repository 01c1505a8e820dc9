//! Live queries.

mod follower;

use drey_query::Id;
pub(crate) use follower::Follower;
use serde::Serialize;

/// What has happened to the answer of a live query.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Event<T> {
    /// What happened.
    pub kind: EventKind,
    /// To which document, unless the kind is `Ready` or `Resync`.
    pub id: Option<Id>,
    /// The document as the change left it, if it then was in the answer.
    pub document: Option<T>,
    /// The document as it was, if it was in the answer.
    pub before: Option<T>,
    /// When the change was written.
    pub at: Option<String>,
    /// By whom. See [`Db::acting_as`](crate::Db::acting_as).
    pub actor: Option<String>,
    /// What [resumes](crate::Watch::resume) after this event. There is none inside a snapshot.
    pub token: Option<String>,
}

/// The class of an [`Event`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventKind {
    /// A document that matches was inserted, or restored from a soft delete.
    Insert,
    /// A document has changed, and matches as it did before.
    Update,
    /// A document that matched was deleted, softly or for good.
    Delete,
    /// A document has changed so that it matches.
    Enter,
    /// A document has changed so that it matches no more.
    Leave,
    /// Events are lost, so what the reader holds is out of date. A watch with a snapshot sends a new one.
    Resync,
    /// A document of the snapshot.
    Existing,
    /// The snapshot is complete.
    Ready,
}
