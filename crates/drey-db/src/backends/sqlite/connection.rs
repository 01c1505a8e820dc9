//! Opens connections, and sets up a new file.

use std::cell::Cell;
use std::collections::HashMap;
use std::io::{ErrorKind as Io, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, OpenFlags, OptionalExtension};
use tokio::sync::OwnedSemaphorePermit;

use super::OrFail;
use super::archive::has_side_files;
use super::cipher::{self, Cipher};
use super::maintenance::side_file;
use crate::base::url::{self, Url};
use crate::base::wait;
use crate::catalog::Layout;
use crate::catalog::format::Format;
use crate::{Error, ErrorKind, Options, Result};

const SMALLEST_DATABASE: u64 = 512;

#[derive(Clone)]
pub(super) struct Settings {
    pub path: PathBuf,
    pub namespace: String,
    pub synchronous: &'static str,
    pub options: Options,
    pub purpose: Purpose,
    /// Set by [`unlocked`](Self::unlocked).
    pub cipher: Option<Cipher>,
    /// The index of the write-ahead log is kept in memory and not in a file, which shuts other processes out.
    pub is_exclusive: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Live,
    /// A backup that is being written.
    Draft,
    /// A finished backup, which is read without locks, logs or writes.
    Sealed,
}

impl Settings {
    pub fn of(mut url: Url<'_>, options: &Options) -> Result<Self> {
        if matches!(url.location, "" | ":memory:") {
            return Err(url::invalid(
                "a SQLite URL needs a path, as in sqlite://app.db; `memory:` needs none",
            ));
        }
        let settings = Self {
            // Readers open later, when the working directory may be another.
            path: std::path::absolute(url.location)?,
            namespace: url.namespace()?,
            synchronous: url.choice("sync", &[("full", "FULL"), ("normal", "NORMAL")])?,
            options: options.clone(),
            purpose: Purpose::Live,
            cipher: None,
            is_exclusive: false,
        };
        url.finish().map(|()| settings)
    }

    /// Returns why no file can be created beside the database. SQLite needs two there, and does not say why it failed.
    fn folder_fault(&self) -> Option<Error> {
        let folder = self.path.parent().filter(|_| self.purpose != Purpose::Sealed)?;
        let cause = tempfile::tempfile_in(folder).err()?;
        let message = format!("its folder cannot be written to: {cause}");
        Some(Error::new(Error::from(cause).kind(), message))
    }

    /// Returns these settings with the key that is derived from the passphrase for the file as it is now.
    pub fn unlocked(&self) -> Result<Self> {
        let key = self.options.key.as_ref();
        let cipher = key.map(|key| Cipher::of(&self.path, &key.0)).transpose()?.flatten();
        if key.is_some() && cipher.is_none() && self.purpose != Purpose::Sealed {
            return Err(cipher::wrong_key(
                "a key was given, but it is not encrypted; open it without one, and use `drey key set`",
            ));
        }
        Ok(Self { cipher, ..self.clone() })
    }

    /// Returns whether the disk lacks the room for the index of the write-ahead log, without which SQLite cannot read.
    fn is_disk_full(&self) -> bool {
        const INDEX_BYTES: usize = 32 * 1024;
        let Some(folder) = self.path.parent() else { return false };
        let probe = tempfile::tempfile_in(folder).and_then(|mut file| file.write_all(&[1; INDEX_BYTES]));
        probe.is_err_and(|cause| ErrorKind::of_io(&cause) == ErrorKind::DiskFull)
    }

    /// Refuses an empty file that still has side files, since SQLite creates those only after the first page. SQLite
    /// would take it for a new database.
    fn check_not_emptied(&self) -> Result<()> {
        // SQLite keeps them beside the target of a symbolic link.
        let Ok(path) = self.path.canonicalize() else { return Ok(()) };
        // In this order, because another process may be creating the database.
        let left = ["-wal", "-shm"].into_iter().find(|suffix| side_file(&path, suffix).exists());
        match left.filter(|_| path.metadata().is_ok_and(|file| file.len() == 0)) {
            None => Ok(()),
            Some(suffix) => {
                let message = format!(
                    "the file is empty, but its `{suffix}` file shows that it held a database; \
                     restore a backup, or remove the file to start anew"
                );
                Err(Error::new(ErrorKind::Corrupt, message))
            }
        }
    }
}

