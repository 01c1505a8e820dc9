//! What a storage engine provides. Only someone who writes an engine needs this module.
//!
//! An engine implements [`Engine`] and the required methods of [`Transaction`]: a catalog, documents by id,
//! an ordered scan, and commit and rollback. Queries, unique indexes and the change log then work through
//! hidden methods. Drey's own engines override those for speed, and any release may change them.

pub(crate) mod batch;
pub(crate) mod bounds;
pub(crate) mod collector;
mod default_log;
pub(crate) mod defaults;
pub(crate) mod faults;
pub(crate) mod log;
pub(crate) mod query;
pub(crate) mod range;
pub(crate) mod ranked;
mod step_limit;

use std::sync::Arc;

pub use async_trait::async_trait;
#[doc(hidden)]
pub use batch::{Batch, Change, Origin};
pub(crate) use collector::drain;
#[doc(hidden)]
pub use drey_query::compiled;
use drey_query::compiled::{Stage, TextSearch};
use drey_query::{Direction, Id, RawDocument};
use futures_util::stream::BoxStream;
#[doc(hidden)]
pub use log::{LogPage, Logged};
#[doc(hidden)]
pub use query::{Hint, Query};
pub use range::KeyRange;
#[doc(hidden)]
pub use ranked::Ranked;
pub(crate) use step_limit::StepLimit;

pub use crate::catalog::Definition;

use crate::{Error, ErrorKind, Explanation, Index, Result};

/// Documents as they come from an engine, some at a time.
#[doc(hidden)]
pub type Batches = BoxStream<'static, Result<Vec<RawDocument>>>;

/// What a transaction is for. An engine may treat all that read as `Snapshot`, and all that write as `Write`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// One query.
    Read,
    /// Any number of queries, which all see one state.
    Snapshot,
    /// Writes that end soon, and may share a commit with others.
    Write,
    /// Writes that others should not have to wait for after they are done themselves.
    LongWrite,
}

impl Mode {
    /// Whether the transaction may write.
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::LongWrite)
    }
}

/// A place that stores collections. Give one to [`Db::with_engine`](crate::Db::with_engine).
#[async_trait]
pub trait Engine: Send + Sync + 'static {
    /// A short name, such as `sqlite`.
    fn name(&self) -> &str;

    /// Starts a transaction. One that writes must exclude all others that write.
    async fn begin(&self, mode: Mode) -> Result<Arc<dyn Transaction>>;

    /// Reads one document outside any transaction.
    #[doc(hidden)]
    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        self.begin(Mode::Read).await?.get(collection, id).await
    }

    /// Reads the definition of a collection as it is now, outside any transaction.
    #[doc(hidden)]
    async fn describe(&self, collection: &str) -> Result<Option<Definition>> {
        self.begin(Mode::Snapshot).await?.describe(collection).await
    }

    /// A cheaper transaction for one change to this collection, if the engine has one. It may refuse any call, and
    /// its commit must fail unless it makes a change and all that it read still holds. After any error but `Busy` and
    /// `ConnectionLost`, it has written nothing, and the write runs again in an ordinary transaction.
    #[doc(hidden)]
    fn optimistic(&self, _collection: &str) -> Option<Arc<dyn Transaction>> {
        None
    }

    /// Builds an index outside any transaction, if that lets writers go on. Returns whether it did. With
    /// `replaces_text`, a text index takes the place of the collection's other one when it is complete.
    #[doc(hidden)]
    async fn add_index(
        self: Arc<Self>,
        _collection: &str,
        _index: &Index,
        _replaces_text: bool,
    ) -> Result<bool> {
        Ok(false)
    }

    /// Removes what is left of index builds whose process died.
    #[doc(hidden)]
    async fn clear_abandoned_builds(&self) -> Result<()> {
        Ok(())
    }

    /// The engine for reads that may lag behind, if there is one.
    #[doc(hidden)]
    fn replica(&self) -> Option<Arc<dyn Engine>> {
        None
    }

    /// Gives unused space back, and leaves nothing of deleted data in it.
    #[doc(hidden)]
    async fn compact(&self) -> Result<()> {
        Ok(())
    }

    /// Moves what a write-ahead log holds into the database itself.
    #[doc(hidden)]
    async fn checkpoint(&self) -> Result<()> {
        Ok(())
    }

    /// A sentence for each fault in the engine's own structures.
    #[doc(hidden)]
    async fn check(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Whether the database was a backup when it was opened, and this handle has not written to it.
    #[doc(hidden)]
    async fn is_backup(&self) -> Result<bool> {
        Ok(false)
    }

    /// Encrypts the database with another key, or with none.
    #[doc(hidden)]
    async fn change_key(&self, _key: Option<&str>) -> Result<()> {
        Err(Error::new(ErrorKind::Misuse, "only a SQLite database can be encrypted"))
    }

    /// Removes all that Drey has stored outside the files and folders that the URL names.
    #[doc(hidden)]
    async fn erase(&self) -> Result<()> {
        Ok(())
    }

    /// Lets go of files and connections.
    async fn close(&self) -> Result<()> {
        Ok(())
    }
}

