mod modify;
mod read;
mod search;

use std::fmt;
use std::sync::Arc;

use drey_query::compiled::Condition;
use drey_query::{
    Collation, Direction, Document, Filter, Id, Pipeline, Projection, RawDocument, Sort, field,
};
pub use modify::{Revised, Updated};
use parking_lot::Mutex;
pub use read::ResultPage;
pub use search::{Hit, Search};
use serde::de::DeserializeOwned;

use super::expiry;
use crate::catalog::Definition;
use crate::catalog::schema::{DELETED_AT, Declared};
use crate::engine::{Backend, BackendTransaction, Hint, KeyRange, Query, Transaction};
use crate::read::cursor;
use crate::read::documents::{Decoder, decode};
use crate::{Aggregate, Collection, Db, Error, Result, RowLock};

/// A query on one collection, which runs when one of its async methods is called.
///
/// ```
/// # use drey_db::{Db, field};
/// # drey_db::block_on(async {
/// # let books = Db::open("memory:").await?.collection("books");
/// let longest = books.find(field("pages").gt(500)).sort("-pages").limit(10).all().await?;
/// # Ok::<(), drey_db::Error>(()) }).unwrap();
/// ```
#[must_use = "a query does nothing until it is run"]
pub struct Find<T = Document> {
    pub(crate) spec: Spec,
    pub(super) decoder: Decoder<T>,
}

#[derive(Clone, Debug)]
pub(crate) struct Spec {
    pub collection: Collection,
    filter: Filter,
    sort: Sort,
    collation: Option<Collation>,
    pub projection: Option<Projection>,
    unordered: bool,
    backwards: bool,
    ids: KeyRange,
    from: Option<Id>,
    pub cursor: Option<String>,
    skip: u64,
    limit: Option<u64>,
    hint: Hint,
    lock: Option<RowLock>,
    pub deleted: Deleted,
    expired_too: bool,
    /// Where typed closures leave the error for a document that does not fit their struct.
    faults: Vec<Fault>,
    meter: Option<Meter>,
}

#[derive(Clone)]
struct Meter(Arc<dyn Fn(usize) -> Result<()> + Send + Sync>);

impl std::fmt::Debug for Meter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Meter")
    }
}

pub(crate) type Fault = Arc<Mutex<Option<Error>>>;

/// Which of the soft-deleted documents a query sees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Deleted {
    None,
    Too,
    Only,
}

impl Collection {
    /// The documents that match `filter`, in `_id` order unless they are sorted.
    pub fn find(&self, filter: impl Into<Filter>) -> Find {
        let spec = Spec {
            collection: self.clone(),
            filter: filter.into(),
            sort: Sort::new(),
            collation: None,
            projection: None,
            unordered: false,
            backwards: false,
            ids: KeyRange::all(),
            from: None,
            cursor: None,
            skip: 0,
            limit: None,
            hint: Hint::None,
            lock: None,
            deleted: Deleted::None,
            expired_too: false,
            faults: Vec::new(),
            meter: None,
        };
        Find { spec, decoder: decode }
    }

    /// Every document.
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

    /// Passes over the first documents.
    pub fn skip(mut self, documents: u64) -> Self {
        self.spec.skip = documents;
        self
    }

    /// Stops after this many documents.
    pub fn limit(mut self, documents: u64) -> Self {
        self.spec.limit = Some(documents);
        self
    }

    /// Answers only some fields of each document.
    pub fn fields(mut self, projection: impl Into<Projection>) -> Self {
        self.spec.projection = Some(projection.into());
        self
    }

    /// Uses the index `name`. That is an error if there is none, or if it could lose documents.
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

    /// Waives the order by `_id`, for speed. A sort, a cursor or a page still has its order.
    pub fn unordered(mut self) -> Self {
        self.spec.unordered = true;
        self
    }

    /// Tells `meter` the stored size of each document that `all`, `page` or a search gathers. Its error ends the
    /// read, so it can bound the memory that a query takes.
    pub fn metered(mut self, meter: impl Fn(usize) -> Result<()> + Send + Sync + 'static) -> Self {
        self.spec.meter = Some(Meter(Arc::new(meter)));
        self
    }

    /// Takes `_id` in descending order: as the whole order, or for the ties of a sort.
    pub fn backwards(mut self) -> Self {
        self.spec.backwards = true;
        self
    }

    /// Leaves out the ids that come before `id`, in the direction in which `_id` runs.
    pub fn from_id(mut self, id: impl Into<Id>) -> Self {
        self.spec.from = Some(id.into());
        self
    }

    /// Goes on after the page whose [`next`](ResultPage::next) is `cursor`.
    pub fn after(mut self, cursor: &str) -> Self {
        self.spec.cursor = Some(cursor.to_owned());
        self
    }

    /// Says what to do about documents that another transaction holds. A transaction that writes locks what
    /// it reads, and by default waits. On the embedded engines it excludes all others, so nothing is held.
    pub fn lock(mut self, lock: RowLock) -> Self {
        self.spec.lock = Some(lock);
        self
    }

    /// Finds soft-deleted documents too.
    pub fn with_deleted(mut self) -> Self {
        self.spec.deleted = Deleted::Too;
        self
    }

    /// Finds only soft-deleted documents.
    pub fn only_deleted(mut self) -> Self {
        self.spec.deleted = Deleted::Only;
        self
    }

    /// Finds whatever is stored, expired or soft-deleted.
    pub(crate) fn with_expired(mut self) -> Self {
        self.spec.expired_too = true;
        self.with_deleted()
    }

