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
//! | `formats` (default) | import and export of JSON, CSV and xlsx |
//! | `s3` (default) | S3 as a store for files |
//! | `encryption` | encryption at rest for SQLite, by SQLCipher |
//! | `jiff` (default), `chrono` | their times as fields of models |
//! | `web` | `drey::web`: the web framework |
//! | `acme` (default) | certificates from Let's Encrypt and its like |
//! | `api` (default) | `drey::apps::api`: the collection routes |
//! | `auth` (default) | `drey::apps::auth`: accounts |
//! | `admin` (default) | `drey::apps::admin`: the admin site |
//! | `content` (default) | `drey::apps::content`: Markdown pages with menus |
//! | `realtime` (default) | `drey::apps::realtime`: live queries over HTTP and WebSocket |
//! | `cache`, `jobs`, `mail`, `uploads`, `webhooks` (default) | the apps of these names in `drey::apps` |
//! | `redis` (default) | Redis as a place for the cache |

#[cfg(any(feature = "api", feature = "cache", feature = "jobs"))]
#[doc(inline)]
pub use drey_apps as apps;
#[doc(inline)]
pub use drey_db::*;
#[doc(hidden)]
pub use drey_macros::discard as __discard;
pub use drey_macros::{Embed, Model};
#[cfg(feature = "web")]
#[doc(inline)]
pub use drey_web as web;
pub use {serde, serde_json};

/// The names that most programs use.
pub mod prelude {
    pub use drey_db::{
        Collection, Db, Doc, Document, Filter, Hooks, Id, Index, Link, Model, Pipeline, Projection, Sort,
        Update, Violation, field,
    };
    pub use drey_macros::{Deserialize, Embed, Model, Serialize};
    pub use serde::de::Deserialize;
    pub use serde::ser::Serialize;
    pub use serde_json::json;

    #[cfg(feature = "web")]
    pub use drey_web::{App, Identity, Page, Problem, Routes, Server, Session, Setup, Site, Visit};

    #[cfg(feature = "api")]
    pub use drey_apps::{
        access::{Rule, Rules},
        api::{Api, ApiSetup},
    };

    #[cfg(feature = "admin")]
    pub use drey_apps::admin::{Admin, AdminSetup, ModelAdmin};

    #[cfg(feature = "auth")]
    pub use drey_apps::auth::Auth;

    #[cfg(feature = "jobs")]
    pub use drey_apps::jobs::{Job, Jobs, JobsSetup};

    #[cfg(feature = "realtime")]
    pub use drey_apps::realtime::Realtime;
}

#[cfg(doctest)]
mod manual;
