//! A record that goes to the engine together with a write, such as its entry in the audit log.

use super::WriteOperation;
use super::insert::{Body, NewDocument};
use super::stamp::SerializedDraft;
use crate::engine::Batch;
use crate::read::expiry::time_of;
use crate::transaction::CollectionRef;
use crate::{Index, Result};

/// A new document for one of Drey's own collections, which is stored if and only if another write is.
#[doc(hidden)]
#[derive(Clone)]
pub struct SideRecord {
    collection: CollectionRef,
    /// Its id is a new ULID, and so cannot be in use.
    document: SerializedDraft,
}

impl SideRecord {
    pub(crate) fn new(collection: CollectionRef, document: SerializedDraft) -> Self {
        Self { collection, document }
    }

    /// Returns the size of the record's text.
    pub fn bytes(&self) -> usize {
        self.document.raw().as_str().len()
    }
}

impl WriteOperation {
    /// Adds `record` to the pending batch. Where it needs more than to be stored, it becomes a write of its own.
    pub async fn add_side_record(&mut self, record: SideRecord) -> Result<()> {
        let SideRecord { collection, document } = record;
        let name = collection.checked_name()?.clone();
        let is_ready = self.engine.describe(&name).await?.is_some_and(|definition| {
            definition.schema.is_none()
                && definition.history.is_none()
                && !definition.indexes.iter().any(Index::is_unique)
                && (definition.expires || time_of(document.raw()).is_none())
        });
        if is_ready && !crate::engine::batch::is_logged(&name) {
            let change = document.insertion(&self.origin.at)?;
            self.pending.side_record = Some(Batch::new(name, vec![change], self.origin.clone()));
            return Ok(());
        }
        Box::pin(async {
            self.flush().await?;
            let mut part = self.nested_write(collection).await?;
            let (new, _) =
                NewDocument::prepare(&part.context, &part.collection, Body::Text(document)).await?;
            part.insert(new).await?;
            part.finish().await
        })
        .await
    }
}
