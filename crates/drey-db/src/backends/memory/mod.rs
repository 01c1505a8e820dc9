//! `memory:`. The state is made of persistent trees, so a snapshot or a savepoint is a cheap copy.

mod build;

use std::ops::Bound::{Excluded, Included};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use drey_query::{Direction, Id, RawDocument};
use futures_util::future::BoxFuture;
use rpds::{RedBlackTreeMapSync as Tree, RedBlackTreeSetSync};
use tokio::sync::OwnedMutexGuard;

use super::keyed::build::build_concurrently;
use super::keyed::{
    CatalogTables, Entry, IndexTables, Keyed, LogEntry, LogTables, Row, Tables, Visit, VisitBlock,
    VisitLogged,
};
use crate::base::wait;
use crate::catalog::{Definition, Layout};
use crate::engine::{Backend, BackendTransaction, KeyRange, LoggedChange, Mode, async_trait};
use crate::{Error, Index, Options, Result};

type KeyIter<'a, V> = Box<dyn Iterator<Item = (&'a Vec<u8>, V)> + 'a>;

pub(super) struct Memory {
    committed: Arc<parking_lot::Mutex<State>>,
    writer: Arc<tokio::sync::Mutex<()>>,
    lock_timeout: Duration,
    closed: AtomicBool,
}

#[derive(Clone, Default)]
struct State {
    collections: Tree<String, StoredCollection>,
    builds: Tree<String, build::RunningBuild>,
    /// Each entry, with its collection.
    log: Tree<u64, (String, LoggedChange)>,
    /// The entries that have an earlier state.
    past: RedBlackTreeSetSync<(String, Id, u64)>,
}

#[derive(Clone)]
struct StoredCollection {
    layout: Arc<Layout>,
    documents: Tree<Vec<u8>, (Row, RawDocument)>,
    ids: Tree<Row, Vec<u8>>,
    /// The text index.
    blocks: Tree<Vec<u8>, Vec<u8>>,
    /// For each entry of each index, where its id begins, and its row.
    indexes: Tree<String, Tree<Vec<u8>, (usize, Row)>>,
}

impl Memory {
    pub fn new(options: &Options) -> Self {
        let (committed, writer, closed) = Default::default();
        Self { committed, writer, lock_timeout: options.lock_timeout, closed }
    }

    async fn tables(&self, mode: Mode) -> Result<MemoryTables> {
        let write_guard =
            if mode.writes() { Some(wait::write_lock(&self.writer, self.lock_timeout).await?) } else { None };
        Ok(MemoryTables {
            state: self.state()?,
            savepoints: Vec::new(),
            write_guard,
            committed: self.committed.clone(),
        })
    }

    fn state(&self) -> Result<State> {
        let state = self.committed.lock();
        if self.closed.load(Ordering::SeqCst) { Err(Error::closed()) } else { Ok(state.clone()) }
    }
}

#[async_trait]
impl Backend for Memory {
    fn name(&self) -> &str {
        "memory"
    }

    fn uses_prepared_keys(&self) -> bool {
        true
    }

    async fn begin(&self, mode: Mode) -> Result<Arc<dyn BackendTransaction>> {
        self.tables(mode).await.map(Keyed::begin)
    }

    async fn add_index(
        self: Arc<Self>,
        collection: &str,
        index: &Index,
        replaces_text: bool,
    ) -> Result<bool> {
        build_concurrently(move |mode| crate::block_on(self.tables(mode)), collection, index, replaces_text)
            .await
    }

    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        Ok(self
            .state()?
            .collections
            .get(collection)
            .and_then(|stored| stored.documents.get(&id.key()).map(|(_, document)| document.clone())))
    }

    async fn close(&self) -> Result<()> {
        let _write_guard = wait::write_lock(&self.writer, self.lock_timeout).await?;
        self.closed.store(true, Ordering::SeqCst);
        *self.committed.lock() = State::default();
        Ok(())
    }
}

struct MemoryTables {
    state: State,
    savepoints: Vec<State>,
    write_guard: Option<OwnedMutexGuard<()>>,
    committed: Arc<parking_lot::Mutex<State>>,
}

