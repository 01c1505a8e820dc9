//! The ways to change the documents of a [`Find`].

use drey_query::compiled::Edit;
use drey_query::{Direction, Document, Id, RawDocument, Update};
use futures_util::TryStreamExt;
use serde::Serialize;

use super::{Deleted, Find, Spec};
use crate::base::document::id_of;
use crate::engine::collector::settled;
use crate::engine::{Batches, Mode, Query};
use crate::write::stamp::{Draft, Packed};
use crate::write::{Event, Writing};
use crate::{Result, RowLock};

/// What an update did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Updated {
    /// Documents that the filter found.
    pub matched: u64,
    /// Those of them that the update changed.
    pub modified: u64,
    /// The id of the document that an upsert inserted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upserted: Option<Id>,
}

/// A document before and after an update.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Revised<T> {
    /// As it was found.
    pub before: T,
    /// As it is stored now.
    pub after: T,
}

#[derive(Clone, Copy)]
enum Removal<'a> {
    Delete(Option<&'a str>),
    Purge,
    Restore,
}

impl Writing {
    /// All matches are found before the first is changed, so that none is met twice.
    pub(crate) async fn matches(&self, query: &Query) -> Result<Batches> {
        let takes_all = query.limit.is_none() && query.skip == 0 && query.after.is_none();
        let in_id_order = query.id_order() == Some(Direction::Ascending);
        if takes_all && !in_id_order && query.lock == RowLock::Wait && self.engine().shares_writing() {
            // Writers that all lock in the order of the ids cannot deadlock.
            let by_id = Query { order: Some(Default::default()), ..query.clone() };
            self.db().enclose(self.engine().clone().find(by_id).try_for_each(|_| async { Ok(()) })).await?;
        }
        self.db().enclose(settled(self.engine().clone().find(query.clone()), query.sort_memory)).await
    }

    pub(crate) fn fitted(&self, mut edit: Edit) -> Result<Edit> {
        self.declared.iter().try_for_each(|declared| edit.compare_times(&declared.times))?;
        Ok(edit)
    }

    /// Answers whether that changed anything.
    async fn replace(&mut self, before: RawDocument, document: impl Serialize) -> Result<bool> {
        let id = id_of(&before)?;
        if self.is_plain()
            && let Some(change) = Packed::replacement(&document, &id, &before, &self.origin.at)
        {
            return self.store(None, Event::Update, change).await.map(|()| true);
        }
        let mut draft = Draft::with_id(&id, Document::encode(&document)?)?.restamped();
        draft.carry_over(&before);
        Ok(self.put(None, draft, Some(before)).await?.1)
    }

    /// Also answers the last document, as it is now.
    async fn edit_matches(&mut self, query: &Query, edit: &Edit) -> Result<(Updated, Option<Document>)> {
        let (mut batches, mut updated, mut last) = (self.matches(query).await?, Updated::default(), None);
        while let Some(batch) = batches.try_next().await? {
            for found in batch {
                let Some(before) = self.current(found).await? else { continue };
                let (after, modified) = self.edit(edit, before).await?;
                updated.matched += 1;
                updated.modified += u64::from(modified);
                last = Some(after);
            }
        }
        Ok((updated, last))
    }
}

impl Spec {
    async fn writing(&self) -> Result<(Writing, Query)> {
        let query = self.query()?;
        let writing = self.collection.writing(Mode::Write).await?;
        let definition = writing.exists.then_some(&writing.definition);
        let query = self.fitted_at(definition, query, || writing.origin.at.clone())?;
        let query = self.resumed(writing.engine(), query).await?;
        Ok((writing, query))
    }

    async fn update(self, update: Update, inserts: bool) -> Result<(Updated, Option<Document>)> {
        let edit = update.compile()?;
        let (mut writing, query) = self.writing().await?;
        let edit = writing.fitted(edit)?;
        let (mut updated, mut last) = writing.edit_matches(&query, &edit).await?;
        if inserts && updated.matched == 0 && writing.engine().shares_writing() {
            writing.exclude_upserts().await?;
            (updated, last) = writing.edit_matches(&query, &edit).await?;
        }
        if inserts && updated.matched == 0 {
            let draft = writing.db().enclose(async { Draft::new(edit.upserted(&query.condition)?) }).await?;
            last = Some(writing.put(None, draft.restamped(), None).await?.0);
            updated.upserted = last.as_ref().and_then(Document::id);
        }
        writing.finish().await.map(|()| (updated, last))
    }

