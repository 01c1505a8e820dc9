//! Creates and verifies the SQLite file of a backup, and sets aside a damaged file that a backup is to replace.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rusqlite::OptionalExtension;
use rusqlite::types::ValueRef;

use super::cipher::{PAGE_BYTES, PLAIN_HEADER};
use super::connection::{Purpose, Settings, SqliteConnection};
use super::maintenance::{remove_if_there, side_file};
use super::{OrFail, Sqlite};
use crate::base::pool::unblock;
use crate::base::url::Url;
use crate::engine::Backend;
use crate::{Error, ErrorKind, Options, Result};

const SIDE_FILES: [&str; 3] = ["-wal", "-shm", "-journal"];
/// Drey's first tables are listed this near to the start of a file.
const SCHEMA_BYTES: u64 = 1024 * 1024;

fn settings(path: &Path, purpose: Purpose, options: &Options) -> Result<Settings> {
    let path = std::path::absolute(path)?;
    let namespace = "drey".to_owned();
    let options = options.clone();
    // A draft is synced once, when it is complete.
    Ok(Settings { path, namespace, synchronous: "OFF", options, purpose, cipher: None, is_exclusive: false })
}

fn damaged(fault: impl Into<String>) -> Error {
    Error::new(ErrorKind::Corrupt, fault)
}

/// Opens a new database for a backup. It keeps no change log.
pub(crate) async fn open_draft(path: &Path, options: &Options) -> Result<Arc<dyn Backend>> {
    let settings = settings(path, Purpose::Draft, options)?;
    Ok(Arc::new(unblock(move || Sqlite::start(SqliteConnection::open(settings)?)).await?))
}

/// Stores the checksum in a draft that has been closed, and leaves it as a single file.
pub(crate) fn seal(path: &Path, options: &Options) -> Result<()> {
    let connection = SqliteConnection::open(settings(path, Purpose::Draft, options)?)?;
    connection.execute("INSERT INTO drey_meta VALUES ('checksum', ?1)", [connection.checksum()?])?;
    connection.script("PRAGMA journal_mode = DELETE")
}

/// Reads all of a sealed file, and opens it if nothing in it has changed.
pub(crate) async fn open_sealed(path: &Path, options: &Options) -> Result<Arc<dyn Backend>> {
    let settings = settings(path, Purpose::Sealed, options)?;
    let engine = unblock(move || {
        let connection = SqliteConnection::open(settings)?;
        connection.verify()?;
        Sqlite::start(connection)
    });
    Ok(Arc::new(engine.await?))
}

/// Returns whether SQLite has files beside `path`, as it does while a program has that open.
pub(crate) fn has_side_files(path: &Path) -> bool {
    SIDE_FILES.iter().any(|suffix| side_file(path, suffix).exists())
}

pub(crate) fn remove_side_files(path: &Path) -> Result<()> {
    SIDE_FILES.iter().try_for_each(|suffix| remove_if_there(&side_file(path, suffix)))
}

/// Renames the SQLite file at `url` if `error` shows it to be a damaged one of Drey's, and returns its
/// new name.
pub(crate) fn set_aside(url: &str, options: &Options, error: Error) -> Result<PathBuf> {
    let url = Url::parse(url).ok().filter(|url| url.scheme == "sqlite");
    let Some(settings) = url.and_then(|url| Settings::of(url, options).ok()) else { return Err(error) };
    let is_ours = match error.kind() {
        ErrorKind::Corrupt => true,
        ErrorKind::NotADatabase | ErrorKind::WrongKey if settings.path.is_file() => {
            is_ours_with_broken_header(&settings)?
        }
        _ => false,
    };
    if !is_ours && matches!(error.kind(), ErrorKind::NotADatabase | ErrorKind::WrongKey) {
        let advice = "nothing was restored; to replace it all the same, move it away first";
        return Err(Error::new(error.kind(), format!("{error} ({advice})")));
    } else if !is_ours {
        return Err(error);
    }
    let path = settings.path.canonicalize()?;
    // A program that has it open would continue writing to the renamed file.
    let lock = || {
        settings
            .unlocked()
            .and_then(|unlocked| SqliteConnection::connect(&Arc::new(unlocked))?.exclude_others())
    };
    // SQLite would delete the log of an empty file, which may be all that is left of the data.
    let is_empty = path.metadata()?.len() == 0;
    if !is_empty && let Some(busy) = lock().err().filter(|error| error.kind() == ErrorKind::Busy) {
        return Err(busy.context(error));
    }
    let mut aside = side_file(&path, ".damaged");
    for number in 2.. {
        if !aside.exists() && !has_side_files(&aside) {
            break;
        }
        aside = side_file(&path, &format!(".damaged-{number}"));
    }
    for suffix in [""].iter().chain(&SIDE_FILES).filter(|suffix| side_file(&path, suffix).exists()) {
        fs::rename(side_file(&path, suffix), side_file(&aside, suffix))?;
    }
    Ok(aside)
}