/// A connection to SQLite, with its cache of collection definitions.
pub(super) struct SqliteConnection {
    pub raw: Connection,
    pub settings: Arc<Settings>,
    pub layouts: HashMap<String, KnownLayout>,
    /// This increases whenever the catalog may have changed.
    pub epoch: Cell<u64>,
    /// The permit of a reader that maps the file into memory.
    pub mapping: Option<OwnedSemaphorePermit>,
}

/// A definition as it was last read.
pub(super) struct KnownLayout {
    pub text: String,
    pub layout: Arc<Layout>,
    pub epoch: u64,
}

impl SqliteConnection {
    pub fn reader(settings: &Arc<Settings>) -> Result<Self> {
        let connection = Self::connect(settings)?;
        connection.tune("PRAGMA query_only = ON")?;
        Ok(connection)
    }

    /// Opens a reader, which maps the file only if it is given the permit for that.
    pub fn pooled_reader(settings: &Arc<Settings>, mapping: Option<OwnedSemaphorePermit>) -> Result<Self> {
        let connection = Self::reader(settings)?;
        if mapping.is_none() {
            connection.script("PRAGMA mmap_size = 0")?;
        }
        Ok(Self { mapping, ..connection })
    }

    /// Opens a database, and returns the connection that is its writer.
    pub fn open(settings: Settings) -> Result<Self> {
        settings.check_not_emptied()?;
        let unlocked = Arc::new(settings.unlocked()?);
        if let Some(backup) = Self::read_only_backup(&unlocked) {
            return Ok(backup);
        }
        match Self::writer(&unlocked) {
            // If two processes create a file at once, the salt of one of them is not the one that was stored.
            Err(_) if unlocked.cipher.as_ref().is_some_and(|cipher| cipher.is_outdated(&settings.path)) => {
                Self::writer(&Arc::new(settings.unlocked()?))
            }
            Err(error)
                if cfg!(unix)
                    && matches!(error.kind(), ErrorKind::Storage | ErrorKind::DiskFull)
                    && settings.is_disk_full() =>
            {
                let connection =
                    Self::writer(&Arc::new(Settings { is_exclusive: true, ..(*unlocked).clone() }))?;
                tracing::warn!(target: "drey_db::engine::sqlite::connection",
                    "the disk is full, so other processes cannot use the database until this one closes it"
                );
                Ok(connection)
            }
            Err(error) if matches!(error.kind(), ErrorKind::Storage | ErrorKind::ReadOnly) => {
                Err(settings.folder_fault().unwrap_or(error))
            }
            opened => opened,
        }
    }

    /// Opens the file read-only, if the options ask for that and it is a backup that is not in use.
    fn read_only_backup(settings: &Settings) -> Option<Self> {
        if !settings.options.backup_read_only || has_side_files(&settings.path.canonicalize().ok()?) {
            return None;
        }
        let sealed = Settings { purpose: Purpose::Sealed, ..settings.clone() };
        Self::writer(&Arc::new(sealed)).ok().filter(Self::is_backup)
    }

    /// Checks what the file is before anything in it changes.
    fn writer(settings: &Arc<Settings>) -> Result<Self> {
        // Only the metadata is read, because closing a file handle of our own would drop SQLite's locks on the file.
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
        let before = identity(&settings.path);
        let connection = Self::connect_with(settings, OpenFlags::SQLITE_OPEN_CREATE)?;
        let is_set_up = connection.is_set_up()?;
        // That read may have waited for a change of key, which leaves it with a file that has no name.
        if before.is_some() && before != identity(&settings.path) {
            return Err(Error::new(ErrorKind::Busy, "the file was replaced while it was being opened"));
        }
        if settings.purpose == Purpose::Sealed {
            let foreign = || Error::new(ErrorKind::NotADatabase, "it is not a backup");
            return is_set_up.then_some(connection).ok_or_else(foreign);
        }
        connection.tune(&format!(
            "PRAGMA synchronous = {}; PRAGMA fullfsync = ON; PRAGMA journal_size_limit = 67108864;
             PRAGMA cache_size = -8192",
            settings.synchronous
        ))?;
        connection.enable_wal()?;
        if !is_set_up {
            connection.set_up()?;
        }
        if settings.purpose == Purpose::Draft {
            connection.script(
                "CREATE TEMP TRIGGER unlogged BEFORE INSERT ON main.drey_changes BEGIN SELECT RAISE(IGNORE); END",
            )?;
        }
        connection.raw.busy_timeout(Duration::ZERO).or_fail()?;
        Ok(connection)
    }