impl MemoryTables {
    fn erase_before(&mut self, seq: u64) {
        let Some((collection, entry)) = self.state.log.get_mut(&seq) else { return };
        if let Some((_, id)) = entry.before.take().zip(entry.id.clone()) {
            self.state.past.remove_mut(&(collection.clone(), id, seq));
        }
    }

    /// Returns the document's entries after `seq` that have an earlier state.
    fn past(&self, collection: &str, id: &Id, seq: u64) -> impl Iterator<Item = u64> {
        let at = |seq| (collection.to_owned(), id.clone(), seq);
        self.state.past.range(at(seq + 1)..at(u64::MAX)).map(|(.., seq)| *seq)
    }

    /// Returns a collection, or the unlisted index of the build with this name.
    fn stored(&self, collection: &str) -> Result<&StoredCollection> {
        let unlisted = || self.state.builds.get(collection).map(|building| &building.unlisted);
        self.state
            .collections
            .get(collection)
            .or_else(unlisted)
            .ok_or_else(|| Error::no_collection(collection))
    }

    fn stored_mut(&mut self, collection: &str) -> Result<&mut StoredCollection> {
        let State { collections, builds, .. } = &mut self.state;
        let unlisted = builds.get_mut(collection).map(|building| &mut building.unlisted);
        collections.get_mut(collection).or(unlisted).ok_or_else(|| Error::no_collection(collection))
    }

    /// Returns each entry, where its id begins, and its row.
    fn listed<'a>(
        &'a self,
        collection: &str,
        index: Option<&str>,
        range: &'a KeyRange,
        direction: Direction,
    ) -> Result<KeyIter<'a, (usize, Row)>> {
        let stored = self.stored(collection)?;
        Ok(match index.map(|index| stored.indexes.get(index)) {
            None => {
                Box::new(within(&stored.documents, range, direction).map(|(id, (row, _))| (id, (0, *row))))
            }
            Some(Some(entries)) => {
                Box::new(within(entries, range, direction).map(|(entry, place)| (entry, *place)))
            }
            Some(None) => return Err(Error::ended()),
        })
    }
}

fn within<'a, V>(
    tree: &'a Tree<Vec<u8>, V>,
    range: &'a KeyRange,
    direction: Direction,
) -> KeyIter<'a, &'a V> {
    if range.is_empty() {
        return Box::new(std::iter::empty());
    }
    let found = tree.range::<[u8], _>((Included(&range.start[..]), Excluded(&range.end[..])));
    if direction == Direction::Ascending { Box::new(found) } else { Box::new(found.rev()) }
}

impl CatalogTables for MemoryTables {
    fn collections(&mut self) -> Result<Vec<String>> {
        Ok(self.state.collections.keys().cloned().collect())
    }

    fn layout(&mut self, collection: &str) -> Result<Option<Arc<Layout>>> {
        Ok(self.state.collections.get(collection).map(|stored| stored.layout.clone()))
    }

    fn define(&mut self, collection: &str, definition: &Definition) -> Result<()> {
        let old = self.state.collections.get(collection);
        let entries = |name: &str| old.and_then(|old| old.indexes.get(name)).cloned().unwrap_or_default();
        let stored = StoredCollection {
            layout: Layout::new(definition.clone())?,
            documents: old.map(|old| old.documents.clone()).unwrap_or_default(),
            ids: old.map(|old| old.ids.clone()).unwrap_or_default(),
            blocks: old
                .filter(|old| old.layout.definition.text_index() == definition.text_index())
                .map(|old| old.blocks.clone())
                .unwrap_or_default(),
            indexes: definition
                .indexes
                .iter()
                .map(|index| (index.name().to_owned(), entries(index.name())))
                .collect(),
        };
        self.state.collections.insert_mut(collection.to_owned(), stored);
        Ok(())
    }

    fn remove(&mut self, collection: &str) -> Result<()> {
        self.state.collections.remove_mut(collection);
        self.discard_builds_on(collection)
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let stored = self.stored(from)?.clone();
        self.state.collections.insert_mut(to.to_owned(), stored);
        self.remove(from)
    }
}