fn is_ours_with_broken_header(settings: &Settings) -> Result<bool> {
    let mut start = Vec::new();
    fs::File::open(&settings.path)?.take(SCHEMA_BYTES).read_to_end(&mut start)?;
    let is_only_plain = settings.options.key.is_some() && start.starts_with(PLAIN_HEADER);
    let schema_row = format!("table{0}_meta{0}_meta", settings.namespace);
    Ok(!is_only_plain && memchr::memmem::find(&start, schema_row.as_bytes()).is_some())
}

impl SqliteConnection {
    /// Returns whether the file was sealed as a backup. One that has since been put to use has entries in its change
    /// log.
    pub(super) fn is_backup(&self) -> bool {
        let sql =
            "SELECT 1 FROM drey_meta WHERE name = 'checksum' AND NOT EXISTS (SELECT 1 FROM drey_changes)";
        self.settings.namespace == "drey" && self.raw.query_row(sql, [], |_| Ok(())).is_ok()
    }

    fn verify(&self) -> Result<()> {
        let sql = "SELECT CAST(value AS INTEGER) FROM drey_meta WHERE name = 'checksum'";
        let sealed = self.raw.query_row(sql, [], |row| row.get::<_, i64>(0)).optional().or_fail()?;
        let sealed = sealed.ok_or_else(|| {
            Error::new(ErrorKind::NotADatabase, "it is a database, but not a backup; use `drey copy` for it")
        })?;
        // SQLite would fill up a last page that is cut short with zeros.
        if !self.settings.path.metadata()?.len().is_multiple_of(PAGE_BYTES) {
            return Err(damaged("it is cut off"));
        }
        if let Some(fault) = self.faults("main")?.into_iter().next() {
            return Err(damaged(fault));
        }
        if self.checksum()? != sealed {
            return Err(damaged("it is damaged, or was written to: its checksum does not match"));
        }
        Ok(())
    }

    /// Returns a CRC-32 of every stored value, whatever the tables mean, so that a later release computes the same.
    fn checksum(&self) -> Result<i64> {
        let mut sum = crc32fast::Hasher::new();
        self.add_rows("SELECT name, sql FROM sqlite_schema ORDER BY name", &mut sum)?;
        let sql = "SELECT name FROM sqlite_schema WHERE type = 'table' AND rootpage > 0 ORDER BY name";
        let mut statement = self.raw.prepare(sql).or_fail()?;
        for table in statement.query_map([], |row| row.get::<_, String>(0)).or_fail()? {
            let table = table.or_fail()?.replace('"', "\"\"");
            let condition = if table == "drey_meta" { "WHERE name != 'checksum'" } else { "" };
            self.add_rows(&format!("SELECT * FROM \"{table}\" NOT INDEXED {condition}"), &mut sum)?;
        }
        Ok(sum.finalize().into())
    }

    fn add_rows(&self, sql: &str, sum: &mut crc32fast::Hasher) -> Result<()> {
        let mut statement = self.raw.prepare(sql).or_fail()?;
        let columns = statement.column_count();
        let mut rows = statement.query([]).or_fail()?;
        while let Some(row) = rows.next().or_fail()? {
            for column in 0..columns {
                let (tag, number, bytes) = match row.get_ref(column).or_fail()? {
                    ValueRef::Null => (0, 0, &[][..]),
                    ValueRef::Integer(integer) => (1, integer.cast_unsigned(), &[][..]),
                    ValueRef::Real(real) => (2, real.to_bits(), &[][..]),
                    ValueRef::Text(bytes) => (3, bytes.len() as u64, bytes),
                    ValueRef::Blob(bytes) => (4, bytes.len() as u64, bytes),
                };
                for part in [&[tag][..], &number.to_be_bytes(), bytes] {
                    sum.update(part);
                }
            }
        }
        Ok(())
    }
}
