//! Runs statements, and reads the columns of their rows.

use drey_query::{Direction, RawDocument};
use rusqlite::Params;
use rusqlite::types::ValueRef;

use super::OrFail;
use super::connection::SqliteConnection;
use super::names::Table;
use crate::engine::KeyRange;
use crate::{Error, ErrorKind, Result};

impl SqliteConnection {
    pub(super) fn table<'a>(&'a self, collection: &'a str, index: Option<&'a str>) -> Table<'a> {
        Table { namespace: &self.settings.namespace, collection, index }
    }

    /// Calls `visit` with each row until it returns false.
    pub(super) fn each(
        &self,
        sql: &str,
        parameters: impl Params,
        mut visit: impl FnMut(&rusqlite::Row<'_>) -> Result<bool>,
    ) -> Result<()> {
        let mut statement = self.raw.prepare_cached(sql).or_fail()?;
        let mut rows = statement.query(parameters).or_fail()?;
        while let Some(row) = rows.next().or_fail()? {
            if !visit(row)? {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn first<T>(
        &self,
        sql: &str,
        parameters: impl Params,
        mut read: impl FnMut(&rusqlite::Row<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut found = None;
        self.each(sql, parameters, |row| read(row).map(|value| found = Some(value)).map(|()| false))?;
        Ok(found)
    }
}

pub(super) fn bytes<'a>(row: &'a rusqlite::Row<'_>, column: usize) -> Result<&'a [u8]> {
    match row.get_ref(column).or_fail()? {
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Ok(bytes),
        _ => Err(Error::new(ErrorKind::Corrupt, "a stored row holds no text where Drey wrote some")),
    }
}

pub(super) fn integer(row: &rusqlite::Row<'_>, column: usize) -> Result<i64> {
    row.get(column).or_fail()
}

pub(super) fn document(row: &rusqlite::Row<'_>, column: usize) -> Result<RawDocument> {
    Ok(RawDocument::from_stored_bytes(bytes(row, column)?.to_vec())?)
}

pub(super) fn keyword(direction: Direction) -> &'static str {
    if direction == Direction::Ascending { "ASC" } else { "DESC" }
}

pub(super) fn out_of_order() -> Error {
    Error::new(ErrorKind::Corrupt, "the keys in a page of the database are out of order; see `drey check`")
}

/// SQLite trusts the order in a damaged page. A reader that resumes after such a key would never get to the end.
pub(super) fn key_in<'a>(range: &KeyRange, row: &'a rusqlite::Row<'_>) -> Result<&'a [u8]> {
    Some(bytes(row, 0)?).filter(|key| range.contains(key)).ok_or_else(out_of_order)
}
