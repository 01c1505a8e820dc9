//! The provided methods of [`BackendTransaction`](super::BackendTransaction), built on [`Transaction`].

use std::collections::{HashMap, HashSet};
use std::ops::Deref;
use std::sync::Arc;

use drey_query::{Direction, Id, RawDocument};
use futures_util::{Stream, TryStreamExt};

use super::collector::{InputOrder, collect};
use super::{Batch, Batches, KeyRange, Query, Transaction, bounds, default_log};
use crate::base::document::id_of;
use crate::base::sorter::Sorter;
use crate::catalog::Definition;
use crate::catalog::index::CompiledIndex;
use crate::{Error, Explanation, Index, Options, Result};

pub(crate) fn scan_range<T: Transaction + ?Sized>(
    tx: impl Deref<Target = T> + Send,
    collection: Arc<str>,
    mut ids: KeyRange,
    direction: Direction,
) -> impl Stream<Item = Result<Vec<RawDocument>>> + Send {
    async_stream::try_stream! {
        while !ids.is_empty() {
            let batch = tx.scan(&collection, &ids, direction).await?;
            let Some(last) = batch.last() else { break };
            ids.skip_past(&id_of(last)?.key(), direction);
            yield batch;
        }
    }
}

fn scan_all<T: Transaction + ?Sized>(
    tx: &T,
    collection: &str,
) -> impl Stream<Item = Result<Vec<RawDocument>>> + Send + Unpin {
    Box::pin(scan_range(tx, collection.into(), KeyRange::all(), Direction::Ascending))
}

pub(crate) fn find<T: Transaction + ?Sized>(tx: Arc<T>, query: Query) -> Batches {
    let direction = query.id_order().unwrap_or(Direction::Ascending);
    let sorted = query.order.is_none() || query.id_order().is_some();
    let mut ranges = bounds::id_ranges(&query.condition, &query.remaining_ids());
    if direction == Direction::Descending {
        ranges.reverse();
    }
    let collection = query.collection.clone();
    let candidates = async_stream::try_stream! {
        for range in ranges {
            if let Some(id) = Id::from_key(&range.start).filter(|_| range == KeyRange::prefixed(&range.start)) {
                yield Vec::from_iter(tx.get(&collection, &id).await?);
                continue;
            }
            for await batch in scan_range(tx.clone(), collection.clone(), range, direction) {
                yield batch?;
            }
        }
    };
    collect(query, if sorted { InputOrder::Sorted } else { InputOrder::Partly(0) }, Box::pin(candidates))
}

pub(crate) async fn count(batches: Batches) -> Result<u64> {
    batches.try_fold(0, |count, batch| std::future::ready(Ok(count + batch.len() as u64))).await
}

pub(crate) async fn explain<T: Transaction + ?Sized>(_: &T, query: &Query) -> Result<Explanation> {
    let by_id = bounds::id_ranges(&query.condition, &KeyRange::all()) != [KeyRange::all()];
    let sorts = query.order.is_some() && query.id_order().is_none();
    Ok(Explanation::new(by_id.then(|| "_id".to_owned()), sorts))
}

pub(crate) async fn size<T: Transaction + ?Sized>(tx: &T, collection: &str) -> Result<(u64, u64)> {
    let mut batches = scan_all(tx, collection);
    let mut documents = 0;
    let mut bytes = 0;
    while let Some(batch) = batches.try_next().await? {
        documents += batch.len() as u64;
        bytes += batch.iter().map(|document| document.as_str().len() as u64).sum::<u64>();
    }
    Ok((documents, bytes))
}

pub(crate) async fn ensure<T: Transaction + ?Sized>(tx: &T, collection: &str) -> Result<Definition> {
    if let Some(definition) = tx.describe(collection).await? {
        return Ok(definition);
    }
    tx.define(collection, &Definition::default()).await?;
    Ok(Definition::default())
}

pub(crate) async fn write<T: Transaction + ?Sized>(tx: &T, batch: Batch) -> Result<()> {
    let definition = ensure(tx, &batch.collection).await?;
    check_keys(tx, &batch, &definition).await?;
    let mut entries = Vec::new();
    for change in &batch.changes {
        match &change.after {
            Some(document) => tx.put(&batch.collection, &change.id, document).await?,
            None => tx.delete(&batch.collection, &change.id).await?,
        }
        let before = change.before.as_ref().map(|before| before.as_str().to_owned());
        let id = Some(change.id.clone());
        let op = change.operation().to_owned();
        entries.push(default_log::Entry { id, op, rev: Some(change.rev), before });
    }
    if batch.is_logged() {
        default_log::append(tx, &batch.collection, entries, &batch.origin).await
    } else {
        Ok(())
    }
}

