//! The write of one document in steps, between which the access rules make their checks.
//!
//! It is for `drey-apps` alone. With it a request reads its document once and needs no transaction of its own.

use drey_query::compiled::CompiledUpdate;
use drey_query::{Document, Id, RawDocument};

use crate::write::insert::Body;
use crate::write::stamp::Draft;
use crate::write::{NewDocument, SideRecord, WriteOperation, with_document_id};
use crate::{Collection, Result};

/// An open write of one document. Dropping it undoes the write.
#[doc(hidden)]
pub struct DocumentWrite(WriteOperation);

#[doc(hidden)]
impl Collection {
    /// Does the part of an insert that needs no lock.
    pub async fn prepare_insert(&self, document: Document) -> Result<NewDocument> {
        let has_id = !document["_id"].is_null();
        let body = Body::Tree(Draft::new(document)?.without_system_fields());
        let (new, _) = NewDocument::prepare(&self.db.context, &self.target, body).await?;
        Ok(if has_id { new } else { new.with_id_made_under_the_lock() })
    }

    /// Makes a record for this collection. `document` must have no `_id`.
    pub fn side_record(&self, document: Document) -> Result<SideRecord> {
        Ok(SideRecord::new(
            self.target.clone(),
            Draft::new(document)?.without_system_fields().into_serialized(),
        ))
    }

    /// Runs `work`, which must end in [`DocumentWrite::commit`] or an error. It may run twice: PostgreSQL first tries
    /// it without locks.
    pub async fn write_document<I: Clone, T, F: Future<Output = Result<T>>>(
        &self,
        input: I,
        work: impl Fn(DocumentWrite, I) -> F,
    ) -> Result<T> {
        self.write_one(input, |write, input| work(DocumentWrite(write), input)).await
    }
}

impl DocumentWrite {
    /// Reads a document, which then cannot change until the commit.
    pub async fn get(&self, id: &Id) -> Result<Option<RawDocument>> {
        self.0.get(id).await
    }

    /// Returns what `edit` makes of `document`, with the declared times compared as instants.
    pub fn apply(&self, edit: CompiledUpdate, document: Document) -> Result<Document> {
        Ok(self.0.prepare_update(edit)?.apply(document)?)
    }

    /// Inserts a document, and returns its stored text.
    pub async fn insert(&mut self, new: NewDocument) -> Result<RawDocument> {
        Ok(self.0.insert(new).await?.text)
    }

    /// Stores the result of [`apply`](Self::apply) over `before`, and returns the stored text.
    pub async fn update(&mut self, id: &Id, before: RawDocument, after: Document) -> Result<RawDocument> {
        let draft = Draft::new(after).map_err(|error| error.in_document(id))?;
        let stored = self.0.put_returning_text(draft.without_system_fields(), Some(before)).await;
        Ok(stored.map_err(|error| with_document_id(id, error))?.0)
    }

    /// Like [`Collection::replace`], for a document that has been read and parsed. Returns the stored text.
    pub async fn replace(&mut self, id: &Id, before: RawDocument, after: Document) -> Result<RawDocument> {
        let draft = Draft::with_id(id, after)?;
        draft.check_revision(&before)?;
        Ok(self.0.put_returning_text(draft.without_system_fields(), Some(before)).await?.0)
    }

    /// Deletes a document, softly if the schema says so.
    pub async fn delete(&mut self, before: RawDocument) -> Result<()> {
        self.0.delete(before, None).await.map(drop)
    }

    /// Hands the write and its `record` to the engine, and commits if `approve` agrees. That is asked last, so that
    /// the store's own refusals come first.
    pub async fn commit(
        mut self,
        record: Option<SideRecord>,
        approve: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if let Some(record) = record {
            self.0.add_side_record(record).await?;
        }
        self.0.complete().await?;
        approve()?;
        self.0.commit().await
    }
}
