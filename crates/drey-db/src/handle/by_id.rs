//! Inserts, and the operations on documents whose ids are known.

use std::collections::HashMap;

use drey_query::budget;
use drey_query::{Document, Id, RawDocument, Update, field};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::clock::now;
use crate::base::document::{id_of, is_marked_deleted, is_storable};
use crate::base::error::display_id;
use crate::engine::Mode;
use crate::write::insert::{Body, Inserted};
use crate::write::stamp::{Draft, SerializedDraft};
use crate::write::{NewDocument, WriteOperation};
use crate::{Collection, Error, ErrorKind, Result};

impl Collection {
    /// Stores a new document and returns it as stored. Without an `_id` it gets a ULID.
    pub async fn insert(&self, document: impl Serialize) -> Result<Document> {
        let serialized = SerializedDraft::of(&document)?;
        // The budget is checked before the write, since a later error would report failure for a stored document.
        budget::allocate_tree(serialized.raw().as_str().as_bytes(), 1)?;
        let (inserted, tree) = self.insert_one(serialized).await?;
        budget::unmetered(|| inserted.into_tree(tree))
    }

    /// Like [`insert`](Self::insert), but returns the stored text.
    pub async fn insert_raw(&self, document: impl Serialize) -> Result<RawDocument> {
        Ok(self.insert_one(SerializedDraft::of(&document)?).await?.0.text)
    }

    /// Also returns the tree that was made for validation, if one was.
    async fn insert_one(&self, serialized: SerializedDraft) -> Result<(Inserted, Option<Document>)> {
        let (new, tree) =
            NewDocument::prepare(&self.db.context, &self.target, Body::Text(serialized)).await?;
        let inserted = self.write_one(new, |mut write, new| async move {
            let inserted = write.insert(new).await?;
            write.finish().await.map(|()| inserted)
        });
        Ok((inserted.await?, tree))
    }

    /// Stores all of the documents or none, and returns their ids. An error has the
    /// [position](Error::position) of the first one at fault.
    pub fn insert_many(
        &self,
        documents: impl IntoIterator<Item = impl Serialize>,
    ) -> impl Future<Output = Result<Vec<Id>>> + Send {
        // The documents are serialized here, which is compact and means that the iterator need not be `Send`.
        let documents: Vec<Result<SerializedDraft>> =
            documents.into_iter().map(|document| SerializedDraft::of(&document)).collect();
        async move {
            let mode = if documents.len() > 1000 { Mode::LongWrite } else { Mode::Write };
            let mut write = self.start_write(mode).await?;
            let mut ids = Vec::with_capacity(documents.len());
            for (position, document) in documents.into_iter().enumerate() {
                ids.push(write.insert_serialized(position, document).await?);
            }
            write.finish().await.map(|()| ids)
        }
    }

    /// Returns the document with this id.
    pub async fn get(&self, id: impl Into<Id>) -> Result<Option<Document>> {
        self.get_as(id).await
    }

    /// Returns the document with this id, as a `T`.
    pub async fn get_as<T: DeserializeOwned>(&self, id: impl Into<Id>) -> Result<Option<T>> {
        Ok(self.get_raw(id).await?.map(|document| document.decode()).transpose()?)
    }

    /// Returns the document with this id, as its stored text.
    pub async fn get_raw(&self, id: impl Into<Id>) -> Result<Option<RawDocument>> {
        match self.get_stored(&id.into()).await? {
            // A read by id needs the schema only for a document with this mark.
            Some(marked) if is_marked_deleted(&marked) && !self.db.context.unchecked => {
                let is_hidden = Box::pin(self.schema()).await?.is_some_and(|schema| schema.soft_deletes());
                Ok((!is_hidden).then_some(marked))
            }
            found => Ok(found),
        }
    }

    /// Returns the document with this id, even if it is soft-deleted.
    pub(crate) async fn get_stored(&self, id: &Id) -> Result<Option<RawDocument>> {
        let name = self.target.checked_name()?;
        let stored = if is_storable(id) { self.db.context.get(name, id).await? } else { None };
        Ok(stored.filter(|document| {
            self.db.context.unchecked || crate::read::expiry::time_of(document).is_none_or(|at| *at > *now())
        }))
    }

