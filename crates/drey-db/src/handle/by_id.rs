//! Inserts, and the operations on documents whose ids are known.

use std::collections::HashMap;

use drey_query::budget;
use drey_query::{Document, Id, RawDocument, Update, field};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::clock::now;
use crate::base::document::{id_of, is_marked_deleted, is_storable};
use crate::base::error::shown;
use crate::engine::Mode;
use crate::write::insert::{Body, Inserted};
use crate::write::stamp::{Draft, Packed};
use crate::write::{NewDocument, Writing};
use crate::{Collection, Error, ErrorKind, Result};

impl Collection {
    /// Stores a new document and answers it as stored. Without an `_id` it gets a ULID.
    pub async fn insert(&self, document: impl Serialize) -> Result<Document> {
        let packed = Packed::of(&document)?;
        // The budget is asked before the write, since an error after it would deny what was stored.
        budget::allocate_tree(packed.raw().as_str().as_bytes(), 1)?;
        let (inserted, tree) = self.insert_one(packed).await?;
        budget::unmetered(|| inserted.into_tree(tree))
    }

    /// Like [`insert`](Self::insert), but returns the stored text.
    pub async fn insert_raw(&self, document: impl Serialize) -> Result<RawDocument> {
        Ok(self.insert_one(Packed::of(&document)?).await?.0.text)
    }

    /// Also returns the tree that was made for validation, if one was.
    async fn insert_one(&self, packed: Packed) -> Result<(Inserted, Option<Document>)> {
        let (new, tree) = NewDocument::prepare(&self.db.context, &self.target, Body::Text(packed)).await?;
        let inserted = self.write_one(new, |mut writing, new| async move {
            let inserted = writing.insert(new).await?;
            writing.finish().await.map(|()| inserted)
        });
        Ok((inserted.await?, tree))
    }

    /// Stores all of the documents or none, and answers their ids. An error has the
    /// [position](Error::position) of the first one at fault.
    pub fn insert_many(
        &self,
        documents: impl IntoIterator<Item = impl Serialize>,
    ) -> impl Future<Output = Result<Vec<Id>>> + Send {
        // Held as text, which is compact, and taken here, so that the iterator need not be `Send`.
        let documents: Vec<Result<Packed>> = documents.into_iter().map(|it| Packed::of(&it)).collect();
        async move {
            let mode = if documents.len() > 1000 { Mode::LongWrite } else { Mode::Write };
            let mut writing = self.writing(mode).await?;
            let mut ids = Vec::with_capacity(documents.len());
            for (position, document) in documents.into_iter().enumerate() {
                ids.push(writing.insert_packed(position, document).await?);
            }
            writing.finish().await.map(|()| ids)
        }
    }

    /// The document with this id.
    pub async fn get(&self, id: impl Into<Id>) -> Result<Option<Document>> {
        self.get_as(id).await
    }

    /// The document with this id, as a `T`.
    pub async fn get_as<T: DeserializeOwned>(&self, id: impl Into<Id>) -> Result<Option<T>> {
        Ok(self.get_raw(id).await?.map(|document| document.decode()).transpose()?)
    }

    /// The document with this id, as its stored text.
    pub async fn get_raw(&self, id: impl Into<Id>) -> Result<Option<RawDocument>> {
        match self.get_stored(&id.into()).await? {
            // Only such a document makes a read by id ask for the schema.
            Some(marked) if is_marked_deleted(&marked) && !self.db.context.unchecked => {
                let is_hidden = Box::pin(self.schema()).await?.is_some_and(|schema| schema.soft_deletes());
                Ok((!is_hidden).then_some(marked))
            }
            found => Ok(found),
        }
    }

    /// The document with this id, even if it is soft-deleted.
    pub(crate) async fn get_stored(&self, id: &Id) -> Result<Option<RawDocument>> {
        let name = self.target.checked_name()?;
        let stored = if is_storable(id) { self.db.context.get(name, id).await? } else { None };
        Ok(stored.filter(|it| {
            self.db.context.unchecked || crate::read::expiry::time_of(it).is_none_or(|at| *at > *now())
        }))
    }

