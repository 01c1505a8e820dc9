//! Helpers for the tests of a program that uses Drey.

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::base::url::invalid;
use crate::{Db, Doc, Model, Result};

/// An empty database that no other test uses. It is deleted when this is dropped, and dereferences to [`Db`].
///
/// ```
/// # drey::block_on(async {
/// let db = drey::testing::TestDb::new().await?;
/// assert!(db.collections().await?.is_empty());
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Debug)]
pub struct TestDb {
    db: Db,
    url: String,
    _folder: Option<tempfile::TempDir>,
}

impl TestDb {
    /// Creates a database on the engine that `DREY_TEST_DB` names, or else in memory. See [`on`](Self::on).
    pub async fn new() -> Result<Self> {
        Self::on(
            std::env::var("DREY_TEST_DB")
                .ok()
                .filter(|engine| !engine.is_empty())
                .as_deref()
                .unwrap_or("memory"),
        )
        .await
    }

    /// Creates a database on `engine`, which is `memory`, `sqlite`, `dir` or a `postgres://` URL. On PostgreSQL it uses
    /// a new namespace.
    pub async fn on(engine: &str) -> Result<Self> {
        let folder = matches!(engine, "sqlite" | "dir").then(tempfile::tempdir).transpose()?;
        let url = match &folder {
            Some(folder) if engine == "dir" => format!("dir://{}?sync=off", folder.path().display()),
            Some(folder) => format!("sqlite://{}?sync=normal", folder.path().join("test.db").display()),
            None if engine == "memory" => "memory:".to_owned(),
            None if engine.starts_with("postgres") && engine.contains("://") => {
                let random = ulid::Ulid::generate().random();
                format!("{engine}{}namespace=t{random:x}", if engine.contains('?') { '&' } else { '?' })
            }
            None => return Err(invalid("a test database is `memory`, `sqlite`, `dir` or a postgres:// URL")),
        };
        Ok(Self { db: Db::open(&url).await?, url, _folder: folder })
    }

    /// Returns the database's URL, for opening it from a second handle or another process.
    pub fn url(&self) -> &str {
        &self.url
    }
}

impl Deref for TestDb {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}

impl Drop for TestDb {
    fn drop(&mut self) {
        // Errors are ignored, because a failure here must not hide the test's own failure.
        drop(crate::block_on(self.db.context.shared.engine.erase()));
    }
}

/// Builds values of a model from a sequence number, so that unique fields can differ.
///
/// ```
/// use drey::prelude::*;
/// use drey::testing::Factory;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     title: String,
///     pages: u32,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Book>().await?;
/// let books = Factory::new(|number| Book { title: format!("Volume {number}"), pages: 100 });
/// books.create_many(&db, 3).await?;
/// books.create_with(&db, |book| book.pages = 900).await?;
/// assert_eq!(db.query::<Book>().count().await?, 4);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
pub struct Factory<M> {
    make: Box<dyn Fn(u64) -> M + Send + Sync>,
    made: AtomicU64,
}

impl<M: Model> Factory<M> {
    /// Creates a factory. `make` is called with 1, 2, 3 and so on.
    pub fn new(make: impl Fn(u64) -> M + Send + Sync + 'static) -> Self {
        Self { make: Box::new(make), made: AtomicU64::new(0) }
    }

    /// Builds the next value without storing it.
    pub fn build(&self) -> M {
        (self.make)(self.made.fetch_add(1, Ordering::Relaxed) + 1)
    }

    /// Inserts the next value.
    pub async fn create(&self, db: &Db) -> Result<Doc<M>> {
        db.insert(self.build()).await
    }

    /// Builds the next value, lets `adjust` change it, and inserts it.
    pub async fn create_with(&self, db: &Db, adjust: impl FnOnce(&mut M)) -> Result<Doc<M>> {
        let mut value = self.build();
        adjust(&mut value);
        db.insert(value).await
    }

    /// Inserts the next `count` values.
    pub async fn create_many(&self, db: &Db, count: usize) -> Result<Vec<Doc<M>>> {
        let ids = db.insert_many((0..count).map(|_| self.build()).collect::<Vec<_>>()).await?;
        Ok(db.get_many(ids).await?.into_iter().flatten().collect())
    }
}

impl<M> std::fmt::Debug for Factory<M> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Factory").field("made", &self.made).finish_non_exhaustive()
    }
}
