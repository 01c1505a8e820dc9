mod modify;
mod read;
mod search;

use std::fmt;
use std::sync::Arc;

use drey_query::{Collation, Document, Filter, Id, Pipeline, Projection, RawDocument, Sort};
pub use modify::Revised;
pub use read::ResultPage;
pub use search::{Hit, Search};
use serde::de::DeserializeOwned;

use crate::engine::Hint;
use crate::read::documents::{Decoder, decode};
use crate::read::spec::{Deleted, ErrorSlot, Meter, QuerySpec};
use crate::{Aggregate, Collection, Db, Result, RowLock};

/// A query on one collection, which runs when one of its async methods is called.
///
/// ```
/// # use drey::{Db, field};
/// # drey::block_on(async {
/// # let books = Db::open("memory:").await?.collection("books");
/// let longest = books.find(field("pages").gt(500)).sort("-pages").limit(10).all().await?;
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use = "a query does nothing until it is run"]
pub struct Find<T = Document> {
    pub(crate) spec: QuerySpec,
    pub(super) decoder: Decoder<T>,
}

impl Collection {
    /// Starts a query for the documents that match `filter`. They come in `_id` order unless they are sorted.
    pub fn find(&self, filter: impl Into<Filter>) -> Find {
        let spec = QuerySpec::new(self.db.context.clone(), self.target.clone(), filter.into());
        Find { spec, decoder: decode }
    }

    /// Starts a query for every document.
    pub fn all(&self) -> Find {
        self.find(Filter::all())
    }
}

impl<T> Find<T> {
    /// Adds a filter that must hold too.
    pub fn filter(mut self, filter: impl Into<Filter>) -> Self {
        self.spec.filter = self.spec.filter & filter;
        self
    }

    /// Sorts by these fields, after any given before.
    pub fn sort(mut self, sort: impl Into<Sort>) -> Self {
        self.spec.sort = self.spec.sort.then(sort);
        self
    }

    /// Skips the first documents.
    pub fn skip(mut self, documents: u64) -> Self {
        self.spec.skip = documents;
        self
    }

    /// Stops after this many documents.
    pub fn limit(mut self, documents: u64) -> Self {
        self.spec.limit = Some(documents);
        self
    }

    /// Returns only some fields of each document.
    pub fn fields(mut self, projection: impl Into<Projection>) -> Self {
        self.spec.projection = Some(projection.into());
        self
    }

    /// Uses the index `name`. The query fails if there is no such index, or if it could miss documents.
    pub fn hint(mut self, name: &str) -> Self {
        self.spec.hint = Hint::Index(name.to_owned());
        self
    }

    /// Uses no index.
    pub fn scan(mut self) -> Self {
        self.spec.hint = Hint::Scan;
        self
    }

    /// Compares strings by `collation`, in the filter and in the sort.
    pub fn collate(mut self, collation: Collation) -> Self {
        self.spec.collation = Some(collation);
        self
    }

    /// Drops the default order by `_id`, for speed. A sort, a cursor or a page still has its order.
    pub fn unordered(mut self) -> Self {
        self.spec.unordered = true;
        self
    }

    /// Calls `meter` with the stored size of each document that `all`, `page` or a search collects. An error from it
    /// ends the read, so it can bound the memory that a query uses.
    pub fn metered(mut self, meter: impl Fn(usize) -> Result<()> + Send + Sync + 'static) -> Self {
        self.spec.meter = Some(Meter(Arc::new(meter)));
        self
    }

    /// Orders `_id` descending, either as the whole order or for the ties of a sort.
    pub fn backwards(mut self) -> Self {
        self.spec.backwards = true;
        self
    }

    /// Leaves out the ids that come before `id`, in the direction in which `_id` runs.
    pub fn from_id(mut self, id: impl Into<Id>) -> Self {
        self.spec.from = Some(id.into());
        self
    }

    /// Continues after the page whose [`next`](ResultPage::next) is `cursor`.
    pub fn after(mut self, cursor: &str) -> Self {
        self.spec.cursor = Some(cursor.to_owned());
        self
    }

    /// Sets what to do about documents that another transaction has locked. A transaction that writes locks what it
    /// reads, and by default waits. On the embedded engines it excludes all others, so nothing is ever locked.
    pub fn lock(mut self, lock: RowLock) -> Self {
        self.spec.lock = Some(lock);
        self
    }

    /// Finds soft-deleted documents too.
    pub fn with_deleted(mut self) -> Self {
        self.spec.deleted = Deleted::Included;
        self
    }

    /// Finds only soft-deleted documents.
    pub fn only_deleted(mut self) -> Self {
        self.spec.deleted = Deleted::Only;
        self
    }

    /// Finds expired and soft-deleted documents too.
    pub(crate) fn with_expired(mut self) -> Self {
        self.spec.include_expired = true;
        self.with_deleted()
    }

    /// Makes a search or a watch report the errors that typed closures leave in these slots.
    pub(crate) fn with_error_slots(mut self, error_slots: Vec<ErrorSlot>) -> Self {
        self.spec.error_slots = error_slots;
        self
    }

    /// Makes the query return the stored text, without parsing it.
    pub fn raw(self) -> Find<RawDocument> {
        Find { spec: self.spec, decoder: Ok }
    }

    /// Makes the query return each document as a `U`.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// #[derive(Deserialize)]
    /// struct Title {
    ///     title: String,
    /// }
    ///
    /// let books = Db::open("memory:").await?.collection("books");
    /// books.insert(json!({"title": "Emma", "pages": 474})).await?;
    /// books.insert(json!({"title": "Middlemarch", "pages": 880})).await?;
    ///
    /// let titles = books.all().sort("title").decode::<Title>().all().await?;
    /// assert_eq!(titles[0].title, "Emma");
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub fn decode<U: DeserializeOwned>(self) -> Find<U> {
        self.decode_with(decode)
    }

    pub(crate) fn decode_with<U>(self, decoder: Decoder<U>) -> Find<U> {
        Find { spec: self.spec, decoder }
    }

    /// Returns the handle that the query runs through.
    pub(crate) fn db(&self) -> Db {
        Db { context: self.spec.context.clone() }
    }

    /// Returns the same query through another handle.
    pub(crate) fn on(mut self, db: &Db) -> Self {
        self.spec.context = db.context.clone();
        self
    }

    pub(crate) fn at_most(self, documents: u64) -> Self {
        Self { spec: self.spec.at_most(documents), ..self }
    }

    /// Removes the query's skip, limit and cursor.
    pub(crate) fn without_paging(self) -> Self {
        Self { spec: QuerySpec { skip: 0, limit: None, cursor: None, ..self.spec }, ..self }
    }

    /// Starts a pipeline over the documents of this query.
    pub fn aggregate(self, pipeline: impl Into<Pipeline>) -> Aggregate {
        Aggregate::new(self.spec, pipeline.into())
    }
}

impl<T> Clone for Find<T> {
    fn clone(&self) -> Self {
        Self { spec: self.spec.clone(), decoder: self.decoder }
    }
}

impl<T> fmt::Debug for Find<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Find").field(&self.spec).finish()
    }
}
