//! The ways to change the documents of a [`Find`].

use drey_query::compiled::Edit;
use drey_query::{Id, RawDocument, Update};
use futures_util::TryStreamExt;
use serde::Serialize;

use super::read::run;
use super::{Find, Spec};
use crate::Result;
use crate::documents::settled;
use crate::engine::{Batches, Mode, Query};
use crate::stamp::Draft;
use crate::write::{Pending, Writing};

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

impl Writing {
    /// All matches are found before the first is changed, so that none is met twice.
    async fn matches(&self, query: &Query) -> Result<Batches> {
        self.tx.enclose(settled(run(self.engine().clone(), query.clone()), query.sort_memory)).await
    }

    async fn edit_matches(&self, pending: &mut Pending, query: &Query, edit: &Edit) -> Result<Updated> {
        let (mut batches, mut updated) = (self.matches(query).await?, Updated::default());
        while let Some(batch) = batches.try_next().await? {
            for before in batch {
                updated.matched += 1;
                updated.modified += u64::from(self.edit(pending, edit, before).await?.1);
            }
        }
        Ok(updated)
    }
}

impl Spec {
    async fn update(self, update: Update, inserts: bool) -> Result<Updated> {
        let (query, edit) = (self.query()?, update.compile()?);
        let (writing, mut pending) = (self.collection.writing(Mode::Write).await?, Pending::default());
        let mut updated = writing.edit_matches(&mut pending, &query, &edit).await?;
        if inserts && updated.matched == 0 && writing.engine().shares_writing() {
            writing.exclude_upserts().await?;
            updated = writing.edit_matches(&mut pending, &query, &edit).await?;
        }
        if inserts && updated.matched == 0 {
            let draft = writing.tx.enclose(async { Draft::new(edit.upserted(&query.condition)?) }).await?;
            updated.upserted = Some(draft.id.clone());
            writing.put(&mut pending, None, draft.restamped(), None).await?;
        }
        writing.finish(pending).await.map(|()| updated)
    }
}

impl<T> Find<T> {
    /// Changes all of the documents, or none if one cannot be changed.
    pub async fn update(self, update: impl Into<Update>) -> Result<Updated> {
        self.spec.update(update.into(), false).await
    }

    /// Changes the first document.
    pub async fn update_one(self, update: impl Into<Update>) -> Result<Updated> {
        self.spec.at_most(1).update(update.into(), false).await
    }

    /// Like [`update`](Self::update), but with no match inserts the filter's equalities, changed by `update`.
    pub async fn upsert(self, update: impl Into<Update>) -> Result<Updated> {
        self.spec.update(update.into(), true).await
    }

    /// Like [`upsert`](Self::upsert), for the first document.
    pub async fn upsert_one(self, update: impl Into<Update>) -> Result<Updated> {
        self.spec.at_most(1).update(update.into(), true).await
    }

    /// Changes the first document, and answers it as it was and as it is.
    pub async fn find_and_update(self, update: impl Into<Update>) -> Result<Option<Revised<T>>> {
        let spec = self.spec.at_most(1);
        let (query, edit, project) = (spec.query()?, update.into().compile()?, spec.projector()?);
        let (writing, mut pending) = (spec.collection.writing(Mode::Write).await?, Pending::default());
        let Some(before) = writing.matches(&query).await?.try_concat().await?.pop() else { return Ok(None) };
        let after = RawDocument::from(&writing.edit(&mut pending, &edit, before.clone()).await?.0);
        // Decoded before the commit, so that an error means that nothing was written.
        let revised =
            Revised { before: (self.decoder)(project(before)?)?, after: (self.decoder)(project(after)?)? };
        writing.finish(pending).await.map(|()| Some(revised))
    }

    /// Deletes the documents, and answers how many there were.
    pub async fn delete(self) -> Result<u64> {
        let query = self.spec.query()?;
        let (writing, mut pending) = (self.spec.collection.writing(Mode::Write).await?, Pending::default());
        let (mut batches, mut deleted) = (writing.matches(&query).await?, 0);
        while let Some(batch) = batches.try_next().await? {
            for before in batch {
                writing.delete(&mut pending, before).await?;
                deleted += 1;
            }
        }
        writing.finish(pending).await.map(|()| deleted)
    }

    /// Deletes the first document, and answers 1, or 0 if there is none.
    pub async fn delete_one(self) -> Result<u64> {
        Self { spec: self.spec.at_most(1), ..self }.delete().await
    }
}
