//! The public traits that a user's engine implements.

use std::sync::Arc;

use async_trait::async_trait;
use drey_query::{Direction, Id, RawDocument};

use super::KeyRange;
use crate::Result;
use crate::catalog::Definition;

/// What a transaction is for. An engine may treat all that read as `Snapshot`, and all that write as `Write`.
///
/// ```
/// use drey::engine::Mode;
///
/// // An engine that has one kind of transaction for reading and one for writing.
/// let statement = |mode: Mode| if mode.writes() { "BEGIN IMMEDIATE" } else { "BEGIN" };
/// assert_eq!(statement(Mode::LongWrite), "BEGIN IMMEDIATE");
/// assert_eq!(statement(Mode::Snapshot), "BEGIN");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// The transaction runs one query.
    Read,
    /// The transaction runs any number of queries, which all see the same state.
    Snapshot,
    /// The transaction writes and ends soon, so it may share a commit with others.
    Write,
    /// The transaction writes and may take long, so finished writers should not have to wait for its commit.
    LongWrite,
}

impl Mode {
    /// Returns whether the transaction may write.
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::LongWrite)
    }
}

/// A storage engine, which stores collections. Pass one to [`Db::with_engine`](crate::Db::with_engine).
///
/// This engine wraps another, and logs its transactions. The manual's guide to custom engines has a complete one.
///
/// ```
/// use std::sync::Arc;
///
/// use drey::Options;
/// use drey::engine::{Engine, Mode, Transaction};
/// use drey::prelude::*;
///
/// struct Logged<E>(E);
///
/// #[drey::async_trait]
/// impl<E: Engine> Engine for Logged<E> {
///     fn name(&self) -> &str {
///         self.0.name()
///     }
///
///     async fn begin(&self, mode: Mode) -> drey::Result<Arc<dyn Transaction>> {
///         println!("beginning a transaction: {mode:?}");
///         self.0.begin(mode).await
///     }
///
///     async fn close(&self) -> drey::Result<()> {
///         self.0.close().await
///     }
/// }
///
/// fn open(engine: impl Engine) -> Db {
///     Db::with_engine(Logged(engine), Options::new())
/// }
/// ```
#[async_trait]
pub trait Engine: Send + Sync + 'static {
    /// Returns a short name, such as `sqlite`.
    fn name(&self) -> &str;

    /// Starts a transaction. One that writes must exclude all others that write.
    async fn begin(&self, mode: Mode) -> Result<Arc<dyn Transaction>>;

    /// Releases files and connections.
    async fn close(&self) -> Result<()> {
        Ok(())
    }
}

/// One transaction of an [`Engine`]. It sees its own writes, and rolls back when it is dropped.
///
/// A collection that does not exist reads as empty. Any future may be dropped before it is done; a rollback
/// follows if it wrote. That is why savepoints and rollbacks are not async.
///
/// This test of an engine makes the calls that Drey makes. The manual's guide to custom engines implements them.
///
/// ```
/// use drey::RawDocument;
/// use drey::engine::{Definition, Engine, Mode};
/// use drey::prelude::*;
///
/// async fn stores_a_document(engine: impl Engine) -> drey::Result<()> {
///     let (id, document) = (Id::from(1), RawDocument::from_stored(r#"{"_id":1}"#.to_owned()));
///     let tx = engine.begin(Mode::Write).await?;
///     tx.define("books", &Definition::default()).await?;
///     tx.put("books", &id, &document).await?;
///     tx.commit().await?;
///
///     assert!(engine.begin(Mode::Read).await?.get("books", &id).await?.is_some());
///     Ok(())
/// }
/// ```
#[async_trait]
pub trait Transaction: Send + Sync + 'static {
    /// Returns the names of all collections.
    async fn collections(&self) -> Result<Vec<String>>;

    /// Returns the definition of a collection, if it exists.
    async fn describe(&self, collection: &str) -> Result<Option<Definition>>;

    /// Stores the definition of a collection, which creates the collection if it is new.
    async fn define(&self, collection: &str, definition: &Definition) -> Result<()>;

    /// Removes a collection that exists, with its documents.
    async fn remove(&self, collection: &str) -> Result<()>;

    /// Returns the document with exactly this id.
    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>>;

    /// Stores a document in an existing collection, replacing any with the same id.
    async fn put(&self, collection: &str, id: &Id, document: &RawDocument) -> Result<()>;

    /// Removes a document that exists.
    async fn delete(&self, collection: &str, id: &Id) -> Result<()>;

    /// Returns the first documents whose [`Id::key`] lies in `ids`, in the given direction. The engine chooses how
    /// many, and returns none only when there are none.
    async fn scan(&self, collection: &str, ids: &KeyRange, direction: Direction) -> Result<Vec<RawDocument>>;

    /// Opens a savepoint, nested inside any that are open.
    fn savepoint(&self) -> Result<()>;

    /// Closes the innermost savepoint and keeps its writes.
    fn release(&self) -> Result<()>;

    /// Closes the innermost savepoint and undoes its writes. If that fails, the commit must fail.
    fn undo(&self);

    /// Makes the writes durable and visible, and ends the transaction.
    async fn commit(&self) -> Result<()>;

    /// Ends the transaction without its writes, unless it has ended already.
    fn rollback(&self);
}
