//! Indexes, planning and execution for engines that offer ordered tables of byte keys.
//!
//! An index entry is the key of the indexed values followed by the key of the id. Two kinds of marker sort
//! before all entries: one for each field where a document has an array, and one for a document with too many
//! keys to list.

pub(super) mod build;
mod log;
mod maintain;
mod parallel_scan;
mod plan;
mod run;
mod search;
mod source;
mod text;
mod transaction;
mod verify;

use std::collections::VecDeque;
use std::sync::Arc;

use drey_query::{Direction, Id, RawDocument};
use futures_util::future::BoxFuture;
pub(super) use log::end as log_end;
pub(super) use transaction::Keyed;

use crate::Result;
use crate::catalog::{Definition, Layout};
use crate::engine::{KeyRange, LoggedChange, Origin};

const ARRAY_MARKER: u8 = 0;
const UNLISTED_MARKER: u8 = 1;

/// An engine's row number for a document, which stays valid for as long as the document exists.
pub(super) type Row = i64;

/// A row of an index.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub bytes: Vec<u8>,
    /// Where the key of the id begins.
    pub split: usize,
    pub row: Row,
}

impl Entry {
    pub fn key(&self) -> &[u8] {
        self.bytes.get(..self.split).unwrap_or_default()
    }

    pub fn id(&self) -> &[u8] {
        self.bytes.get(self.split..).unwrap_or_default()
    }
}

/// A row of the change log.
pub(crate) struct LogEntry<'a> {
    pub collection: &'a str,
    pub operation: &'a str,
    pub id: Option<&'a Id>,
    pub rev: Option<u64>,
    pub before: Option<&'a RawDocument>,
    pub origin: &'a Origin,
}

/// Receives the key of the id, the row and the text of a document, and returns whether to continue.
pub(super) type Visit<'a> = &'a mut dyn FnMut(&[u8], Row, &[u8]) -> Result<bool>;

/// Receives the key and the postings of a block of a text index, and returns whether to continue.
pub(super) type VisitBlock<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<bool>;

/// Receives the number, the time and the collection of an entry of the log, and returns whether to continue.
pub(super) type VisitLogged<'a> = &'a mut dyn FnMut(u64, &str, &str) -> Result<bool>;

