//! The SQL behind [`LogTables`].

use drey_query::{Id, RawDocument};
use rusqlite::params;
use rusqlite::types::ToSqlOutput;

use super::OrFail;
use super::connection::SqliteConnection;
use super::rows::{bytes, document, integer};
use super::session::Session;
use crate::Result;
use crate::backends::keyed::{LogEntry, LogTables, VisitLogged};
use crate::engine::LoggedChange;

impl SqliteConnection {
    fn changes(&self) -> String {
        format!("\"{}_changes\"", self.settings.namespace)
    }
}

fn id_value(id: &Id) -> ToSqlOutput<'_> {
    match id {
        Id::Int(int) => (*int).into(),
        Id::Str(text) => text.as_str().into(),
    }
}

impl LogTables for Session {
    fn log(&mut self, entry: &LogEntry<'_>) -> Result<()> {
        let connection = self.connection()?;
        let sql = format!("INSERT INTO {} VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7)", connection.changes());
        let origin = entry.origin;
        let before = entry.before.map(RawDocument::as_str);
        let id = entry.id.map(id_value);
        let rev = entry.rev.map(u64::cast_signed);
        let values =
            params![origin.at, entry.collection, id, entry.operation, rev, origin.actor.as_deref(), before];
        connection.execute(&sql, values).map(drop)
    }

    fn last_logged(&mut self) -> Result<u64> {
        let connection = self.connection()?;
        let sql = format!("SELECT seq FROM {} ORDER BY seq DESC", connection.changes());
        Ok(connection.first(&sql, [], |row| integer(row, 0))?.map_or(0, i64::unsigned_abs))
    }

    fn each_logged(&mut self, from: u64, visit: VisitLogged<'_>) -> Result<()> {
        let connection = self.connection()?;
        let sql =
            format!("SELECT seq, at, collection FROM {} WHERE seq >= ?1 ORDER BY seq", connection.changes());
        connection.each(&sql, [from.cast_signed()], |row| {
            let at = String::from_utf8_lossy(bytes(row, 1)?);
            let collection = String::from_utf8_lossy(bytes(row, 2)?);
            visit(integer(row, 0)?.unsigned_abs(), &at, &collection)
        })
    }

    fn logged(&mut self, seq: u64) -> Result<LoggedChange> {
        let connection = self.connection()?;
        let sql =
            format!("SELECT op, id, rev, at, actor, before FROM {} WHERE seq = ?1", connection.changes());
        let read = |row: &rusqlite::Row<'_>| {
            Ok(LoggedChange {
                operation: row.get(0)?,
                id: row.get(1).map(Id::Int).or_else(|_| row.get(1).map(Id::Str)).ok(),
                rev: row.get::<_, Option<i64>>(2)?.map(i64::unsigned_abs),
                at: row.get(3)?,
                actor: row.get(4)?,
                before: row.get::<_, Option<String>>(5)?.map(RawDocument::from_stored),
                ..LoggedChange::default()
            })
        };
        Ok(connection.first(&sql, [seq.cast_signed()], |row| read(row).or_fail())?.unwrap_or_default())
    }

    fn next_before(&mut self, collection: &str, id: &Id, seq: u64) -> Result<Option<RawDocument>> {
        let connection = self.connection()?;
        let sql = format!(
            "SELECT before FROM {} WHERE collection = ?1 AND id = ?2 AND seq > ?3 AND before IS NOT NULL ORDER BY seq",
            connection.changes()
        );
        connection.first(&sql, params![collection, id_value(id), seq.cast_signed()], |row| document(row, 0))
    }

    fn log_overflow(&mut self, bytes: u64) -> Result<Option<u64>> {
        let connection = self.connection()?;
        let file_size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        let file_size =
            connection.first(file_size, [], |row| row.get::<_, Option<i64>>(0).or_fail())?.flatten();
        if file_size.is_some_and(|size| (1..=bytes).contains(&size.unsigned_abs())) {
            return Ok(None);
        }
        // `octet_length` reads the length of a text, and not the text.
        let sql = format!(
            "SELECT coalesce(octet_length(before), 0), seq FROM {} ORDER BY seq DESC",
            connection.changes()
        );
        let mut seq = 0;
        let mut total = 0;
        connection.each(&sql, [], |row| {
            total += integer(row, 0)?.unsigned_abs();
            seq = integer(row, 1)?.unsigned_abs();
            Ok(total <= bytes)
        })?;
        Ok((total > bytes).then_some(seq))
    }

    fn trim_logged(&mut self, seq: u64) -> Result<()> {
        let connection = self.connection()?;
        let seq = [seq.cast_signed()];
        connection.execute(&format!("DELETE FROM {} WHERE seq < ?1", connection.changes()), seq)?;
        let sql = format!(
            "UPDATE {} SET before = NULL WHERE seq = ?1 AND before IS NOT NULL",
            connection.changes()
        );
        connection.execute(&sql, seq).map(drop)
    }

    fn erase_logged(&mut self, collection: &str, id: &Id) -> Result<()> {
        let connection = self.connection()?;
        let sql = format!(
            "UPDATE {} SET before = NULL WHERE collection = ?1 AND id = ?2 AND before IS NOT NULL",
            connection.changes()
        );
        connection.execute(&sql, params![collection, id_value(id)]).map(drop)
    }
}
