//! Inserts, and the operations on documents whose ids are known.

use std::collections::HashMap;

use drey_query::{Document, Id, RawDocument, Update, field, limits};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::engine::Mode;
use crate::error::shown;
use crate::stamp::{self, Draft};
use crate::write::{Pending, id_of};
use crate::{Collection, Error, ErrorKind, Result};

/// Whether a stored document can have this id.
pub(crate) fn is_storable(id: &Id) -> bool {
    !matches!(id, Id::Str(text) if text.len() > limits::ID_BYTES || text.contains('\0'))
}

impl Collection {
    /// Stores a new document and answers it as stored. Without an `_id` it gets a ULID.
    pub async fn insert(&self, document: impl Serialize) -> Result<Document> {
        let draft = Draft::new(Document::encode(&document)?)?.restamped();
        let (writing, mut pending) = (self.writing(Mode::Write).await?, Pending::default());
        let (stored, _) = writing.put(&mut pending, None, draft, None).await?;
        writing.finish(pending).await.map(|()| stored)
    }

    /// Stores all of the documents or none, and answers their ids. An error has the
    /// [position](Error::position) of the first one at fault.
    pub fn insert_many(
        &self,
        documents: impl IntoIterator<Item = impl Serialize>,
    ) -> impl Future<Output = Result<Vec<Id>>> + Send {
        // Held as text, which is compact, and taken here, so that the iterator need not be `Send`.
        let encode = |document| Ok(RawDocument::from(&Draft::new(Document::encode(&document)?)?.into_body()));
        let documents: Vec<Result<RawDocument>> = documents.into_iter().map(encode).collect();
        async move {
            let mode = if documents.len() > 1000 { Mode::LongWrite } else { Mode::Write };
            let (writing, mut pending) = (self.writing(mode).await?, Pending::default());
            let mut ids = Vec::with_capacity(documents.len());
            for (position, document) in documents.into_iter().enumerate() {
                match document.and_then(|body| stamp::insertion(body, &writing.origin.at)) {
                    Ok(change) => {
                        ids.push(change.id.clone());
                        writing.push(&mut pending, Some(position), change).await?;
                    }
                    Err(error) => return Err(writing.first_fault(&mut pending, error.at(position)).await),
                }
            }
            writing.finish(pending).await.map(|()| ids)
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
        let (name, id) = (self.checked_name()?, id.into());
        match &self.db.scope {
            _ if !is_storable(&id) => Ok(None),
            Some(scope) => scope.enter()?.tx.get(name, &id).await,
            None if self.db.reads_replica => self.db.engine_for_reads().get(name, &id).await,
            None => self.db.shared.engine.get(name, &id).await,
        }
    }

    /// The documents with these ids, in their order, from one query.
    pub fn get_many(
        &self,
        ids: impl IntoIterator<Item = impl Into<Id>>,
    ) -> impl Future<Output = Result<Vec<Option<Document>>>> + Send {
        let ids: Vec<Id> = ids.into_iter().map(Into::into).collect();
        async move {
            let found = self.raw_by_id(&ids).await?;
            ids.iter().map(|id| Ok(found.get(id).map(RawDocument::parse).transpose()?)).collect()
        }
    }

    pub(crate) async fn raw_by_id(&self, ids: &[Id]) -> Result<HashMap<Id, RawDocument>> {
        let wanted = field("_id").is_in(ids.iter().filter(|id| is_storable(id)));
        let found = self.find(wanted).raw().all().await?;
        found.into_iter().map(|document| Ok((id_of(&document)?, document))).collect()
    }

    /// Replaces a document that exists. If `document` has a `_rev` that is not the stored one, that is a
    /// `Conflict`.
    pub async fn replace(&self, id: impl Into<Id>, document: impl Serialize) -> Result<Document> {
        let draft = Draft::with_id(&id.into(), Document::encode(&document)?)?;
        self.overwrite(draft, false).await
    }

    /// Like [`replace`](Self::replace), but inserts the document if there is none with this id.
    pub async fn upsert(&self, id: impl Into<Id>, document: impl Serialize) -> Result<Document> {
        let draft = Draft::with_id(&id.into(), Document::encode(&document)?)?;
        self.overwrite(draft, true).await
    }

    async fn overwrite(&self, draft: Draft, inserts: bool) -> Result<Document> {
        let (writing, mut pending) = (self.writing(Mode::Write).await?, Pending::default());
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
        let (stored, _) = writing.put(&mut pending, None, draft.restamped(), before).await?;
        writing.finish(pending).await.map(|()| stored)
    }

    /// Changes the document with this id, if there is one, and answers its new state.
    pub async fn update(&self, id: impl Into<Id>, update: impl Into<Update>) -> Result<Option<Document>> {
        let (id, edit) = (id.into(), update.into().compile()?);
        let (writing, mut pending) = (self.writing(Mode::Write).await?, Pending::default());
        let Some(before) = writing.get(&id).await? else { return Ok(None) };
        let (stored, _) = writing.edit(&mut pending, &edit, before).await?;
        writing.finish(pending).await.map(|()| Some(stored))
    }

    /// Deletes the document with this id, and answers whether there was one.
    pub async fn delete(&self, id: impl Into<Id>) -> Result<bool> {
        let id = id.into();
        let (writing, mut pending) = (self.writing(Mode::Write).await?, Pending::default());
        let Some(before) = writing.get(&id).await? else { return Ok(false) };
        writing.delete(&mut pending, before).await?;
        writing.finish(pending).await.map(|()| true)
    }
}
