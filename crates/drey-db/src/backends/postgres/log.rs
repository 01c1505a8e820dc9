//! Reads and trims the change log.
//!
//! Sequence numbers become visible out of order, so a position is a snapshot instead: what lies between two is
//! the entries of the transactions that ended between them. Among those, sequence numbers have each document's
//! order, because an entry is numbered while its row is locked. A long transaction delays nobody else's entries.

use std::fmt;
use std::sync::Arc;

use drey_query::{Id, RawDocument};
use futures_util::TryStreamExt;
use tokio_postgres::Row;

use super::errors::column;
use super::jsonb::document_from_server;
use super::session::Session;
use super::sql::{Names, Statement, literal};
use super::transaction::PgTransaction;
use crate::engine::log::{PAGE_BYTES, PAGE_ENTRIES, TRIMMED_AT_ONCE};
use crate::engine::{BackendTransaction, LogPage, LoggedChange};
use crate::{Error, ErrorKind, Result};

/// A PostgreSQL snapshot. The transactions that had ended are those below `next`, except the `open` ones.
#[derive(Clone)]
struct XidSnapshot {
    next: u64,
    open: Vec<u64>,
}

impl XidSnapshot {
    fn parse(text: &str) -> Option<Self> {
        let (next, open) = text.split_once(':')?;
        let open = open.split(',').filter(|xid| !xid.is_empty()).map(|xid| xid.parse().ok());
        Some(Self { next: next.parse().ok()?, open: open.collect::<Option<_>>()? })
    }

    /// Limits the snapshot to a log without entries from `end` on. A standby may never have seen the later
    /// transactions, and once promoted would reuse their ids for changes that this snapshot counted as past.
    fn up_to(mut self, end: u64) -> Self {
        self.next = self.next.min(end);
        self.open.retain(|xid| *xid < self.next);
        self
    }

    fn open_list(&self) -> String {
        self.open.iter().map(u64::to_string).collect::<Vec<_>>().join(",")
    }

    /// Returns the condition for entries whose transaction had not ended.
    fn is_ahead(&self) -> String {
        format!("(c.xid >= '{}' OR c.xid = ANY('{{{}}}'))", self.next, self.open_list())
    }
}

impl fmt::Display for XidSnapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.next, self.open_list())
    }
}

/// The entries up to a later snapshot that are still to be read: those after `seq`, up to `last`.
struct PendingRange {
    until: XidSnapshot,
    seq: i64,
    last: i64,
}

/// Parses `TABLE/SNAPSHOT`, which in the middle of a pending range is followed by `/UNTIL/SEQ/LAST`.
fn parse(position: &str) -> Option<(&str, XidSnapshot, Option<PendingRange>)> {
    match position.split('/').collect::<Vec<_>>()[..] {
        [table, snapshot] => Some((table, XidSnapshot::parse(snapshot)?, None)),
        [table, snapshot, until, seq, last] => {
            let pending = PendingRange {
                until: XidSnapshot::parse(until)?,
                seq: seq.parse().ok()?,
                last: last.parse().ok()?,
            };
            Some((table, XidSnapshot::parse(snapshot)?, Some(pending)))
        }
        _ => None,
    }
}

fn logged(row: &Row, position: String) -> Result<LoggedChange> {
    let text = |at| Ok::<_, Error>(column::<Option<String>>(row, at)?.map(RawDocument::from_stored));
    let current = column::<Option<&str>>(row, 8)?.map(document_from_server);
    Ok(LoggedChange {
        position,
        operation: column(row, 1)?,
        id: column::<Option<&[u8]>>(row, 2)?.and_then(Id::from_key),
        rev: column::<Option<i64>>(row, 3)?.map(i64::unsigned_abs),
        at: column(row, 4)?,
        actor: column(row, 5)?,
        before: text(6)?,
        after: text(7)?.or(current),
    })
}

