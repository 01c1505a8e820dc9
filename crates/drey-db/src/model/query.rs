use drey_query::{Collation, Filter, Id, RawDocument};
use futures_util::stream::BoxStream;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Assign, Doc, Model, OrderBy, Where};
use crate::engine::Mode;
use crate::read::spec::{ErrorSlot, take_closure_error};
use crate::{
    Collection, Db, Documents, Error, ErrorKind, Explanation, Find, Result, ResultPage, RowLock, Search,
    Updated, Watch,
};

/// A query on the model `M`, which runs when one of its async methods is called.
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
/// db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
/// db.insert(Book { title: "Middlemarch".into(), pages: 880 }).await?;
///
/// let f = Book::fields();
/// let long = db.query().filter(f.pages().gt(400)).sort(f.pages().desc()).limit(10).all().await?;
/// assert_eq!(long[0].title, "Middlemarch");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use = "a query does nothing until it is run"]
pub struct Query<M> {
    find: Find<Doc<M>>,
    /// Why a clause could not be built.
    invalid: Option<Error>,
    faults: Vec<ErrorSlot>,
    link_depth: usize,
}

/// One page of documents, with the total number of matches.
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
/// db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
/// db.insert(Book { title: "Middlemarch".into(), pages: 880 }).await?;
///
/// let page = db.query::<Book>().page_with_total(1).await?;
/// assert_eq!((page.items.len(), page.total), (1, 2));
/// assert!(page.next.is_some());
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Paged<M> {
    /// The documents on this page.
    pub items: Vec<Doc<M>>,
    /// The cursor for [`Query::after`], unless this is the last page.
    pub next: Option<String>,
    /// The number of matching documents on all pages.
    pub total: u64,
}

macro_rules! delegate_to_find {
    ($($method:ident($($argument:ident: $kind:ty)?);)*) => {$(
        #[doc = concat!("See [`Find::", stringify!($method), "`].")]
        pub fn $method(self $(, $argument: $kind)?) -> Self {
            Self { find: self.find.$method($($argument)?), ..self }
        }
    )*};
}

impl<M: Model> Query<M> {
    pub(super) fn new(collection: Collection) -> Self {
        Self {
            find: collection.all().decode_with(Doc::read),
            invalid: None,
            faults: Vec::new(),
            link_depth: 0,
        }
    }

    /// Adds a filter that documents must also match. It can be typed, JSON or untyped.
    pub fn filter(mut self, filter: impl Into<Where<M>>) -> Self {
        let Where { filter, faults, .. } = filter.into();
        self.faults.extend(faults);
        let filter = filter.unwrap_or_else(|error| {
            self.invalid.get_or_insert(error);
            Filter::all()
        });
        Self { find: self.find.filter(filter), ..self }
    }

    /// Adds a closure that must also return true for each document.
    pub fn matching(self, test: impl Fn(&M) -> bool + Send + Sync + 'static) -> Self {
        self.filter(Where::custom(test))
    }

    /// Sorts by these fields, after any sort that was added before.
    pub fn sort(self, order: impl Into<OrderBy<M>>) -> Self {
        Self { find: self.find.sort(order.into().sort), ..self }
    }

    /// Fetches the links of the documents that are read, as [`Db::fetch_links`] does.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// #[derive(Model, Serialize, Deserialize)]
    /// struct Author {
    ///     name: String,
    /// }
    ///
    /// #[derive(Model, Serialize, Deserialize)]
    /// struct Book {
    ///     title: String,
    ///     author: Link<Author>,
    /// }
    ///
    /// let db = Db::open("memory:").await?;
    /// db.register::<Author>().await?;
    /// db.register::<Book>().await?;
    /// db.insert(Book { title: "Emma".into(), author: Link::new(Author { name: "Jane Austen".into() }) }).await?;
    ///
    /// let books = db.query::<Book>().with_links(1).all().await?;
    /// assert_eq!(books[0].author.get().unwrap().name, "Jane Austen");
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub fn with_links(self, depth: usize) -> Self {
        Self { link_depth: depth, ..self }
    }

    delegate_to_find! {
        skip(documents: u64);
        limit(documents: u64);
        after(cursor: &str);
        collate(collation: Collation);
        hint(name: &str);
        lock(lock: RowLock);
        unordered();
        with_deleted();
        only_deleted();
    }

    fn db(&self) -> Db {
        self.find.db()
    }

    fn on(self, db: &Db) -> Self {
        Self { find: self.find.on(db), ..self }
    }

    /// Runs the query, and reports any error from its clauses.
    pub(super) async fn run<T, F: Future<Output = Result<T>>>(
        self,
        work: impl FnOnce(Find<Doc<M>>) -> F,
    ) -> Result<T> {
        self.invalid.map_or(Ok(()), Err)?;
        let outcome = work(self.find).await;
        take_closure_error(&self.faults).and(outcome)
    }

