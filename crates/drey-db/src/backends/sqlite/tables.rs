//! The SQL behind [`Tables`].

use std::collections::VecDeque;
use std::sync::Arc;

use drey_query::compiled::{Kind, key};
use drey_query::{Direction, Id, RawDocument};
use futures_util::future::BoxFuture;
use rusqlite::types::{ToSqlOutput, ValueRef};
use rusqlite::{ErrorCode, Params, StatementStatus, params};

use super::OrFail;
use super::connection::{KnownLayout, Link};
use super::names::Table;
use super::session::Session;
use crate::backends::keyed::{Entry, Layout, LogEntry, Row, Tables, Visit, VisitBlock, VisitLogged};
use crate::catalog::Definition;
use crate::engine::batch::is_logged;
use crate::engine::{KeyRange, Logged};
use crate::{Error, ErrorKind, Index, Result};

impl Link {
    pub(super) fn table<'a>(&'a self, collection: &'a str, index: Option<&'a str>) -> Table<'a> {
        Table { namespace: &self.settings.namespace, collection, index }
    }

    fn catalog(&self) -> String {
        format!("\"{}_collections\"", self.settings.namespace)
    }

    fn changes(&self) -> String {
        format!("\"{}_changes\"", self.settings.namespace)
    }

    pub(super) fn create_index_table(&self, table: &str, index: &Index) -> Result<()> {
        let columns = if index.is_text() {
            "postings BLOB NOT NULL"
        } else {
            "split INTEGER NOT NULL, row INTEGER NOT NULL"
        };
        self.script(&format!("CREATE TABLE {table} (key BLOB PRIMARY KEY, {columns}) WITHOUT ROWID"))
    }

    /// Shows `visit` each row until it answers false.
    pub(super) fn each(
        &self,
        sql: &str,
        parameters: impl Params,
        mut visit: impl FnMut(&rusqlite::Row<'_>) -> Result<bool>,
    ) -> Result<()> {
        let mut statement = self.connection.prepare_cached(sql).or_fail()?;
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

fn bytes<'a>(row: &'a rusqlite::Row<'_>, column: usize) -> Result<&'a [u8]> {
    match row.get_ref(column).or_fail()? {
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Ok(bytes),
        _ => Err(Error::new(ErrorKind::Corrupt, "a stored row holds no text where Drey wrote some")),
    }
}

fn integer(row: &rusqlite::Row<'_>, column: usize) -> Result<i64> {
    row.get(column).or_fail()
}

fn document(row: &rusqlite::Row<'_>, column: usize) -> Result<RawDocument> {
    Ok(RawDocument::from_stored_bytes(bytes(row, column)?.to_vec())?)
}

fn id_value(id: &Id) -> ToSqlOutput<'_> {
    match id {
        Id::Int(int) => (*int).into(),
        Id::Str(text) => text.as_str().into(),
    }
}

fn keyword(direction: Direction) -> &'static str {
    if direction == Direction::Ascending { "ASC" } else { "DESC" }
}

/// An integer id takes the row of its own number if that is free, which saves a read the look in the index
/// of keys. Larger ids do not: they would leave SQLite no room to number other rows after them.
fn preferred_row(id: &[u8]) -> Option<Row> {
    match id.starts_with(&[key::tag(Kind::Number)]).then(|| Id::from_key(id))?? {
        Id::Int(int @ 0..=0x3fff_ffff_ffff_ffff) => Some(int),
        _ => None,
    }
}

