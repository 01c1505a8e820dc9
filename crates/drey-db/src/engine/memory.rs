//! `memory:`. The state is made of persistent trees, so a snapshot or a savepoint is a cheap copy.

use std::ops::Bound::{Excluded, Included};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use drey_query::{Direction, Id, RawDocument};
use futures_util::future::BoxFuture;
use rpds::{RedBlackTreeMapSync as Tree, VectorSync};
use serde_json::json;
use tokio::sync::OwnedMutexGuard;

use super::keyed::{Entry, Keyed, Layout, LogEntry, Row, Tables, Visit};
use super::{Definition, Engine, KeyRange, Mode, Transaction, async_trait};
use crate::{Error, Options, Result, wait};

type Listing<'a, V> = Box<dyn Iterator<Item = (&'a Vec<u8>, V)> + 'a>;

pub(super) struct Memory {
    committed: Arc<parking_lot::Mutex<State>>,
    writer: Arc<tokio::sync::Mutex<()>>,
    lock_timeout: Duration,
    closed: AtomicBool,
}

#[derive(Clone, Default)]
struct State {
    collections: Tree<String, Stored>,
    /// Each entry as JSON. Its position is its sequence number.
    log: VectorSync<String>,
}

#[derive(Clone)]
struct Stored {
    layout: Arc<Layout>,
    documents: Tree<Vec<u8>, RawDocument>,
    /// For each entry of each index, where its id begins.
    indexes: Tree<String, Tree<Vec<u8>, usize>>,
}

impl Memory {
    pub fn new(options: &Options) -> Self {
        let (committed, writer, closed) = Default::default();
        Self { committed, writer, lock_timeout: options.lock_timeout, closed }
    }

    fn state(&self) -> Result<State> {
        let state = self.committed.lock();
        if self.closed.load(Ordering::SeqCst) { Err(Error::closed()) } else { Ok(state.clone()) }
    }
}

#[async_trait]
impl Engine for Memory {
    fn name(&self) -> &str {
        "memory"
    }

    async fn begin(&self, mode: Mode) -> Result<Arc<dyn Transaction>> {
        let turn =
            if mode.writes() { Some(wait::write_lock(&self.writer, self.lock_timeout).await?) } else { None };
        let state = self.state()?;
        Ok(Keyed::begin(Draft { state, savepoints: Vec::new(), turn, committed: self.committed.clone() }))
    }

    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        Ok(self
            .state()?
            .collections
            .get(collection)
            .and_then(|stored| stored.documents.get(&id.key()).cloned()))
    }

    async fn close(&self) -> Result<()> {
        let _turn = wait::write_lock(&self.writer, self.lock_timeout).await?;
        self.closed.store(true, Ordering::SeqCst);
        *self.committed.lock() = State::default();
        Ok(())
    }
}

struct Draft {
    state: State,
    savepoints: Vec<State>,
    turn: Option<OwnedMutexGuard<()>>,
    committed: Arc<parking_lot::Mutex<State>>,
}

impl Draft {
    fn stored(&self, collection: &str) -> Result<&Stored> {
        self.state.collections.get(collection).ok_or_else(|| Error::no_collection(collection))
    }

    fn stored_mut(&mut self, collection: &str) -> Result<&mut Stored> {
        self.state.collections.get_mut(collection).ok_or_else(|| Error::no_collection(collection))
    }

    /// Each entry, and where its id begins.
    fn listed<'a>(
        &'a self,
        collection: &str,
        index: Option<&str>,
        range: &'a KeyRange,
        direction: Direction,
    ) -> Result<Listing<'a, usize>> {
        let stored = self.stored(collection)?;
        Ok(match index.map(|index| stored.indexes.get(index)) {
            None => Box::new(within(&stored.documents, range, direction).map(|(id, _)| (id, 0))),
            Some(Some(entries)) => {
                Box::new(within(entries, range, direction).map(|(entry, split)| (entry, *split)))
            }
            Some(None) => return Err(Error::ended()),
        })
    }
}

fn within<'a, V>(
    tree: &'a Tree<Vec<u8>, V>,
    range: &'a KeyRange,
    direction: Direction,
) -> Listing<'a, &'a V> {
    if range.is_empty() {
        return Box::new(std::iter::empty());
    }
    let found = tree.range::<[u8], _>((Included(&range.start[..]), Excluded(&range.end[..])));
    if direction == Direction::Ascending { Box::new(found) } else { Box::new(found.rev()) }
}

