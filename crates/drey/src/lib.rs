//! A document database and the web framework built on it.
//!
//! ```
//! use drey::prelude::*;
//!
//! drey::block_on(async {
//!     let db = Db::open("memory:").await?;
//!     let books = db.collection("books");
//!     books.insert(json!({"title": "Middlemarch", "pages": 880})).await?;
//!     assert_eq!(books.find(field("pages").gt(500)).count().await?, 1);
//!     Ok::<(), drey::Error>(())
//! })?;
//! # Ok::<(), drey::Error>(())
//! ```
//!
//! | feature | adds |
//! | --- | --- |
//! | none | the database alone, on SQLite, a directory or memory, with no HTTP or TLS code |
//! | `postgres` (default) | the engine for `postgres://` URLs |
//! | `web` | `drey::web`: settings, error responses and the server |
//! | `api` (default) | `drey::apps::api`: the collection routes |

#[cfg(feature = "api")]
pub use drey_apps as apps;
pub use drey_db::*;
#[cfg(feature = "web")]
pub use drey_web as web;

/// The names that most programs use.
pub mod prelude {
    pub use drey_db::{
        Collection, Db, Document, Filter, Id, Index, Pipeline, Projection, Sort, Update, field,
    };
    pub use serde_json::json;
}

#[cfg(doctest)]
#[doc = include_str!("../../../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/own-engine.md")]
struct OwnEngine;

#[cfg(all(doctest, feature = "api"))]
#[doc = include_str!("../../../docs/http.md")]
struct HttpManual;