/// Empties a log that a dump brought from a server whose transaction ids were ahead of this one's.
pub(super) async fn discard_if_foreign(session: &Session, names: &Names) -> Result<()> {
    let changes = names.qualified("changes");
    let meta = names.qualified("meta");
    let is_foreign = async || {
        let sql = format!(
            "SELECT FROM pg_snapshot_xmax(pg_current_snapshot()) unused WHERE unused <= (SELECT max(xid) FROM {changes})
             OR unused < (SELECT value::xid8 FROM {meta} WHERE name = 'log')"
        );
        session.rows(Statement::new(sql)).await.map(|rows| !rows.is_empty())
    };
    if is_foreign().await? {
        session.rows(names.lock("setup", true)).await?;
        if is_foreign().await? {
            session.script(format!("DELETE FROM {changes}; DELETE FROM {meta} WHERE name = 'log'")).await?;
        }
    }
    Ok(())
}

impl PgTransaction {
    /// Returns the oid of the log's table, which identifies the database, the current snapshot, and the log's first
    /// xid.
    async fn log_state(&self) -> Result<(String, XidSnapshot, u64)> {
        let changes = self.server.names.qualified("changes");
        let meta = self.server.names.qualified("meta");
        let sql = format!(
            "SELECT {}::regclass::oid::text, pg_current_snapshot()::text, (SELECT value FROM {meta} WHERE name = 'log'),
             (SELECT max(xid)::text FROM {changes})",
            literal(&changes)
        );
        let row = self.session.one(Statement::new(sql)).await?;
        let now = column::<&str>(&row, 1)?.split_once(':').and_then(|(_, rest)| XidSnapshot::parse(rest));
        let now = now.ok_or_else(|| Error::new(ErrorKind::Corrupt, "PostgreSQL gave no snapshot"))?;
        let xid =
            |at| column::<Option<&str>>(&row, at).map(|xid| xid.and_then(|xid| xid.parse::<u64>().ok()));
        let start = xid(2)?.unwrap_or(0);
        Ok((column(&row, 0)?, now.up_to(xid(3)?.map_or(start, |newest| newest + 1)), start))
    }

    pub async fn log_position(&self) -> Result<String> {
        self.log_state().await.map(|(table, now, _)| format!("{table}/{now}"))
    }

    pub async fn log_page(self: Arc<Self>, collection: &str, after: &str) -> Result<Option<LogPage>> {
        let (table, now, start) = self.log_state().await?;
        let is_kept = |since: &XidSnapshot| {
            since.next <= now.next && since.open.iter().chain([&since.next]).all(|xid| *xid >= start)
        };
        let Some((_, since, pending)) = parse(after).filter(|(of, since, _)| *of == table && is_kept(since))
        else {
            return Ok(None);
        };
        let changes = self.server.names.qualified("changes");
        let name = literal(collection);
        let ahead = format!("c.collection = {name} AND {}", since.is_ahead());
        let is_last = pending.is_none();
        let PendingRange { until, seq, last } = match pending {
            Some(pending) => pending,
            None => {
                // The subquery keeps the planner from walking the whole log in the order of `seq`.
                let sql = format!(
                    "SELECT coalesce(min(seq), 1), coalesce(max(seq), 0) FROM (SELECT seq FROM {changes} c WHERE {ahead} OFFSET 0) c"
                );
                let row = self.session.one(Statement::new(sql)).await?;
                PendingRange { until: now, seq: column::<i64>(&row, 0)? - 1, last: column(&row, 1)? }
            }
        };
        let mut page = LogPage { entries: Vec::new(), end: format!("{table}/{until}"), is_last };
        if seq >= last {
            return Ok(Some(page));
        }
        let current = self.table(collection).await?.map_or("NULL::text".into(), |table| {
            format!(
                "(SELECT doc::text FROM {} t WHERE t.id = c.id AND n.before IS NULL AND c.op <> 'delete')",
                table.name
            )
        });
        let sql = format!(
            "SELECT c.seq, c.op, c.id, c.rev, c.at, c.actor, c.before, n.before, {current} FROM {changes} c
             LEFT JOIN LATERAL (SELECT before FROM {changes} n WHERE n.collection = {name} AND n.id = c.id
                 AND n.seq > c.seq AND n.before IS NOT NULL AND c.op <> 'delete' ORDER BY n.seq LIMIT 1) n ON true
             WHERE c.seq > {seq} AND c.seq <= {last} AND {ahead} AND NOT {} ORDER BY c.seq LIMIT {PAGE_ENTRIES}",
            until.is_ahead()
        );
        let mut batches = self.rows(Statement::new(sql), false);
        let mut bytes = 0;
        while let Some(rows) = batches.try_next().await? {
            for row in rows {
                let entry =
                    logged(&row, format!("{table}/{since}/{until}/{}/{last}", column::<i64>(&row, 0)?))?;
                bytes += entry.bytes();
                let end = (bytes >= PAGE_BYTES || page.entries.len() + 1 == PAGE_ENTRIES)
                    .then(|| entry.position.clone());
                page.entries.push(entry);
                if let Some(end) = end {
                    return Ok(Some(LogPage { end, is_last: false, ..page }));
                }
            }
        }
        Ok(Some(page))
    }

