//! To add an engine, give [`Site`] a constructor and name that in `on_every_engine!`.

use std::any::Any;
use std::fmt::Debug;
use std::time::Duration;

use drey_db::{Db, Error, ErrorKind, Options, Result};

/// Makes a test of each `async fn(&Site) -> Result<()>` for each engine.
macro_rules! on_every_engine {
    ($($test:ident),* $(,)?) => {
        on_engines!([sqlite, memory, postgres, pgbouncer, dir]: $($test),*);
    };
}

macro_rules! on_engines {
    ([$($engine:ident),*]: $($test:ident),* $(,)?) => {
        on_engines!(@each [$($engine)*] [$($test)*]);
    };
    (@each [$($engine:ident)*] $tests:tt) => {
        $(on_engines!(@one $engine $tests);)*
    };
    (@one postgres $tests:tt) => {
        #[cfg(feature = "postgres")]
        on_engines!(@tests postgres $tests);
    };
    (@one pgbouncer $tests:tt) => {
        #[cfg(feature = "postgres")]
        on_engines!(@tests pgbouncer $tests);
    };
    (@one $engine:ident $tests:tt) => {
        on_engines!(@tests $engine $tests);
    };
    (@tests $engine:ident [$($test:ident)*]) => {
        mod $engine {$(
            #[test]
            fn $test() {
                let site = crate::sites::Site::inherited().unwrap_or_else(crate::sites::Site::$engine);
                crate::sites::run(Box::pin(super::$test(&site)));
            }
        )*}
    };
}

/// Asks for a long differential run.
pub const OPERATIONS: &str = "DREY_TEST_OPERATIONS";
/// Set for a process that a test starts, to the database that it works on.
pub const WORKER_URL: &str = "DREY_TEST_WORKER_URL";
/// A key that every SQLite site is opened with.
const KEY: &str = "DREY_TEST_KEY";

/// The place of one test's own, empty database.
pub struct Site {
    pub url: String,
    /// Opening the URL again finds the same data.
    pub persists: bool,
    /// Cleans up when it is dropped.
    _owner: Box<dyn Any + Send + Sync>,
}

impl Site {
    pub fn inherited() -> Option<Self> {
        std::env::var(WORKER_URL).ok().map(|url| Self { url, persists: true, _owner: Box::new(()) })
    }

    pub fn sqlite() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let url = format!("sqlite://{}", folder.path().join("test.db").display());
        Self { url, persists: true, _owner: Box::new(folder) }
    }

    pub fn memory() -> Self {
        Self { url: "memory:".into(), persists: false, _owner: Box::new(()) }
    }

    #[cfg(feature = "postgres")]
    pub fn postgres() -> Self {
        Self { url: crate::servers::fresh_url(), persists: true, _owner: Box::new(()) }
    }

    #[cfg(feature = "postgres")]
    pub fn pgbouncer() -> Self {
        use crate::servers::{Cluster, with_fresh_namespace};
        static SERVER: std::sync::LazyLock<(String, Cluster)> = std::sync::LazyLock::new(|| {
            let cluster = Cluster::start();
            (cluster.bouncer(), cluster)
        });
        Self { url: with_fresh_namespace(&SERVER.0), persists: true, _owner: Box::new(()) }
    }

    pub fn dir() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let url = format!("dir://{}?sync=off", folder.path().join("data").display());
        Self { url, persists: true, _owner: Box::new(folder) }
    }

    pub async fn open(&self) -> Result<Db> {
        self.open_with(Options::new()).await
    }

    /// Returns the key that the database is encrypted with in this run, if it is.
    pub fn key(&self) -> Option<String> {
        std::env::var(KEY).ok().filter(|_| self.url.starts_with("sqlite:"))
    }

    pub async fn open_with(&self, options: Options) -> Result<Db> {
        Db::open_with(&self.url, self.key().as_deref().into_iter().fold(options, Options::key)).await
    }

    /// The same data through a new handle, where the engine can do that.
    pub async fn reopen(&self, db: Db) -> Result<Db> {
        if !self.persists {
            return Ok(db);
        }
        db.close().await?;
        self.open().await
    }
}

/// Runs a test, and fails it if it hangs.
pub fn run(test: std::pin::Pin<Box<dyn Future<Output = Result<()>> + '_>>) {
    let long_run = std::env::var_os(OPERATIONS).is_some();
    let patience = if long_run { Duration::MAX } else { Duration::from_secs(900) };
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(patience, test).await }).expect("the test hangs").unwrap();
}

/// The error in `result`, which must be of `kind`.
#[track_caller]
pub fn refused(result: Result<impl Debug>, kind: ErrorKind) -> Error {
    let error = result.expect_err("this should have been refused");
    assert_eq!(error.kind(), kind, "{error}");
    error
}
