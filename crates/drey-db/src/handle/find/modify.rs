//! The ways to change the documents of a [`Find`].

use drey_query::{Document, RawDocument, Update};
use futures_util::TryStreamExt;
use serde::Serialize;

use super::Find;
use crate::Result;
use crate::read::spec::{Deleted, QuerySpec};
use crate::write::by_query::{Removal, Updated};

/// A document before and after an update.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let counters = Db::open("memory:").await?.collection("counters");
/// counters.insert(json!({"_id": "invoice", "last": 41})).await?;
///
/// let counter = counters.find(field("_id").eq("invoice"));
/// let revised = counter.find_and_update(Update::new().inc("last", 1)).await?.unwrap();
/// assert!(revised.before["last"] == 41 && revised.after["last"] == 42);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Revised<T> {
    /// The document as it was found.
    pub before: T,
    /// The document as it is stored now.
    pub after: T,
}

impl<T> Find<T> {
    /// Changes all of the documents, or none if one cannot be changed.
    pub async fn update(self, update: impl Into<Update>) -> Result<Updated> {
        Ok(self.spec.update(update.into(), false).await?.0)
    }

    /// Changes the first document.
    pub async fn update_one(self, update: impl Into<Update>) -> Result<Updated> {
        Ok(self.spec.at_most(1).update(update.into(), false).await?.0)
    }

    /// Like [`update`](Self::update), but if nothing matches, inserts a document made of the filter's equalities and
    /// `update`.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let visits = Db::open("memory:").await?.collection("visits");
    /// for _ in 0..2 {
    ///     // The first call inserts a document with the field that the filter names.
    ///     visits.find(field("page").eq("/")).upsert(Update::new().inc("count", 1)).await?;
    /// }
    /// let home = visits.all().first().await?.unwrap();
    /// assert!(home["page"] == "/" && home["count"] == 2);
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn upsert(self, update: impl Into<Update>) -> Result<Updated> {
        Ok(self.spec.update(update.into(), true).await?.0)
    }

    /// Like [`upsert`](Self::upsert), for the first document.
    pub async fn upsert_one(self, update: impl Into<Update>) -> Result<Updated> {
        Ok(self.upsert_first(update.into()).await?.0)
    }

    pub(crate) async fn upsert_first(self, update: Update) -> Result<(Updated, Option<Document>)> {
        self.spec.at_most(1).update(update, true).await
    }

    /// Changes the first document, and returns its old and its new state.
    pub async fn find_and_update(self, update: impl Into<Update>) -> Result<Option<Revised<T>>> {
        let spec = self.spec.at_most(1);
        let edit = update.into().compile()?;
        let project = spec.projector()?;
        let (mut write, query) = spec.start_write().await?;
        let edit = write.prepare_update(edit)?;
        let Some(before) = write.matches(&query).await?.try_concat().await?.pop() else { return Ok(None) };
        let after = RawDocument::from(&write.edit(&edit, before.clone()).await?.0);
        // Decoded before the commit, so that an error means that nothing was written.
        let revised =
            Revised { before: (self.decoder)(project(before)?)?, after: (self.decoder)(project(after)?)? };
        write.finish().await.map(|()| Some(revised))
    }

    /// Replaces each document for which `change` has a replacement, all or none. `change` sees whole documents. With
    /// structs this is quicker than [`Update::custom`], but the fields that a replacement lacks are gone.
    /// `_owner`, `_expires_at` and the trash mark stay unless it gives them. An `_expires_at` of null ends the expiry.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let books = Db::open("memory:").await?.collection("books");
    /// books.insert(json!({"title": "Emma", "pages": 474})).await?;
    /// books.insert(json!({"title": "Middlemarch", "pages": 880})).await?;
    ///
    /// let updated = books.all().replace_each(|mut book| {
    ///     let title = book["title"].as_str()?.to_uppercase();
    ///     book.set("title", title).ok()?;
    ///     Some(book)
    /// });
    /// assert_eq!(updated.await?.modified, 2);
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn replace_each<R: Serialize>(self, mut change: impl FnMut(T) -> Option<R>) -> Result<Updated> {
        let (mut write, query) = self.spec.start_write().await?;
        let mut batches = write.matches(&query).await?;
        let mut updated = Updated::default();
        while let Some(batch) = batches.try_next().await? {
            for found in batch {
                let Some(before) = write.current(found).await? else { continue };
                let changed = async { (self.decoder)(before.clone()).map(&mut change) };
                updated.matched += 1;
                let Some(replacement) = write.context.enclose(changed).await? else { continue };
                updated.modified += u64::from(write.replace(before, replacement).await?);
            }
        }
        write.finish().await.map(|()| updated)
    }

    /// Deletes the documents, softly if the schema says so, and returns how many there were.
    pub async fn delete(self) -> Result<u64> {
        self.spec.remove(Removal::Delete(None)).await
    }

    /// Deletes the first document, and returns 1, or 0 if there is none.
    pub async fn delete_one(self) -> Result<u64> {
        self.spec.at_most(1).remove(Removal::Delete(None)).await
    }

    /// Like [`delete`](Self::delete). A soft delete keeps `reason` in `_deleted_reason`.
    pub async fn delete_because(self, reason: &str) -> Result<u64> {
        self.spec.remove(Removal::Delete(Some(reason))).await
    }

    /// Permanently deletes the documents. That includes soft-deleted ones only if the query asks for them.
    pub async fn purge(self) -> Result<u64> {
        self.spec.remove(Removal::Purge).await
    }

    /// Brings back the soft-deleted documents that match, and returns how many there were.
    pub async fn restore(self) -> Result<u64> {
        QuerySpec { deleted: Deleted::Only, ..self.spec }.remove(Removal::Restore).await
    }
}
