//! Builds an index while writers continue.
//!
//! The index grows in a table that the catalog does not list, so no query and no writer uses it. From the start of
//! the build, the engine queues each row that is written, with the state that it had before. The build then:
//!
//! 1. reads the rows that are not queued, in short snapshots, and sorts their entries without any lock;
//! 2. stores the sorted entries in short transactions;
//! 3. works through the queue in short transactions, and lists the index in the one that empties it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use drey_query::budget;
use drey_query::compiled::TextFields;
use drey_query::{Direction, RawDocument};

use super::maintain::index_keys;
use super::text::{self, PostingEdits};
use super::{Entry, Row, Tables};
use crate::base::sorter::{Record, Sorter};
use crate::catalog::index::CompiledIndex;
use crate::engine::{KeyRange, Mode};
use crate::{Error, ErrorKind, Index, Result};

/// The name of the unlisted index, within the [name](Build::name) of its build.
pub(crate) const ENTRIES: &str = "entries";
/// What the name of a build starts with. No collection has a colon in its name.
pub(crate) const PREFIX: &str = "_build:";
/// What a build sorts before it moves to a temporary file.
pub(super) const SORT_MEMORY: usize = 16 * 1024 * 1024;

/// A smaller collection is indexed quickly, in one transaction.
const SMALL_BYTES: usize = 512 * 1024;
const READ_AT_ONCE: usize = 4 * 1024 * 1024;
const STORED_AT_ONCE: usize = 1024 * 1024;
/// What a row or an entry counts for in those sizes, beside its bytes.
const ROW_BYTES: usize = 200;
/// How long one transaction works through the queue, while the queue gets shorter.
const TIME_SLICE: Duration = Duration::from_millis(25);
/// Writers of other processes poll for the lock, and would never find it free without this.
const PAUSE: Duration = Duration::from_millis(2);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(10);

/// One attempt to build an index.
pub(crate) struct Build {
    /// A unique name. It replaces the collection's name in calls to [`Tables`] for the unlisted index.
    pub name: String,
    pub collection: String,
    pub index: Index,
}

/// A row that was written after the build had last seen it.
#[derive(Clone)]
pub(crate) struct Changed {
    pub row: Row,
    /// The key of the id and the document that it held then, if any.
    pub before: Option<(Vec<u8>, RawDocument)>,
}

/// What an engine provides for building an index concurrently with writes.
pub(crate) trait BuildTables: Tables {
    /// Creates the unlisted index, and starts to queue the rows that any writer changes.
    fn start_build(&mut self, build: &Build) -> Result<()>;
    /// Returns whether the collection is still the same one, and every change to it has been queued.
    fn is_building(&mut self, build: &Build) -> Result<bool>;
    /// Tells other processes that the build is alive.
    fn renew_build(&mut self, build: &Build) -> Result<()>;
    fn is_queued(&mut self, build: &Build, row: Row) -> Result<bool>;
    fn queue_length(&mut self, build: &Build) -> Result<u64>;
    fn dequeue(&mut self, build: &Build) -> Result<Option<Changed>>;
    /// Puts the unlisted index in the place of the empty one that the definition has just been given.
    fn adopt_index(&mut self, build: &Build) -> Result<()>;
    /// Removes whatever is left of a build.
    fn discard_build(&mut self, name: &str) -> Result<()>;
}

/// Returns false if the index is better built in one transaction. `begin` starts a transaction, and may block.
pub(crate) async fn build_concurrently<T: BuildTables>(
    begin: impl Fn(Mode) -> Result<T> + Send + 'static,
    collection: &str,
    index: &Index,
    replaces_text: bool,
) -> Result<bool> {
    struct CancelOnDrop(Arc<AtomicBool>);

    impl Drop for CancelOnDrop {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }

    let name = format!("{PREFIX}{}", crate::base::clock::new_id()).to_lowercase();
    let cancel = CancelOnDrop(Arc::default());
    let builder = Builder {
        begin: Box::new(begin),
        build: Build { name, collection: collection.to_owned(), index: index.clone() },
        compiled: index.compile()?,
        text: index.text_fields()?,
        replaces_text,
        cancelled: cancel.0.clone(),
    };
    // On a thread of its own, the build can clean up after a dropped future.
    crate::base::pool::unblock(move || builder.run()).await
}

