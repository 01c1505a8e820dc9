//! Opens connections, and sets up a new file.

use std::collections::HashMap;
use std::io::ErrorKind as Io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, OptionalExtension};

use super::OrFail;
use crate::engine::keyed::Layout;
use crate::engine::{FORMAT, check_format};
use crate::{Error, ErrorKind, Options, Result, wait};

const SMALLEST_DATABASE: u64 = 512;

pub(super) struct Settings {
    pub path: PathBuf,
    pub namespace: String,
    pub synchronous: &'static str,
    pub options: Options,
}

/// A connection, with what it remembers.
pub(super) struct Link {
    pub connection: Connection,
    pub settings: Arc<Settings>,
    /// For each collection, the definition last read and its parsed form.
    pub layouts: HashMap<String, (String, Arc<Layout>)>,
}

impl Link {
    pub fn reader(settings: &Arc<Settings>) -> Result<Self> {
        let link = Self::connect(settings, OpenFlags::empty())?;
        link.tune("PRAGMA query_only = ON")?;
        Ok(link)
    }

    /// Checks what the file is before anything in it changes.
    pub fn writer(settings: &Arc<Settings>) -> Result<Self> {
        // Only the metadata: closing a handle of our own would drop SQLite's locks on the file.
        match std::fs::metadata(&settings.path) {
            Ok(file) if file.is_dir() => return Err(Error::new(ErrorKind::NotADatabase, "it is a folder")),
            Ok(file) if (1..SMALLEST_DATABASE).contains(&file.len()) => {
                return Err(Error::new(ErrorKind::NotADatabase, "file is not a database"));
            }
            Err(error) if error.kind() != Io::NotFound => return Err(error.into()),
            Err(_) if !settings.options.create => {
                return Err(Error::new(ErrorKind::NotFound, "there is no such file"));
            }
            Err(_) if settings.path.parent().is_some_and(|folder| !folder.exists()) => {
                return Err(Error::new(ErrorKind::NotFound, "its folder does not exist"));
            }
            _ => {}
        }
        let link = Self::connect(settings, OpenFlags::SQLITE_OPEN_CREATE)?;
        let is_set_up = link.is_set_up()?;
        link.tune(&format!(
            "PRAGMA synchronous = {}; PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 67108864;
             PRAGMA cache_size = -8192",
            settings.synchronous
        ))?;
        // The switch to WAL does not use the busy handler.
        wait::retry(settings.options.lock_timeout, || unless_busy(link.script("PRAGMA journal_mode = WAL")))?;
        if !is_set_up {
            link.set_up()?;
        }
        link.connection.busy_timeout(Duration::ZERO).or_fail()?;
        Ok(link)
    }

    fn connect(settings: &Arc<Settings>, flags: OpenFlags) -> Result<Self> {
        let flags = flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(&settings.path, flags).or_fail()?;
        connection.busy_timeout(settings.options.lock_timeout).or_fail()?;
        connection.set_prepared_statement_cache_capacity(256);
        Ok(Self { connection, settings: settings.clone(), layouts: HashMap::new() })
    }

    fn tune(&self, pragmas: &str) -> Result<()> {
        let mapped: u64 = if self.settings.options.memory_map { 1 << 40 } else { 0 };
        self.script(&format!("PRAGMA mmap_size = {mapped}; {pragmas}"))
    }

    fn is_set_up(&self) -> Result<bool> {
        let meta = format!("{}_meta", self.settings.namespace);
        let listed =
            self.connection.query_row("SELECT 1 FROM sqlite_schema WHERE name = ?1", [&meta], |_| Ok(()));
        if listed.optional().or_fail()?.is_none() {
            return Ok(false);
        }
        let sql = format!("SELECT CAST(value AS INTEGER) FROM \"{meta}\" WHERE name = 'format'");
        check_format(self.connection.query_row(&sql, [], |row| row.get(0)).ok()).map(|()| true)
    }

    fn set_up(&self) -> Result<()> {
        self.script("BEGIN IMMEDIATE")?;
        // Another process may have been first.
        if !self.is_set_up()? {
            self.script(&format!(
                r#"CREATE TABLE "{0}_meta" (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
                   INSERT INTO "{0}_meta" VALUES ('format', {FORMAT});
                   CREATE TABLE "{0}_collections" (name TEXT PRIMARY KEY, definition TEXT NOT NULL) WITHOUT ROWID;
                   CREATE TABLE "{0}_changes" (seq INTEGER PRIMARY KEY, at TEXT NOT NULL, collection TEXT NOT NULL,
                       id, op TEXT NOT NULL, rev INTEGER, actor TEXT, before TEXT);
                   CREATE INDEX "{0}_changes:past" ON "{0}_changes" (collection, id) WHERE before IS NOT NULL"#,
                self.settings.namespace
            ))?;
        }
        self.script("COMMIT")
    }

    pub fn script(&self, sql: &str) -> Result<()> {
        self.connection.execute_batch(sql).or_fail()
    }

    /// Runs a statement that is worth keeping prepared.
    pub fn execute(&self, sql: &str, parameters: impl rusqlite::Params) -> Result<usize> {
        self.connection.prepare_cached(sql).and_then(|mut statement| statement.execute(parameters)).or_fail()
    }

    pub fn in_transaction(&self) -> bool {
        !self.connection.is_autocommit()
    }
}

pub(super) fn unless_busy<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Busy => Ok(None),
        other => other.map(Some),
    }
}