    /// Returns the documents with these ids, in their order, from one query.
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

    pub(crate) async fn raw_by_id(
        &self,
        ids: &[Id],
        include_deleted: bool,
    ) -> Result<HashMap<Id, RawDocument>> {
        let wanted = field("_id").is_in(ids.iter().filter(|id| is_storable(id)));
        let find = self.find(wanted).raw();
        let found = if include_deleted { find.with_deleted() } else { find }.all().await?;
        found.into_iter().map(|document| Ok((id_of(&document)?, document))).collect()
    }

    /// Replaces a document that exists. If `document` has a `_rev` that is not the stored one, that is a
    /// `Conflict`. `_owner` and `_expires_at` are replaced like any other field, so they go if it lacks them.
    ///
    /// ```
    /// use drey::ErrorKind;
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let books = Db::open("memory:").await?.collection("books");
    /// let mut emma = books.insert(json!({"_id": "emma", "pages": 474})).await?;
    /// emma.set("pages", 480)?;
    /// assert_eq!(books.replace("emma", &emma).await?.rev(), Some(2));
    ///
    /// // `emma` still has revision 1, so this would overwrite a change that it has not seen.
    /// assert_eq!(books.replace("emma", &emma).await.unwrap_err().kind(), ErrorKind::Conflict);
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn replace(&self, id: impl Into<Id>, document: impl Serialize) -> Result<Document> {
        let draft = Draft::with_id(&id.into(), Document::encode(&document)?)?;
        self.write_one(draft, |write, draft| self.overwrite(write, draft, false)).await
    }

    /// Like [`replace`](Self::replace), but inserts the document if there is none with this id.
    pub async fn put(&self, id: impl Into<Id>, document: impl Serialize) -> Result<Document> {
        let draft = Draft::with_id(&id.into(), Document::encode(&document)?)?;
        self.write_one(draft, |write, draft| self.overwrite(write, draft, true)).await
    }

    async fn overwrite(&self, mut write: WriteOperation, draft: Draft, inserts: bool) -> Result<Document> {
        let mut before = write.get(&draft.id).await?;
        if before.is_none() && inserts {
            write.lock_upserts().await?;
            before = write.get(&draft.id).await?;
        }
        match &before {
            Some(stored) => draft.check_revision(stored)?,
            None if inserts => {}
            None => {
                let message =
                    format!("`{}` has no document with the id {}", self.name(), display_id(&draft.id));
                return Err(Error::new(ErrorKind::NotFound, message));
            }
        }
        let (stored, _) = write.put(None, draft.without_system_fields(), before).await?;
        write.finish().await.map(|()| stored)
    }

    /// Changes the document with this id, if there is one, and returns its new state.
    pub async fn update(&self, id: impl Into<Id>, update: impl Into<Update>) -> Result<Option<Document>> {
        let id = &id.into();
        let edit = update.into().compile()?;
        let work = |mut write: WriteOperation, edit| async move {
            let Some(before) = write.get(id).await? else { return write.finish_unchanged().map(|()| None) };
            let (stored, _) = write.edit(&write.prepare_update(edit)?, before).await?;
            write.finish().await.map(|()| Some(stored))
        };
        // A closure must not run twice.
        if edit.has_closure() {
            return Box::pin(work(self.start_write(Mode::Write).await?, edit)).await;
        }
        self.write_one(edit, work).await
    }

    /// Deletes the document with this id, softly if the schema says so, and returns whether there was one.
    pub async fn delete(&self, id: impl Into<Id>) -> Result<bool> {
        self.write_one(id.into(), |mut write, id| async move {
            let Some(before) = write.get(&id).await? else { return write.finish_unchanged().map(|()| false) };
            write.delete(before, None).await?;
            write.finish().await.map(|()| true)
        })
        .await
    }
}