    /// The documents with these ids, in their order, from one query.
    pub fn get_many(
        &self,
        ids: impl IntoIterator<Item = impl Into<Id>>,
    ) -> impl Future<Output = Result<Vec<Option<Document>>>> + Send {
        let ids: Vec<Id> = ids.into_iter().map(Into::into).collect();
        async move {
            let found = self.raw_by_id(&ids, false).await?;
            ids.iter().map(|id| Ok(found.get(id).map(RawDocument::parse).transpose()?)).collect()
        }
    }

    pub(crate) async fn raw_by_id(&self, ids: &[Id], deleted_too: bool) -> Result<HashMap<Id, RawDocument>> {
        let wanted = field("_id").is_in(ids.iter().filter(|id| is_storable(id)));
        let find = self.find(wanted).raw();
        let found = if deleted_too { find.with_deleted() } else { find }.all().await?;
        found.into_iter().map(|document| Ok((id_of(&document)?, document))).collect()
    }

    /// Replaces a document that exists. If `document` has a `_rev` that is not the stored one, that is a
    /// `Conflict`. `_owner` and `_expires_at` are replaced like any other field, so they go if it lacks them.
    pub async fn replace(&self, id: impl Into<Id>, document: impl Serialize) -> Result<Document> {
        let draft = Draft::with_id(&id.into(), Document::encode(&document)?)?;
        self.write_one(draft, |writing, draft| self.overwrite(writing, draft, false)).await
    }

    /// Like [`replace`](Self::replace), but inserts the document if there is none with this id.
    pub async fn put(&self, id: impl Into<Id>, document: impl Serialize) -> Result<Document> {
        let draft = Draft::with_id(&id.into(), Document::encode(&document)?)?;
        self.write_one(draft, |writing, draft| self.overwrite(writing, draft, true)).await
    }

    async fn overwrite(&self, mut writing: Writing, draft: Draft, inserts: bool) -> Result<Document> {
        let mut before = writing.get(&draft.id).await?;
        if before.is_none() && inserts {
            writing.exclude_upserts().await?;
            before = writing.get(&draft.id).await?;
        }
        match &before {
            Some(stored) => draft.check_revision(stored)?,
            None if inserts => {}
            None => {
                let message = format!("`{}` has no document with the id {}", self.name(), shown(&draft.id));
                return Err(Error::new(ErrorKind::NotFound, message));
            }
        }
        let (stored, _) = writing.put(None, draft.restamped(), before).await?;
        writing.finish().await.map(|()| stored)
    }

    /// Changes the document with this id, if there is one, and answers its new state.
    pub async fn update(&self, id: impl Into<Id>, update: impl Into<Update>) -> Result<Option<Document>> {
        let (id, edit) = (&id.into(), update.into().compile()?);
        let work = |mut writing: Writing, edit| async move {
            let Some(before) = writing.get(id).await? else { return writing.leave().map(|()| None) };
            let (stored, _) = writing.edit(&writing.fitted(edit)?, before).await?;
            writing.finish().await.map(|()| Some(stored))
        };
        // A closure must not run twice.
        if edit.has_closure() {
            return Box::pin(work(self.writing(Mode::Write).await?, edit)).await;
        }
        self.write_one(edit, work).await
    }

    /// Deletes the document with this id, softly if the schema says so, and answers whether there was one.
    pub async fn delete(&self, id: impl Into<Id>) -> Result<bool> {
        self.write_one(id.into(), |mut writing, id| async move {
            let Some(before) = writing.get(&id).await? else { return writing.leave().map(|()| false) };
            writing.delete(before, None).await?;
            writing.finish().await.map(|()| true)
        })
        .await
    }
}
