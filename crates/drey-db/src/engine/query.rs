use std::sync::Arc;

use drey_query::compiled::{Condition, Order, Path};
use drey_query::{Direction, RawDocument};
use futures_util::stream::BoxStream;
use serde::Serialize;
use serde_json::Value;

use super::{KeyRange, bounds};
use crate::catalog::Definition;
use crate::{Error, ErrorKind, Result};

/// Documents as they come from an engine, some at a time.
pub(crate) type Batches = BoxStream<'static, Result<Vec<RawDocument>>>;

/// A checked request for documents.
#[derive(Clone, Debug)]
pub(crate) struct Query {
    /// Where to look.
    pub collection: Arc<str>,
    /// What a document must meet.
    pub condition: Condition,
    /// Where the key of its id must lie.
    pub ids: KeyRange,
    /// The order of the answer, unless any will do.
    pub order: Option<Order>,
    /// The [`Order::parts`] of the document that the answer comes after.
    pub after: Option<Vec<Vec<u8>>>,
    /// How many documents to pass over.
    pub skip: u64,
    /// How many to give at most.
    pub limit: Option<u64>,
    /// Which index to use.
    pub hint: Hint,
    /// How to lock the documents, in a transaction that writes.
    pub lock: RowLock,
    /// The bytes that a sort may hold in memory.
    pub sort_memory: usize,
    /// The top-level fields that the answer must have, if the others may be left out.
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

    /// The direction of `_id`, if that is the whole order.
    pub(crate) fn id_order(&self) -> Option<Direction> {
        self.order.as_ref().filter(|order| order.fields.is_empty()).map(|order| order.id)
    }

    /// `ids`, less what a cursor has passed.
    pub(crate) fn remaining_ids(&self) -> KeyRange {
        let mut ids = self.ids.clone();
        if let (Some(direction), Some([id])) = (self.id_order(), self.after.as_deref()) {
            ids.skip_past(id, direction);
        }
        ids
    }

    /// Refuses, alike on every engine, a hint whose index is unknown or would lose documents.
    pub(crate) fn check_hint(&self, definition: Option<&Definition>) -> Result<()> {
        let (Hint::Index(name), Some(definition)) = (&self.hint, definition) else { return Ok(()) };
        let problem = match definition.indexes.iter().find(|index| index.name() == name) {
            None if name == "_id" => return Ok(()),
            None => "has no such index",
            Some(index) if index.is_text() => "has this index for search alone",
            Some(index) if bounds::holds_every_match(&index.compile()?, &self.condition) => return Ok(()),
            Some(_) => "may have matching documents that this index leaves out",
        };
        Err(Error::new(
            ErrorKind::InvalidQuery,
            format!("cannot use {name:?}: `{}` {problem}", self.collection),
        ))
    }
}

/// What a query does with documents that another transaction has locked. See [`Find::lock`](crate::Find::lock).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RowLock {
    /// It waits for them.
    Wait,
    /// It fails as `Busy`.
    NoWait,
    /// It leaves them out.
    SkipLocked,
    /// It only keeps them from being deleted, and waits only for a delete.
    #[doc(hidden)]
    KeepAlive,
}

/// How a query would run.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The first index used, if any. The one that every collection has is named `_id`.
    pub index: Option<String>,
    /// All indexes used. `$or` can use several.
    pub indexes: Vec<String>,
    /// Whether the documents must be sorted after they are found.
    pub sorts: bool,
    /// Whatever else the engine has to say. Its form may change between releases.
    #[serde(skip_serializing_if = "Value::is_null")]
    pub details: Value,
}

impl Explanation {
    /// An explanation without details, for engines.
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
