//! The methods that read the result of a [`Find`].

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use drey_query::budget::{self, Purpose, Reservation};
use drey_query::compiled::{Json, Kind, Path, key};
use drey_query::{Direction, Filter, Id, RawDocument};
use serde::Serialize;
use serde_json::Value;

use super::Find;
use crate::read::cursor;
use crate::read::documents::gather;
use crate::read::spec::QuerySpec;
use crate::{Documents, Error, ErrorKind, Explanation, Result};

/// One page of results, and the cursor for the next page.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.insert(json!({"title": "Emma", "pages": 474})).await?;
/// books.insert(json!({"title": "Middlemarch", "pages": 880})).await?;
///
/// let query = books.all().sort("title");
/// let first = query.clone().page(1).await?;
/// assert_eq!(first.items[0]["title"], "Emma");
///
/// let second = query.after(&first.next.unwrap()).page(1).await?;
/// assert_eq!(second.items[0]["title"], "Middlemarch");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ResultPage<T> {
    /// The documents.
    pub items: Vec<T>,
    /// The cursor for [`Find::after`], unless this is the last page.
    pub next: Option<String>,
}

pub(super) fn check_page_size(size: u64) -> Result<()> {
    if size == 0 {
        Err(Error::new(ErrorKind::InvalidQuery, "a page holds at least one document"))
    } else {
        Ok(())
    }
}

impl<T> Find<T> {
    /// Runs the query and returns all documents.
    pub async fn all(self) -> Result<Vec<T>> {
        let project = self.spec.projector()?;
        let (reader, query) = self.spec.start_read().await?;
        gather(reader.tx.clone().find(query), |document| {
            (self.decoder)(project(self.spec.measured(document)?)?)
        })
        .await
    }

    /// Returns the first document, if there is one.
    pub async fn first(self) -> Result<Option<T>> {
        Ok(Self { spec: self.spec.at_most(1), ..self }.all().await?.pop())
    }

    /// Streams the documents in bounded memory.
    pub fn stream(self) -> Documents<T> {
        self.spec.stream(self.decoder)
    }

    /// Folds the documents into one value, in bounded memory.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let books = Db::open("memory:").await?.collection("books");
    /// books.insert(json!({"title": "Emma", "pages": 474})).await?;
    /// books.insert(json!({"title": "Middlemarch", "pages": 880})).await?;
    ///
    /// let longest = books.all().fold(0, |longest, book| longest.max(book["pages"].as_u64().unwrap_or(0)));
    /// assert_eq!(longest.await?, 880);
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn fold<A>(self, mut value: A, mut step: impl FnMut(A, T) -> A) -> Result<A> {
        let mut documents = self.stream();
        while let Some(document) = documents.next().await {
            value = step(value, document?);
        }
        Ok(value)
    }

    /// Returns how many documents there are, after any skip and limit.
    pub async fn count(self) -> Result<u64> {
        self.spec.count().await
    }

    /// Returns whether there is a document.
    pub async fn exists(self) -> Result<bool> {
        self.spec.exists().await
    }

    /// Returns the ids of the documents.
    pub async fn ids(self) -> Result<Vec<Id>> {
        self.spec.ids().await
    }

    /// Returns the distinct values at `path`, in order. Each element of an array counts as a value.
    pub async fn distinct(self, path: &str) -> Result<Vec<Value>> {
        let path = Path::parse(path)?;
        let collation = self.spec.collation.unwrap_or_default();
        let mut values = BTreeMap::new();
        let mut memory = Reservation::default();
        let mut note = |json: Json<'_>| -> Result<()> {
            let mut bytes = Vec::new();
            key::push_json(&mut bytes, json, collation);
            if let Entry::Vacant(entry) = values.entry(bytes) {
                let value = json.try_to_value()?;
                memory.grow(size_of::<Value>() + entry.key().len() + budget::value_bytes(&value))?;
                entry.insert(value);
            }
            Ok(())
        };
        let visit = |document: RawDocument| {
            let mut outcome = Ok(());
            path.any(document.json(), &mut |found| {
                outcome = match found {
                    Some(array) if array.kind() == Kind::Array => array.elements().try_for_each(&mut note),
                    other => other.into_iter().try_for_each(&mut note),
                };
                outcome.is_err()
            });
            outcome
        };
        self.spec.each(visit).await?;
        Ok(values.into_values().collect())
    }

    /// Returns the first `size` documents, and a cursor for the rest. Paging by cursor gives each document once, and
    /// costs the same on every page if an index has the order.
    pub async fn page(mut self, size: u64) -> Result<ResultPage<T>> {
        check_page_size(size)?;
        self.spec.unordered = false;
        let spec = self.spec.at_most(size.saturating_add(1));
        let project = spec.projector()?;
        let (reader, query) = spec.start_read().await?;
        let order = query.order.clone().unwrap_or_default();
        let mut found = gather(reader.tx.clone().find(query), |document| spec.measured(document)).await?;
        let following = if found.len() as u64 > size { found.pop() } else { None };
        let next =
            found.last().zip(following).map(|(last, next)| cursor::write(&order, last.json(), next.json()));
        let items = found.into_iter().map(|document| (self.decoder)(project(document)?));
        Ok(ResultPage { items: budget::as_one(Purpose::Row, || items.collect::<Result<_>>())?, next })
    }

    /// Splits the query into `parts` queries over disjoint ranges of ids, for parallel work. The ranges hold
    /// about equal shares of the collection. Split the query of a snapshot to have all parts see one state.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let numbers = Db::open("memory:").await?.collection("numbers");
    /// numbers.insert_many((0..100).map(|number| json!({"_id": number}))).await?;
    ///
    /// let mut total = 0;
    /// for part in numbers.all().split(4).await? {
    ///     // Each part could run in a task of its own.
    ///     total += part.count().await?;
    /// }
    /// assert_eq!(total, 100);
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub async fn split(self, parts: usize) -> Result<Vec<Self>> {
        const MAX_PARTS: usize = 10_000;
        if !(1..=MAX_PARTS).contains(&parts) || self.spec.skip > 0 || self.spec.limit.is_some() {
            let message =
                format!("a query splits into 1 to {MAX_PARTS} parts, and not with a skip or a limit");
            return Err(Error::new(ErrorKind::InvalidQuery, message));
        }
        let mut rest = self.spec.query()?.ids;
        let within = |ids| {
            let all = QuerySpec::new(self.spec.context.clone(), self.spec.collection.clone(), Filter::all());
            Find { spec: QuerySpec { ids, ..all }, decoder: Ok }
        };
        let total = within(rest.clone()).count().await?;
        let boundary = |part: usize| (u128::from(total) * part as u128 / parts as u128) as u64;
        let mut queries = Vec::new();
        for part in 0..parts {
            let mut range = rest.clone();
            if part + 1 < parts
                && let Some(id) =
                    within(rest.clone()).skip(boundary(part + 1) - boundary(part)).limit(1).ids().await?.pop()
            {
                range.skip_past(&id.key(), Direction::Descending);
            }
            rest.start.clone_from(&range.end);
            queries.push(Self { spec: QuerySpec { ids: range, ..self.spec.clone() }, decoder: self.decoder });
        }
        Ok(queries)
    }

    /// Returns how the query would run.
    pub async fn explain(self) -> Result<Explanation> {
        let (reader, query) = self.spec.start_read().await?;
        reader.tx.explain(&query).await
    }
}
