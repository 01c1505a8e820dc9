//! The one path that every write takes.

use std::sync::Arc;

use drey_query::compiled::Edit;
use drey_query::{Document, Id, RawDocument};

use crate::by_id::is_storable;
use crate::engine::{Batch, Change, Mode, Origin, Transaction};
use crate::error::shown;
use crate::stamp::{self, Draft};
use crate::{Collection, Error, ErrorKind, Result, Tx};

const BATCH_CHANGES: usize = 1000;
const BATCH_BYTES: usize = 4 * 1024 * 1024;

/// One all-or-none write to a collection.
pub(crate) struct Writing {
    pub tx: Tx,
    pub origin: Origin,
    collection: Arc<str>,
}

/// Changes on their way to the engine, each with its position in the caller's input.
#[derive(Default)]
pub(crate) struct Pending {
    changes: Vec<Change>,
    positions: Vec<Option<usize>>,
    bytes: usize,
}

impl Collection {
    pub(crate) async fn writing(&self, mode: Mode) -> Result<Writing> {
        let collection = self.checked_name()?.clone();
        let tx = self.db.begin_writing(mode).await?;
        Ok(Writing { origin: Origin { at: stamp::now(), actor: tx.actor.clone() }, tx, collection })
    }
}

impl Writing {
    pub fn engine(&self) -> &Arc<dyn Transaction> {
        self.tx.engine()
    }

    pub async fn get(&self, id: &Id) -> Result<Option<RawDocument>> {
        if is_storable(id) { self.engine().get(&self.collection, id).await } else { Ok(None) }
    }

    /// Waits for others who insert because they found nothing, so that they do not all insert.
    pub async fn exclude_upserts(&self) -> Result<()> {
        self.engine().lock(&format!("upsert:{}", self.collection), true).await.map(drop)
    }

    /// Stores `draft` over `before`, if that changes anything. Answers the new state, and whether it did.
    pub async fn put(
        &self,
        pending: &mut Pending,
        position: Option<usize>,
        draft: Draft,
        before: Option<RawDocument>,
    ) -> Result<(Document, bool)> {
        let (change, document) = match draft.change(before, &self.origin.at) {
            Ok(step) => step,
            Err(error) => return Err(self.first_fault(pending, error.at(position)).await),
        };
        let Some(change) = change else { return Ok((document, false)) };
        self.push(pending, position, change).await.map(|()| (document, true))
    }

    pub async fn edit(
        &self,
        pending: &mut Pending,
        edit: &Edit,
        before: RawDocument,
    ) -> Result<(Document, bool)> {
        let id = id_of(&before)?;
        let edited = self.tx.enclose(async { Draft::new(edit.apply(before.parse()?)?) }).await;
        match edited {
            Ok(draft) => self.put(pending, None, draft.restamped(), Some(before)).await,
            Err(error) => Err(error.context(format!("document {}", shown(&id)))),
        }
    }

    pub async fn delete(&self, pending: &mut Pending, before: RawDocument) -> Result<()> {
        let change =
            Change { id: id_of(&before)?, rev: before.rev().unwrap_or(1), before: Some(before), after: None };
        self.push(pending, None, change).await
    }

    /// `error`, unless a change before it is at fault too.
    pub async fn first_fault(&self, pending: &mut Pending, error: Error) -> Error {
        if error.position().is_none() { error } else { self.flush(pending).await.err().unwrap_or(error) }
    }

    pub async fn push(&self, pending: &mut Pending, position: Option<usize>, change: Change) -> Result<()> {
        pending.bytes += change.bytes();
        pending.changes.push(change);
        pending.positions.push(position);
        if pending.changes.len() >= BATCH_CHANGES || pending.bytes >= BATCH_BYTES {
            self.flush(pending).await?;
        }
        Ok(())
    }

    pub async fn flush(&self, pending: &mut Pending) -> Result<()> {
        let Pending { changes, positions, .. } = std::mem::take(pending);
        if changes.is_empty() {
            return Ok(());
        }
        self.tx.scope.as_ref().map_or(Ok(()), |scope| scope.check())?;
        let batch = Batch { collection: self.collection.clone(), changes, origin: self.origin.clone() };
        self.engine().write(batch).await.map_err(|error| {
            let position = error.position().and_then(|index| *positions.get(index)?);
            error.at(position)
        })
    }

    pub async fn finish(self, mut pending: Pending) -> Result<()> {
        self.flush(&mut pending).await?;
        self.tx.commit().await
    }
}

pub(crate) fn id_of(document: &RawDocument) -> Result<Id> {
    document.id().ok_or_else(|| Error::new(ErrorKind::Corrupt, "a stored document has no `_id`"))
}
