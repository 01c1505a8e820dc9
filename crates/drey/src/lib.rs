//! A document database and the web framework built on it.
//!
//! Drey stores JSON documents in one SQLite file, or in PostgreSQL when you change the URL, and gives the same results
//! on both. This page is a tour, from the store up to a web application. Each part works without the later ones, and
//! with `default-features = false` the crate is the database alone. The manual, in the folder `docs` of the repository,
//! has tutorials and a guide for each task.
//!
//! # The store
//!
//! A [`Db`] holds named [collections](Collection), and a collection holds [documents](Document), which are JSON
//! objects with an `_id`. You can store anything that serializes to an object. A collection appears on its first write.
//!
//! ```
//! use drey::prelude::*;
//!
//! fn main() -> drey::Result<()> {
//!     drey::block_on(async {
//!         let db = Db::open("memory:").await?; // or "sqlite://library.db"
//!         let books = db.collection("books");
//!
//!         books.insert(json!({"_id": "emma", "title": "Emma", "stock": 2})).await?;
//!         books.update("emma", Update::new().inc("stock", -1)).await?;
//!
//!         let emma = books.get("emma").await?.expect("it was just inserted");
//!         assert_eq!(emma["stock"], 1);
//!         Ok(())
//!     })
//! }
//! ```
//!
//! The API is async, but needs no particular runtime. Await it in Tokio, or call [`block_on`] from a plain `main`. The
//! examples below leave that part out. Every failure is an [`Error`], with an [`ErrorKind`] to branch on.
//!
//! # Queries
//!
//! [`Collection::find`] accepts a [`Filter`], which you build with [`field`] or write in JSON as in MongoDB. It returns
//! a [`Find`], which does nothing until you call a method such as `all`, `first`, `count`, `update` or `delete`. An
//! [`Index`] changes how fast the result comes, and never the result. A [`Pipeline`] groups and joins documents, and
//! [`Find::search`] finds words in text.
//!
//! ```
//! use drey::prelude::*;
//!
//! # drey::block_on(async {
//! let books = Db::open("memory:").await?.collection("books");
//! books.create_index("pages").await?;
//! books.insert(json!({"title": "Emma", "pages": 474, "tags": ["comedy"]})).await?;
//! books.insert(json!({"title": "Moby-Dick", "pages": 635, "tags": ["sea"]})).await?;
//!
//! let long = books.find(field("pages").gt(400)).sort("-pages").limit(10).all().await?;
//! assert_eq!(long[0]["title"], "Moby-Dick");
//! assert_eq!(books.find(json!({"tags": {"$in": ["sea", "war"]}})).count().await?, 1);
//!
//! let total = Pipeline::new().group(json!({"_id": null, "pages": {"$sum": "$pages"}}));
//! assert_eq!(books.aggregate(total).all().await?[0]["pages"], 1109);
//! # Ok::<(), drey::Error>(()) }).unwrap();
//! ```
//!
//! # Transactions
//!
//! [`Db::transaction`] commits when its closure returns `Ok`, and otherwise rolls back. The closure's argument is a
//! `Db` too, so a function that accepts `&Db` works both inside and outside a transaction.
//!
//! ```
//! use drey::prelude::*;
//!
//! async fn lend(db: &Db, book: &str, reader: &str) -> drey::Result<()> {
//!     db.transaction(async |tx| {
//!         tx.collection("loans").insert(json!({"book": book, "reader": reader})).await?;
//!         match tx.collection("books").update(book, Update::new().inc("stock", -1)).await? {
//!             Some(book) if book["stock"].as_i64() >= Some(0) => Ok(()),
//!             _ => Err(drey::Error::other("no copy is left")),
//!         }
//!     })
//!     .await
//! }
//!
//! # drey::block_on(async {
//! let db = Db::open("memory:").await?;
//! db.collection("books").insert(json!({"_id": "emma", "stock": 1})).await?;
//!
//! lend(&db, "emma", "Ada").await?;
//! assert!(lend(&db, "emma", "Bob").await.is_err());
//! // Bob's loan was rolled back.
//! assert_eq!(db.collection("loans").all().count().await?, 1);
//! # Ok::<(), drey::Error>(()) }).unwrap();
//! ```
//!
//! # Models
//!
//! With [`#[derive(Model)]`](derive@Model), a struct describes a collection: its fields, constraints and indexes. A
//! wrong field name or type in a query then does not compile. A [`Doc`] is your struct together with its id and
//! revision, and [`Db::save`] refuses to overwrite a change that it has not seen. See also [`Link`], [`Hooks`] and
//! [`Migrations`].
//!
//! ```
//! use drey::prelude::*;
//!
//! #[derive(Model, Serialize, Deserialize)]
//! struct Book {
//!     #[drey(unique)]
//!     title: String,
//!     #[drey(index, min = 1)]
//!     pages: u32,
//! }
//!
//! # drey::block_on(async {
//! let db = Db::open("memory:").await?;
//! db.register::<Book>().await?;
//!
//! let mut emma = db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
//! emma.pages = 480;
//! db.save(&mut emma).await?;
//!
//! let f = Book::fields();
//! assert_eq!(db.query().filter(f.pages().gt(475)).one().await?.title, "Emma");
//!
//! emma.pages = 0;
//! assert_eq!(db.save(&mut emma).await.unwrap_err().kind(), drey::ErrorKind::Invalid);
//! # Ok::<(), drey::Error>(()) }).unwrap();
//! ```
//!
//! # Live queries
//!
//! You can [watch](Find::watch) a query. An [`Event`] follows each committed change to its result, whichever process
//! made the change.
//!
//! ```
//! use drey::EventKind;
//! use drey::prelude::*;
//!
//! # drey::block_on(async {
//! let orders = Db::open("memory:").await?.collection("orders");
//! let mut open_orders = orders.watch(field("status").eq("open")).start().await?;
//!
//! orders.insert(json!({"_id": 1, "status": "open"})).await?;
//! assert_eq!(open_orders.next().await.unwrap()?.kind, EventKind::Insert);
//!
//! orders.update(1, Update::new().set("status", "paid")).await?;
//! assert_eq!(open_orders.next().await.unwrap()?.kind, EventKind::Leave);
//! # Ok::<(), drey::Error>(()) }).unwrap();
//! ```
//!
//! The store also keeps [files] and [earlier versions](Collection::history), [expires](Collection::expire) documents,
//! and makes [backups](Db::backup_to).
//!
//! # A web application
//!
//! The module `web` is a framework whose handlers are [axum](https://docs.rs/axum)'s. A `Server` is a list of apps, and
//! the module `apps` has those that come with Drey, such as accounts, a REST API, an admin and background jobs. This
//! server lets anyone read the books at `/api/books`, lets admins edit them at `/admin`, and has a route of its own.
//!
//! ```
//! use drey::prelude::*;
//! use drey::web::axum::{extract::State, routing::get};
//! use drey::web::testing::TestClient;
//!
//! #[derive(Model, Serialize, Deserialize)]
//! struct Book {
//!     title: String,
//! }
//!
//! async fn count(State(db): State<Db>) -> drey::web::Result<String> {
//!     Ok(format!("{} books", db.query::<Book>().count().await?))
//! }
//!
//! fn server() -> Server {
//!     Server::new().app(Auth::new()).app(Api::new()).app(Admin::new()).setup(|app| {
//!         app.model::<Book>().api::<Book>(Rules::read_only()).admin::<Book>();
//!         app.routes(Routes::new().route("/count", get(count)));
//!     })
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! // A test runs the whole server inside its own process.
//! let client = TestClient::new(server()).await?;
//! assert_eq!(client.get("/count").await.text(), "0 books");
//! client.get("/api/books").await.expect(200);
//! client.post("/api/books").json(json!({"title": "Emma"})).await.expect(401);
//! # Ok(()) }
//! ```
//!
//! A program's `main` returns `server().run().await`, which gives it a command line with `serve`, `import`, `backup`
//! and the rest. The command `drey new` writes such a project.
//!
//! Every collection is closed to the API until a rule opens it. The rules do not apply to `State<Db>`, so a handler of
//! your own checks access itself, or goes through `apps::access::Access`.
//!
//! # Features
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