    pub fn enable_wal(&self) -> Result<()> {
        // The switch to WAL does not use the busy handler.
        wait::retry(self.settings.options.lock_timeout, || {
            unless_busy(self.script("PRAGMA journal_mode = WAL"))
        })
    }

    pub fn connect(settings: &Arc<Settings>) -> Result<Self> {
        Self::connect_with(settings, OpenFlags::empty())
    }

    fn connect_with(settings: &Arc<Settings>, flags: OpenFlags) -> Result<Self> {
        let connection = if settings.purpose == Purpose::Sealed {
            let path = percent_encode(settings.path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
            Connection::open_with_flags(format!("file:{path}?immutable=1"), flags)
        } else {
            let flags = flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
            if settings.is_exclusive {
                Connection::open_with_flags_and_vfs(&settings.path, flags, "unix-excl")
            } else {
                Connection::open_with_flags(&settings.path, flags)
            }
        };
        let connection = connection.or_fail()?;
        settings.cipher.iter().try_for_each(|cipher| cipher.unlock(&connection))?;
        connection.busy_timeout(settings.options.lock_timeout).or_fail()?;
        connection.set_prepared_statement_cache_capacity(256);
        Ok(Self {
            raw: connection,
            settings: settings.clone(),
            layouts: HashMap::new(),
            epoch: Cell::new(0),
            mapping: None,
        })
    }

    fn tune(&self, pragmas: &str) -> Result<()> {
        let mapped: u64 = if self.settings.options.memory_map { 1 << 40 } else { 0 };
        // SQLCipher does not encrypt temporary files.
        let temporary = if self.settings.cipher.is_some() { "MEMORY" } else { "FILE" };
        self.script(&format!("PRAGMA mmap_size = {mapped}; PRAGMA temp_store = {temporary}; {pragmas}"))
    }

    fn is_set_up(&self) -> Result<bool> {
        let meta = format!("{}_meta", self.settings.namespace);
        let listed = self.raw.query_row("SELECT 1 FROM sqlite_schema WHERE name = ?1", [&meta], |_| Ok(()));
        let explain = |error| cipher::explain(error, &self.settings.path, self.settings.cipher.is_some());
        if listed.optional().or_fail().map_err(explain)?.is_none() {
            return Ok(false);
        }
        self.format().map(|_| true)
    }

    fn set_up(&self) -> Result<()> {
        self.script("BEGIN IMMEDIATE")?;
        // Another process may have been first.
        if !self.is_set_up()? {
            self.script(&format!(
                r#"CREATE TABLE "{0}_meta" (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
                   INSERT INTO "{0}_meta" VALUES ('format', {1});
                   CREATE TABLE "{0}_collections" (name TEXT PRIMARY KEY, definition TEXT NOT NULL) WITHOUT ROWID;
                   CREATE TABLE "{0}_changes" (seq INTEGER PRIMARY KEY, at TEXT NOT NULL, collection TEXT NOT NULL,
                       id, op TEXT NOT NULL, rev INTEGER, actor TEXT, before TEXT);
                   CREATE INDEX "{0}_changes:past" ON "{0}_changes" (collection, id) WHERE before IS NOT NULL"#,
                self.settings.namespace,
                Format::One
            ))?;
        }
        self.script("COMMIT")
    }

    pub fn script(&self, sql: &str) -> Result<()> {
        self.raw.execute_batch(sql).or_fail()
    }

    /// Runs a statement that is worth keeping prepared.
    pub fn execute(&self, sql: &str, parameters: impl rusqlite::Params) -> Result<usize> {
        self.raw.prepare_cached(sql).and_then(|mut statement| statement.execute(parameters)).or_fail()
    }

    pub fn invalidate_layouts(&self) {
        self.epoch.set(self.epoch.get() + 1);
    }

    pub fn in_transaction(&self) -> bool {
        !self.raw.is_autocommit()
    }
}

/// Returns the inode, which distinguishes a file from another that takes its name, where the system has one.
fn identity(path: &Path) -> Option<u64> {
    #[cfg(unix)]
    return path.metadata().ok().map(|file| std::os::unix::fs::MetadataExt::ino(&file));
    #[cfg(not(unix))]
    return path.exists().then_some(0);
}

pub(super) fn unless_busy<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Busy => Ok(None),
        other => other.map(Some),
    }
}
