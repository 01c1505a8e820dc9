//! The embedded engine: one file in WAL mode, one writing connection, and a pool of readers.

pub(crate) mod archive;
mod build;
mod catalog;
mod cipher;
mod connection;
mod format;
mod helpers;
mod indexes;
mod log;
mod maintenance;
mod names;
mod rows;
mod session;
mod tables;
mod writer;

use std::sync::Arc;

use connection::{Settings, SqliteConnection};
use drey_query::{Id, RawDocument};
use parking_lot::Mutex;
use session::Session;
use tokio::sync::Semaphore;
use writer::Writer;

use super::keyed::Keyed;
use super::keyed::build::build_concurrently;
use crate::base::url::Url;
use crate::catalog::Definition;
use crate::engine::{Backend, BackendTransaction, Mode, async_trait};
use crate::{Error, ErrorKind, Index, Options, Result};

const IDLE_READERS: usize = 16;

pub(super) struct Sqlite {
    // The writer is dropped last: the last connection to close folds the log into the file.
    readers: Arc<Readers>,
    writer: Writer,
    was_backup: bool,
}

struct Readers {
    settings: Arc<Settings>,
    /// This is `None` once the database is closed.
    #[allow(clippy::vec_box, reason = "a connection moves in and out for every read")]
    idle: Mutex<Option<Vec<Box<SqliteConnection>>>>,
    /// Each map of the file counts as resident memory again, so only about as many readers map it as can run at once.
    mappings: Arc<Semaphore>,
}

impl Readers {
    fn new(settings: Arc<Settings>) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mappings = Arc::new(Semaphore::new(IDLE_READERS.min(cores + 1)));
        Self { settings, idle: Mutex::new(Some(Vec::new())), mappings }
    }

    fn take(&self) -> Result<Box<SqliteConnection>> {
        let idle = self.idle.lock().as_mut().ok_or_else(Error::closed)?.pop();
        let open = || {
            SqliteConnection::pooled_reader(&self.settings, self.mappings.clone().try_acquire_owned().ok())
        };
        idle.map_or_else(|| open().map(Box::new), Ok)
    }

    fn give_back(&self, connection: Box<SqliteConnection>) {
        let mut idle = self.idle.lock();
        let Some(idle) = idle.as_mut() else { return };
        // Readers with a memory map are faster, so they are taken first and closed last.
        idle.insert(if connection.mapping.is_some() { idle.len() } else { 0 }, connection);
        if idle.len() > IDLE_READERS {
            idle.remove(0);
        }
    }
}

impl Sqlite {
    pub async fn open(url: Url<'_>, options: &Options) -> Result<Self> {
        let given = url.location;
        let settings = Settings::of(url, options)?;
        let opened = crate::base::pool::unblock(move || Self::start(SqliteConnection::open(settings)?));
        opened.await.map_err(|error| error.context(format!("cannot open {given}")))
    }

    fn start(connection: SqliteConnection) -> Result<Self> {
        let settings = connection.settings.clone();
        let was_backup = connection.is_backup();
        let writer = Writer::start(connection, settings.options.lock_timeout)?;
        Ok(Self { readers: Arc::new(Readers::new(settings)), writer, was_backup })
    }

    async fn session(&self, mode: Mode) -> Result<Session> {
        if mode.writes() {
            Ok(Session::Writing(self.writer.lock(mode == Mode::LongWrite).await?))
        } else {
            Session::reading(&self.readers, mode == Mode::Snapshot)
        }
    }
}

#[async_trait]
impl Backend for Sqlite {
    fn name(&self) -> &str {
        "sqlite"
    }

    fn uses_prepared_keys(&self) -> bool {
        true
    }

    async fn begin(&self, mode: Mode) -> Result<Arc<dyn BackendTransaction>> {
        self.session(mode).await.map(Keyed::begin)
    }

    async fn add_index(
        self: Arc<Self>,
        collection: &str,
        index: &Index,
        replaces_text: bool,
    ) -> Result<bool> {
        build_concurrently(move |mode| crate::block_on(self.session(mode)), collection, index, replaces_text)
            .await
    }

    async fn clear_abandoned_builds(&self) -> Result<()> {
        self.discard_abandoned_builds().await
    }

    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        let mut connection = self.readers.take()?;
        let found = tables::get(&mut connection, collection, &id.key());
        self.readers.give_back(connection);
        Ok(found?.map(|(_, document)| document))
    }

    async fn describe(&self, collection: &str) -> Result<Option<Definition>> {
        let mut connection = self.readers.take()?;
        connection.invalidate_layouts();
        let found = catalog::layout(&mut connection, collection);
        self.readers.give_back(connection);
        Ok(found?.map(|layout| layout.definition.clone()))
    }

    async fn compact(&self) -> Result<()> {
        self.vacuum().await
    }

    async fn checkpoint(&self) -> Result<()> {
        self.truncate_wal().await
    }

    async fn check(&self) -> Result<Vec<String>> {
        self.faults().await
    }

    async fn is_backup(&self) -> Result<bool> {
        let is_unwritten = |connection: &mut Option<SqliteConnection>| {
            Ok(connection.as_ref().ok_or_else(Error::closed)?.raw.total_changes() == 0)
        };
        Ok(self.was_backup && self.writer.run_exclusively(is_unwritten).await?)
    }

    async fn change_key(&self, key: Option<&str>) -> Result<()> {
        self.rekey(key).await
    }

    async fn close(&self) -> Result<()> {
        self.readers.idle.lock().take();
        self.writer.close().await
    }
}

/// Converts SQLite's errors, without putting its types into the public API as a `From` would.
trait OrFail<T> {
    fn or_fail(self) -> Result<T>;
}

impl<T> OrFail<T> for rusqlite::Result<T> {
    fn or_fail(self) -> Result<T> {
        use rusqlite::ErrorCode as Code;
        self.map_err(|error| {
            let kind = match error.sqlite_error_code() {
                Some(Code::DatabaseBusy | Code::DatabaseLocked) => ErrorKind::Busy,
                Some(Code::NotADatabase) => ErrorKind::NotADatabase,
                Some(Code::DatabaseCorrupt) => ErrorKind::Corrupt,
                Some(Code::ReadOnly) => ErrorKind::ReadOnly,
                Some(Code::DiskFull) => ErrorKind::DiskFull,
                _ => ErrorKind::Storage,
            };
            Error::new(kind, error.to_string())
        })
    }
}