struct Builder<T> {
    begin: Box<dyn Fn(Mode) -> Result<T> + Send>,
    build: Build,
    compiled: CompiledIndex,
    text: Option<Arc<TextFields>>,
    replaces_text: bool,
    cancelled: Arc<AtomicBool>,
}

/// The key of a document's id, its row, and the document.
type Stored = (Vec<u8>, Row, RawDocument);

impl<T: BuildTables> Builder<T> {
    fn run(&self) -> Result<bool> {
        let mut tables = (self.begin)(Mode::Snapshot)?;
        if tables.layout(&self.build.collection)?.is_none() {
            return Ok(false);
        } else if self.is_listed(&mut tables)? {
            return Ok(true);
        } else if !self.read_some(&mut tables, &mut KeyRange::all(), SMALL_BYTES)?.1 {
            return Ok(false);
        }
        drop(tables);
        self.write(|tables| self.is_listed(tables).and_then(|_| tables.start_build(&self.build)))?;
        let built =
            self.sort_entries().and_then(|sorter| self.store_sorted(sorter)).and_then(|()| self.catch_up());
        if built.is_err() {
            // If this fails too, a later sweep cleans up.
            let _ = budget::unmetered(|| self.write(|tables| tables.discard_build(&self.build.name)));
        }
        built.map(|()| true)
    }

    /// Returns whether the collection has the index. It is an error if the collection is gone, or cannot take the
    /// index.
    fn is_listed(&self, tables: &mut T) -> Result<bool> {
        let Build { collection, index, .. } = &self.build;
        let layout = tables.layout(collection)?.ok_or_else(|| Error::no_collection(collection))?;
        layout.definition.without_replaced_index(index, self.replaces_text).has(collection, index)
    }

    fn check(&self, tables: &mut T) -> Result<()> {
        self.is_listed(tables)?;
        if !self.cancelled.load(SeqCst) && tables.is_building(&self.build)? {
            return Ok(());
        }
        let Build { collection, index, .. } = &self.build;
        let message =
            format!("the build of the index `{}` of `{collection}` was interrupted; try again", index.name());
        Err(Error::new(ErrorKind::Busy, message))
    }

    fn write<R>(&self, work: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        let mut tables = (self.begin)(Mode::LongWrite)?;
        let output = work(&mut tables)?;
        // Keys that were made after the budget ran out may be wrong.
        budget::check()?;
        crate::block_on(tables.commit())?;
        std::thread::sleep(PAUSE);
        Ok(output)
    }

    /// Runs one transaction of a build that has started, and renews its lease.
    fn step<R>(&self, work: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        self.write(|tables| {
            self.check(tables)?;
            tables.renew_build(&self.build)?;
            work(tables)
        })
    }

    /// Reads about `limit` bytes of documents from the start of `ids`, and returns whether more may follow.
    fn read_some(&self, tables: &mut T, ids: &mut KeyRange, limit: usize) -> Result<(Vec<Stored>, bool)> {
        let mut documents = Vec::<Stored>::new();
        let mut bytes = 0;
        tables.scan(&self.build.collection, ids, Direction::Ascending, &mut |id, row, text| {
            documents.push((id.to_vec(), row, RawDocument::from_stored_bytes(text.to_vec())?));
            bytes += text.len() + ROW_BYTES;
            Ok(bytes < limit)
        })?;
        documents.last().inspect(|(id, ..)| ids.skip_past(id, Direction::Ascending));
        Ok((documents, bytes >= limit))
    }

