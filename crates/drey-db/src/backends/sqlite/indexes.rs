//! The SQL behind [`IndexTables`].

use drey_query::Direction;
use rusqlite::{ErrorCode, StatementStatus, params};

use super::OrFail;
use super::rows::{bytes, integer, key_in, keyword};
use super::session::Session;
use crate::Result;
use crate::backends::keyed::{Entry, IndexTables, VisitBlock};
use crate::engine::KeyRange;

impl IndexTables for Session {
    fn entries(
        &mut self,
        collection: &str,
        index: Option<&str>,
        range: &KeyRange,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let connection = self.connection()?;
        let mut entries = Vec::new();
        let table = connection.table(collection, index);
        let order = keyword(direction);
        let split = if index.is_some() { "split" } else { "0" };
        let sql = format!(
            "SELECT key, {split}, row FROM {table} WHERE key >= ?1 AND key < ?2 ORDER BY key {order}"
        );
        connection.each(&sql, [&range.start, &range.end], |row| {
            let split = usize::try_from(integer(row, 1)?).unwrap_or_default();
            entries.push(Entry { bytes: key_in(range, row)?.to_vec(), split, row: integer(row, 2)? });
            Ok(entries.len() < limit)
        })?;
        Ok(entries)
    }

    fn count(&mut self, collection: &str, index: Option<&str>, range: &KeyRange, limit: u64) -> Result<u64> {
        let connection = self.connection()?;
        let table = connection.table(collection, index);
        let count = |row: &rusqlite::Row<'_>| integer(row, 0);
        let found = match i64::try_from(limit) {
            Ok(0) => None,
            Ok(limit) => {
                let sql = format!(
                    "SELECT count(*) FROM (SELECT 1 FROM {table} WHERE key >= ?1 AND key < ?2 LIMIT ?3 + 0)"
                );
                connection.first(&sql, params![range.start, range.end, limit], count)?
            }
            Err(_) if *range == KeyRange::all() => {
                connection.first(&format!("SELECT count(*) FROM {table}"), [], count)?
            }
            Err(_) => {
                let sql = format!("SELECT count(*) FROM {table} WHERE key >= ?1 AND key < ?2");
                connection.first(&sql, [&range.start, &range.end], count)?
            }
        };
        Ok(found.map_or(0, i64::unsigned_abs))
    }

    /// This avoids `LIMIT`, whose subquery makes a count 50% slower.
    fn count_if_few(
        &mut self,
        collection: &str,
        index: Option<&str>,
        range: &KeyRange,
        few: u64,
    ) -> Result<Option<u64>> {
        const STEPS_FOR_A_ROW: u64 = 3;
        let connection = self.connection()?;
        let sql = format!(
            "SELECT count(*) FROM {} WHERE key >= ?1 AND key < ?2",
            connection.table(collection, index)
        );
        let steps = i32::try_from(few * STEPS_FOR_A_ROW).unwrap_or(i32::MAX);
        connection.raw.progress_handler(steps, Some(|| true)).or_fail()?;
        let counted = connection.raw.prepare_cached(&sql).and_then(|mut statement| {
            // The handler is called at multiples of `steps`, which add up over a statement's runs.
            statement.reset_status(StatementStatus::VmStep);
            statement.query_row([&range.start, &range.end], |row| row.get(0))
        });
        connection.raw.progress_handler(0, None::<fn() -> bool>).or_fail()?;
        match counted {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::OperationInterrupted) => Ok(None),
            counted => counted.map(i64::unsigned_abs).map(Some).or_fail(),
        }
    }

    fn add_entry(&mut self, collection: &str, index: &str, entry: Entry) -> Result<()> {
        let connection = self.connection()?;
        let sql = format!(
            "INSERT OR REPLACE INTO {} VALUES (?1, ?2, ?3)",
            connection.table(collection, Some(index))
        );
        connection.execute(&sql, params![entry.bytes, entry.split as i64, entry.row]).map(drop)
    }

    fn remove_entry(&mut self, collection: &str, index: &str, entry: &[u8]) -> Result<()> {
        let connection = self.connection()?;
        connection
            .execute(
                &format!("DELETE FROM {} WHERE key = ?1", connection.table(collection, Some(index))),
                [entry],
            )
            .map(drop)
    }

    fn blocks(
        &mut self,
        collection: &str,
        index: &str,
        keys: &KeyRange,
        visit: VisitBlock<'_>,
    ) -> Result<()> {
        let connection = self.connection()?;
        let table = connection.table(collection, Some(index));
        let sql = format!("SELECT key, postings FROM {table} WHERE key >= ?1 AND key < ?2 ORDER BY key");
        connection.each(&sql, [&keys.start, &keys.end], |row| visit(bytes(row, 0)?, bytes(row, 1)?))
    }

    fn set_block(&mut self, collection: &str, index: &str, key: &[u8], block: &[u8]) -> Result<()> {
        if block.is_empty() {
            return self.remove_entry(collection, index, key);
        }
        let connection = self.connection()?;
        let sql =
            format!("INSERT OR REPLACE INTO {} VALUES (?1, ?2)", connection.table(collection, Some(index)));
        connection.execute(&sql, [key, block]).map(drop)
    }
}