    /// Counts the bytes as the server stores them, which may be compressed.
    pub async fn overflow(&self, bytes: u64) -> Result<Option<u64>> {
        let changes = self.server.names.qualified("changes");
        let bytes = bytes.min(1 << 60);
        let sql = format!(
            "SELECT seq FROM (
                 SELECT seq, sum(pg_column_size(before)) OVER (ORDER BY seq DESC ROWS UNBOUNDED PRECEDING) AS total
                 FROM {changes} WHERE (SELECT pg_table_size({}::regclass)) > {bytes}
             ) sizes WHERE total > {bytes} ORDER BY seq DESC LIMIT 1",
            literal(&changes)
        );
        let first_beyond = self.session.rows(Statement::new(sql)).await?.pop();
        first_beyond.map(|row| column(&row, 0).map(i64::unsigned_abs)).transpose()
    }

    /// Trims whole transactions, oldest first, and none after one that is still open.
    pub async fn trim(&self, before: &str, keep: u64, through: u64) -> Result<u64> {
        if !self.lock("trim", false).await? {
            return Ok(0);
        }
        let changes = self.server.names.qualified("changes");
        let meta = self.server.names.qualified("meta");
        let sql = format!(
            "WITH oldest AS (
                 SELECT xid, at < {} OR seq <= greatest((SELECT max(seq) FROM {changes}) - {}, {through}) AS due
                 FROM {changes} WHERE xid < pg_snapshot_xmin(pg_current_snapshot()) ORDER BY xid LIMIT {TRIMMED_AT_ONCE}),
             bound AS (SELECT max(xid) AS xid FROM oldest
                 WHERE xid < ALL(SELECT xid FROM oldest WHERE NOT due ORDER BY xid LIMIT 1)),
             noted AS (INSERT INTO {meta} SELECT 'log', (xid::text::numeric + 1)::text FROM bound WHERE xid IS NOT NULL
                 ON CONFLICT (name) DO UPDATE SET value = excluded.value),
             trimmed AS (DELETE FROM {changes} WHERE xid <= (SELECT xid FROM bound) RETURNING 1)
             SELECT count(*) FROM trimmed",
            literal(before),
            keep.min(1 << 60)
        );
        Ok(column::<i64>(&self.session.one(Statement::new(sql)).await?, 0)?.unsigned_abs())
    }

    pub async fn erase_states(&self, id: &Id, collections: &[String]) -> Result<()> {
        let mut statement = Statement::default();
        let id = statement.bytes(&id.key());
        let names = statement.add(collections.to_vec(), tokio_postgres::types::Type::TEXT_ARRAY);
        statement.sql = format!(
            "UPDATE {} SET before = NULL WHERE collection = ANY({names}) AND id = {id} AND before IS NOT NULL",
            self.server.names.qualified("changes")
        );
        self.session.rows(statement).await.map(drop)
    }
}
