use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use drey_query::RawDocument;
use drey_query::budget::{self, Reservation};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt};

use crate::Result;
use crate::engine::collector::read_to_end;
use crate::engine::{BackendTransaction, Batches, Mode};
use crate::transaction::{self, Scope};

/// Turns stored text into the type that a query returns.
pub(crate) type Decoder<T> = fn(RawDocument) -> Result<T>;

pub(crate) fn decode<T: serde::de::DeserializeOwned>(document: RawDocument) -> Result<T> {
    Ok(document.decode()?)
}

/// The result of a query as a `Stream`, read in bounded memory from one state of the database.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let books = Db::open("memory:").await?.collection("books");
/// books.insert(json!({"title": "Emma", "pages": 474})).await?;
/// books.insert(json!({"title": "Middlemarch", "pages": 880})).await?;
///
/// let mut stream = books.all().stream();
/// let mut pages = 0;
/// while let Some(book) = stream.next().await {
///     pages += book?["pages"].as_u64().unwrap_or(0);
/// }
/// assert_eq!(pages, 1354);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
pub struct Documents<T>(Source<T>);

enum Source<T> {
    Stored { batches: Batches, batch: std::vec::IntoIter<RawDocument>, decoder: Decoder<T> },
    Ready(BoxStream<'static, Result<T>>),
}

impl<T> Documents<T> {
    /// Runs `start` on the right transaction when the first document is asked for.
    pub(crate) fn new(
        context: transaction::Context,
        mode: Mode,
        decoder: Decoder<T>,
        start: impl FnOnce(Arc<dyn BackendTransaction>) -> Batches + Send + 'static,
    ) -> Self {
        let batches = async_stream::try_stream! {
            let scope = match &context.scope {
                Some(scope) => scope.clone(),
                None => {
                    let scope = Scope::root(context.engine_for_reads().begin(mode).await?, false);
                    context.shared.reaper.watch(&scope)?;
                    scope
                }
            };
            let mut batches = start(scope.enter()?.tx.clone());
            if scope.sees_writes() {
                batches = read_to_end(batches, context.shared.options.sort_memory).await?;
            }
            loop {
                let reader = scope.enter()?;
                let Some(batch) = batches.try_next().await? else { break };
                drop(reader);
                yield batch;
            }
        };
        Self(Source::Stored { batches: Box::pin(batches), batch: Vec::new().into_iter(), decoder })
    }

    pub(crate) fn from_stream(documents: BoxStream<'static, Result<T>>) -> Self {
        Self(Source::Ready(documents))
    }

    /// Returns the next document, or `None` at the end.
    pub async fn next(&mut self) -> Option<Result<T>> {
        StreamExt::next(self).await
    }
}

pub(crate) async fn gather<T>(
    mut batches: Batches,
    decoder: impl Fn(RawDocument) -> Result<T>,
) -> Result<Vec<T>> {
    let mut all = Vec::new();
    let mut memory = Reservation::default();
    while let Some(batch) = batches.try_next().await? {
        all.reserve(batch.len());
        for document in batch {
            let text = document.as_str().len();
            let (decoded, tree) = budget::measure(|| decoder(document));
            memory.grow(size_of::<T>() + text.max(tree))?;
            all.push(decoded?);
        }
    }
    Ok(all)
}

impl<T> Stream for Documents<T> {
    type Item = Result<T>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        let (batches, batch, decoder) = match &mut self.0 {
            Source::Stored { batches, batch, decoder } => (batches, batch, decoder),
            Source::Ready(documents) => return documents.poll_next_unpin(context),
        };
        loop {
            if let Some(document) = batch.next() {
                return Poll::Ready(Some(decoder(document)));
            }
            match ready!(batches.poll_next_unpin(context)) {
                Some(next) => *batch = next?.into_iter(),
                None => return Poll::Ready(None),
            }
        }
    }
}

impl<T> fmt::Debug for Documents<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Documents").finish_non_exhaustive()
    }
}