/// Finds the first change whose id or unique key is already in use. It reads the whole collection if a key is new.
pub(crate) async fn check_keys<T: Transaction + ?Sized>(
    tx: &T,
    batch: &Batch,
    definition: &Definition,
) -> Result<()> {
    let collection = &*batch.collection;
    let unique = definition.indexes.iter().filter(|index| index.is_unique());
    let unique_indexes = unique.map(Index::compile).collect::<Result<Vec<CompiledIndex>>>()?;
    // This maps each new key of the batch to the first change that claims it.
    let mut claims = HashMap::new();
    let mut ids = HashSet::new();
    let mut keys = HashSet::new();
    let mut fault = None;
    'changes: for (position, change) in batch.changes.iter().enumerate() {
        let Some(after) = &change.after else { continue };
        for id in
            [Some(change.id.clone()), change.id.twin()].iter().flatten().filter(|_| change.before.is_none())
        {
            if !ids.insert(id.clone()) || tx.get(collection, id).await?.is_some() {
                fault = Some(((position, 0), Error::duplicate_id(collection, id)));
                break 'changes;
            }
        }
        for (number, compiled) in unique_indexes.iter().enumerate() {
            let held = change.before.as_ref().and_then(|before| compiled.exclusive_keys(before.json()).ok());
            let held: HashSet<_> = held.into_iter().flatten().collect();
            let taken = compiled.exclusive_keys(after.json()).and_then(|mut wanted| {
                wanted.try_for_each(|key| {
                    if !held.contains(&key) {
                        claims.entry((number, key.clone())).or_insert(position);
                    }
                    keys.insert((number, key))
                        .then_some(())
                        .ok_or_else(|| compiled.duplicate(collection, after.json()))
                })
            });
            if let Err(error) = taken {
                fault = Some(((position, number + 1), error));
                break 'changes;
            }
        }
    }
    if !claims.is_empty() {
        let changing = batch.changes.iter().filter(|change| change.before.is_some());
        let changing: HashSet<&Id> = changing.map(|change| &change.id).collect();
        let mut stored = scan_all(tx, collection);
        while let Some(documents) = stored.try_next().await? {
            for document in
                documents.iter().filter(|document| document.id().is_none_or(|id| !changing.contains(&id)))
            {
                for (number, compiled) in unique_indexes.iter().enumerate() {
                    let clashes = compiled
                        .exclusive_keys(document.json())?
                        .filter_map(|key| claims.get(&(number, key)));
                    let Some(&position) = clashes.min() else { continue };
                    if fault.as_ref().is_none_or(|(first, _)| (position, number + 1) < *first) {
                        let claimant = batch.changes[position].after.as_ref().unwrap_or(document);
                        fault =
                            Some(((position, number + 1), compiled.duplicate(collection, claimant.json())));
                    }
                }
            }
        }
    }
    fault.map_or(Ok(()), |((position, _), error)| Err(error.at(position)))
}

pub(crate) async fn check<T: Transaction + ?Sized>(tx: &T, collection: &str) -> Result<Vec<String>> {
    let mut faults = Vec::new();
    for index in
        tx.describe(collection).await?.unwrap_or_default().indexes.iter().filter(|index| index.is_unique())
    {
        faults.extend(
            check_unique(tx, collection, &index.compile()?).await.err().map(|error| error.to_string()),
        );
    }
    Ok(faults)
}

pub(crate) async fn add_index<T: Transaction + ?Sized>(
    tx: &T,
    collection: &str,
    index: &Index,
) -> Result<()> {
    if index.is_unique() {
        check_unique(tx, collection, &index.compile()?).await?;
    }
    let mut definition = ensure(tx, collection).await?;
    definition.indexes.push(index.clone());
    tx.define(collection, &definition).await
}

/// Fails if two stored documents share a key.
pub(crate) async fn check_unique<T: Transaction + ?Sized>(
    tx: &T,
    collection: &str,
    compiled: &CompiledIndex,
) -> Result<()> {
    let mut keys = Sorter::new(Options::default().sort_memory, None);
    let mut stored = scan_all(tx, collection);
    while let Some(documents) = stored.try_next().await? {
        for document in documents {
            let id = id_of(&document)?.key();
            compiled.exclusive_keys(document.json())?.try_for_each(|key| keys.push(key, &id))?;
        }
    }
    let mut keys = keys.finish()?;
    let mut previous = None;
    while let Some((key, id)) = keys.pop()? {
        if previous.as_ref() == Some(&key)
            && let Some(id) = Id::from_key(&id)
            && let Some(document) = tx.get(collection, &id).await?
        {
            return Err(compiled.duplicate(collection, document.json()));
        }
        previous = Some(key);
    }
    Ok(())
}

pub(crate) async fn rename<T: Transaction + ?Sized>(tx: &T, from: &str, to: &str) -> Result<()> {
    tx.define(to, &tx.describe(from).await?.unwrap_or_default()).await?;
    let mut stored = scan_all(tx, from);
    while let Some(documents) = stored.try_next().await? {
        for document in documents {
            tx.put(to, &id_of(&document)?, &document).await?;
        }
    }
    tx.remove(from).await
}