    /// Like `run`. If a filter closure can report an error later, the write runs in a transaction so that it can be
    /// undone.
    async fn write<T, F: Future<Output = Result<T>>>(
        self,
        work: impl FnOnce(Find<Doc<M>>) -> F,
    ) -> Result<T> {
        let db = self.db();
        db.registered::<M>()?;
        if self.faults.is_empty() {
            return self.run(work).await;
        }
        let tx = db.begin_writing(Mode::Write).await?;
        let outcome = self.on(&tx).run(work).await?;
        tx.commit().await.map(|()| outcome)
    }

    /// Returns all matching documents.
    pub async fn all(self) -> Result<Vec<Doc<M>>> {
        if self.link_depth == 0 {
            return self.run(Find::all).await;
        }
        let db = self.db();
        let depth = self.link_depth;
        // Read from one snapshot, so that a delete between the queries cannot make a link dangle.
        let snapshot = if db.in_transaction() { None } else { Some(db.snapshot().await?) };
        let db = snapshot.as_deref().unwrap_or(&db);
        let mut docs = self.on(db).run(Find::all).await?;
        db.fetch_links(&mut docs, depth).await.map(|()| docs)
    }

    /// Returns the first matching document, if there is one.
    pub async fn first(self) -> Result<Option<Doc<M>>> {
        Ok(Self { find: self.find.at_most(1), ..self }.all().await?.pop())
    }

    /// Returns the only matching document. Fails with `NotFound` if there is none, and `Ambiguous` if there are
    /// several.
    pub async fn one(self) -> Result<Doc<M>> {
        let mut docs = Self { find: self.find.at_most(2), ..self }.all().await?;
        match docs.pop() {
            Some(only) if docs.is_empty() => Ok(only),
            Some(_) => Err(Error::new(
                ErrorKind::Ambiguous,
                format!("more than one document of `{}` matches", M::COLLECTION),
            )),
            None => {
                Err(Error::new(ErrorKind::NotFound, format!("no document of `{}` matches", M::COLLECTION)))
            }
        }
    }

    /// Returns whether any document matches.
    pub async fn exists(self) -> Result<bool> {
        self.run(Find::exists).await
    }

    /// Counts the matching documents.
    pub async fn count(self) -> Result<u64> {
        self.run(Find::count).await
    }

    /// Returns the ids of the matching documents.
    pub async fn ids(self) -> Result<Vec<Id>> {
        self.run(Find::ids).await
    }

    /// See [`Find::search`]. Fetch the links of its hits with [`Db::fetch_links`].
    pub fn search(self, text: &str) -> Search<Doc<M>> {
        self.find.with_error_slots(self.faults).search(text).failing(self.invalid)
    }

    /// See [`Find::watch`].
    pub fn watch(self) -> Watch<Doc<M>> {
        self.find.with_error_slots(self.faults).watch().failing(self.invalid)
    }

    /// Explains how the query would run.
    pub async fn explain(self) -> Result<Explanation> {
        self.run(Find::explain).await
    }

    /// Decodes each matching document as a `U`: a struct with some of the fields, which may include `_id`.
    pub async fn select<U: DeserializeOwned>(self) -> Result<Vec<U>> {
        self.run(|find| find.decode().all()).await
    }

    /// Returns up to `size` documents, from the start, a [`skip`](Self::skip) or a [cursor](Self::after).
    pub async fn page(self, size: u64) -> Result<ResultPage<Doc<M>>> {
        let snapshot = self.db().snapshot().await?;
        let depth = self.link_depth;
        let mut page = self.on(&snapshot).run(|find| find.page(size)).await?;
        snapshot.fetch_links(&mut page.items, depth).await.map(|()| page)
    }

    /// Like [`page`](Self::page), but also counts all matches.
    pub async fn page_with_total(self, size: u64) -> Result<Paged<M>> {
        let snapshot = self.db().snapshot().await?;
        let depth = self.link_depth;
        let read = |find: Find<Doc<M>>| async {
            Ok((find.clone().without_paging().count().await?, find.page(size).await?))
        };
        let (total, mut page) = self.on(&snapshot).run(read).await?;
        snapshot.fetch_links(&mut page.items, depth).await?;
        Ok(Paged { items: page.items, next: page.next, total })
    }

