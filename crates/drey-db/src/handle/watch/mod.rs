//! Live queries.

mod feed;

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use drey_query::Filter;
pub use feed::Feed;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};

use super::find::Find;
use crate::read::watch::{Event, Follower};
use crate::{Collection, Document, Error, Result};

/// A live query that is yet to [start](Self::start). See [`Find::watch`].
///
/// ```
/// use drey::EventKind;
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let orders = Db::open("memory:").await?.collection("orders");
/// orders.insert(json!({"status": "open"})).await?;
///
/// // With a snapshot, the events begin with the documents that match already.
/// let mut events = orders.watch(field("status").eq("open")).with_snapshot().start().await?;
/// assert_eq!(events.next().await.unwrap()?.kind, EventKind::Existing);
/// assert_eq!(events.next().await.unwrap()?.kind, EventKind::Ready);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[must_use = "a watch does nothing until it is started"]
pub struct Watch<T = Document> {
    find: Find<T>,
    token: Option<String>,
    with_snapshot: bool,
    invalid: Option<Error>,
}

/// The events of a live query. It is a `Stream` that ends when the database is closed.
///
/// It reads the change log only when it is polled, so a slow reader delays nothing. After an error, such as a lost
/// connection, it continues where it was.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let orders = Db::open("memory:").await?.collection("orders");
/// let mut events = orders.all().watch().start().await?;
/// orders.insert(json!({"total": 12})).await?;
///
/// let event = events.next().await.unwrap()?;
/// assert_eq!(event.document.unwrap()["total"], 12);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
pub struct Events<T> {
    events: BoxStream<'static, Result<Event<T>>>,
    token: Option<String>,
}

impl Collection {
    /// Creates a live query. This is short for `find(filter).watch()`.
    pub fn watch(&self, filter: impl Into<Filter>) -> Watch {
        self.find(filter).watch()
    }
}

impl<T> Find<T> {
    /// Creates a live query, which follows this query's result through the commits of every process. It cannot have a
    /// skip or a limit.
    pub fn watch(self) -> Watch<T> {
        Watch { find: self, token: None, with_snapshot: false, invalid: None }
    }
}

impl<T: Send + 'static> Watch<T> {
    pub(crate) fn failing(self, invalid: Option<Error>) -> Self {
        Self { invalid, ..self }
    }

    /// Begins with the documents that match now, and then `Ready`. The later events continue from exactly that state.
    pub fn with_snapshot(self) -> Self {
        Self { with_snapshot: true, ..self }
    }

    /// Resumes after the event that had this token, in any process. If the log no longer reaches back so far, the first
    /// event is `Resync`.
    ///
    /// ```
    /// use drey::prelude::*;
    ///
    /// # drey::block_on(async {
    /// let orders = Db::open("memory:").await?.collection("orders");
    /// let mut events = orders.all().watch().start().await?;
    /// orders.insert(json!({"_id": 1})).await?;
    /// let token = events.next().await.unwrap()?.token.unwrap();
    /// drop(events);
    ///
    /// orders.insert(json!({"_id": 2})).await?;
    /// let mut events = orders.all().watch().resume(&token).start().await?;
    /// assert_eq!(events.next().await.unwrap()?.id, Some(Id::from(2)));
    /// # Ok::<(), drey::Error>(()) }).unwrap();
    /// ```
    pub fn resume(self, token: &str) -> Self {
        Self { token: Some(token.to_owned()), ..self }
    }

    /// Starts the live query. It covers every commit after this returns. Through the handle of a
    /// [snapshot](crate::Db::snapshot), it also covers every commit that the snapshot does not see.
    pub async fn start(self) -> Result<Events<T>> {
        self.invalid.map_or(Ok(()), Err)?;
        let follower =
            Follower::start(self.find.spec, self.find.decoder, self.token.as_deref(), self.with_snapshot)
                .await?;
        Ok(Events { token: follower.token(), events: follower.run() })
    }
}

impl<T> Events<T> {
    /// Waits for the next event. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<Event<T>>> {
        StreamExt::next(self).await
    }

    /// Returns the token that resumes after the events received so far, even if there were none yet.
    pub fn token(&self) -> Option<&str> {
        self.token.as_deref()
    }
}

impl<T> Stream for Events<T> {
    type Item = Result<Event<T>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = ready!(self.events.poll_next_unpin(context));
        if let Some(Ok(event)) = &next {
            self.token.clone_from(&event.token);
        }
        Poll::Ready(next)
    }
}

impl<T> std::fmt::Debug for Watch<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Watch").field(&self.find).finish()
    }
}

impl<T> std::fmt::Debug for Events<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Events").field("token", &self.token).finish_non_exhaustive()
    }
}