/// Asks no catalog, so that a read by id is one statement.
pub(super) fn get(link: &mut Link, collection: &str, id: &[u8]) -> Result<Option<(Row, RawDocument)>> {
    let table = link.table(collection, None);
    let read = |row: &rusqlite::Row<'_>| Ok((integer(row, 0)?, document(row, 1)?));
    let found = match preferred_row(id) {
        Some(row) => {
            let sql = format!(
                "SELECT row, doc FROM {table} WHERE row = ?2 AND +key = ?1 \
                 UNION ALL SELECT row, doc FROM {table} WHERE key = ?1"
            );
            link.first(&sql, params![id, row], read)
        }
        None => link.first(&format!("SELECT row, doc FROM {table} WHERE key = ?1"), [id], read),
    };
    match found {
        Err(error) if error.to_string().starts_with("no such table") => Ok(None),
        Ok(Some((_, document))) if document.id().is_none_or(|own| own.key() != id) => {
            Err(misplaced(collection))
        }
        other => other,
    }
}

pub(super) fn layout(link: &mut Link, collection: &str) -> Result<Option<Arc<Layout>>> {
    let epoch = link.epoch.get();
    if let Some(known) = link.layouts.get(collection).filter(|known| known.epoch == epoch) {
        return Ok(Some(known.layout.clone()));
    }
    // Read in each transaction, because another process may have changed it.
    let sql = format!("SELECT definition FROM {} WHERE name = ?1", link.catalog());
    let Some(text) = link.first(&sql, [collection], |row| row.get::<_, String>(0).or_fail())? else {
        return Ok(None);
    };
    if let Some(known) = link.layouts.get_mut(collection).filter(|known| known.text == text) {
        known.epoch = epoch;
        return Ok(Some(known.layout.clone()));
    }
    let layout = Layout::new(Definition::parse(collection, &text)?)?;
    link.layouts.insert(collection.to_owned(), KnownLayout { text, layout: layout.clone(), epoch });
    Ok(Some(layout))
}

fn out_of_order() -> Error {
    Error::new(ErrorKind::Corrupt, "the keys in a page of the database are out of order; see `drey check`")
}

/// SQLite trusts the order in a damaged page. A reader that resumes after such a key would never get to the end.
fn key_in<'a>(range: &KeyRange, row: &'a rusqlite::Row<'_>) -> Result<&'a [u8]> {
    Some(bytes(row, 0)?).filter(|key| range.contains(key)).ok_or_else(out_of_order)
}

/// The write has just read its document, so only damage can hide the row.
fn found_its_row(changed: usize, collection: &str) -> Result<()> {
    if changed == 0 { Err(misplaced(collection)) } else { Ok(()) }
}

fn misplaced(collection: &str) -> Error {
    let message = format!("a document of `{collection}` does not lie under its `_id`; `drey check` names it");
    Error::new(ErrorKind::Corrupt, message)
}

fn dangling_entry(collection: &str) -> Error {
    let message = format!("an index of `{collection}` does not fit the documents; see `drey check`");
    Error::new(ErrorKind::Corrupt, message)
}