impl IndexTables for MemoryTables {
    fn entries(
        &mut self,
        collection: &str,
        index: Option<&str>,
        range: &KeyRange,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let listed = self.listed(collection, index, range, direction)?.take(limit);
        Ok(listed.map(|(bytes, (split, row))| Entry { bytes: bytes.clone(), split, row }).collect())
    }

    fn count(&mut self, collection: &str, index: Option<&str>, range: &KeyRange, limit: u64) -> Result<u64> {
        let limit = usize::try_from(limit).unwrap_or(usize::MAX);
        Ok(self.listed(collection, index, range, Direction::Ascending)?.take(limit).count() as u64)
    }

    fn add_entry(&mut self, collection: &str, index: &str, entry: Entry) -> Result<()> {
        let entries = self.stored_mut(collection)?.indexes.get_mut(index).ok_or_else(Error::ended)?;
        entries.insert_mut(entry.bytes, (entry.split, entry.row));
        Ok(())
    }

    fn remove_entry(&mut self, collection: &str, index: &str, entry: &[u8]) -> Result<()> {
        self.stored_mut(collection)?.indexes.get_mut(index).ok_or_else(Error::ended)?.remove_mut(entry);
        Ok(())
    }

    fn blocks(&mut self, collection: &str, _: &str, keys: &KeyRange, visit: VisitBlock<'_>) -> Result<()> {
        let mut blocks = within(&self.stored(collection)?.blocks, keys, Direction::Ascending);
        while blocks.next().map_or(Ok(false), |(key, block)| visit(key, block))? {}
        Ok(())
    }

    fn set_block(&mut self, collection: &str, _: &str, key: &[u8], block: &[u8]) -> Result<()> {
        let blocks = &mut self.stored_mut(collection)?.blocks;
        if block.is_empty() {
            blocks.remove_mut(key);
        } else {
            blocks.insert_mut(key.to_vec(), block.to_vec());
        }
        Ok(())
    }
}

impl LogTables for MemoryTables {
    fn log(&mut self, entry: &LogEntry<'_>) -> Result<()> {
        let seq = self.last_logged()? + 1;
        let collection = entry.collection.to_owned();
        if let Some(id) = entry.id.filter(|_| entry.before.is_some()) {
            self.state.past.insert_mut((collection.clone(), id.clone(), seq));
        }
        let logged = LoggedChange {
            operation: entry.operation.to_owned(),
            id: entry.id.cloned(),
            rev: entry.rev,
            at: entry.origin.at.clone(),
            actor: entry.origin.actor.as_deref().map(str::to_owned),
            before: entry.before.cloned(),
            ..LoggedChange::default()
        };
        self.state.log.insert_mut(seq, (collection, logged));
        Ok(())
    }

    fn last_logged(&mut self) -> Result<u64> {
        Ok(self.state.log.last().map_or(0, |(seq, _)| *seq))
    }

    fn each_logged(&mut self, from: u64, visit: VisitLogged<'_>) -> Result<()> {
        let mut entries = self.state.log.range(from..);
        while entries
            .next()
            .map_or(Ok(false), |(seq, (collection, entry))| visit(*seq, &entry.at, collection))?
        {}
        Ok(())
    }

    fn logged(&mut self, seq: u64) -> Result<LoggedChange> {
        Ok(self.state.log.get(&seq).map(|(_, entry)| entry.clone()).unwrap_or_default())
    }

    fn next_before(&mut self, collection: &str, id: &Id, seq: u64) -> Result<Option<RawDocument>> {
        Ok(self.past(collection, id, seq).next().and_then(|seq| self.state.log.get(&seq)?.1.before.clone()))
    }

    fn log_overflow(&mut self, bytes: u64) -> Result<Option<u64>> {
        let mut total = 0;
        let beyond = self.state.log.iter().rev().find(|(_, (_, entry))| {
            total += entry.bytes() as u64;
            total > bytes
        });
        Ok(beyond.map(|(seq, _)| *seq))
    }

