//! The SQL behind [`BuildTables`].
//!
//! Triggers fill the queue, so it has the writes of every process and every release. A build holds a lease in the
//! table `meta`. The triggers end a lease that has run out and then do nothing, so the queue of a build whose process
//! died stops growing, and a build that was only stalled finds that it has missed writes.

use drey_query::RawDocument;
use rusqlite::params;

use super::connection::SqliteConnection;
use super::session::Session;
use super::{OrFail, Sqlite};
use crate::Result;
use crate::backends::keyed::build::{Build, BuildTables, Changed, ENTRIES, PREFIX};
use crate::backends::keyed::{Row, Tables};
use crate::engine::Mode;

const QUEUE: &str = "queue";
/// How much longer than the wait for the write lock a lease lasts.
const LEASE_SECONDS: u64 = 120;
/// Each trigger's event, with the row that it queues and that row's earlier state.
const TRIGGERS: [(&str, &str); 3] = [
    ("insert", "new.row, NULL, NULL"),
    ("update", "old.row, old.key, old.doc"),
    ("delete", "old.row, old.key, old.doc"),
];

impl SqliteConnection {
    fn meta(&self) -> String {
        format!("\"{}_meta\"", self.settings.namespace)
    }

    fn part(&self, build: &str, part: &str) -> String {
        self.table(build, Some(part)).to_string()
    }

    fn finds(&self, sql: &str, parameters: impl rusqlite::Params) -> Result<bool> {
        Ok(self.first(sql, parameters, |_| Ok(()))?.is_some())
    }

    fn abandoned_builds(&self) -> Result<Vec<String>> {
        // The name of a queue's table is the namespace, `__`, the name of the build, `:` and QUEUE.
        let sql = format!(
            "SELECT build FROM (
                 SELECT substr(name, length(?1) + 1, length(name) - length(?1) - length(':{QUEUE}')) AS build
                 FROM sqlite_schema WHERE type = 'table' AND name GLOB ?1 || '{PREFIX}*:{QUEUE}')
             WHERE NOT EXISTS (SELECT 1 FROM {} WHERE name = build AND value >= unixepoch())",
            self.meta()
        );
        let mut names = Vec::new();
        self.each(&sql, [format!("{}__", self.settings.namespace)], |row| {
            names.push(row.get(0).or_fail()?);
            Ok(true)
        })?;
        Ok(names)
    }
}

impl Sqlite {
    pub(super) async fn discard_abandoned_builds(&self) -> Result<()> {
        let abandoned = self.session(Mode::Read).await?.connection()?.abandoned_builds()?;
        for name in abandoned {
            let mut session = self.session(Mode::LongWrite).await?;
            crate::base::pool::unblock(move || session.discard_build(&name).map(|()| session.commit()))
                .await?
                .await?;
        }
        Ok(())
    }
}

impl BuildTables for Session {
    fn start_build(&mut self, build: &Build) -> Result<()> {
        self.renew_build(build)?;
        let connection = self.connection()?;
        let name = &build.name;
        let meta = connection.meta();
        let queue = connection.part(name, QUEUE);
        connection.create_index_table(&connection.part(name, ENTRIES), &build.index)?;
        connection.script(&format!(
            "CREATE TABLE {queue} (seq INTEGER PRIMARY KEY, row INTEGER NOT NULL UNIQUE, key BLOB, doc TEXT)"
        ))?;
        TRIGGERS.iter().try_for_each(|(event, state)| {
            connection.script(&format!(
                "CREATE TRIGGER {} AFTER {event} ON {} BEGIN
                     DELETE FROM {meta} WHERE name = '{name}' AND value < unixepoch();
                     INSERT OR IGNORE INTO {queue} SELECT NULL, {state} FROM {meta} WHERE name = '{name}';
                 END",
                connection.part(name, event),
                connection.table(&build.collection, None)
            ))
        })
    }

    fn is_building(&mut self, build: &Build) -> Result<bool> {
        let connection = self.connection()?;
        // The triggers are dropped or renamed together with their table.
        let sql = format!(
            "SELECT 1 FROM sqlite_schema WHERE type = 'trigger' AND name = trim(?1, '\"') AND tbl_name = trim(?2, '\"')
             AND EXISTS (SELECT 1 FROM {} WHERE name = ?3)",
            connection.meta()
        );
        let table = connection.table(&build.collection, None).to_string();
        connection.finds(&sql, [&connection.part(&build.name, TRIGGERS[0].0), &table, &build.name])
    }

    fn renew_build(&mut self, build: &Build) -> Result<()> {
        let connection = self.connection()?;
        let seconds = connection.settings.options.lock_timeout.as_secs() + LEASE_SECONDS;
        let sql = format!("INSERT OR REPLACE INTO {} VALUES (?1, unixepoch() + ?2)", connection.meta());
        connection.execute(&sql, params![build.name, seconds.cast_signed()]).map(drop)
    }

    fn is_queued(&mut self, build: &Build, row: Row) -> Result<bool> {
        let connection = self.connection()?;
        connection
            .finds(&format!("SELECT 1 FROM {} WHERE row = ?1", connection.part(&build.name, QUEUE)), [row])
    }

    fn queue_length(&mut self, build: &Build) -> Result<u64> {
        let connection = self.connection()?;
        // The queue is numbered without gaps, so this need not read it.
        let sql = format!(
            "SELECT coalesce((SELECT max(seq) FROM {0}) - (SELECT min(seq) FROM {0}) + 1, 0)",
            connection.part(&build.name, QUEUE)
        );
        Ok(connection.first(&sql, [], |row| row.get(0).or_fail())?.map_or(0, i64::unsigned_abs))
    }

    fn dequeue(&mut self, build: &Build) -> Result<Option<Changed>> {
        let connection = self.connection()?;
        let queue = connection.part(&build.name, QUEUE);
        let read = |row: &rusqlite::Row<'_>| {
            let (key, text): (Option<Vec<u8>>, Option<String>) = (row.get(1)?, row.get(2)?);
            Ok(Changed { row: row.get(0)?, before: key.zip(text.map(RawDocument::from_stored)) })
        };
        let sql = format!("SELECT row, key, doc FROM {queue} ORDER BY seq");
        let Some(changed) = connection.first(&sql, [], |row| read(row).or_fail())? else { return Ok(None) };
        connection.execute(&format!("DELETE FROM {queue} WHERE row = ?1"), [changed.row])?;
        Ok(Some(changed))
    }

    fn adopt_index(&mut self, build: &Build) -> Result<()> {
        let connection = self.connection()?;
        let built = connection.part(&build.name, ENTRIES);
        let listed = connection.part(&build.collection, build.index.name());
        // Otherwise SQLite would check the views and triggers of every program that shares the file.
        connection.script("PRAGMA legacy_alter_table = ON")?;
        let renamed =
            connection.script(&format!("DROP TABLE {listed}; ALTER TABLE {built} RENAME TO {listed}"));
        renamed.and(connection.script("PRAGMA legacy_alter_table = OFF"))
    }

    fn discard_build(&mut self, name: &str) -> Result<()> {
        let connection = self.connection()?;
        for (event, _) in TRIGGERS {
            connection.script(&format!("DROP TRIGGER IF EXISTS {}", connection.part(name, event)))?;
        }
        for table in [QUEUE, ENTRIES] {
            connection.script(&format!("DROP TABLE IF EXISTS {}", connection.part(name, table)))?;
        }
        connection.execute(&format!("DELETE FROM {} WHERE name = ?1", connection.meta()), [name]).map(drop)
    }
}
