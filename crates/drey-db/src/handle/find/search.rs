//! Full-text search among the documents of a [`Find`].

use std::sync::Arc;

use drey_query::budget::{self, Purpose, Reservation};
use drey_query::compiled::{Order, TextSearch};
use drey_query::{Projection, RawDocument, Snippet};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::{Find, ResultPage, Spec};
use crate::engine::ranked::{self, Ranking, rank_key};
use crate::engine::{Mode, Query, Ranked};
use crate::read::cursor;
use crate::transaction::Reader;
use crate::{Collection, Error, ErrorKind, Result};

/// A full-text search, which runs when one of its async methods is called. See [`Find::search`].
#[must_use = "a search does nothing until it is run"]
pub struct Search<T = crate::Document> {
    find: Find<T>,
    text: String,
    snippets: bool,
    blind_to: Option<Projection>,
    invalid: Option<Error>,
}

/// A document that a search found.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Hit<T> {
    /// The document.
    pub document: T,
    /// How well it fits, above 0 and up to 1. It depends on the document and the search alone.
    pub score: f64,
    /// The best passage, if the search asked for [snippets](Search::snippets).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snippet: Option<Snippet>,
}

impl Collection {
    /// Short for `all().search(text)`.
    pub fn search(&self, text: &str) -> Search {
        self.all().search(text)
    }
}

impl<T> Find<T> {
    /// Those of the documents that have all the words of `text` in the collection's [text index](crate::Index::text),
    /// best first unless they are sorted. `"a phrase"`, `prefix*` and `-excluded` are understood, and no text is
    /// a syntax error.
    pub fn search(self, text: &str) -> Search<T> {
        Search { find: self, text: text.to_owned(), snippets: false, blind_to: None, invalid: None }
    }
}

/// A search under way. Its hits are confirmed, in order, and past the cursor.
struct Running {
    search: Arc<TextSearch>,
    order: Option<Order>,
    hits: Ranked,
    _reader: Reader,
}

fn key_of(order: Option<&Order>, score: u32, document: &RawDocument) -> Result<Vec<u8>> {
    order.map_or_else(|| rank_key(score, document), |order| Ok(order.key(document.json())))
}

fn cursor_between(
    order: Option<&Order>,
    (score, last): &(u32, RawDocument),
    next: &RawDocument,
) -> Result<String> {
    match order.and_then(|order| cursor::write_short(order, &order.parts(last.json()), next.json())) {
        Some(short) => Ok(short),
        None => Ok(cursor::write_key(&key_of(order, *score, last)?, order)),
    }
}

impl Spec {
    async fn start_search(&self, text: &str, blind_to: Option<&Projection>) -> Result<Option<Running>> {
        let mut query = Spec { cursor: None, ..self.clone() }.query()?;
        let order = query.order.take().filter(|_| self.sort.fields().next().is_some());
        let short = match (&self.cursor, &order) {
            (Some(cursor), Some(order)) => cursor::read_short(cursor, order)?,
            _ => None,
        };
        let whole = self.cursor.as_deref().filter(|_| short.is_none());
        let mut after = whole.map(|it| cursor::read_key(it, order.as_ref())).transpose()?;
        let reader = self.collection.db.reader(Mode::Snapshot).await?;
        let Some(definition) = reader.tx.describe(&query.collection).await? else { return Ok(None) };
        let Some(fields) = definition.text_index().map(|index| index.text_fields()).transpose()?.flatten()
        else {
            let message =
                format!("`{}` has no text index; create one on the fields to search", query.collection);
            return Err(Error::new(ErrorKind::InvalidQuery, message));
        };
        let search = Arc::new(TextSearch::parse(fields, text)?);
        let mut query = self.fitted_to(Some(&definition), query)?;
        if search.required().is_empty() {
            return Ok(None);
        }
        if let Some((short, order)) = short.zip(order.as_ref()) {
            after = short.position(&reader.tx, &query, order).await?.map(|keys| order.join(&keys));
        }
        query.limit = query.limit.map(|limit| limit.saturating_add(query.skip));
        let ids = std::mem::replace(&mut query.ids, crate::engine::KeyRange::all());
        let shape = blind_to.map(Projection::compile).transpose()?;
        let is_ranked = order.is_none() && shape.is_none();
        let takes_all = is_ranked && after.is_none() && !search.needs_confirming() && ids == query.ids;
        let ranking = (!is_ranked).then(|| Ranking::new(&query));
        let query = Query { skip: 0, limit: query.limit.filter(|_| takes_all), ..query };
        let (confirming, by) = (search.clone(), order.clone());
        let keep = move |batch: Vec<(u32, RawDocument)>| {
            let mut kept = Vec::new();
            for (mut score, document) in batch {
                let seen = shape.as_ref().map(|shape| shape.apply(document.json())).transpose()?;
                if let Some(seen) = &seen {
                    ranked::announce_analysis(seen)?;
                    let Some(own) = confirming.score(&confirming.fields().terms(seen.json())) else {
                        continue;
                    };
                    score = own;
                }
                let is_due = takes_all
                    || (document.id().is_some_and(|id| ids.contains(&id.key()))
                        && after < Some(key_of(by.as_ref(), score, &document)?)
                        && confirming.confirms(seen.as_ref().unwrap_or(&document).json()));
                kept.extend(is_due.then_some((score, document)));
            }
            budget::work(0)?;
            Ok(kept)
        };
        let mut hits = reader.tx.clone().search(query, search.clone()).map(move |batch| keep(batch?)).boxed();
        if let Some(mut ranking) = ranking {
            while let Some(batch) = hits.try_next().await? {
                batch.iter().try_for_each(|(score, it)| {
                    ranking.push(key_of(order.as_ref(), *score, it)?, *score, it)
                })?;
            }
            hits = ranking.finish()?.stream();
        }
        Ok(Some(Running { search, order, hits, _reader: reader }))
    }