    fn trim_logged(&mut self, last: u64) -> Result<()> {
        for seq in self.state.log.first().map_or(last, |(first, _)| *first)..last {
            self.erase_before(seq);
            self.state.log.remove_mut(&seq);
        }
        self.erase_before(last);
        Ok(())
    }

    fn erase_logged(&mut self, collection: &str, id: &Id) -> Result<()> {
        Vec::from_iter(self.past(collection, id, 0)).into_iter().for_each(|seq| self.erase_before(seq));
        Ok(())
    }
}

impl Tables for MemoryTables {
    fn get(&mut self, collection: &str, id: &[u8]) -> Result<Option<(Row, RawDocument)>> {
        let found = self.state.collections.get(collection).and_then(|stored| stored.documents.get(id));
        Ok(found.cloned())
    }

    fn fetch(
        &mut self,
        collection: &str,
        entry: &Entry,
        visit: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.stored(collection)?
            .documents
            .get(entry.id())
            .map_or(Ok(()), |(_, document)| visit(document.as_str().as_bytes()))
    }

    fn row_of(&mut self, collection: &str, id: &[u8]) -> Result<Option<Row>> {
        Ok(self.stored(collection)?.documents.get(id).map(|(row, _)| *row))
    }

    fn id_at(&mut self, collection: &str, row: Row) -> Result<Option<Vec<u8>>> {
        Ok(self.stored(collection)?.ids.get(&row).cloned())
    }

    fn document_at(&mut self, collection: &str, row: Row) -> Result<Option<RawDocument>> {
        let stored = self.stored(collection)?;
        Ok(stored.ids.get(&row).and_then(|id| stored.documents.get(id)).map(|(_, document)| document.clone()))
    }

    fn insert(&mut self, collection: &str, id: &[u8], document: &RawDocument) -> Result<Option<Row>> {
        if self.row_of(collection, id)?.is_some() {
            return Ok(None);
        }
        let row = self.stored(collection)?.ids.last().map_or(0, |(row, _)| row + 1);
        self.queue_for_builds(collection, id, row)?;
        let stored = self.stored_mut(collection)?;
        stored.ids.insert_mut(row, id.to_vec());
        stored.documents.insert_mut(id.to_vec(), (row, document.clone()));
        Ok(Some(row))
    }

    fn update(&mut self, collection: &str, id: &[u8], document: &RawDocument) -> Result<()> {
        let row = self.row_of(collection, id)?.ok_or_else(Error::ended)?;
        self.queue_for_builds(collection, id, row)?;
        self.stored_mut(collection)?.documents.insert_mut(id.to_vec(), (row, document.clone()));
        Ok(())
    }

    fn delete(&mut self, collection: &str, id: &[u8]) -> Result<()> {
        let Some(row) = self.row_of(collection, id)? else { return Ok(()) };
        self.queue_for_builds(collection, id, row)?;
        let stored = self.stored_mut(collection)?;
        stored.ids.remove_mut(&row);
        stored.documents.remove_mut(id);
        Ok(())
    }

    fn scan(
        &mut self,
        collection: &str,
        ids: &KeyRange,
        direction: Direction,
        visit: Visit<'_>,
    ) -> Result<()> {
        for (id, (row, document)) in within(&self.stored(collection)?.documents, ids, direction) {
            if !visit(id, *row, document.as_str().as_bytes())? {
                break;
            }
        }
        Ok(())
    }

    fn savepoint(&mut self) -> Result<()> {
        self.savepoints.push(self.state.clone());
        Ok(())
    }

    fn release(&mut self) -> Result<()> {
        self.savepoints.pop().map(drop).ok_or_else(Error::ended)
    }

    fn undo(&mut self) -> Result<()> {
        self.state = self.savepoints.pop().ok_or_else(Error::ended)?;
        Ok(())
    }

    fn commit(mut self) -> BoxFuture<'static, Result<()>> {
        if self.write_guard.is_some() {
            std::mem::swap(&mut *self.committed.lock(), &mut self.state);
        }
        Box::pin(std::future::ready(Ok(())))
    }
}
