//! The operations on single values of a model.

use std::any::{TypeId, type_name};
use std::marker::PhantomData;
use std::sync::Arc;

use drey_query::{Document, Id, RawDocument, field};

use super::hooks::TypedCallbacks;
use super::linking::{adopt_written, links_of, write_targets};
use super::support::Written;
use super::{Assign, Doc, Model, Query};
use crate::base::clock::new_id;
use crate::base::error::display_id;
use crate::engine::Mode;
use crate::transaction::RegisteredModel;
use crate::write::WriteOperation;
use crate::write::stamp::Draft;
use crate::{Collection, Db, Error, ErrorKind, Result};

fn not_found<M: Model>(id: &Id) -> Error {
    Error::new(
        ErrorKind::NotFound,
        format!("`{}` has no document with the id {}", M::COLLECTION, display_id(id)),
    )
}

fn unsaved<M: Model>(value: M) -> Doc<M> {
    Doc::from_parts(new_id(), value, None)
}

/// Returns the document to insert. An `_id` in the struct takes precedence over the generated one.
fn document_to_insert<M: Model>(doc: &Doc<M>) -> Result<Document> {
    let mut document = Document::encode(&**doc)?;
    if document["_id"].is_null() {
        document.fields_mut().insert("_id".to_owned(), doc.id().clone().into());
    }
    Ok(document)
}

impl Db {
    /// Makes a model ready for use: creates its collection and indexes, stores its schema, and from now on
    /// runs its hooks and validation for every write of this program to that collection.
    pub async fn register<M: Model>(&self) -> Result<()> {
        let schema = M::schema()?;
        self.collection(M::COLLECTION).set_schema(&schema).await?;
        let callbacks = Box::new(TypedCallbacks::<M>(schema.clone(), PhantomData));
        self.context.shared.schemas.register(
            TypeId::of::<M>(),
            Arc::new(RegisteredModel { collection: M::COLLECTION, schema, callbacks }),
        );
        Ok(())
    }

    /// Returns the collection of a model, for untyped operations and for its indexes.
    pub fn collection_of<M: Model>(&self) -> Collection {
        let mut collection = self.collection(M::COLLECTION);
        collection.target.chosen_model = self.context.shared.schemas.model(TypeId::of::<M>());
        collection
    }

    /// Fails unless the model is registered, because a write would then miss the model's unique indexes.
    pub(super) fn registered<M: Model>(&self) -> Result<(Collection, Arc<RegisteredModel>)> {
        let collection = self.collection_of::<M>();
        let missing = || {
            Error::new(
                ErrorKind::Misuse,
                format!("call `db.register::<{}>()` before writing one", type_name::<M>()),
            )
        };
        let model = collection.target.chosen_model.clone().ok_or_else(missing)?;
        Ok((collection, model))
    }

    /// Starts a query on all documents of a model.
    pub fn query<M: Model>(&self) -> Query<M> {
        Query::new(self.collection_of::<M>())
    }

    /// Returns the document with this id.
    pub async fn get<M: Model>(&self, id: impl Into<Id>) -> Result<Option<Doc<M>>> {
        self.collection_of::<M>().get_raw(id).await?.map(Doc::read).transpose()
    }

    /// Returns the documents with these ids, in the order of the ids. This uses a single query.
    pub fn get_many<M: Model>(
        &self,
        ids: impl IntoIterator<Item = impl Into<Id>>,
    ) -> impl Future<Output = Result<Vec<Option<Doc<M>>>>> + Send {
        let ids: Vec<Id> = ids.into_iter().map(Into::into).collect();
        async move {
            let found = self.collection_of::<M>().raw_by_id(&ids, false).await?;
            ids.iter().map(|id| found.get(id).cloned().map(Doc::read).transpose()).collect()
        }
    }

    /// Reads the document again, even if it is soft-deleted. Unsaved changes are lost.
    pub async fn refresh<M: Model>(&self, doc: &mut Doc<M>) -> Result<()> {
        let stored = self.collection_of::<M>().get_stored(doc.id()).await?;
        *doc = Doc::read(stored.ok_or_else(|| not_found::<M>(doc.id()))?)?;
        Ok(())
    }

    /// Inserts a new document, after inserting those that its [new links](super::Link::new) hold.
    pub async fn insert<M: Model>(&self, value: M) -> Result<Doc<M>> {
        let mut doc = unsaved(value);
        self.write_cascading(&mut doc, false, false).await.map(|()| doc)
    }

