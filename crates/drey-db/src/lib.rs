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

mod backends;
mod base;
mod catalog;
pub mod engine;
pub mod files;
mod handle;
mod maintenance;
pub mod model;
mod read;
pub mod testing;
mod transaction;
pub mod transfer;
mod write;

pub use async_trait::async_trait;
pub use base::budget::Budget;
pub use base::error::{Error, ErrorKind, Result};
pub use base::options::Options;
pub use base::pool::block_on;
pub use base::violation::Violation;
pub use catalog::index::Index;
pub use catalog::schema::{LinkField, OnDelete, Schema};
#[doc(hidden)]
pub use drey_query::budget as metering;
pub use drey_query::{
    Collation, Direction, Document, Error as QueryError, ErrorKind as QueryErrorKind, Field, Filter, Id,
    Pipeline, Projection, RawDocument, Snippet, Sort, Update, field, limits,
};
pub use engine::query::{Explanation, RowLock};
pub use handle::aggregate::Aggregate;
pub use handle::collection::{Collection, Stats};
pub use handle::db::Db;
#[doc(hidden)]
pub use handle::document_write::DocumentWrite;
pub use handle::find::{Find, Hit, ResultPage, Revised, Search};
pub use handle::history::{Difference, Version};
pub use handle::import::{ImportMode, Imported};
pub use handle::transaction::Tx;
pub use handle::watch::{Events, Feed, Watch};
pub use maintenance::check::Fault;
pub use maintenance::copy::{Copied, CopyProgress, CopyStep};
pub use maintenance::migrations::{MigrationStatus, Migrations};
pub use maintenance::sweep::Swept;
pub use maintenance::{Backup, Restored};
pub use model::{Doc, Hooks, Link, Model};
pub use read::documents::Documents;
pub use read::watch::{Event, EventKind};
pub use write::by_query::Updated;
#[doc(hidden)]
pub use write::{NewDocument, SideRecord};