    /// Returns the entries of the rows that are as they were at the start of the build.
    fn sort_entries(&self) -> Result<Sorter> {
        let mut sorter = Sorter::new(SORT_MEMORY, None);
        let mut ids = KeyRange::all();
        let mut renewed = Instant::now();
        let mut has_more = true;
        while has_more {
            let mut tables = (self.begin)(Mode::Snapshot)?;
            self.check(&mut tables)?;
            let (documents, mut unchanged);
            (documents, has_more) = self.read_some(&mut tables, &mut ids, READ_AT_ONCE)?;
            unchanged = Vec::with_capacity(documents.len());
            let has_queue = tables.queue_length(&self.build)? > 0;
            for stored in documents {
                if !(has_queue && tables.is_queued(&self.build, stored.1)?) {
                    unchanged.push(stored);
                }
            }
            drop(tables);
            self.push_entries(&unchanged, &mut sorter)?;
            if renewed.elapsed() > RENEWAL_INTERVAL {
                renewed = self.step(|_| Ok(Instant::now()))?;
            }
        }
        Ok(sorter)
    }

    fn push_entries(&self, documents: &[Stored], sorter: &mut Sorter) -> Result<()> {
        if let Some(fields) = &self.text {
            let mut edits = PostingEdits::default();
            documents.iter().for_each(|(_, row, document)| edits.add(fields, *row, document.json()));
            return edits.into_postings().try_for_each(|(key, postings)| sorter.push(key, &postings));
        }
        for (id, row, document) in documents {
            for (key, is_exclusive) in index_keys(&self.compiled, document.json())? {
                let place = [*row, key.len() as i64, is_exclusive.into()].map(i64::to_le_bytes);
                sorter.push([&key[..], id].concat(), place.as_flattened())?;
            }
        }
        Ok(())
    }

    fn store_sorted(&self, sorter: Sorter) -> Result<()> {
        let mut sorted = sorter.finish()?;
        let mut last_exclusive = None;
        let mut next = sorted.pop()?;
        while next.is_some() {
            let mut records = Vec::<Record>::new();
            let mut bytes = 0;
            while let Some((key, payload)) = next.take() {
                match records.last_mut() {
                    // The parts of one block of postings, which came from different snapshots.
                    Some((last_key, postings)) if *last_key == key => postings.extend(payload),
                    _ if bytes >= STORED_AT_ONCE => {
                        next = Some((key, payload));
                        break;
                    }
                    _ => {
                        bytes += key.len() + payload.len() + ROW_BYTES;
                        records.push((key, payload));
                    }
                }
                next = sorted.pop()?;
            }
            self.step(|tables| {
                records.into_iter().try_for_each(|record| self.store(tables, record, &mut last_exclusive))
            })?;
        }
        Ok(())
    }

    /// `last_exclusive` is the last unique key so far. In sorted entries, a duplicate follows it at once.
    fn store(&self, tables: &mut T, record: Record, last_exclusive: &mut Option<Vec<u8>>) -> Result<()> {
        let (bytes, payload) = record;
        if self.text.is_some() {
            return tables.set_block(&self.build.name, ENTRIES, &bytes, &text::sorted_block(payload));
        }
        let &[row, split, is_exclusive] = payload.as_chunks().0 else {
            return Err(Error::new(ErrorKind::Storage, "a temporary file is damaged"));
        };
        let entry = Entry { bytes, split: i64::from_le_bytes(split) as usize, row: Row::from_le_bytes(row) };
        if i64::from_le_bytes(is_exclusive) != 0
            && last_exclusive.replace(entry.key().to_vec()).is_some_and(|last| last == entry.key())
        {
            return Err(self.duplicate(tables, &entry)?);
        }
        tables.add_entry(&self.build.name, ENTRIES, entry)
    }

    /// Returns the error for `entry`, which quotes its document if that still has the key.
    fn duplicate(&self, tables: &mut T, entry: &Entry) -> Result<Error> {
        let Build { collection, index, .. } = &self.build;
        if let Some((_, document)) = tables.get(collection, entry.id())?
            && self.compiled.exclusive_keys(document.json())?.any(|key| key == entry.key())
        {
            return Ok(self.compiled.duplicate(collection, document.json()));
        }
        let message = format!("duplicate key in the unique index `{}` of `{collection}`", index.name());
        Ok(Error::new(ErrorKind::DuplicateKey, message))
    }