    /// The hits of `running` that lie between the skip and the limit.
    fn window<'a>(&self, running: &'a mut Running) -> stream::BoxStream<'a, Result<(u32, RawDocument)>> {
        let mut skip = self.skip;
        let hits = (&mut running.hits).map_ok(|batch| stream::iter(batch).map(Ok)).try_flatten();
        let hits = hits.try_skip_while(move |_| {
            std::future::ready(Ok(skip.checked_sub(1).map(|it| skip = it).is_some()))
        });
        hits.take(self.limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)).boxed()
    }
}

impl<T> Search<T> {
    fn with(self, change: impl FnOnce(Find<T>) -> Find<T>) -> Self {
        Self { find: change(self.find), ..self }
    }

    pub(crate) fn failing(self, invalid: Option<Error>) -> Self {
        Self { invalid, ..self }
    }

    /// See [`Find::skip`].
    pub fn skip(self, hits: u64) -> Self {
        self.with(|find| find.skip(hits))
    }

    /// See [`Find::limit`].
    pub fn limit(self, hits: u64) -> Self {
        self.with(|find| find.limit(hits))
    }

    /// See [`Find::after`].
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

    /// All of the hits.
    pub async fn all(self) -> Result<Vec<Hit<T>>> {
        Ok(self.read(None).await?.items)
    }

    /// The first `size` hits, and a cursor for the rest.
    pub async fn page(self, size: u64) -> Result<ResultPage<Hit<T>>> {
        super::read::check_page_size(size)?;
        self.with(|find| find.at_most(size.saturating_add(1))).read(Some(size)).await
    }

    /// How many hits there are, after any skip and limit.
    pub async fn count(self) -> Result<u64> {
        self.invalid.map_or(Ok(()), Err)?;
        let spec = self.find.spec;
        let Some(mut running) = spec.start_search(&self.text, self.blind_to.as_ref()).await? else {
            return Ok(0);
        };
        let count = spec.window(&mut running).try_fold(0, |count, _| std::future::ready(Ok(count + 1))).await;
        spec.take_fault().and(count)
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
            std::future::ready(counted.and_then(|()| spec.measured(document)).map(|it| (score, it)))
        };
        let mut found: Vec<_> = spec.window(&mut running).and_then(measured).try_collect().await?;
        spec.take_fault()?;
        let (search, order) = (&running.search, running.order.as_ref());
        let following =
            if page_size.is_some_and(|size| found.len() as u64 > size) { found.pop() } else { None };
        let next = found.last().zip(following).map(|(last, (_, next))| cursor_between(order, last, &next));
        let next = next.transpose()?;
        let hit = |(score, document): (u32, RawDocument)| {
            // From the projection, so that a field that is left out does not show here.
            let document = project(document)?;
            let snippet = self.snippets.then(|| search.snippet(document.json())).flatten();
            Ok(Hit { document: decoder(document)?, score: search.share(score), snippet })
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
