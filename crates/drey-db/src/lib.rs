//! Drey's document store: collections of JSON documents, with indexes and transactions.
//!
//! ```
//! use drey_db::{Db, block_on, field};
//! use serde_json::json;
//!
//! block_on(async {
//!     let db = Db::open("memory:").await?;
//!     let books = db.collection("books");
//!     books.insert(json!({"title": "Dune", "pages": 612})).await?;
//!     assert_eq!(books.find(field("pages").gt(500)).count().await?, 1);
//!     Ok::<(), drey_db::Error>(())
//! })?;
//! # Ok::<(), drey_db::Error>(())
//! ```

mod aggregate;
mod budget;
mod by_id;
mod care;
mod check;
mod collection;
mod copy;
mod db;
mod documents;
pub mod engine;
mod error;
mod expiry;
pub mod files;
mod find;
mod history;
mod import;
mod index;
mod log_size;
mod migrations;
pub mod model;
mod options;
mod pool;
mod schema;
mod sorter;
mod stamp;
mod sweep;
pub mod testing;
mod transaction;
pub mod transfer;
mod url;
mod violation;
mod wait;
mod write;

pub use aggregate::Aggregate;
pub use async_trait::async_trait;
pub use budget::Budget;
pub use care::{Backup, Restored};
pub use check::Fault;
pub use collection::{Collection, Stats};
pub use copy::{Copied, CopyProgress, CopyStep};
pub use db::Db;
pub use documents::Documents;
#[doc(hidden)]
pub use drey_query::budget as metering;
pub use drey_query::{
    Collation, Direction, Document, Error as QueryError, ErrorKind as QueryErrorKind, Field, Filter, Id,
    Pipeline, Projection, RawDocument, Snippet, Sort, Update, field, limits,
};
pub use error::{Error, ErrorKind, Result};
pub use find::{
    Event, EventKind, Events, Explanation, Feed, Find, Hit, ResultPage, Revised, RowLock, Search, Updated,
    Watch,
};
pub use history::{Difference, Version};
pub use import::{ImportMode, Imported};
pub use index::Index;
pub use migrations::{MigrationStatus, Migrations};
pub use model::{Doc, Hooks, Link, Model};
pub use options::Options;
pub use schema::{LinkField, OnDelete, Schema};
pub use sweep::Swept;
pub use transaction::Tx;
pub use violation::Violation;

/// Runs a future to its end on this thread, for a program with a plain `fn main`.
pub fn block_on<F: IntoFuture>(future: F) -> F::Output {
    pollster::block_on(future)
}
