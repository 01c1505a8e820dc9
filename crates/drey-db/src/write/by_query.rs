//! Updates and deletes the documents that a query finds.

use drey_query::compiled::Edit;
use drey_query::{Direction, Document, Id, RawDocument, Update};
use futures_util::TryStreamExt;
use serde::Serialize;

use super::Writing;
use super::stamp::{Draft, Packed};
use crate::base::document::id_of;
use crate::engine::collector::read_to_end;
use crate::engine::{Batches, Mode, Query};
use crate::read::spec::QuerySpec;
use crate::transaction::WriteEvent;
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

#[derive(Clone, Copy)]
pub(crate) enum Removal<'a> {
    Delete(Option<&'a str>),
    Purge,
    Restore,
}

impl Writing {
    /// All matches are found before the first is changed, so that none is met twice.
    pub async fn matches(&self, query: &Query) -> Result<Batches> {
        let takes_all = query.limit.is_none() && query.skip == 0 && query.after.is_none();
        let in_id_order = query.id_order() == Some(Direction::Ascending);
        if takes_all && !in_id_order && query.lock == RowLock::Wait && self.engine().shares_writing() {
            // Writers that all lock in the order of the ids cannot deadlock.
            let by_id = Query { order: Some(Default::default()), ..query.clone() };
            self.context
                .enclose(self.engine().clone().find(by_id).try_for_each(|_| async { Ok(()) }))
                .await?;
        }
        self.context.enclose(read_to_end(self.engine().clone().find(query.clone()), query.sort_memory)).await
    }

    pub fn fitted(&self, mut edit: Edit) -> Result<Edit> {
        self.declared.iter().try_for_each(|declared| edit.compare_times(&declared.times))?;
        Ok(edit)
    }

    /// Returns whether that changed anything.
    pub async fn replace(&mut self, before: RawDocument, document: impl Serialize) -> Result<bool> {
        let id = id_of(&before)?;
        if self.is_plain()
            && let Some(change) = Packed::replacement(&document, &id, &before, &self.origin.at)
        {
            return self.store(None, WriteEvent::Update, change).await.map(|()| true);
        }
        let mut draft = Draft::with_id(&id, Document::encode(&document)?)?.restamped();
        draft.carry_over(&before);
        Ok(self.put(None, draft, Some(before)).await?.1)
    }

    /// Also returns the last document, as it is now.
    pub async fn edit_matches(&mut self, query: &Query, edit: &Edit) -> Result<(Updated, Option<Document>)> {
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

impl QuerySpec {
    pub async fn writing(&self) -> Result<(Writing, Query)> {
        let query = self.query()?;
        let writing = Writing::begin(&self.context, &self.collection, Mode::Write).await?;
        let definition = writing.exists.then_some(&writing.definition);
        let query = self.fitted_at(definition, query, || writing.origin.at.clone())?;
        let query = self.resumed(writing.engine(), query).await?;
        Ok((writing, query))
    }

    pub async fn update(self, update: Update, inserts: bool) -> Result<(Updated, Option<Document>)> {
        let edit = update.compile()?;
        let (mut writing, query) = self.writing().await?;
        let edit = writing.fitted(edit)?;
        let (mut updated, mut last) = writing.edit_matches(&query, &edit).await?;
        if inserts && updated.matched == 0 && writing.engine().shares_writing() {
            writing.exclude_upserts().await?;
            (updated, last) = writing.edit_matches(&query, &edit).await?;
        }
        if inserts && updated.matched == 0 {
            let draft =
                writing.context.enclose(async { Draft::new(edit.upserted(&query.condition)?) }).await?;
            last = Some(writing.put(None, draft.restamped(), None).await?.0);
            updated.upserted = last.as_ref().and_then(Document::id);
        }
        writing.finish().await.map(|()| (updated, last))
    }

    pub async fn remove(self, removal: Removal<'_>) -> Result<u64> {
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