/// The text in the `row` of `(doc, key)` that `entry` has led to. A transaction that writes may have deleted the
/// document since it read the entry. For any other, a row that is missing or has another id is damage.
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
    fn collections(&mut self) -> Result<Vec<String>> {
        let (link, mut names) = (self.link()?, Vec::new());
        link.each(&format!("SELECT name FROM {}", link.catalog()), [], |row| {
            names.push(row.get(0).or_fail()?);
            Ok(true)
        })?;
        Ok(names)
    }

    fn layout(&mut self, collection: &str) -> Result<Option<Arc<Layout>>> {
        layout(self.link()?, collection)
    }

    fn define(&mut self, collection: &str, definition: &Definition) -> Result<()> {
        let old = self.layout(collection)?;
        let link = self.link()?;
        link.invalidate_layouts();
        if old.is_none() {
            link.script(&format!(
                "CREATE TABLE {} (row INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE, doc TEXT NOT NULL)",
                link.table(collection, None)
            ))?;
        }
        let old = old.as_ref().map_or(&[][..], |layout| &layout.definition.indexes);
        let table = |index: &Index| link.table(collection, Some(index.name())).to_string();
        for dropped in old.iter().filter(|index| !definition.indexes.contains(index)) {
            link.script(&format!("DROP TABLE IF EXISTS {}", table(dropped)))?;
        }
        for added in definition.indexes.iter().filter(|index| !old.contains(index)) {
            link.create_index_table(&table(added), added)?;
        }
        let sql = format!("INSERT OR REPLACE INTO {} VALUES (?1, ?2)", link.catalog());
        link.execute(&sql, [collection, &definition.text()]).map(drop)
    }

    fn remove(&mut self, collection: &str) -> Result<()> {
        self.define(collection, &Definition::default())?;
        let link = self.link()?;
        link.script(&format!("DROP TABLE {}", link.table(collection, None)))?;
        link.execute(&format!("DELETE FROM {} WHERE name = ?1", link.catalog()), [collection]).map(drop)
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let layout = self.layout(from)?.ok_or_else(|| Error::no_collection(from))?;
        let link = self.link()?;
        link.invalidate_layouts();
        for index in layout.definition.indexes.iter().map(|index| Some(index.name())).chain([None]) {
            link.script(&format!(
                "ALTER TABLE {} RENAME TO {}",
                link.table(from, index),
                link.table(to, index)
            ))?;
        }
        link.execute(&format!("UPDATE {} SET name = ?2 WHERE name = ?1", link.catalog()), [from, to])
            .map(drop)
    }

    fn get(&mut self, collection: &str, id: &[u8]) -> Result<Option<(Row, RawDocument)>> {
        get(self.link()?, collection, id)
    }

    fn fetch(
        &mut self,
        collection: &str,
        entry: &Entry,
        visit: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let is_writing = matches!(self, Self::Writing(_));
        let link = self.link()?;
        let sql = format!("SELECT doc, key FROM {} WHERE row = ?1", link.table(collection, None));
        let mut statement = link.connection.prepare_cached(&sql).or_fail()?;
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
        let link = self.link()?;
        let sql = format!("SELECT doc, key FROM {} WHERE row = ?1", link.table(collection, None));
        let mut statement = link.connection.prepare_cached(&sql).or_fail()?;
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
        let link = self.link()?;
        let sql = format!("SELECT row FROM {} WHERE key = ?1", link.table(collection, None));
        link.first(&sql, [id], |row| integer(row, 0))
    }

    fn id_at(&mut self, collection: &str, row: Row) -> Result<Option<Vec<u8>>> {
        let link = self.link()?;
        let sql = format!("SELECT key FROM {} WHERE row = ?1", link.table(collection, None));
        link.first(&sql, [row], |row| Ok(bytes(row, 0)?.to_vec()))
    }

    fn document_at(&mut self, collection: &str, row: Row) -> Result<Option<RawDocument>> {
        let is_writing = matches!(self, Self::Writing(_));
        let link = self.link()?;
        let sql = format!("SELECT doc FROM {} WHERE row = ?1", link.table(collection, None));
        match link.first(&sql, [row], |row| document(row, 0))? {
            None if !is_writing => Err(dangling_entry(collection)),
            found => Ok(found),
        }
    }

    fn insert(&mut self, collection: &str, id: &[u8], document: &RawDocument) -> Result<Option<Row>> {
        let link = self.link()?;
        let sql = format!("INSERT OR IGNORE INTO {} VALUES (?1, ?2, ?3)", link.table(collection, None));
        for row in preferred_row(id).map(Some).into_iter().chain([None]) {
            if link.execute(&sql, params![row, id, document.as_str()])? == 1 {
                return Ok(Some(link.connection.last_insert_rowid()));
            }
        }
        Ok(None)
    }

    fn update(&mut self, collection: &str, id: &[u8], document: &RawDocument) -> Result<()> {
        let link = self.link()?;
        let sql = format!("UPDATE {} SET doc = ?2 WHERE key = ?1", link.table(collection, None));
        found_its_row(link.execute(&sql, params![id, document.as_str()])?, collection)
    }

    fn delete(&mut self, collection: &str, id: &[u8]) -> Result<()> {
        let link = self.link()?;
        let sql = format!("DELETE FROM {} WHERE key = ?1", link.table(collection, None));
        found_its_row(link.execute(&sql, [id])?, collection)
    }

    fn scan(
        &mut self,
        collection: &str,
        ids: &KeyRange,
        direction: Direction,
        visit: Visit<'_>,
    ) -> Result<()> {
        let link = self.link()?;
        let (table, order) = (link.table(collection, None), keyword(direction));
        let sql =
            format!("SELECT key, row, doc FROM {table} WHERE key >= ?1 AND key < ?2 ORDER BY key {order}");
        link.each(&sql, [&ids.start, &ids.end], |row| {
            visit(key_in(ids, row)?, integer(row, 1)?, bytes(row, 2)?)
        })
    }

    fn scan_rows(&mut self, collection: &str, after: Row, visit: Visit<'_>) -> Result<bool> {
        let link = self.link()?;
        let sql =
            format!("SELECT row, doc FROM {} WHERE row > ?1 ORDER BY row", link.table(collection, None));
        let number = |row: &rusqlite::Row<'_>| {
            Some(integer(row, 0)?).filter(|it| *it > after).ok_or_else(out_of_order)
        };
        link.each(&sql, [after], |row| visit(&[], number(row)?, bytes(row, 1)?)).map(|()| true)
    }

    fn can_share(&mut self, collection: &str) -> Result<bool> {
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
        let link = self.link()?;
        let (table, order) = (link.table(collection, None), keyword(direction));
        let sql = format!(
            "SELECT key FROM {table} WHERE key >= ?1 AND key < ?2 ORDER BY key {order} LIMIT 1 OFFSET {n}"
        );
        link.first(&sql, [&ids.start, &ids.end], |row| Ok(key_in(ids, row)?.to_vec()))
    }

    fn entries(
        &mut self,
        collection: &str,
        index: Option<&str>,
        range: &KeyRange,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let (link, mut entries) = (self.link()?, Vec::new());
        let (table, order) = (link.table(collection, index), keyword(direction));
        let split = if index.is_some() { "split" } else { "0" };
        let sql = format!(
            "SELECT key, {split}, row FROM {table} WHERE key >= ?1 AND key < ?2 ORDER BY key {order}"
        );
        link.each(&sql, [&range.start, &range.end], |row| {
            let split = usize::try_from(integer(row, 1)?).unwrap_or_default();
            entries.push(Entry { bytes: key_in(range, row)?.to_vec(), split, row: integer(row, 2)? });
            Ok(entries.len() < limit)
        })?;
        Ok(entries)
    }

    fn count(&mut self, collection: &str, index: Option<&str>, range: &KeyRange, limit: u64) -> Result<u64> {
        let link = self.link()?;
        let table = link.table(collection, index);
        let count = |row: &rusqlite::Row<'_>| integer(row, 0);
        let found = match i64::try_from(limit) {
            Ok(0) => None,
            Ok(limit) => {
                let sql = format!(
                    "SELECT count(*) FROM (SELECT 1 FROM {table} WHERE key >= ?1 AND key < ?2 LIMIT ?3 + 0)"
                );
                link.first(&sql, params![range.start, range.end, limit], count)?
            }
            Err(_) if *range == KeyRange::all() => {
                link.first(&format!("SELECT count(*) FROM {table}"), [], count)?
            }
            Err(_) => {
                let sql = format!("SELECT count(*) FROM {table} WHERE key >= ?1 AND key < ?2");
                link.first(&sql, [&range.start, &range.end], count)?
            }
        };
        Ok(found.map_or(0, i64::unsigned_abs))
    }

    /// A `LIMIT` needs a subquery, which makes a count half as dear again.
    fn count_if_few(
        &mut self,
        collection: &str,
        index: Option<&str>,
        range: &KeyRange,
        few: u64,
    ) -> Result<Option<u64>> {
        const STEPS_FOR_A_ROW: u64 = 3;
        let link = self.link()?;
        let sql =
            format!("SELECT count(*) FROM {} WHERE key >= ?1 AND key < ?2", link.table(collection, index));
        let steps = i32::try_from(few * STEPS_FOR_A_ROW).unwrap_or(i32::MAX);
        link.connection.progress_handler(steps, Some(|| true)).or_fail()?;
        let counted = link.connection.prepare_cached(&sql).and_then(|mut statement| {
            // The handler is called at multiples of `steps`, which add up over a statement's runs.
            statement.reset_status(StatementStatus::VmStep);
            statement.query_row([&range.start, &range.end], |row| row.get(0))
        });
        link.connection.progress_handler(0, None::<fn() -> bool>).or_fail()?;
        match counted {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::OperationInterrupted) => Ok(None),
            counted => counted.map(i64::unsigned_abs).map(Some).or_fail(),
        }
    }

    fn add_entry(&mut self, collection: &str, index: &str, entry: Entry) -> Result<()> {
        let link = self.link()?;
        let sql =
            format!("INSERT OR REPLACE INTO {} VALUES (?1, ?2, ?3)", link.table(collection, Some(index)));
        link.execute(&sql, params![entry.bytes, entry.split as i64, entry.row]).map(drop)
    }

    fn remove_entry(&mut self, collection: &str, index: &str, entry: &[u8]) -> Result<()> {
        let link = self.link()?;
        link.execute(&format!("DELETE FROM {} WHERE key = ?1", link.table(collection, Some(index))), [entry])
            .map(drop)
    }

    fn blocks(
        &mut self,
        collection: &str,
        index: &str,
        keys: &KeyRange,
        visit: VisitBlock<'_>,
    ) -> Result<()> {
        let link = self.link()?;
        let table = link.table(collection, Some(index));
        let sql = format!("SELECT key, postings FROM {table} WHERE key >= ?1 AND key < ?2 ORDER BY key");
        link.each(&sql, [&keys.start, &keys.end], |row| visit(bytes(row, 0)?, bytes(row, 1)?))
    }

    fn set_block(&mut self, collection: &str, index: &str, key: &[u8], block: &[u8]) -> Result<()> {
        if block.is_empty() {
            return self.remove_entry(collection, index, key);
        }
        let link = self.link()?;
        let sql = format!("INSERT OR REPLACE INTO {} VALUES (?1, ?2)", link.table(collection, Some(index)));
        link.execute(&sql, [key, block]).map(drop)
    }

    fn log(&mut self, entry: &LogEntry<'_>) -> Result<()> {
        let link = self.link()?;
        let sql = format!("INSERT INTO {} VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7)", link.changes());
        let (origin, before) = (entry.origin, entry.before.map(RawDocument::as_str));
        let (id, rev) = (entry.id.map(id_value), entry.rev.map(u64::cast_signed));
        let values =
            params![origin.at, entry.collection, id, entry.operation, rev, origin.actor.as_deref(), before];
        link.execute(&sql, values).map(drop)
    }

    fn last_logged(&mut self) -> Result<u64> {
        let link = self.link()?;
        let sql = format!("SELECT seq FROM {} ORDER BY seq DESC", link.changes());
        Ok(link.first(&sql, [], |row| integer(row, 0))?.map_or(0, i64::unsigned_abs))
    }

    fn each_logged(&mut self, from: u64, visit: VisitLogged<'_>) -> Result<()> {
        let link = self.link()?;
        let sql = format!("SELECT seq, at, collection FROM {} WHERE seq >= ?1 ORDER BY seq", link.changes());
        link.each(&sql, [from.cast_signed()], |row| {
            let (at, collection) =
                (String::from_utf8_lossy(bytes(row, 1)?), String::from_utf8_lossy(bytes(row, 2)?));
            visit(integer(row, 0)?.unsigned_abs(), &at, &collection)
        })
    }

    fn logged(&mut self, seq: u64) -> Result<Logged> {
        let link = self.link()?;
        let sql = format!("SELECT op, id, rev, at, actor, before FROM {} WHERE seq = ?1", link.changes());
        let read = |row: &rusqlite::Row<'_>| {
            Ok(Logged {
                operation: row.get(0)?,
                id: row.get(1).map(Id::Int).or_else(|_| row.get(1).map(Id::Str)).ok(),
                rev: row.get::<_, Option<i64>>(2)?.map(i64::unsigned_abs),
                at: row.get(3)?,
                actor: row.get(4)?,
                before: row.get::<_, Option<String>>(5)?.map(RawDocument::from_stored),
                ..Logged::default()
            })
        };
        Ok(link.first(&sql, [seq.cast_signed()], |row| read(row).or_fail())?.unwrap_or_default())
    }

    fn next_before(&mut self, collection: &str, id: &Id, seq: u64) -> Result<Option<RawDocument>> {
        let link = self.link()?;
        let sql = format!(
            "SELECT before FROM {} WHERE collection = ?1 AND id = ?2 AND seq > ?3 AND before IS NOT NULL ORDER BY seq",
            link.changes()
        );
        link.first(&sql, params![collection, id_value(id), seq.cast_signed()], |row| document(row, 0))
    }

    fn log_overflow(&mut self, bytes: u64) -> Result<Option<u64>> {
        let link = self.link()?;
        let file_size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        let file_size = link.first(file_size, [], |row| row.get::<_, Option<i64>>(0).or_fail())?.flatten();
        if file_size.is_some_and(|size| (1..=bytes).contains(&size.unsigned_abs())) {
            return Ok(None);
        }
        // `octet_length` reads the length of a text, and not the text.
        let sql = format!(
            "SELECT coalesce(octet_length(before), 0), seq FROM {} ORDER BY seq DESC",
            link.changes()
        );
        let (mut seq, mut total) = (0, 0);
        link.each(&sql, [], |row| {
            total += integer(row, 0)?.unsigned_abs();
            seq = integer(row, 1)?.unsigned_abs();
            Ok(total <= bytes)
        })?;
        Ok((total > bytes).then_some(seq))
    }

    fn trim_logged(&mut self, seq: u64) -> Result<()> {
        let (link, seq) = (self.link()?, [seq.cast_signed()]);
        link.execute(&format!("DELETE FROM {} WHERE seq < ?1", link.changes()), seq)?;
        let sql =
            format!("UPDATE {} SET before = NULL WHERE seq = ?1 AND before IS NOT NULL", link.changes());
        link.execute(&sql, seq).map(drop)
    }

    fn erase_logged(&mut self, collection: &str, id: &Id) -> Result<()> {
        let link = self.link()?;
        let sql = format!(
            "UPDATE {} SET before = NULL WHERE collection = ?1 AND id = ?2 AND before IS NOT NULL",
            link.changes()
        );
        link.execute(&sql, params![collection, id_value(id)]).map(drop)
    }

    fn savepoint(&mut self) -> Result<()> {
        self.link()?.execute("SAVEPOINT nested", []).map(drop)
    }

    fn release(&mut self) -> Result<()> {
        self.link()?.execute("RELEASE nested", []).map(drop)
    }

    fn undo(&mut self) -> Result<()> {
        self.link()?.invalidate_layouts();
        self.link()?.execute("ROLLBACK TO nested", [])?;
        self.release()
    }

    fn commit(self) -> BoxFuture<'static, Result<()>> {
        match self {
            Self::Writing(turn) => turn.commit(),
            Self::Reading(_) => Box::pin(std::future::ready(Ok(()))),
        }
    }
}
