//! The private traits that the layers above work with.
//!
//! Their provided methods do everything through the public [`Transaction`] and the evaluator. Drey's own engines
//! override them for speed, and [`Adapter`](super::Adapter) supplies them for a user's engine.

use std::sync::Arc;

use async_trait::async_trait;
use drey_query::compiled::{Stage, TextSearch};
use drey_query::{Id, RawDocument};

use super::{
    Batch, Batches, LogPage, Mode, Origin, Query, Ranked, Transaction, default_log, defaults, ranked,
};
use crate::catalog::Definition;
use crate::{Error, ErrorKind, Explanation, Index, Result};

/// An [`Engine`](super::Engine), with the operations that are not part of the public API.
#[async_trait]
pub(crate) trait Backend: Send + Sync + 'static {
    /// Returns a short name, such as `sqlite`.
    fn name(&self) -> &str;

    /// Starts a transaction.
    async fn begin(&self, mode: Mode) -> Result<Arc<dyn BackendTransaction>>;

    /// Releases files and connections.
    async fn close(&self) -> Result<()> {
        Ok(())
    }

    /// Reads one document outside any transaction.
    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        self.begin(Mode::Read).await?.get(collection, id).await
    }

    /// Reads the definition of a collection as it is now, outside any transaction.
    async fn describe(&self, collection: &str) -> Result<Option<Definition>> {
        self.begin(Mode::Snapshot).await?.describe(collection).await
    }

    /// Returns a cheaper transaction for one change to this collection, if the engine has one. It may refuse any call.
    /// Its commit must fail unless it makes a change and everything that it read is unchanged. After any error but
    /// `Busy` and `ConnectionLost`, it has written nothing, and the write runs again in an ordinary transaction.
    fn optimistic(&self, _collection: &str) -> Option<Arc<dyn BackendTransaction>> {
        None
    }

    /// Returns whether the engine stores index keys itself, and so gains from [`Batch::keys`].
    fn uses_prepared_keys(&self) -> bool {
        false
    }

    /// Builds an index outside any transaction, if that lets writers continue. Returns whether it did. With
    /// `replaces_text`, a text index takes the place of the collection's other one when it is complete.
    async fn add_index(
        self: Arc<Self>,
        _collection: &str,
        _index: &Index,
        _replaces_text: bool,
    ) -> Result<bool> {
        Ok(false)
    }

    /// Removes what is left of index builds whose process died.
    async fn clear_abandoned_builds(&self) -> Result<()> {
        Ok(())
    }

    /// Returns the engine for reads that may lag behind, if there is one.
    fn replica(&self) -> Option<Arc<dyn Backend>> {
        None
    }

    /// Frees unused space, and leaves no deleted data in it.
    async fn compact(&self) -> Result<()> {
        Ok(())
    }

    /// Moves what a write-ahead log holds into the database itself.
    async fn checkpoint(&self) -> Result<()> {
        Ok(())
    }

    /// Returns a sentence for each fault in the engine's own structures.
    async fn check(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Returns whether the database was a backup when it was opened, and this handle has not written to it.
    async fn is_backup(&self) -> Result<bool> {
        Ok(false)
    }

    /// Encrypts the database with another key, or with none.
    async fn change_key(&self, _key: Option<&str>) -> Result<()> {
        Err(Error::new(ErrorKind::Misuse, "only a SQLite database can be encrypted"))
    }

    /// Removes all that Drey has stored outside the files and folders that the URL names.
    async fn erase(&self) -> Result<()> {
        Ok(())
    }
}

/// A [`Transaction`], with queries, indexes, the change log and locks.
#[async_trait]
pub(crate) trait BackendTransaction: Transaction {
    /// Applies a batch: creates the collection if needed, refuses duplicate ids and unique keys, stores the
    /// documents and logs the changes. An error carries the position of the first change at fault.
    async fn write(&self, batch: Batch) -> Result<()> {
        defaults::write(self, batch).await
    }

    /// Applies `batch` together with `record`, which inserts one document with a new id into a collection that exists,
    /// has no unique index and is not logged.
    async fn write_with_record(&self, batch: Batch, record: Batch) -> Result<()> {
        self.write(batch).await?;
        self.write(record).await.map_err(|error| error.at(None))
    }

