//! Maintains the file as a whole: compaction, checkpoints, integrity checks and changes of key.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::cipher::{self, Cipher};
use super::connection::{SqliteConnection, unless_busy};
use super::{OrFail, Sqlite};
use crate::base::disk::sync_folder_of;
use crate::base::wait;
use crate::{Error, ErrorKind, Result};

/// How long one attempt at a checkpoint may block writers, and how long they have until the next.
const CHECKPOINT_TIME_SLICE: Duration = Duration::from_millis(100);
/// How long to wait for other programs to close the file. That is enough for a short command, and a server never would.
const EXCLUSIVE_LOCK_WAIT: Duration = Duration::from_secs(2);

/// Returns the name of one of SQLite's files beside `path`.
pub(super) fn side_file(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

pub(super) fn remove_if_there(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error.into()),
        _ => Ok(()),
    }
}

impl Sqlite {
    pub(super) async fn vacuum(&self) -> Result<()> {
        let timeout = self.readers.settings.options.lock_timeout;
        let vacuum = move |connection: &SqliteConnection| {
            wait::retry(timeout, || unless_busy(connection.script("VACUUM")))
        };
        self.writer
            .run_exclusively(move |connection| vacuum(connection.as_ref().ok_or_else(Error::closed)?))
            .await?;
        self.truncate_wal().await
    }

    pub(super) async fn truncate_wal(&self) -> Result<()> {
        let started = Instant::now();
        let timeout = self.readers.settings.options.lock_timeout;
        while !self
            .writer
            .run_exclusively(|connection| connection.as_ref().ok_or_else(Error::closed)?.try_checkpoint())
            .await?
        {
            if started.elapsed() >= timeout {
                let message = format!(
                    "a snapshot or a transaction kept the write-ahead log in use for longer than {timeout:?}"
                );
                return Err(Error::new(ErrorKind::Busy, message));
            }
            futures_timer::Delay::new(CHECKPOINT_TIME_SLICE).await;
        }
        Ok(())
    }

    pub(super) async fn faults(&self) -> Result<Vec<String>> {
        self.readers.idle.lock().as_ref().ok_or_else(Error::closed)?;
        let settings = self.readers.settings.clone();
        // A new connection, which has no page in its cache.
        let checked = crate::base::pool::unblock(move || {
            let connection = SqliteConnection::reader(&settings)?;
            let faults = connection.faults("main")?;
            if faults.is_empty() { connection.log_faults() } else { Ok(faults) }
        });
        match checked.await {
            Err(error) if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NotADatabase) => {
                Ok(vec![format!("the SQLite file is damaged: {error}")])
            }
            other => other,
        }
    }

    /// Changes the key, and closes the database if that succeeds.
    pub(super) async fn rekey(&self, key: Option<&str>) -> Result<()> {
        key.map(cipher::check_usable).transpose()?;
        let readers = self.readers.clone();
        let key = key.map(str::to_owned);
        let rekey = move |slot: &mut Option<SqliteConnection>| {
            let connection = slot.as_ref().ok_or_else(Error::closed)?;
            if key.is_none() && connection.settings.cipher.is_none() {
                return Err(Error::new(ErrorKind::Misuse, "the database is not encrypted"));
            }
            readers.idle.lock().take();
            let path = connection.exclude_others().and_then(|()| connection.replace_file(key.as_deref()));
            if path.is_err() {
                connection.admit_others()?;
                *readers.idle.lock() = Some(Vec::new());
            }
            let path = path?;
            *slot = None;
            sync_folder_of(&path)
        };
        self.writer.run_exclusively(rekey).await
    }
}