    async fn remove(self, removal: Removal<'_>) -> Result<u64> {
        let (mut writing, query) = self.writing().await?;
        let (mut batches, mut changed) = (writing.matches(&query).await?, 0);
        while let Some(batch) = batches.try_next().await? {
            for found in batch {
                let Some(before) = writing.current(found).await? else { continue };
                changed += u64::from(match removal {
                    Removal::Delete(reason) => writing.delete(before, reason).await?,
                    Removal::Purge => writing.purge(before).await.map(|()| true)?,
                    Removal::Restore => writing.restore(before).await?,
                });
            }
        }
        writing.finish().await.map(|()| changed)
    }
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

    /// Like [`update`](Self::update), but with no match inserts the filter's equalities, changed by `update`.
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

    /// Changes the first document, and answers it as it was and as it is.
    pub async fn find_and_update(self, update: impl Into<Update>) -> Result<Option<Revised<T>>> {
        let spec = self.spec.at_most(1);
        let (edit, project) = (update.into().compile()?, spec.projector()?);
        let (mut writing, query) = spec.writing().await?;
        let edit = writing.fitted(edit)?;
        let Some(before) = writing.matches(&query).await?.try_concat().await?.pop() else { return Ok(None) };
        let after = RawDocument::from(&writing.edit(&edit, before.clone()).await?.0);
        // Decoded before the commit, so that an error means that nothing was written.
        let revised =
            Revised { before: (self.decoder)(project(before)?)?, after: (self.decoder)(project(after)?)? };
        writing.finish().await.map(|()| Some(revised))
    }

    /// Replaces each document for which `change` has a replacement, all or none. `change` sees whole documents. With
    /// structs this is quicker than [`Update::custom`], but the fields that a replacement lacks are gone.
    /// `_owner`, `_expires_at` and the trash mark stay unless it gives them. An `_expires_at` of null ends the expiry.
    pub async fn replace_each<R: Serialize>(self, mut change: impl FnMut(T) -> Option<R>) -> Result<Updated> {
        let (mut writing, query) = self.spec.writing().await?;
        let (mut batches, mut updated) = (writing.matches(&query).await?, Updated::default());
        while let Some(batch) = batches.try_next().await? {
            for found in batch {
                let Some(before) = writing.current(found).await? else { continue };
                let changed = async { (self.decoder)(before.clone()).map(&mut change) };
                updated.matched += 1;
                let Some(replacement) = writing.db().enclose(changed).await? else { continue };
                updated.modified += u64::from(writing.replace(before, replacement).await?);
            }
        }
        writing.finish().await.map(|()| updated)
    }

    /// Deletes the documents, softly if the schema says so, and answers how many there were.
    pub async fn delete(self) -> Result<u64> {
        self.spec.remove(Removal::Delete(None)).await
    }

    /// Deletes the first document, and answers 1, or 0 if there is none.
    pub async fn delete_one(self) -> Result<u64> {
        self.spec.at_most(1).remove(Removal::Delete(None)).await
    }

    /// Like [`delete`](Self::delete). A soft delete keeps `reason` in `_deleted_reason`.
    pub async fn delete_because(self, reason: &str) -> Result<u64> {
        self.spec.remove(Removal::Delete(Some(reason))).await
    }

    /// Deletes the documents for good. It reaches soft-deleted ones only if the query asks for them.
    pub async fn purge(self) -> Result<u64> {
        self.spec.remove(Removal::Purge).await
    }

    /// Brings back the soft-deleted documents that match, and answers how many there were.
    pub async fn restore(self) -> Result<u64> {
        Spec { deleted: Deleted::Only, ..self.spec }.remove(Removal::Restore).await
    }
}
