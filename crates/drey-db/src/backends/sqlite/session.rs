use std::sync::Arc;

use super::connection::Link;
use super::writer::Turn;
use super::{OrFail, Readers};
use crate::{Error, Result};

/// The connection of one transaction.
pub(super) enum Session {
    Reading(Reading),
    Writing(Turn),
}

pub(super) struct Reading {
    link: Option<Box<Link>>,
    pub pool: Arc<Readers>,
    /// `None` until a scan asks for them.
    pub helpers: Option<Vec<Session>>,
}

impl Session {
    /// SQLite fixes what a transaction sees at its first read; `now` makes that read at once.
    pub fn reading(pool: &Arc<Readers>, now: bool) -> Result<Self> {
        let mut session =
            Self::Reading(Reading { link: Some(pool.take()?), pool: pool.clone(), helpers: None });
        let link = session.link()?;
        link.invalidate_layouts();
        link.execute("BEGIN", [])?;
        if now {
            link.connection
                .prepare_cached("SELECT 1 FROM sqlite_schema")
                .and_then(|mut it| it.exists([]))
                .or_fail()?;
        }
        Ok(session)
    }

    pub fn link(&mut self) -> Result<&mut Link> {
        match self {
            Self::Reading(reading) => reading.link.as_deref_mut().ok_or_else(Error::ended),
            Self::Writing(turn) => turn.link(),
        }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        if let Some(link) = self.link.take().filter(|link| link.execute("COMMIT", []).is_ok()) {
            self.pool.give_back(link);
        }
    }
}