    /// Streams the documents in bounded memory. Links are fetched in batches.
    pub fn stream(self) -> Documents<Doc<M>> {
        const LINK_BATCH_SIZE: usize = 500;
        let docs: BoxStream<'static, Result<Doc<M>>> = Box::pin(async_stream::try_stream! {
            let db = self.db();
            self.invalid.map_or(Ok(()), Err)?;
            let snapshot = if self.link_depth > 0 && !db.in_transaction() { Some(db.snapshot().await?) } else { None };
            let db = snapshot.as_deref().unwrap_or(&db);
            let mut found = self.find.on(db).stream();
            let mut ended = false;
            while !ended {
                let mut docs = Vec::new();
                while !ended && docs.len() < if self.link_depth > 0 { LINK_BATCH_SIZE } else { 1 } {
                    let next = found.next().await.transpose()?;
                    ended = next.is_none();
                    docs.extend(next);
                }
                take_closure_error(&self.faults)?;
                db.fetch_links(&mut docs, self.link_depth).await?;
                for doc in docs {
                    yield doc;
                }
            }
        });
        Documents::from_stream(docs)
    }

    /// Returns the first matching document, or else inserts the value that `create` returns. Also returns whether the
    /// document is new. Of several concurrent callers, only one inserts.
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
    /// let emma = db.query().filter(Book::fields().title().eq("Emma"));
    /// let create = || Book { title: "Emma".into(), pages: 474 };
    /// let (first, was_created) = emma.clone().find_or_create(create).await?;
    /// assert!(was_created);
    /// assert_eq!(emma.find_or_create(create).await?.0.id(), first.id());
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn find_or_create(self, create: impl FnOnce() -> M) -> Result<(Doc<M>, bool)> {
        if let Some(found) = self.clone().first().await? {
            return Ok((found, false));
        }
        let writing = self.db().registered::<M>()?.0.start_write(Mode::Write).await?;
        writing.lock_upserts().await?;
        let tx = Db { context: writing.context.clone() };
        let outcome = match self.on(&tx).first().await? {
            Some(found) => (found, false),
            None => (tx.insert(create()).await?, true),
        };
        writing.finish().await.map(|()| outcome)
    }

    /// Updates the first matching document, and returns its new state.
    pub async fn find_and_update(self, update: impl Into<Assign<M>>) -> Result<Option<Doc<M>>> {
        let update = update.into().update?;
        let revised = self.write(|find| find.raw().find_and_update(update)).await?;
        revised.map(|revised| Doc::read(revised.after)).transpose()
    }

    /// Updates the first matching document, or inserts the filter's equalities changed by `update`. Returns the
    /// document.
    pub async fn upsert_one(self, update: impl Into<Assign<M>>) -> Result<Doc<M>> {
        let update = update.into().update?;
        let (_, stored) = self.write(|find| find.upsert_first(update)).await?;
        Doc::read(RawDocument::from(&stored.unwrap_or_default()))
    }

    /// Updates all matching documents, or none if one fails.
    pub async fn update(self, update: impl Into<Assign<M>>) -> Result<Updated> {
        let update = update.into().update?;
        self.write(|find| find.update(update)).await
    }

    /// Lets `change` edit each matching document, and saves them all in one transaction.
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
    /// db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
    /// db.insert(Book { title: "Middlemarch".into(), pages: 880 }).await?;
    ///
    /// db.query::<Book>().update_each(|book| book.title = book.title.to_uppercase()).await?;
    /// assert!(db.query().filter(Book::fields().title().eq("EMMA")).exists().await?);
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn update_each(self, mut change: impl FnMut(&mut M)) -> Result<Updated> {
        let tx = self.db().begin().await?;
        let mut docs = self.on(&tx).stream();
        let mut updated = Updated::default();
        while let Some(mut doc) = docs.next().await.transpose()? {
            tx.context.enclose(async { change(&mut doc) }).await;
            updated.matched += 1;
            if doc.is_changed() {
                // The rows are locked, so only a hook of this same write can have changed them.
                tx.force_save(&mut doc).await?;
                updated.modified += 1;
            }
        }
        tx.commit().await.map(|()| updated)
    }

    /// Deletes the matching documents, with a soft delete if the model uses those, and returns their number.
    pub async fn delete(self) -> Result<u64> {
        self.write(Find::delete).await
    }

    /// Like [`delete`](Self::delete), and records `reason` with a soft delete.
    pub async fn delete_because(self, reason: &str) -> Result<u64> {
        self.write(|find| find.delete_because(reason)).await
    }

    /// See [`Find::purge`].
    pub async fn purge(self) -> Result<u64> {
        self.write(Find::purge).await
    }

    /// See [`Find::restore`].
    pub async fn restore(self) -> Result<u64> {
        self.write(Find::restore).await
    }
}

impl<M> Clone for Query<M> {
    fn clone(&self) -> Self {
        Self { find: self.find.clone(), invalid: self.invalid.clone(), faults: self.faults.clone(), ..*self }
    }
}

impl<M> std::fmt::Debug for Query<M> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Query").field(&self.find).finish()
    }
}