impl SqliteConnection {
    fn try_checkpoint(&self) -> Result<bool> {
        self.raw.busy_timeout(CHECKPOINT_TIME_SLICE).or_fail()?;
        let busy = self.raw.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0));
        self.raw.busy_timeout(Duration::ZERO).or_fail()?;
        Ok(unless_busy(busy.or_fail())? == Some(false))
    }

    pub fn faults(&self, schema: &str) -> Result<Vec<String>> {
        let mut statement = self.raw.prepare(&format!("PRAGMA {schema}.integrity_check")).or_fail()?;
        let reports: Vec<String> =
            statement.query_map([], |row| row.get(0)).and_then(Iterator::collect).or_fail()?;
        let lines = reports.iter().flat_map(|report| report.lines());
        let faults = lines.filter(|line| *line != "ok" && !line.starts_with("***"));
        Ok(faults.map(|line| format!("the SQLite file is damaged: {line}")).collect())
    }

    /// Reports the entries of the change log that no write can have produced.
    fn log_faults(&self) -> Result<Vec<String>> {
        let sql = format!(
            r#"SELECT seq FROM (SELECT *, lag(seq) OVER (ORDER BY seq) AS previous FROM "{}_changes")
               WHERE seq < 1 OR seq - 1 != previous OR op NOT IN ('insert', 'update', 'delete', 'drop', 'rename')
                  OR (op IN ('insert', 'update', 'delete')
                      AND (typeof(id) NOT IN ('integer', 'text') OR typeof(rev) != 'integer' OR rev < 1))
                  OR CASE WHEN json_valid(before) THEN json_extract(before, '$._id') IS NOT id
                          ELSE before IS NOT NULL END
               LIMIT {}"#,
            self.settings.namespace,
            crate::engine::faults::MAX_FAULTS
        );
        let entries = self.raw.prepare(&sql).and_then(|mut statement| {
            statement
                .query_map([], |row| row.get(0))
                .and_then(Iterator::collect::<rusqlite::Result<Vec<i64>>>)
        });
        Ok(match entries.or_fail() {
            Ok(entries) => {
                entries.iter().map(|seq| format!("the change log is damaged at entry {seq}")).collect()
            }
            // The statement fails as such if the table or one of its columns has lost its name.
            Err(error) if error.to_string().starts_with("no such") => {
                vec![format!("the change log is damaged: {error}")]
            }
            Err(error) => return Err(error),
        })
    }

    /// Locks the file until this connection closes. Any other open connection prevents that.
    pub fn exclude_others(&self) -> Result<()> {
        self.raw.busy_timeout(Duration::ZERO).or_fail()?;
        let lock =
            || unless_busy(self.script("PRAGMA main.locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT"));
        match wait::retry(self.settings.options.lock_timeout.min(EXCLUSIVE_LOCK_WAIT), lock) {
            Err(error) if error.kind() == ErrorKind::Busy => Err(Error::new(
                ErrorKind::Busy,
                "another program, handle or snapshot has the database open; end that first",
            )),
            other => other,
        }
    }

    fn admit_others(&self) -> Result<()> {
        // The lock is released at the next read.
        self.script("PRAGMA main.locking_mode = NORMAL; SELECT count(*) FROM sqlite_schema")?;
        self.enable_wal()
    }

    /// Writes the whole file anew and renames it, so that a crash leaves the old key or the new one.
    fn replace_file(&self, key: Option<&str>) -> Result<PathBuf> {
        // No log under the old key may be left to meet the new file.
        self.script("PRAGMA main.journal_mode = DELETE")?;
        let path = self.settings.path.canonicalize()?;
        let draft = side_file(&path, "-rekey");
        remove_if_there(&draft)?;
        let replace = || {
            fs::File::create_new(&draft)?.set_permissions(path.metadata()?.permissions())?;
            self.export(&draft, key)?;
            fs::File::options().write(true).open(&draft)?.sync_all()?;
            Ok(fs::rename(&draft, &path)?)
        };
        replace().inspect_err(|_| drop(fs::remove_file(&draft))).map(|()| path)
    }

    fn export(&self, to: &Path, key: Option<&str>) -> Result<()> {
        let cipher = key.map(|key| Cipher::of(to, key)).transpose()?.flatten();
        let literal = cipher.as_ref().map_or("", |cipher| &cipher.literal);
        let name = to.as_os_str().as_encoded_bytes();
        self.raw.execute("ATTACH CAST(?1 AS TEXT) AS fresh KEY ?2", (name, literal)).or_fail()?;
        let fill = || {
            self.script("PRAGMA fresh.journal_mode = OFF; SELECT sqlcipher_export('fresh')")?;
            // These may belong to a program that shares the file.
            for pragma in ["user_version", "application_id"] {
                let value: i64 = self.raw.pragma_query_value(None, pragma, |row| row.get(0)).or_fail()?;
                self.script(&format!("PRAGMA fresh.{pragma} = {value}"))?;
            }
            let fault = self.faults("fresh")?.into_iter().next();
            fault.map_or(Ok(()), |fault| Err(Error::new(ErrorKind::Corrupt, fault)))
        };
        fill().and(self.script("DETACH fresh"))
    }
}
