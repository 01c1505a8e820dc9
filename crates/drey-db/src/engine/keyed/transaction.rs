//! A [`Transaction`] over [`Tables`]. Small work runs in place, and the rest on a thread pool.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use drey_query::{Direction, Id, RawDocument};
use parking_lot::ReentrantMutex;

use super::run::{self, Run};
use super::{LogEntry, Tables, maintain};
use crate::engine::{
    Batch, Batches, Budget, Change, Definition, KeyRange, Origin, Query, Transaction, async_trait,
};
use crate::transaction::still_enclosed;
use crate::{Error, ErrorKind, Explanation, Index, Result};

pub(crate) struct Keyed<T>(Arc<Shared<T>>);

struct Shared<T> {
    /// `None` once the transaction has ended. A filter's closure runs under this lock, and may come back for it.
    tables: ReentrantMutex<RefCell<Option<T>>>,
    /// Counts undone savepoints. A write whose future was dropped may still reach the pool afterwards.
    undone: AtomicU64,
}

impl<T: Tables> Shared<T> {
    fn with<R>(&self, work: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        self.locked(|tables| work(tables.as_mut().ok_or_else(Error::ended)?))
    }

    fn end(&self) -> Result<T> {
        self.locked(|tables| tables.take().ok_or_else(Error::ended))
    }

    fn locked<R>(&self, work: impl FnOnce(&mut Option<T>) -> Result<R>) -> Result<R> {
        let misuse = |_| {
            Error::new(ErrorKind::Misuse, "a filter's closure cannot use the transaction that it runs in")
        };
        work(&mut *self.tables.lock().try_borrow_mut().map_err(misuse)?)
    }
}

impl<T: Tables> Keyed<T> {
    pub fn begin(tables: T) -> Arc<dyn Transaction> {
        Arc::new(Self(Arc::new(Shared {
            tables: RefCell::new(Some(tables)).into(),
            undone: AtomicU64::new(0),
        })))
    }

    async fn read_on_pool<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let shared = self.0.clone();
        blocking::unblock(still_enclosed(move || shared.with(work))).await
    }

    async fn write_on_pool<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let (shared, undone) = (self.0.clone(), self.0.undone.load(Ordering::SeqCst));
        self.read_on_pool(move |tables| {
            if shared.undone.load(Ordering::SeqCst) == undone { work(tables) } else { Err(Error::ended()) }
        })
        .await
    }

    fn first_step(&self, query: Query, counting: bool) -> Result<(Run, bool)> {
        self.0.with(|tables| {
            let mut run = Run::start(tables, query, counting)?;
            run.step(tables).map(|done| (run, done))
        })
    }

    async fn next_step(&self, mut run: Run) -> Result<(Run, bool)> {
        self.read_on_pool(move |tables| run.step(tables).map(|done| (run, done))).await
    }

    fn store(&self, collection: &str, id: &Id, after: Option<&RawDocument>) -> Result<()> {
        self.0.with(|tables| {
            let before = tables.get(collection, &id.key())?.map(|(_, document)| document);
            maintain::store(
                tables,
                collection,
                &[Change { id: id.clone(), before, after: after.cloned(), rev: 0 }],
            )
        })
    }
}

#[async_trait]
impl<T: Tables> Transaction for Keyed<T> {
    async fn collections(&self) -> Result<Vec<String>> {
        self.0.with(Tables::collections)
    }

    async fn describe(&self, collection: &str) -> Result<Option<Definition>> {
        Ok(self.0.with(|tables| tables.layout(collection))?.map(|layout| layout.definition.clone()))
    }

    async fn define(&self, collection: &str, definition: &Definition) -> Result<()> {
        let (collection, definition) = (collection.to_owned(), definition.clone());
        self.write_on_pool(move |tables| tables.define(&collection, &definition)).await
    }

    async fn remove(&self, collection: &str) -> Result<()> {
        let collection = collection.to_owned();
        self.write_on_pool(move |tables| tables.remove(&collection)).await
    }

    async fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.0.with(|tables| tables.rename(from, to))
    }

    async fn get(&self, collection: &str, id: &Id) -> Result<Option<RawDocument>> {
        Ok(self.0.with(|tables| tables.get(collection, &id.key()))?.map(|(_, document)| document))
    }

    async fn put(&self, collection: &str, id: &Id, document: &RawDocument) -> Result<()> {
        self.store(collection, id, Some(document))
    }

    async fn delete(&self, collection: &str, id: &Id) -> Result<()> {
        self.store(collection, id, None)
    }

    async fn scan(&self, collection: &str, ids: &KeyRange, direction: Direction) -> Result<Vec<RawDocument>> {
        let (collection, ids) = (collection.to_owned(), ids.clone());
        self.read_on_pool(move |tables| {
            let (mut documents, mut budget) = (Vec::new(), Budget::ON_POOL);
            if tables.layout(&collection)?.is_some() {
                tables.scan(&collection, &ids, direction, &mut |_, _, text| {
                    budget.give(text.len());
                    documents.push(RawDocument::from_stored_bytes(text.to_vec())?);
                    Ok(!budget.is_spent())
                })?;
            }
            Ok(documents)
        })
        .await
    }

    fn savepoint(&self) -> Result<()> {
        self.0.with(Tables::savepoint)
    }

    fn release(&self) -> Result<()> {
        self.0.with(Tables::release)
    }

    fn undo(&self) {
        self.0.undone.fetch_add(1, Ordering::SeqCst);
        if self.0.with(Tables::undo).is_err() {
            self.rollback();
        }
    }

    async fn commit(&self) -> Result<()> {
        self.0.end()?.commit().await
    }

    fn rollback(&self) {
        drop(self.0.end());
    }

    async fn write(&self, batch: Batch) -> Result<()> {
        if batch.changes.len() <= 16 && batch.changes.iter().map(Change::bytes).sum::<usize>() <= 64 * 1024 {
            return self.0.with(|tables| maintain::write(tables, &batch));
        }
        self.write_on_pool(move |tables| maintain::write(tables, &batch)).await
    }

    async fn log_event(
        &self,
        collection: &str,
        operation: &str,
        to: Option<&str>,
        origin: &Origin,
    ) -> Result<()> {
        let to = to.map(Id::from);
        let entry = LogEntry { collection, operation, id: to.as_ref(), rev: None, before: None, origin };
        self.0.with(|tables| tables.log(&entry))
    }

    fn find(self: Arc<Self>, query: Query) -> Batches {
        Box::pin(async_stream::try_stream! {
            let (mut run, mut done) = self.first_step(query, false)?;
            while !done {
                yield run.collector.take();
                (run, done) = self.next_step(run).await?;
            }
            yield run.collector.take();
        })
    }

    async fn count(self: Arc<Self>, query: Query) -> Result<u64> {
        let (mut run, mut done) = self.first_step(query, true)?;
        while !done {
            (run, done) = self.next_step(run).await?;
        }
        Ok(run.collector.count)
    }

    async fn explain(&self, query: &Query) -> Result<Explanation> {
        self.0.with(|tables| run::explain(tables, query))
    }

    async fn add_index(&self, collection: &str, index: &Index) -> Result<()> {
        let mut definition = self.describe(collection).await?.unwrap_or_default();
        definition.indexes.push(index.clone());
        self.define(collection, &definition).await?;
        let job = Arc::new((collection.to_owned(), index.compile()?));
        let mut remaining = Some(KeyRange::all());
        while let Some(ids) = remaining {
            let job = job.clone();
            remaining =
                self.write_on_pool(move |tables| maintain::build_some(tables, &job.0, &job.1, ids)).await?;
        }
        Ok(())
    }
}
