//! Updates and deletes the documents that a query finds.

use drey_query::compiled::CompiledUpdate;
use drey_query::{Direction, Document, Id, RawDocument, Update};
use futures_util::TryStreamExt;
use serde::Serialize;

use super::WriteOperation;
use super::stamp::{Draft, SerializedDraft};
use crate::base::document::id_of;
use crate::engine::collector::read_to_end;
use crate::engine::{Batches, Mode, Query};
use crate::read::spec::QuerySpec;
use crate::transaction::WriteEvent;
use crate::{Result, RowLock};

/// What an update did.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.insert(json!({"title": "Emma", "pages": 474})).await?;
/// books.insert(json!({"title": "Middlemarch", "pages": 880})).await?;
///
/// let updated = books.all().update(Update::new().set("pages", 474)).await?;
/// // One book had that value already.
/// assert_eq!((updated.matched, updated.modified), (2, 1));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Updated {
    /// How many documents matched the filter.
    pub matched: u64,
    /// How many of them the update changed.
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

impl WriteOperation {
    /// Finds all matches before the first is changed, so that none is visited twice.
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

    /// Makes the update compare the schema's time fields as instants.
    pub fn prepare_update(&self, mut edit: CompiledUpdate) -> Result<CompiledUpdate> {
        self.declared.iter().try_for_each(|declared| edit.compare_times(&declared.times))?;
        Ok(edit)
    }

    /// Replaces `before` with `document`, and returns whether that changed anything.
    pub async fn replace(&mut self, before: RawDocument, document: impl Serialize) -> Result<bool> {
        let id = id_of(&before)?;
        if self.has_no_schema()
            && let Some(change) = SerializedDraft::replacement(&document, &id, &before, &self.origin.at)
        {
            return self.store(None, WriteEvent::Update, change).await.map(|()| true);
        }
        let mut draft = Draft::with_id(&id, Document::encode(&document)?)?.without_system_fields();
        draft.carry_over(&before);
        Ok(self.put(None, draft, Some(before)).await?.1)
    }

    /// Applies the update to every match. Also returns the new state of the last document.
    pub async fn edit_matches(
        &mut self,
        query: &Query,
        edit: &CompiledUpdate,
    ) -> Result<(Updated, Option<Document>)> {
        let mut batches = self.matches(query).await?;
        let mut updated = Updated::default();
        let mut last = None;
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
    pub async fn start_write(&self) -> Result<(WriteOperation, Query)> {
        let query = self.query()?;
        let write = WriteOperation::begin(&self.context, &self.collection, Mode::Write).await?;
        let definition = write.exists.then_some(&write.definition);
        let query = self.prepare_query_at(definition, query, || write.origin.at.clone())?;
        let query = self.resolve_short_cursor(write.engine(), query).await?;
        Ok((write, query))
    }

    pub async fn update(self, update: Update, inserts: bool) -> Result<(Updated, Option<Document>)> {
        let edit = update.compile()?;
        let (mut write, query) = self.start_write().await?;
        let edit = write.prepare_update(edit)?;
        let (mut updated, mut last) = write.edit_matches(&query, &edit).await?;
        if inserts && updated.matched == 0 && write.engine().shares_writing() {
            write.lock_upserts().await?;
            (updated, last) = write.edit_matches(&query, &edit).await?;
        }
        if inserts && updated.matched == 0 {
            let draft = write.context.enclose(async { Draft::new(edit.upserted(&query.condition)?) }).await?;
            last = Some(write.put(None, draft.without_system_fields(), None).await?.0);
            updated.upserted = last.as_ref().and_then(Document::id);
        }
        write.finish().await.map(|()| (updated, last))
    }

    pub async fn remove(self, removal: Removal<'_>) -> Result<u64> {
        let (mut write, query) = self.start_write().await?;
        let mut batches = write.matches(&query).await?;
        let mut changed = 0;
        while let Some(batch) = batches.try_next().await? {
            for found in batch {
                let Some(before) = write.current(found).await? else { continue };
                changed += u64::from(match removal {
                    Removal::Delete(reason) => write.delete(before, reason).await?,
                    Removal::Purge => write.purge(before).await.map(|()| true)?,
                    Removal::Restore => write.restore(before).await?,
                });
            }
        }
        write.finish().await.map(|()| changed)
    }
}