    /// Makes a search or a watch report these.
    pub(crate) fn with_faults(mut self, faults: Vec<Fault>) -> Self {
        self.spec.faults = faults;
        self
    }

    /// Answers the stored text, without parsing it.
    pub fn raw(self) -> Find<RawDocument> {
        Find { spec: self.spec, decoder: Ok }
    }

    /// Answers each document as a `U`.
    pub fn decode<U: DeserializeOwned>(self) -> Find<U> {
        self.decode_with(decode)
    }

    pub(crate) fn decode_with<U>(self, decoder: Decoder<U>) -> Find<U> {
        Find { spec: self.spec, decoder }
    }

    pub(crate) fn collection(&self) -> &Collection {
        &self.spec.collection
    }

    /// The same query through another handle.
    pub(crate) fn on(mut self, db: &Db) -> Self {
        self.spec.collection = self.spec.collection.on(db);
        self
    }

    pub(crate) fn at_most(self, documents: u64) -> Self {
        Self { spec: self.spec.at_most(documents), ..self }
    }

    /// Every match, wherever the query starts and ends.
    pub(crate) fn uncut(self) -> Self {
        Self { spec: Spec { skip: 0, limit: None, cursor: None, ..self.spec }, ..self }
    }

    /// The rows that `pipeline` makes from the documents of this query.
    pub fn aggregate(self, pipeline: impl Into<Pipeline>) -> Aggregate {
        Aggregate::new(self.spec, pipeline.into())
    }
}

impl Deleted {
    /// Makes `condition` compare the declared times as instants, and leave out what it should not see.
    pub fn restrict(
        self,
        collection: &Collection,
        declared: Option<&Declared>,
        condition: &mut Condition,
    ) -> Result<()> {
        declared.iter().try_for_each(|declared| declared.times.apply_to(condition))?;
        let hides = declared.is_some_and(|declared| declared.soft_delete) && !collection.db.unchecked;
        let visible = match self {
            Self::None if hides => !field(DELETED_AT).has_type("string"),
            Self::Only => field(DELETED_AT).has_type("string"),
            _ => return Ok(()),
        };
        *condition = Condition::all([std::mem::replace(condition, Condition::all([])), visible.compile()?]);
        Ok(())
    }
}

impl Spec {
    fn measured(&self, document: RawDocument) -> Result<RawDocument> {
        self.meter.iter().try_for_each(|meter| meter.0(document.as_str().len())).map(|()| document)
    }

    /// Brings a query in line with the schema, hides what has expired by `now`, and checks the hint.
    fn fitted_at(
        &self,
        definition: Option<&Definition>,
        mut query: Query,
        now: impl FnOnce() -> String,
    ) -> Result<Query> {
        let declared = self.collection.declared_in(definition)?;
        self.deleted.restrict(&self.collection, declared.as_deref(), &mut query.condition)?;
        if definition.is_some_and(|it| it.expires) && !self.expired_too && !self.collection.db.unchecked {
            expiry::hide(&mut query.condition, &now())?;
        }
        query.check_hint(definition).map(|()| query)
    }

    fn fitted_to(&self, definition: Option<&Definition>, query: Query) -> Result<Query> {
        self.fitted_at(definition, query, crate::base::clock::now)
    }

    pub async fn fitted(&self, tx: &Arc<dyn BackendTransaction>, query: Query) -> Result<Query> {
        let query = self.fitted_to(tx.describe(&query.collection).await?.as_ref(), query)?;
        self.resumed(tx, query).await
    }

    /// Finds the position of a short cursor, which [`query`](Self::query) leaves open. `query` must be fitted.
    async fn resumed(&self, tx: &Arc<dyn BackendTransaction>, mut query: Query) -> Result<Query> {
        if let (Some(cursor), Some(order), None) = (&self.cursor, &query.order, &query.after)
            && let Some(short) = cursor::read_short(cursor, order)?
        {
            query.after = Box::pin(short.position(tx, &query, order)).await?;
        }
        Ok(query)
    }

    pub fn take_fault(&self) -> Result<()> {
        take_fault(&self.faults)
    }

    pub fn query(&self) -> Result<Query> {
        let (filter, sort) = match self.collation {
            Some(it) => {
                (self.filter.clone().collate(it).compile()?, self.sort.clone().collate(it).compile()?)
            }
            None => (self.filter.compile()?, self.sort.compile()?),
        };
        let mut order = sort;
        if self.backwards {
            order.id = Direction::Descending;
        }
        let options = &self.collection.db.shared.options;
        let mut query = Query::new(self.collection.checked_name()?.clone(), filter, options.sort_memory);
        query.ids = self.ids.clone();
        if let Some(id) = &self.from {
            query.ids.skip_to(&id.key(), order.id);
        }
        query.after =
            self.cursor.as_deref().map(|cursor| cursor::read(cursor, &order)).transpose()?.flatten();
        let needs_order = self.sort.fields().next().is_some() || self.backwards || self.cursor.is_some();
        query.order = (needs_order || !self.unordered).then_some(order);
        (query.skip, query.limit, query.hint) = (self.skip, self.limit, self.hint.clone());
        query.lock = self.lock.unwrap_or(RowLock::Wait);
        Ok(query)
    }

    fn at_most(mut self, documents: u64) -> Self {
        self.limit = Some(self.limit.map_or(documents, |limit| limit.min(documents)));
        self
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

pub(crate) fn take_fault(faults: &[Fault]) -> Result<()> {
    faults.iter().find_map(|fault| fault.lock().take()).map_or(Ok(()), Err)
}
