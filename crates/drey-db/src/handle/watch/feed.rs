use super::Watch;
use crate::read::watch::{Event, Follower};
use crate::{Db, Result};

/// A live query that is read a page at a time and never waits, for a reader that serves many others.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// let mut feed = db.collection("orders").all().watch().feed().await?;
/// db.collection("orders").insert(json!({"total": 12})).await?;
///
/// let (events, is_all) = feed.read(&db).await?;
/// assert!(events.len() == 1 && is_all);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
pub struct Feed<T>(Follower<T>);

impl<T: Send + 'static> Watch<T> {
    /// Starts the live query as a [`Feed`]. A feed has no snapshot.
    pub async fn feed(self) -> Result<Feed<T>> {
        self.invalid.map_or(Ok(()), Err)?;
        Follower::start(self.find.spec, self.find.decoder, self.token.as_deref(), false).await.map(Feed)
    }
}

impl<T: Send + 'static> Feed<T> {
    /// Returns the next events that `db` sees, and whether that is all for now. Feeds that have read to the end of the
    /// same snapshot are at the same position. The snapshot must be newer than the feed's last read.
    pub async fn read(&mut self, db: &Db) -> Result<(Vec<Event<T>>, bool)> {
        self.0.page(&db.context).await
    }

    /// Returns the token that [resumes](Watch::resume) after everything that has been read.
    pub fn token(&self) -> String {
        self.0.token().unwrap_or_default()
    }

    /// Completes when there may be more: at the next commit of this process, or after the watch interval. Call it
    /// before a read, and await it after.
    pub fn more(&self) -> impl Future<Output = ()> + Send + use<T> {
        self.0.more()
    }
}

impl<T> std::fmt::Debug for Feed<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Feed").finish_non_exhaustive()
    }
}
