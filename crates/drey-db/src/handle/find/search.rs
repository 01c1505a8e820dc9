//! Full-text search among the documents of a [`Find`].

use drey_query::budget::{self, Purpose, Reservation};
use drey_query::{Projection, RawDocument, Snippet};
use futures_util::TryStreamExt;
use serde::Serialize;

use super::{Find, ResultPage};
use crate::read::search::cursor_between;
use crate::{Collection, Error, Result};

/// A full-text search, which runs when one of its async methods is called. See [`Find::search`].
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.create_index(Index::text("title")).await?;
/// books.insert_many([json!({"title": "The white whale"}), json!({"title": "The blue whale"})]).await?;
///
/// assert_eq!(books.search("whales").count().await?, 2);
/// assert_eq!(books.search("whale -blue").limit(10).all().await?.len(), 1);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use = "a search does nothing until it is run"]
pub struct Search<T = crate::Document> {
    find: Find<T>,
    text: String,
    snippets: bool,
    blind_to: Option<Projection>,
    invalid: Option<Error>,
}

/// A document that a search found.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.create_index(Index::text("title")).await?;
/// books.insert(json!({"title": "The white whale"})).await?;
///
/// let hits = books.search("whale").all().await?;
/// assert_eq!(hits[0].document["title"], "The white whale");
/// assert!(hits[0].score > 0.0);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Hit<T> {
    /// The document.
    pub document: T,
    /// How well it matches, above 0 and up to 1. The score depends only on the document and the search.
    pub score: f64,
    /// The best passage, if the search asked for [snippets](Search::snippets).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snippet: Option<Snippet>,
}

impl Collection {
    /// Starts a search in all documents. This is short for `all().search(text)`.
    pub fn search(&self, text: &str) -> Search {
        self.all().search(text)
    }
}

impl<T> Find<T> {
    /// Starts a search for the documents that have all the words of `text` in the collection's [text
    /// index](crate::Index::text). The best come first unless they are sorted. It understands `"a phrase"`, `prefix*`
    /// and `-excluded`, and no text causes a syntax error.
    pub fn search(self, text: &str) -> Search<T> {
        Search { find: self, text: text.to_owned(), snippets: false, blind_to: None, invalid: None }
    }
}

impl<T> Search<T> {
    fn with(self, change: impl FnOnce(Find<T>) -> Find<T>) -> Self {
        Self { find: change(self.find), ..self }
    }

    pub(crate) fn failing(self, invalid: Option<Error>) -> Self {
        Self { invalid, ..self }
    }

    /// Skips the first hits.
    pub fn skip(self, hits: u64) -> Self {
        self.with(|find| find.skip(hits))
    }

    /// Stops after this many hits.
    pub fn limit(self, hits: u64) -> Self {
        self.with(|find| find.limit(hits))
    }

    /// Continues after the page whose [`next`](ResultPage::next) is `cursor`.
    pub fn after(self, cursor: &str) -> Self {
        self.with(|find| find.after(cursor))
    }

    /// Gives each hit its [`Snippet`].
    pub fn snippets(self) -> Self {
        Self { snippets: true, ..self }
    }

    /// Finds and ranks as if the documents held only what this projection leaves of them. Each candidate is scored
    /// again, so it is slower. The hits and their snippets are not projected by it.
    pub fn blind_to(self, projection: impl Into<Projection>) -> Self {
        Self { blind_to: Some(projection.into()), ..self }
    }

    /// Runs the search and returns all hits.
    pub async fn all(self) -> Result<Vec<Hit<T>>> {
        Ok(self.read(None).await?.items)
    }

    /// Returns the first `size` hits, and a cursor for the rest.
    pub async fn page(self, size: u64) -> Result<ResultPage<Hit<T>>> {
        super::read::check_page_size(size)?;
        self.with(|find| find.at_most(size.saturating_add(1))).read(Some(size)).await
    }

    /// Returns how many hits there are, after any skip and limit.
    pub async fn count(self) -> Result<u64> {
        self.invalid.map_or(Ok(()), Err)?;
        let spec = self.find.spec;
        let Some(mut running) = spec.start_search(&self.text, self.blind_to.as_ref()).await? else {
            return Ok(0);
        };
        let count = spec.window(&mut running).try_fold(0, |count, _| std::future::ready(Ok(count + 1))).await;
        spec.take_closure_error().and(count)
    }

    async fn read(self, page_size: Option<u64>) -> Result<ResultPage<Hit<T>>> {
        self.invalid.map_or(Ok(()), Err)?;
        let Find { spec, decoder } = self.find;
        let project = spec.projector()?;
        let Some(mut running) = spec.start_search(&self.text, self.blind_to.as_ref()).await? else {
            return Ok(ResultPage { items: Vec::new(), next: None });
        };
        let mut memory = Reservation::default();
        let measured = |(score, document): (u32, RawDocument)| {
            let counted = memory.grow(document.as_str().len()).map_err(Error::from);
            std::future::ready(
                counted.and_then(|()| spec.measured(document)).map(|document| (score, document)),
            )
        };
        let mut found: Vec<_> = spec.window(&mut running).and_then(measured).try_collect().await?;
        spec.take_closure_error()?;
        let search = &running.search;
        let order = running.order.as_ref();
        let following =
            if page_size.is_some_and(|size| found.len() as u64 > size) { found.pop() } else { None };
        let next = found.last().zip(following).map(|(last, (_, next))| cursor_between(order, last, &next));
        let next = next.transpose()?;
        let hit = |(score, document): (u32, RawDocument)| {
            // The snippet is made from the projected document, so that it shows no field that was left out.
            let document = project(document)?;
            let snippet = self.snippets.then(|| search.snippet(document.json())).flatten();
            Ok(Hit { document: decoder(document)?, score: search.normalized_score(score), snippet })
        };
        let items = budget::as_one(Purpose::Row, || found.into_iter().map(hit).collect::<Result<_>>())?;
        Ok(ResultPage { items, next })
    }
}

impl<T> Clone for Search<T> {
    fn clone(&self) -> Self {
        Self {
            find: self.find.clone(),
            text: self.text.clone(),
            blind_to: self.blind_to.clone(),
            invalid: self.invalid.clone(),
            ..*self
        }
    }
}

impl<T> std::fmt::Debug for Search<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Search").field(&self.text).field(&self.find).finish()
    }
}
