use std::sync::Arc;

use drey_query::compiled::{Condition, Order, Path};
use drey_query::{Direction, RawDocument};
use futures_util::stream::BoxStream;
use serde::Serialize;
use serde_json::Value;

use super::{KeyRange, bounds};
use crate::catalog::Definition;
use crate::{Error, ErrorKind, Result};

/// A stream of documents from an engine, in batches.
pub(crate) type Batches = BoxStream<'static, Result<Vec<RawDocument>>>;

/// A checked request for documents.
#[derive(Clone, Debug)]
pub(crate) struct Query {
    /// The collection to read.
    pub collection: Arc<str>,
    /// The condition that a document must meet.
    pub condition: Condition,
    /// The range in which the key of its id must lie.
    pub ids: KeyRange,
    /// The order of the result, or `None` if any order will do.
    pub order: Option<Order>,
    /// The [`Order::parts`] of the document that the result starts after.
    pub after: Option<Vec<Vec<u8>>>,
    /// How many documents to skip.
    pub skip: u64,
    /// The most documents to return.
    pub limit: Option<u64>,
    /// Which index to use.
    pub hint: Hint,
    /// How to lock the documents, in a transaction that writes.
    pub lock: RowLock,
    /// The bytes that a sort may hold in memory.
    pub sort_memory: usize,
    /// The top-level fields that the result must have, if the others may be left out.
    pub(crate) fields: Option<Vec<Path>>,
}

/// The caller's choice of index.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Hint {
    /// The engine chooses.
    #[default]
    None,
    /// No index is used.
    Scan,
    /// The index of this name.
    Index(String),
}

impl Query {
    pub(crate) fn new(collection: Arc<str>, condition: Condition, sort_memory: usize) -> Self {
        Self {
            collection,
            condition,
            ids: KeyRange::all(),
            order: Some(Order::default()),
            after: None,
            skip: 0,
            limit: None,
            hint: Hint::None,
            lock: RowLock::Wait,
            sort_memory,
            fields: None,
        }
    }

    /// Returns the direction of `_id`, if that is the whole order.
    pub(crate) fn id_order(&self) -> Option<Direction> {
        self.order.as_ref().filter(|order| order.fields.is_empty()).map(|order| order.id)
    }

    /// Returns `ids` without the part that the cursor has passed.
    pub(crate) fn remaining_ids(&self) -> KeyRange {
        let mut ids = self.ids.clone();
        if let (Some(direction), Some([id])) = (self.id_order(), self.after.as_deref()) {
            ids.skip_past(id, direction);
        }
        ids
    }

    /// Refuses a hint whose index is unknown or would miss documents. This is the same on every engine.
    pub(crate) fn check_hint(&self, definition: Option<&Definition>) -> Result<()> {
        let (Hint::Index(name), Some(definition)) = (&self.hint, definition) else { return Ok(()) };
        let problem = match definition.indexes.iter().find(|index| index.name() == name) {
            None if name == "_id" => return Ok(()),
            None => "has no such index",
            Some(index) if index.is_text() => "can use this index only for text search",
            Some(index) if bounds::covers_every_match(&index.compile()?, &self.condition) => return Ok(()),
            Some(_) => "may have matching documents that this index leaves out",
        };
        Err(Error::new(
            ErrorKind::InvalidQuery,
            format!("cannot use {name:?}: `{}` {problem}", self.collection),
        ))
    }
}

/// What a query does with documents that another transaction has locked. See [`Find::lock`](crate::Find::lock).
///
/// ```
/// use drey::RowLock;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// db.collection("tasks").insert(json!({"_id": 1, "state": "open"})).await?;
///
/// // Each worker takes a task that no other worker has locked.
/// let tx = db.begin().await?;
/// let open = tx.collection("tasks").find(field("state").eq("open"));
/// let task = open.lock(RowLock::SkipLocked).first().await?.unwrap();
/// tx.collection("tasks").update(task.id().unwrap(), Update::new().set("state", "taken")).await?;
/// tx.commit().await?;
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RowLock {
    /// The query waits for locked documents.
    Wait,
    /// The query fails with `Busy`.
    NoWait,
    /// The query skips locked documents.
    SkipLocked,
    /// The query only keeps the documents from being deleted, and waits only for a delete.
    #[doc(hidden)]
    KeepAlive,
}

/// The plan by which a query would run.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.create_index("author,year").await?;
///
/// let plan = books.find(field("author").eq("Jane Austen")).sort("year").explain().await?;
/// assert_eq!(plan.index.as_deref(), Some("author_1_year_1"));
/// assert!(!plan.sorts);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The first index used, if any. The one that every collection has is named `_id`.
    pub index: Option<String>,
    /// All indexes used. `$or` can use several.
    pub indexes: Vec<String>,
    /// Whether the documents must be sorted after they are found.
    pub sorts: bool,
    /// Further details from the engine. Their form may change between releases.
    #[serde(skip_serializing_if = "Value::is_null")]
    pub details: Value,
}

impl Explanation {
    /// Creates an explanation without details. This is for engines.
    pub fn new(used: impl IntoIterator<Item = String>, sorts: bool) -> Self {
        let mut indexes = Vec::new();
        for name in used {
            if !indexes.contains(&name) {
                indexes.push(name);
            }
        }
        Self { index: indexes.first().cloned(), indexes, sorts, details: Value::Null }
    }
}