    /// Inserts all of the values or none, and returns their ids. An error has the position of the first value that
    /// failed.
    pub fn insert_many<M: Model>(
        &self,
        values: impl IntoIterator<Item = M>,
    ) -> impl Future<Output = Result<Vec<Id>>> + Send {
        let mut docs: Vec<_> = values.into_iter().map(unsaved).collect();
        async move {
            let (collection, _) = self.registered::<M>()?;
            let tx = self.begin().await?;
            let mut written = Written::new();
            for (position, doc) in docs.iter_mut().enumerate() {
                write_targets(doc, &tx, false, &mut written).await.map_err(|error| error.at(position))?;
            }
            let ids = collection.on(&tx).insert_many(docs.into_iter().map(Doc::into_inner)).await?;
            tx.commit().await.map(|()| ids)
        }
    }

    /// Inserts the values that can be inserted, in one transaction, and returns the id or the error of each. If the
    /// database itself fails, none are inserted.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// #[derive(Model, Serialize, Deserialize)]
    /// struct Book {
    ///     title: String,
    ///     pages: u32,
    /// }
    ///
    /// let db = Db::open("memory:").await?;
    /// db.register::<Book>().await?;
    /// let books = [Book { title: "Emma".into(), pages: 474 }, Book { title: "Persuasion".into(), pages: 249 }];
    /// db.collection_of::<Book>().create_index(Index::new("pages").unique()).await?;
    /// db.insert(Book { title: "Another".into(), pages: 474 }).await?;
    ///
    /// let outcomes = db.insert_each(books).await?;
    /// assert!(outcomes[0].is_err() && outcomes[1].is_ok());
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub fn insert_each<M: Model>(
        &self,
        values: impl IntoIterator<Item = M>,
    ) -> impl Future<Output = Result<Vec<Result<Id>>>> + Send {
        let values: Vec<_> = values.into_iter().collect();
        async move {
            let tx = self.begin().await?;
            let mut outcomes = Vec::with_capacity(values.len());
            for (position, value) in values.into_iter().enumerate() {
                match tx.insert(value).await.map_err(|error| error.at(position)) {
                    Err(error) if error.is_database_failure() => return Err(error),
                    outcome => outcomes.push(outcome.map(|doc| Id::from(&doc))),
                }
            }
            tx.commit().await.map(|()| outcomes)
        }
    }

    /// Saves the changes to `doc`, and preserves stored fields that its struct does not know. If someone else has
    /// written the document since it was read, this fails with `Conflict`, and `doc` keeps its changes.
    ///
    /// ```
    /// use drey::ErrorKind;
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// #[derive(Model, Serialize, Deserialize)]
    /// struct Book {
    ///     title: String,
    ///     pages: u32,
    /// }
    ///
    /// let db = Db::open("memory:").await?;
    /// db.register::<Book>().await?;
    /// let mut mine = db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
    /// let mut theirs = db.get::<Book>(mine.id()).await?.unwrap();
    /// theirs.pages = 480;
    /// db.save(&mut theirs).await?;
    ///
    /// // `mine` was read before that change, so it is refused.
    /// mine.pages = 500;
    /// assert_eq!(db.save(&mut mine).await.unwrap_err().kind(), ErrorKind::Conflict);
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn save<M: Model>(&self, doc: &mut Doc<M>) -> Result<()> {
        self.write_cascading(doc, false, false).await
    }

    /// Like [`save`](Self::save), but never fails with a conflict: the fields changed in `doc` overwrite the stored
    /// ones.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// #[derive(Model, Serialize, Deserialize)]
    /// struct Book {
    ///     title: String,
    ///     pages: u32,
    /// }
    ///
    /// let db = Db::open("memory:").await?;
    /// db.register::<Book>().await?;
    /// let mut mine = db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
    /// db.query().update(Book::fields().pages().set(480)).await?;
    ///
    /// // `save` would be a conflict. This writes the title, and keeps the other change.
    /// mine.title = "Emma, annotated".into();
    /// db.force_save(&mut mine).await?;
    /// assert_eq!(db.query::<Book>().one().await?.pages, 480);
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn force_save<M: Model>(&self, doc: &mut Doc<M>) -> Result<()> {
        self.write_cascading(doc, false, true).await
    }

    /// Like [`save`](Self::save), but also saves the fetched documents of its links, all in one transaction.
    pub async fn save_linked<M: Model>(&self, doc: &mut Doc<M>) -> Result<()> {
        self.write_cascading(doc, true, false).await
    }