impl Tables for Draft {
    fn collections(&mut self) -> Result<Vec<String>> {
        Ok(self.state.collections.keys().cloned().collect())
    }

    fn layout(&mut self, collection: &str) -> Result<Option<Arc<Layout>>> {
        Ok(self.state.collections.get(collection).map(|stored| stored.layout.clone()))
    }

    fn define(&mut self, collection: &str, definition: &Definition) -> Result<()> {
        let old = self.state.collections.get(collection);
        let entries = |name: &str| old.and_then(|old| old.indexes.get(name)).cloned().unwrap_or_default();
        let stored = Stored {
            layout: Layout::new(definition.clone())?,
            documents: old.map(|old| old.documents.clone()).unwrap_or_default(),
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
        Ok(())
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let stored = self.stored(from)?.clone();
        self.state.collections.insert_mut(to.to_owned(), stored);
        self.remove(from)
    }

    fn get(&mut self, collection: &str, id: &[u8]) -> Result<Option<(Row, RawDocument)>> {
        let found = self.state.collections.get(collection).and_then(|stored| stored.documents.get(id));
        Ok(found.map(|document| (0, document.clone())))
    }

    fn fetch(
        &mut self,
        collection: &str,
        entry: &Entry,
        visit: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.stored(collection)?.documents.get(entry.id()).map_or(Ok(()), |it| visit(it.as_str().as_bytes()))
    }

    fn row_of(&mut self, collection: &str, id: &[u8]) -> Result<Option<Row>> {
        Ok(self.stored(collection)?.documents.contains_key(id).then_some(0))
    }

    fn insert(&mut self, collection: &str, id: &[u8], document: &RawDocument) -> Result<Option<Row>> {
        if self.row_of(collection, id)?.is_some() {
            return Ok(None);
        }
        self.update(collection, id, document).map(|()| Some(0))
    }

    fn update(&mut self, collection: &str, id: &[u8], document: &RawDocument) -> Result<()> {
        self.stored_mut(collection)?.documents.insert_mut(id.to_vec(), document.clone());
        Ok(())
    }

    fn delete(&mut self, collection: &str, id: &[u8]) -> Result<()> {
        self.stored_mut(collection)?.documents.remove_mut(id);
        Ok(())
    }

    fn scan(
        &mut self,
        collection: &str,
        ids: &KeyRange,
        direction: Direction,
        visit: Visit<'_>,
    ) -> Result<()> {
        for (id, document) in within(&self.stored(collection)?.documents, ids, direction) {
            if !visit(id, 0, document.as_str().as_bytes())? {
                break;
            }
        }
        Ok(())
    }

    fn entries(
        &mut self,
        collection: &str,
        index: Option<&str>,
        range: &KeyRange,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let listed = self.listed(collection, index, range, direction)?.take(limit);
        Ok(listed.map(|(bytes, split)| Entry { bytes: bytes.clone(), split, row: 0 }).collect())
    }

    fn count(&mut self, collection: &str, index: Option<&str>, range: &KeyRange, limit: u64) -> Result<u64> {
        let limit = usize::try_from(limit).unwrap_or(usize::MAX);
        Ok(self.listed(collection, index, range, Direction::Ascending)?.take(limit).count() as u64)
    }

    fn add_entry(&mut self, collection: &str, index: &str, entry: Entry) -> Result<()> {
        let entries = self.stored_mut(collection)?.indexes.get_mut(index).ok_or_else(Error::ended)?;
        entries.insert_mut(entry.bytes, entry.split);
        Ok(())
    }

    fn remove_entry(&mut self, collection: &str, index: &str, entry: &[u8]) -> Result<()> {
        self.stored_mut(collection)?.indexes.get_mut(index).ok_or_else(Error::ended)?.remove_mut(entry);
        Ok(())
    }

    fn log(&mut self, entry: &LogEntry<'_>) -> Result<()> {
        let (origin, before) = (entry.origin, entry.before.map(RawDocument::as_str));
        let fields = json!([
            origin.at,
            entry.collection,
            entry.id,
            entry.operation,
            entry.rev,
            origin.actor.as_deref(),
            before
        ]);
        self.state.log.push_back_mut(fields.to_string());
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
        if self.turn.is_some() {
            std::mem::swap(&mut *self.committed.lock(), &mut self.state);
        }
        Box::pin(std::future::ready(Ok(())))
    }
}