/// One transaction of an [`Engine`]. It sees its own writes, and rolls back when it is dropped.
///
/// A collection that does not exist reads as empty. Any future may be dropped before it is done; a rollback
/// follows if it wrote. That is why savepoints and rollbacks are not async.
#[async_trait]
pub trait Transaction: Send + Sync + 'static {
    /// The names of all collections.
    async fn collections(&self) -> Result<Vec<String>>;

    /// The definition of a collection, if it exists.
    async fn describe(&self, collection: &str) -> Result<Option<Definition>>;

    /// Stores the definition of a collection, which creates the collection if it is new.
    async fn define(&self, collection: &str, definition: &Definition) -> Result<()>;

    /// Removes a collection that exists, with its documents.
    async fn remove(&self, collection: &str) -> Result<()>;

    /// The document with exactly this id.
    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>>;

    /// Stores a document in a collection that exists, over any with the same id.
    async fn put(&self, collection: &str, id: &Id, document: &RawDocument) -> Result<()>;

    /// Removes a document that exists.
    async fn delete(&self, collection: &str, id: &Id) -> Result<()>;

    /// The first documents, in the given order of [`Id::key`], whose keys lie in `ids`. The engine chooses
    /// how many, and gives none only when there are none.
    async fn scan(&self, collection: &str, ids: &KeyRange, direction: Direction) -> Result<Vec<RawDocument>>;

    /// Opens a savepoint inside those that are open.
    fn savepoint(&self) -> Result<()>;

    /// Closes the innermost savepoint and keeps its writes.
    fn release(&self) -> Result<()>;

    /// Closes the innermost savepoint and undoes its writes. If that fails, the commit must fail.
    fn undo(&self);

    /// Makes the writes durable and visible, and ends the transaction.
    async fn commit(&self) -> Result<()>;

    /// Ends the transaction without its writes, unless it has ended already.
    fn rollback(&self);

    /// Applies a batch: creates the collection if need be, refuses duplicate ids and unique keys, stores the
    /// documents and logs the changes. An error carries the position of the first change at fault.
    #[doc(hidden)]
    async fn write(&self, batch: Batch) -> Result<()> {
        defaults::write(self, batch).await
    }

    /// Logs an event of a whole collection: `drop`, or `rename` with the new name.
    #[doc(hidden)]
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

    /// The position in the change log after all that this snapshot sees.
    #[doc(hidden)]
    async fn log_end(&self) -> Result<String> {
        default_log::end(self).await
    }

    /// The next entries of a collection, or `None` if the log does not reach back to the position `after`.
    #[doc(hidden)]
    async fn read_log(self: Arc<Self>, collection: &str, after: &str) -> Result<Option<LogPage>> {
        default_log::read(&*self, collection, after).await
    }

    /// Removes some of the entries that are older than `before`, or than the last `keep`, or that have a number
    /// up to `through`. Returns how many.
    #[doc(hidden)]
    async fn trim_log(&self, before: &str, keep: u64, through: u64) -> Result<u64> {
        default_log::trim(self, before, keep, through).await
    }

    /// The number of the newest entry that must go for the log to keep `bytes` of earlier states at most, if any must.
    #[doc(hidden)]
    async fn log_overflow(&self, bytes: u64) -> Result<Option<u64>> {
        default_log::overflow(self, bytes).await
    }

    /// Removes the earlier states of a document from the entries of these collections.
    #[doc(hidden)]
    async fn erase_from_log(&self, id: &Id, collections: &[String]) -> Result<()> {
        default_log::erase(self, id, collections).await
    }

    /// The documents that meet the condition of `query` and have a [score](TextSearch::score). Those that the
    /// search would not confirm may be left out, and so may any past the query's limit.
    #[doc(hidden)]
    fn search(self: Arc<Self>, query: Query, search: Arc<TextSearch>) -> Ranked {
        ranked::by_scan(self, query, search)
    }

    /// A sentence for each way in which the indexes of a collection do not fit its documents.
    #[doc(hidden)]
    async fn check(&self, collection: &str) -> Result<Vec<String>> {
        defaults::check(self, collection).await
    }

    /// The documents that answer a query.
    #[doc(hidden)]
    fn find(self: Arc<Self>, query: Query) -> Batches {
        defaults::find(self, query)
    }

    /// How many documents answer a query that skips none.
    #[doc(hidden)]
    async fn count(self: Arc<Self>, query: Query) -> Result<u64> {
        defaults::count(self.find(query)).await
    }

    /// Runs a query and some of the stages after it, if the engine can. It answers how many stages it ran.
    #[doc(hidden)]
    async fn aggregate(
        self: Arc<Self>,
        _query: &Query,
        _stages: &[Stage],
    ) -> Result<Option<(usize, Batches)>> {
        Ok(None)
    }

    /// How a query would run.
    #[doc(hidden)]
    async fn explain(&self, query: &Query) -> Result<Explanation> {
        defaults::explain(self, query).await
    }

    /// How many documents a collection has, and how many bytes they take.
    #[doc(hidden)]
    async fn size(&self, collection: &str) -> Result<(u64, u64)> {
        defaults::size(self, collection).await
    }

    /// Adds an index with a new name to a collection that exists.
    #[doc(hidden)]
    async fn add_index(&self, collection: &str, index: &Index) -> Result<()> {
        defaults::add_index(self, collection, index).await
    }

    /// Removes an index that exists.
    #[doc(hidden)]
    async fn remove_index(&self, collection: &str, name: &str) -> Result<()> {
        let mut definition = self.describe(collection).await?.unwrap_or_default();
        definition.indexes.retain(|index| index.name() != name);
        self.define(collection, &definition).await
    }

    /// Gives a collection that exists a name that is free.
    #[doc(hidden)]
    async fn rename(&self, from: &str, to: &str) -> Result<()> {
        defaults::rename(self, from, to).await
    }

    /// Whether other transactions may write while this one does.
    #[doc(hidden)]
    fn shares_writing(&self) -> bool {
        false
    }

    /// Takes a named lock until the transaction ends, and answers whether it got it.
    #[doc(hidden)]
    async fn lock(&self, _name: &str, _wait: bool) -> Result<bool> {
        Ok(true)
    }
}