    /// Logs an event of a whole collection: `drop`, or `rename` with the new name.
    async fn log_event(
        &self,
        collection: &str,
        event: &str,
        to: Option<&str>,
        origin: &Origin,
    ) -> Result<()> {
        let entry =
            default_log::Entry { id: to.map(Id::from), op: event.to_owned(), rev: None, before: None };
        default_log::append(self, collection, vec![entry], origin).await
    }

    /// Returns the position in the change log after the last entry that this snapshot sees.
    async fn log_end(&self) -> Result<String> {
        default_log::end(self).await
    }

    /// Returns the next entries of a collection, or `None` if the log does not reach back to the position `after`.
    async fn read_log(self: Arc<Self>, collection: &str, after: &str) -> Result<Option<LogPage>> {
        default_log::read(&*self, collection, after).await
    }

    /// Removes some of the entries that are older than `before`, or than the last `keep`, or that have a number
    /// up to `through`. Returns how many.
    async fn trim_log(&self, before: &str, keep: u64, through: u64) -> Result<u64> {
        default_log::trim(self, before, keep, through).await
    }

    /// Returns the number of the newest entry that must be removed for the log to hold at most `bytes` of earlier
    /// states, if any.
    async fn log_overflow(&self, bytes: u64) -> Result<Option<u64>> {
        default_log::overflow(self, bytes).await
    }

    /// Removes the earlier states of a document from the entries of these collections.
    async fn erase_from_log(&self, id: &Id, collections: &[String]) -> Result<()> {
        default_log::erase(self, id, collections).await
    }

    /// Returns the documents that meet the condition of `query` and have a [score](TextSearch::score). It may leave out
    /// those that the search would not confirm, and any beyond the query's limit.
    fn search(self: Arc<Self>, query: Query, search: Arc<TextSearch>) -> Ranked {
        ranked::by_scan(self, query, search)
    }

    /// Returns a sentence for each way in which the indexes of a collection do not fit its documents.
    async fn check(&self, collection: &str) -> Result<Vec<String>> {
        defaults::check(self, collection).await
    }

    /// Returns the documents that match a query.
    fn find(self: Arc<Self>, query: Query) -> Batches {
        defaults::find(self, query)
    }

    /// Counts the documents that match a query, which must have no skip.
    async fn count(self: Arc<Self>, query: Query) -> Result<u64> {
        defaults::count(self.find(query)).await
    }

    /// Runs a query and some of the stages after it, if the engine can. It returns how many stages it ran.
    async fn aggregate(
        self: Arc<Self>,
        _query: &Query,
        _stages: &[Stage],
    ) -> Result<Option<(usize, Batches)>> {
        Ok(None)
    }

    /// Returns how a query would run.
    async fn explain(&self, query: &Query) -> Result<Explanation> {
        defaults::explain(self, query).await
    }

    /// Returns how many documents a collection has, and how many bytes they take.
    async fn size(&self, collection: &str) -> Result<(u64, u64)> {
        defaults::size(self, collection).await
    }

    /// Adds an index with a new name to a collection that exists.
    async fn add_index(&self, collection: &str, index: &Index) -> Result<()> {
        defaults::add_index(self, collection, index).await
    }

    /// Removes an index that exists.
    async fn remove_index(&self, collection: &str, name: &str) -> Result<()> {
        let mut definition = self.describe(collection).await?.unwrap_or_default();
        definition.indexes.retain(|index| index.name() != name);
        self.define(collection, &definition).await
    }

    /// Renames an existing collection to an unused name.
    async fn rename(&self, from: &str, to: &str) -> Result<()> {
        defaults::rename(self, from, to).await
    }

    /// Returns whether other transactions may write concurrently with this one.
    fn shares_writing(&self) -> bool {
        false
    }

    /// Takes a named lock until the transaction ends, and returns whether it got it.
    async fn lock(&self, _name: &str, _wait: bool) -> Result<bool> {
        Ok(true)
    }
}