/// The tables inside one transaction. Dropping them rolls it back. Ids are given as their keys.
pub(crate) trait Tables: CatalogTables + IndexTables + LogTables + Send + 'static {
    fn get(&mut self, collection: &str, id: &[u8]) -> Result<Option<(Row, RawDocument)>>;
    fn fetch(
        &mut self,
        collection: &str,
        entry: &Entry,
        visit: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()>;
    /// Takes entries from the front and calls `visit` with their documents, until it returns false.
    fn fetch_each(
        &mut self,
        collection: &str,
        entries: &mut VecDeque<Entry>,
        visit: &mut dyn FnMut(&[u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut wants_more = true;
        while let Some(entry) = entries.pop_front_if(|_| wants_more) {
            self.fetch(collection, &entry, &mut |text| visit(text).map(|answer| wants_more = answer))?;
        }
        Ok(())
    }
    fn row_of(&mut self, collection: &str, id: &[u8]) -> Result<Option<Row>>;
    fn id_at(&mut self, collection: &str, row: Row) -> Result<Option<Vec<u8>>>;
    fn document_at(&mut self, collection: &str, row: Row) -> Result<Option<RawDocument>>;
    /// Inserts a document and returns its row, or `None` if the id is in use.
    fn insert(&mut self, collection: &str, id: &[u8], document: &RawDocument) -> Result<Option<Row>>;
    fn update(&mut self, collection: &str, id: &[u8], document: &RawDocument) -> Result<()>;
    fn delete(&mut self, collection: &str, id: &[u8]) -> Result<()>;
    fn scan(
        &mut self,
        collection: &str,
        ids: &KeyRange,
        direction: Direction,
        visit: Visit<'_>,
    ) -> Result<()>;

    /// Scans, without ids, the rows after `after`. Returns false if the engine has no such faster order.
    fn scan_rows(&mut self, _collection: &str, _after: Row, _visit: Visit<'_>) -> Result<bool> {
        Ok(false)
    }

    /// Returns whether [`on_several_threads`](Self::on_several_threads) has more than one thread for this collection.
    fn can_scan_in_parallel(&mut self, _collection: &str) -> Result<bool> {
        Ok(false)
    }

    /// Runs `work` on this thread and in parallel on others, whose tables have the same documents.
    fn on_several_threads(&mut self, work: &(dyn Fn(&mut Self) -> Result<()> + Sync)) -> Result<()> {
        work(self)
    }

    /// Returns the key of the id at position `n` in `ids`, counted from 0.
    fn nth_id(
        &mut self,
        collection: &str,
        ids: &KeyRange,
        direction: Direction,
        n: usize,
    ) -> Result<Option<Vec<u8>>> {
        Ok(self.entries(collection, None, ids, direction, n + 1)?.into_iter().nth(n).map(|entry| entry.bytes))
    }

    fn savepoint(&mut self) -> Result<()>;
    fn release(&mut self) -> Result<()>;
    fn undo(&mut self) -> Result<()>;
    fn commit(self) -> BoxFuture<'static, Result<()>>;
}

/// The collections and their definitions.
pub(crate) trait CatalogTables {
    fn collections(&mut self) -> Result<Vec<String>>;
    fn layout(&mut self, collection: &str) -> Result<Option<Arc<Layout>>>;
    /// Creates the collection if it is new, and creates and drops index tables to fit.
    fn define(&mut self, collection: &str, definition: &Definition) -> Result<()>;
    fn remove(&mut self, collection: &str) -> Result<()>;
    fn rename(&mut self, from: &str, to: &str) -> Result<()>;
}

/// The entries of indexes, and the blocks of text indexes.
pub(crate) trait IndexTables {
    /// Returns the first `limit` entries in `range`. If `index` is `None`, they are the entries of the ids.
    fn entries(
        &mut self,
        collection: &str,
        index: Option<&str>,
        range: &KeyRange,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Entry>>;
    /// Returns how many entries lie in `range`, up to `limit`.
    fn count(&mut self, collection: &str, index: Option<&str>, range: &KeyRange, limit: u64) -> Result<u64>;
    /// Returns how many entries lie in `range`, unless that is more than about `few`.
    fn count_if_few(
        &mut self,
        collection: &str,
        index: Option<&str>,
        range: &KeyRange,
        few: u64,
    ) -> Result<Option<u64>> {
        Ok(Some(self.count(collection, index, range, few)?).filter(|found| *found < few))
    }
    fn add_entry(&mut self, collection: &str, index: &str, entry: Entry) -> Result<()>;
    fn remove_entry(&mut self, collection: &str, index: &str, entry: &[u8]) -> Result<()>;
    fn blocks(&mut self, collection: &str, index: &str, keys: &KeyRange, visit: VisitBlock<'_>)
    -> Result<()>;
    /// Stores a block of a text index, or removes it if it is empty.
    fn set_block(&mut self, collection: &str, index: &str, key: &[u8], block: &[u8]) -> Result<()>;
}

/// The change log.
pub(crate) trait LogTables {
    fn log(&mut self, entry: &LogEntry<'_>) -> Result<()>;
    /// Returns the number of the newest entry, or 0.
    fn last_logged(&mut self) -> Result<u64>;
    fn each_logged(&mut self, from: u64, visit: VisitLogged<'_>) -> Result<()>;
    /// Returns an entry that exists, without its position and the state after it.
    fn logged(&mut self, seq: u64) -> Result<LoggedChange>;
    /// Returns the earlier state in the document's first entry after `seq` that has one.
    fn next_before(&mut self, collection: &str, id: &Id, seq: u64) -> Result<Option<RawDocument>>;
    /// See [`BackendTransaction::log_overflow`](crate::engine::BackendTransaction::log_overflow).
    fn log_overflow(&mut self, bytes: u64) -> Result<Option<u64>>;
    /// Removes the entries before `seq`, and the earlier state from that one.
    fn trim_logged(&mut self, seq: u64) -> Result<()>;
    fn erase_logged(&mut self, collection: &str, id: &Id) -> Result<()>;
}
