use std::sync::Arc;

use drey_query::{Id, RawDocument};

use crate::catalog::PreparedKeys;

/// When, and by whom, something was written.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    /// The time, in its stored form.
    pub at: String,
    /// See [`Db::acting_as`](crate::Db::acting_as).
    pub actor: Option<Arc<str>>,
}

/// Changes to one collection. Their old unique keys are all freed before the new ones are taken.
pub(crate) struct Batch {
    /// The collection.
    pub collection: Arc<str>,
    /// The changes. Only inserts can repeat an id, which is then a duplicate.
    pub changes: Vec<Change>,
    /// The time and the actor, for the change log.
    pub origin: Origin,
    /// The index keys of the first change, if it is an insert whose keys were made before the lock was taken.
    pub keys: Option<PreparedKeys>,
}

impl Batch {
    pub fn new(collection: Arc<str>, changes: Vec<Change>, origin: Origin) -> Self {
        Self { collection, changes, origin, keys: None }
    }

    /// Returns whether the changes enter the change log. Drey's own collections with a dot in the name are not logged,
    /// because their data must be gone once it is deleted.
    pub fn is_logged(&self) -> bool {
        is_logged(&self.collection)
    }
}

pub(crate) fn is_logged(collection: &str) -> bool {
    !collection.contains('.')
}

/// The change of one document from one state to the next.
#[derive(Clone, Debug)]
pub(crate) struct Change {
    /// The id.
    pub id: Id,
    /// The stored state, as this transaction read it. An insert has none.
    pub before: Option<RawDocument>,
    /// The new state. A delete has none.
    pub after: Option<RawDocument>,
    /// The revision of the new state, or of the deleted one.
    pub rev: u64,
}

impl Change {
    /// Returns `insert`, `update` or `delete`.
    pub fn operation(&self) -> &'static str {
        match (&self.before, &self.after) {
            (None, _) => "insert",
            (_, Some(_)) => "update",
            (_, None) => "delete",
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        [&self.before, &self.after].into_iter().flatten().map(|document| document.as_str().len()).sum()
    }
}