    async fn write_cascading<M: Model>(
        &self,
        doc: &mut Doc<M>,
        changed_too: bool,
        forced: bool,
    ) -> Result<()> {
        if !changed_too && !links_of([&mut *doc]).iter().any(|link| link.is_unsaved()) {
            let stored = self.store(doc, forced).await?;
            return doc.adopt(stored);
        }
        let tx = self.begin_writing(Mode::Write).await?;
        let mut written = Written::new();
        write_targets(doc, &tx, changed_too, &mut written).await?;
        let stored = tx.store(doc, forced).await?;
        tx.commit().await?;
        // The values change only after the commit, so that a failure leaves them as they were.
        doc.adopt(stored)?;
        written.remove(&(M::COLLECTION, doc.id().clone()));
        adopt_written(doc, &written)
    }

    /// Inserts or updates `doc` without its links, and returns the stored document.
    pub(super) async fn store<M: Model>(&self, doc: &Doc<M>, forced: bool) -> Result<RawDocument> {
        let (collection, model) = self.registered::<M>()?;
        collection.write_one((), |writing, ()| Self::store_in(writing, &model, doc, forced)).await
    }

    async fn store_in<M: Model>(
        mut writing: WriteOperation,
        model: &RegisteredModel,
        doc: &Doc<M>,
        forced: bool,
    ) -> Result<RawDocument> {
        let (draft, before) = match doc.stored() {
            None => (Draft::new(document_to_insert(doc)?)?, None),
            Some(read) => {
                let current = writing.stored(doc.id()).await?.filter(|stored| !writing.has_expired(stored));
                let current = current.ok_or_else(|| not_found::<M>(doc.id()))?;
                // The time distinguishes two states with the same revision, as can happen after a rollback.
                let version = |document: &RawDocument| {
                    (document.rev(), document.json().field(b"\"_updated_at\"").map(|at| at.to_value()))
                };
                if !forced && version(read) != version(&current) {
                    let message = format!(
                        "document {} of `{}` has changed since it was read",
                        display_id(doc.id()),
                        M::COLLECTION
                    );
                    return Err(Error::new(ErrorKind::Conflict, message).in_field("_rev"));
                }
                (Draft::with_id(doc.id(), doc.applied_to(&current, model.schema.json())?)?, Some(current))
            }
        };
        let (stored, _) = writing.put(None, draft.without_system_fields(), before).await?;
        writing.finish().await.map(|()| RawDocument::from(&stored))
    }

    /// Inserts `value` under `id`. If a document with that id exists, sets the struct's fields in it instead.
    pub async fn put<M: Model>(&self, id: impl Into<Id>, value: M) -> Result<Doc<M>> {
        let id = id.into();
        let (collection, _) = self.registered::<M>()?;
        Draft::with_id(&id, Document::encode(&value)?)?;
        let writing = collection.start_write(Mode::Write).await?;
        writing.lock_upserts().await?;
        let mut doc = Doc::from_parts(id.clone(), value, writing.get(&id).await?);
        Db { context: writing.context.clone() }.save(&mut doc).await?;
        writing.finish().await.map(|()| doc)
    }

    /// Applies an update to the stored document, regardless of its revision, and sets `doc` to the result.
    pub async fn update<M: Model>(&self, doc: &mut Doc<M>, update: impl Into<Assign<M>>) -> Result<()> {
        let update = update.into().update?;
        let stored = self
            .registered::<M>()?
            .0
            .update(doc.id(), update)
            .await?
            .ok_or_else(|| not_found::<M>(doc.id()))?;
        doc.adopt(RawDocument::from(&stored))
    }

    fn query_for<M: Model>(&self, doc: &Doc<M>) -> Query<M> {
        self.query().filter(field("_id").eq(doc.id()))
    }

    /// Deletes the document, with a soft delete if its model uses those. Returns whether it existed.
    pub async fn delete<M: Model>(&self, doc: &Doc<M>) -> Result<bool> {
        self.registered::<M>()?.0.delete(doc.id()).await
    }

    /// Like [`delete`](Self::delete), and records `reason` with a soft delete.
    pub async fn delete_because<M: Model>(&self, doc: &Doc<M>, reason: &str) -> Result<bool> {
        Ok(self.query_for(doc).delete_because(reason).await? > 0)
    }

    /// Deletes the document permanently, even if it is soft-deleted. Returns whether it existed.
    pub async fn purge<M: Model>(&self, doc: &Doc<M>) -> Result<bool> {
        Ok(self.query_for(doc).with_deleted().purge().await? > 0)
    }

    /// Undoes a soft delete, and refreshes `doc`.
    pub async fn restore<M: Model>(&self, doc: &mut Doc<M>) -> Result<()> {
        self.query_for(doc).restore().await?;
        self.primary().refresh(doc).await
    }
}
