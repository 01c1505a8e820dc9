//! A [`Transaction`] over [`Tables`]. Small work runs in place, and the rest on a thread pool.

use std::sync::Arc;

use drey_query::compiled::TextSearch;
use drey_query::{Direction, Id, RawDocument};

use super::run::{self, QueryRun};
use super::search::Hits;
use super::{CatalogTables, LogEntry, LogTables, Tables, log, maintain, text, verify};
use crate::backends::offloaded::Offloaded;
use crate::base::sorter::Sorter;
use crate::catalog::Definition;
use crate::engine::{
    BackendTransaction, Batch, Batches, Change, KeyRange, LogPage, Origin, Query, Ranked, StepLimit,
    Transaction, async_trait,
};
use crate::{Explanation, Index, Result};

pub(crate) struct Keyed<T>(Offloaded<T>);

impl<T: Tables> Keyed<T> {
    pub fn begin(tables: T) -> Arc<dyn BackendTransaction> {
        Arc::new(Self(Offloaded::new(tables)))
    }

    fn first_step(&self, query: Query, counting: bool) -> Result<(QueryRun, bool)> {
        self.0.with(|tables| {
            let mut run = QueryRun::start(tables, query, counting)?;
            run.step(tables).map(|done| (run, done))
        })
    }

    async fn next_step(&self, mut run: QueryRun) -> Result<(QueryRun, bool)> {
        self.0.read(move |tables| run.step(tables).map(|done| (run, done))).await
    }

    fn store(&self, collection: &str, id: &Id, after: Option<&RawDocument>) -> Result<()> {
        self.0.with(|tables| {
            let before = tables.get(collection, &id.key())?.map(|(_, document)| document);
            maintain::store(
                tables,
                collection,
                &[Change { id: id.clone(), before, after: after.cloned(), rev: 0 }],
                None,
            )
        })
    }
}

#[async_trait]
impl<T: Tables> Transaction for Keyed<T> {
    async fn collections(&self) -> Result<Vec<String>> {
        self.0.with(CatalogTables::collections)
    }

    async fn describe(&self, collection: &str) -> Result<Option<Definition>> {
        Ok(self.0.with(|tables| tables.layout(collection))?.map(|layout| layout.definition.clone()))
    }

    async fn define(&self, collection: &str, definition: &Definition) -> Result<()> {
        let collection = collection.to_owned();
        let definition = definition.clone();
        self.0.write(move |tables| tables.define(&collection, &definition)).await
    }

    async fn remove(&self, collection: &str) -> Result<()> {
        let collection = collection.to_owned();
        self.0.write(move |tables| tables.remove(&collection)).await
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
        let collection = collection.to_owned();
        let ids = ids.clone();
        self.0
            .read(move |tables| {
                let mut documents = Vec::new();
                let mut step_limit = StepLimit::ON_POOL;
                if tables.layout(&collection)?.is_some() {
                    tables.scan(&collection, &ids, direction, &mut |_, _, text| {
                        step_limit.emit(text.len());
                        documents.push(RawDocument::from_stored_bytes(text.to_vec())?);
                        Ok(!step_limit.is_spent())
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
        self.0.undo(Tables::undo);
    }

    async fn commit(&self) -> Result<()> {
        self.0.end()?.commit().await
    }

    fn rollback(&self) {
        drop(self.0.end());
    }
}

#[async_trait]
impl<T: Tables> BackendTransaction for Keyed<T> {
    async fn write(&self, batch: Batch) -> Result<()> {
        if batch.changes.len() <= 128 && batch.changes.iter().map(Change::bytes).sum::<usize>() <= 128 * 1024
        {
            return self.0.with(|tables| maintain::write(tables, batch));
        }
        self.0.write(move |tables| maintain::write(tables, batch)).await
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

    async fn log_end(&self) -> Result<String> {
        self.0.with(log::end)
    }

    async fn read_log(self: Arc<Self>, collection: &str, after: &str) -> Result<Option<LogPage>> {
        let collection = collection.to_owned();
        let after = after.to_owned();
        let behind = self
            .0
            .with(LogTables::last_logged)?
            .saturating_sub(crate::engine::log::seq_of(&after).unwrap_or(0));
        let read = move |tables: &mut T| log::read(tables, &collection, &after);
        if behind <= 16 { self.0.with(read) } else { self.0.read(read).await }
    }

    async fn trim_log(&self, before: &str, keep: u64, through: u64) -> Result<u64> {
        let before = before.to_owned();
        self.0.write(move |tables| log::trim(tables, &before, keep, through)).await
    }

    async fn log_overflow(&self, bytes: u64) -> Result<Option<u64>> {
        self.0.read(move |tables| tables.log_overflow(bytes)).await
    }

    async fn erase_from_log(&self, id: &Id, collections: &[String]) -> Result<()> {
        let id = id.clone();
        let collections = collections.to_vec();
        self.0
            .write(move |tables| collections.iter().try_for_each(|name| tables.erase_logged(name, &id)))
            .await
    }

    fn search(self: Arc<Self>, query: Query, search: Arc<TextSearch>) -> Ranked {
        let query = Arc::new(query);
        let ranked_query = query.clone();
        let rank = move |tables: &mut T, step_limit| {
            let Some(layout) = tables.layout(&ranked_query.collection)? else { return Ok(None) };
            layout.text.as_ref().map_or(Ok(None), |(index, _)| {
                Hits::rank(tables, &ranked_query, (index, &search), step_limit)
            })
        };
        Box::pin(async_stream::try_stream! {
            let ranked = match self.0.with(|tables| rank(tables, Some(StepLimit::IN_PLACE)))? {
                None => self.0.read(move |tables| rank(tables, None)).await?,
                quickly => quickly,
            };
            let Some(mut hits) = ranked else { return };
            yield self.0.with(|tables| hits.fetch(tables, &query, StepLimit::IN_PLACE))?;
            while !hits.is_done() {
                let query = query.clone();
                let batch;
                (batch, hits) = self.0.read(move |tables| Ok((hits.fetch(tables, &query, StepLimit::ON_POOL)?, hits))).await?;
                yield batch;
            }
        })
    }

    async fn check(&self, collection: &str) -> Result<Vec<String>> {
        let collection = collection.to_owned();
        self.0.read(move |tables| verify::check(tables, &collection)).await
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
        let job = Arc::new((collection.to_owned(), index.compile()?, index.text_fields()?));
        let mut remaining = Some(KeyRange::all());
        let mut later = Sorter::new(super::build::SORT_MEMORY, None);
        while let Some(ids) = remaining {
            let job = job.clone();
            let build = move |tables: &mut T| {
                let remaining = match &*job {
                    (collection, compiled, Some(fields)) => {
                        text::build_some(tables, collection, (compiled.index.name(), fields), ids)
                    }
                    (collection, compiled, None) => {
                        maintain::build_some(tables, collection, compiled, ids, &mut later)
                    }
                };
                Ok((remaining?, later))
            };
            (remaining, later) = self.0.write(build).await?;
        }
        let mut sorted = Some(crate::base::pool::unblock(|| later.finish()).await?);
        while let Some(mut entries) = sorted {
            let job = job.clone();
            let add = move |tables: &mut T| {
                Ok(maintain::add_sorted(tables, &job.0, job.1.index.name(), &mut entries)?.then_some(entries))
            };
            sorted = self.0.write(add).await?;
        }
        Ok(())
    }

    async fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.0.with(|tables| tables.rename(from, to))
    }
}
