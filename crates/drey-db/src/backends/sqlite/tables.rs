//! The SQL behind [`Tables`]: documents, savepoints and the commit.

use std::collections::VecDeque;

use drey_query::compiled::{Kind, key};
use drey_query::{Direction, Id, RawDocument};
use futures_util::future::BoxFuture;
use rusqlite::params;

use super::OrFail;
use super::connection::SqliteConnection;
use super::rows::{bytes, document, integer, key_in, keyword, out_of_order};
use super::session::Session;
use crate::backends::keyed::{Entry, Row, Tables, Visit};
use crate::engine::KeyRange;
use crate::engine::batch::is_logged;
use crate::{Error, ErrorKind, Result};

/// An integer id gets the row of its own number if that is free, which saves reads a lookup in the index of keys. Very
/// large ids do not, since they would leave SQLite no room to number other rows after them.
fn preferred_row(id: &[u8]) -> Option<Row> {
    match id.starts_with(&[key::tag(Kind::Number)]).then(|| Id::from_key(id))?? {
        Id::Int(int @ 0..=0x3fff_ffff_ffff_ffff) => Some(int),
        _ => None,
    }
}

/// Reads a document without consulting the catalog, so that a read by id is one statement.
pub(super) fn get(
    connection: &mut SqliteConnection,
    collection: &str,
    id: &[u8],
) -> Result<Option<(Row, RawDocument)>> {
    let table = connection.table(collection, None);
    let read = |row: &rusqlite::Row<'_>| Ok((integer(row, 0)?, document(row, 1)?));
    let found = match preferred_row(id) {
        Some(row) => {
            let sql = format!(
                "SELECT row, doc FROM {table} WHERE row = ?2 AND +key = ?1 \
                 UNION ALL SELECT row, doc FROM {table} WHERE key = ?1"
            );
            connection.first(&sql, params![id, row], read)
        }
        None => connection.first(&format!("SELECT row, doc FROM {table} WHERE key = ?1"), [id], read),
    };
    match found {
        Err(error) if error.to_string().starts_with("no such table") => Ok(None),
        Ok(Some((_, document))) if document.id().is_none_or(|own| own.key() != id) => {
            Err(misplaced(collection))
        }
        other => other,
    }
}

/// The write has just read its document, so only damage can hide the row.
fn check_row_changed(changed: usize, collection: &str) -> Result<()> {
    if changed == 0 { Err(misplaced(collection)) } else { Ok(()) }
}

fn misplaced(collection: &str) -> Error {
    let message =
        format!("a document of `{collection}` is not stored under its `_id`; `drey check` names it");
    Error::new(ErrorKind::Corrupt, message)
}

fn dangling_entry(collection: &str) -> Error {
    let message = format!("an index of `{collection}` does not fit the documents; see `drey check`");
    Error::new(ErrorKind::Corrupt, message)
}

/// Returns the text in the `row` of `(doc, key)` that `entry` has led to. A transaction that writes may have deleted
/// the document since it read the entry. For any other, a row that is missing or has another id is damage.
fn listed<'a>(
    row: Option<&'a rusqlite::Row<'_>>,
    entry: &Entry,
    collection: &str,
    is_writing: bool,
) -> Result<Option<&'a [u8]>> {
    match row {
        Some(row) if is_writing || bytes(row, 1)? == entry.id() => bytes(row, 0).map(Some),
        None if is_writing => Ok(None),
        _ => Err(dangling_entry(collection)),
    }
}

impl Tables for Session {
    fn get(&mut self, collection: &str, id: &[u8]) -> Result<Option<(Row, RawDocument)>> {
        get(self.connection()?, collection, id)
    }

    fn fetch(
        &mut self,
        collection: &str,
        entry: &Entry,
        visit: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let is_writing = matches!(self, Self::Writing(_));
        let connection = self.connection()?;
        let sql = format!("SELECT doc, key FROM {} WHERE row = ?1", connection.table(collection, None));
        let mut statement = connection.raw.prepare_cached(&sql).or_fail()?;
        let mut rows = statement.query([entry.row]).or_fail()?;
        listed(rows.next().or_fail()?, entry, collection, is_writing)?.map_or(Ok(()), visit)
    }

    fn fetch_each(
        &mut self,
        collection: &str,
        entries: &mut VecDeque<Entry>,
        visit: &mut dyn FnMut(&[u8]) -> Result<bool>,
    ) -> Result<()> {
        let is_writing = matches!(self, Self::Writing(_));
        let connection = self.connection()?;
        let sql = format!("SELECT doc, key FROM {} WHERE row = ?1", connection.table(collection, None));
        let mut statement = connection.raw.prepare_cached(&sql).or_fail()?;
        while let Some(entry) = entries.pop_front() {
            let mut rows = statement.query([entry.row]).or_fail()?;
            if let Some(text) = listed(rows.next().or_fail()?, &entry, collection, is_writing)?
                && !visit(text)?
            {
                break;
            }
        }
        Ok(())
    }

