use std::sync::Arc;

use super::connection::SqliteConnection;
use super::writer::WriteGuard;
use super::{OrFail, Readers};
use crate::{Error, Result};

/// The connection of one transaction.
pub(super) enum Session {
    Reading(Reading),
    Writing(WriteGuard),
}

pub(super) struct Reading {
    connection: Option<Box<SqliteConnection>>,
    pub pool: Arc<Readers>,
    /// This is `None` until a scan asks for them.
    pub helpers: Option<Vec<Session>>,
}

impl Session {
    /// Starts a read transaction. SQLite fixes what it sees at its first read, and `now` makes that read at once.
    pub fn reading(pool: &Arc<Readers>, now: bool) -> Result<Self> {
        let mut session =
            Self::Reading(Reading { connection: Some(pool.take()?), pool: pool.clone(), helpers: None });
        let connection = session.connection()?;
        connection.invalidate_layouts();
        connection.execute("BEGIN", [])?;
        if now {
            connection
                .raw
                .prepare_cached("SELECT 1 FROM sqlite_schema")
                .and_then(|mut statement| statement.exists([]))
                .or_fail()?;
        }
        Ok(session)
    }

    pub fn connection(&mut self) -> Result<&mut SqliteConnection> {
        match self {
            Self::Reading(reading) => reading.connection.as_deref_mut().ok_or_else(Error::ended),
            Self::Writing(guard) => guard.connection(),
        }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        if let Some(connection) =
            self.connection.take().filter(|connection| connection.execute("COMMIT", []).is_ok())
        {
            self.pool.give_back(connection);
        }
    }
}