    fn catch_up(&self) -> Result<()> {
        let mut time_slice = TIME_SLICE;
        let mut shortest = u64::MAX;
        loop {
            let left = self.step(|tables| {
                let began = Instant::now();
                while self.apply_some(tables)? {
                    if began.elapsed() > time_slice {
                        return tables.queue_length(&self.build).map(Some);
                    }
                }
                self.publish(tables).map(|()| None)
            })?;
            let Some(left) = left else { return Ok(()) };
            // Writers that outrun the build have to wait longer, or it would never end.
            time_slice = if left >= shortest { time_slice * 2 } else { time_slice };
            shortest = left;
        }
    }

    /// Brings the entries of a few queued rows up to date, and returns whether any may be left.
    fn apply_some(&self, tables: &mut T) -> Result<bool> {
        let Build { name, collection, .. } = &self.build;
        let mut edits = PostingEdits::default();
        let mut bytes = 0;
        let limit = STORED_AT_ONCE / 16;
        while bytes < limit {
            let Some(Changed { row, before }) = tables.dequeue(&self.build)? else { break };
            let after = tables.id_at(collection, row)?.zip(tables.document_at(collection, row)?);
            bytes += ROW_BYTES
                + before.iter().chain(&after).map(|(_, document)| document.as_str().len()).sum::<usize>();
            if let Some(fields) = &self.text {
                before.inspect(|(_, document)| edits.remove(fields, row, document));
                after.inspect(|(_, document)| edits.add(fields, row, document.json()));
                continue;
            }
            before.map_or(Ok(()), |(id, document)| self.remove_entries(tables, (id, row, document)))?;
            after.map_or(Ok(()), |(id, document)| self.add_entries(tables, (id, row, document)))?;
        }
        edits.apply(tables, name, ENTRIES).map(|()| bytes >= limit)
    }

    fn remove_entries(&self, tables: &mut T, (id, row, document): Stored) -> Result<()> {
        let name = &self.build.name;
        for (key, _) in index_keys(&self.compiled, document.json())? {
            let bytes = [&key[..], &id].concat();
            let range = KeyRange::prefixed(&bytes);
            // The document may have been inserted again in another row, which now owns this entry.
            let found = tables.entries(name, Some(ENTRIES), &range, Direction::Ascending, 1)?;
            if found.iter().any(|entry| entry.row == row) {
                tables.remove_entry(name, ENTRIES, &bytes)?;
            }
        }
        Ok(())
    }

    fn add_entries(&self, tables: &mut T, (id, row, document): Stored) -> Result<()> {
        let Build { name, collection, .. } = &self.build;
        for (key, is_exclusive) in index_keys(&self.compiled, document.json())? {
            if is_exclusive {
                let range = KeyRange::prefixed(&key);
                for holder in tables.entries(name, Some(ENTRIES), &range, Direction::Ascending, usize::MAX)? {
                    // A queued row may no longer have the key. If it has, the conflict is found when that row is
                    // processed.
                    if !tables.is_queued(&self.build, holder.row)? {
                        return Err(self.compiled.duplicate(collection, document.json()));
                    }
                }
            }
            let entry = Entry { bytes: [&key[..], &id].concat(), split: key.len(), row };
            tables.add_entry(name, ENTRIES, entry)?;
        }
        Ok(())
    }

    fn publish(&self, tables: &mut T) -> Result<()> {
        let Build { name, collection, index } = &self.build;
        // Another build of the same index may have been quicker.
        if !self.is_listed(tables)? {
            let layout = tables.layout(collection)?.ok_or_else(|| Error::no_collection(collection))?;
            let mut definition = layout.definition.without_replaced_index(index, self.replaces_text);
            definition.indexes.push(index.clone());
            tables.define(collection, &definition)?;
            tables.adopt_index(&self.build)?;
        }
        tables.discard_build(name)
    }
}