    fn row_of(&mut self, collection: &str, id: &[u8]) -> Result<Option<Row>> {
        let connection = self.connection()?;
        let sql = format!("SELECT row FROM {} WHERE key = ?1", connection.table(collection, None));
        connection.first(&sql, [id], |row| integer(row, 0))
    }

    fn id_at(&mut self, collection: &str, row: Row) -> Result<Option<Vec<u8>>> {
        let connection = self.connection()?;
        let sql = format!("SELECT key FROM {} WHERE row = ?1", connection.table(collection, None));
        connection.first(&sql, [row], |row| Ok(bytes(row, 0)?.to_vec()))
    }

    fn document_at(&mut self, collection: &str, row: Row) -> Result<Option<RawDocument>> {
        let is_writing = matches!(self, Self::Writing(_));
        let connection = self.connection()?;
        let sql = format!("SELECT doc FROM {} WHERE row = ?1", connection.table(collection, None));
        match connection.first(&sql, [row], |row| document(row, 0))? {
            None if !is_writing => Err(dangling_entry(collection)),
            found => Ok(found),
        }
    }

    fn insert(&mut self, collection: &str, id: &[u8], document: &RawDocument) -> Result<Option<Row>> {
        let connection = self.connection()?;
        let sql = format!("INSERT OR IGNORE INTO {} VALUES (?1, ?2, ?3)", connection.table(collection, None));
        for row in preferred_row(id).map(Some).into_iter().chain([None]) {
            if connection.execute(&sql, params![row, id, document.as_str()])? == 1 {
                return Ok(Some(connection.raw.last_insert_rowid()));
            }
        }
        Ok(None)
    }

    fn update(&mut self, collection: &str, id: &[u8], document: &RawDocument) -> Result<()> {
        let connection = self.connection()?;
        let sql = format!("UPDATE {} SET doc = ?2 WHERE key = ?1", connection.table(collection, None));
        check_row_changed(connection.execute(&sql, params![id, document.as_str()])?, collection)
    }

    fn delete(&mut self, collection: &str, id: &[u8]) -> Result<()> {
        let connection = self.connection()?;
        let sql = format!("DELETE FROM {} WHERE key = ?1", connection.table(collection, None));
        check_row_changed(connection.execute(&sql, [id])?, collection)
    }

    fn scan(
        &mut self,
        collection: &str,
        ids: &KeyRange,
        direction: Direction,
        visit: Visit<'_>,
    ) -> Result<()> {
        let connection = self.connection()?;
        let table = connection.table(collection, None);
        let order = keyword(direction);
        let sql =
            format!("SELECT key, row, doc FROM {table} WHERE key >= ?1 AND key < ?2 ORDER BY key {order}");
        connection.each(&sql, [&ids.start, &ids.end], |row| {
            visit(key_in(ids, row)?, integer(row, 1)?, bytes(row, 2)?)
        })
    }

    fn scan_rows(&mut self, collection: &str, after: Row, visit: Visit<'_>) -> Result<bool> {
        let connection = self.connection()?;
        let sql = format!(
            "SELECT row, doc FROM {} WHERE row > ?1 ORDER BY row",
            connection.table(collection, None)
        );
        let number = |row: &rusqlite::Row<'_>| {
            Some(integer(row, 0)?).filter(|number| *number > after).ok_or_else(out_of_order)
        };
        connection.each(&sql, [after], |row| visit(&[], number(row)?, bytes(row, 1)?)).map(|()| true)
    }

    fn can_scan_in_parallel(&mut self, collection: &str) -> Result<bool> {
        Ok(is_logged(collection) && self.has_helpers()?)
    }

    fn on_several_threads(&mut self, work: &(dyn Fn(&mut Self) -> Result<()> + Sync)) -> Result<()> {
        self.with_helpers(work)
    }

    fn nth_id(
        &mut self,
        collection: &str,
        ids: &KeyRange,
        direction: Direction,
        n: usize,
    ) -> Result<Option<Vec<u8>>> {
        let connection = self.connection()?;
        let table = connection.table(collection, None);
        let order = keyword(direction);
        let sql = format!(
            "SELECT key FROM {table} WHERE key >= ?1 AND key < ?2 ORDER BY key {order} LIMIT 1 OFFSET {n}"
        );
        connection.first(&sql, [&ids.start, &ids.end], |row| Ok(key_in(ids, row)?.to_vec()))
    }

    fn savepoint(&mut self) -> Result<()> {
        self.connection()?.execute("SAVEPOINT nested", []).map(drop)
    }

    fn release(&mut self) -> Result<()> {
        self.connection()?.execute("RELEASE nested", []).map(drop)
    }

    fn undo(&mut self) -> Result<()> {
        self.connection()?.invalidate_layouts();
        self.connection()?.execute("ROLLBACK TO nested", [])?;
        self.release()
    }

    fn commit(self) -> BoxFuture<'static, Result<()>> {
        match self {
            Self::Writing(guard) => guard.commit(),
            Self::Reading(_) => Box::pin(std::future::ready(Ok(()))),
        }
    }
}
