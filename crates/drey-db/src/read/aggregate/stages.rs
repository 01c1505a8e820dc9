//! Each stage of a pipeline, as a step from one stream of rows to another.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Poll;

use drey_query::budget::{self, Reservation};
use drey_query::compiled::{
    CompiledProjection, Condition, Group, GroupState, Json, Lookup, Order, Stage, Unwind, key,
};
use drey_query::{RawDocument, limits};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::Value;

use crate::base::sorter::Sorter;
use crate::engine::{BackendTransaction, Batches, Query, StepLimit, drain};
use crate::{Error, ErrorKind, Result};

/// Applies the first of `stages`.
pub(crate) fn apply(rows: Batches, stages: &[Stage], memory: usize) -> Result<Batches> {
    Ok(match stages[0].clone() {
        Stage::Match(condition) => filter(rows, condition),
        Stage::Project(projection) => project(rows, projection),
        Stage::Unwind(stage) => unwind(rows, stage),
        Stage::Skip(skip) => slice(rows, skip, u64::MAX),
        Stage::Limit(limit) => slice(rows, 0, limit),
        Stage::Sort(order) => {
            flatten_future(sort(rows, order, Sorter::new(memory, rows_needed(&stages[1..]))))
        }
        Stage::Group(stage) => flatten_future(group(rows, stage, memory)),
        Stage::Count(name) => stream::once(async move {
            let count = rows.try_fold(0, |count, batch| std::future::ready(Ok(count + batch.len() as u64)));
            Ok(count_row(&name, count.await?))
        })
        .boxed(),
        other => return Err(Error::new(ErrorKind::InvalidQuery, format!("unsupported stage {other:?}"))),
    })
}

/// Counts the input of a stage against the budget. A batch counts until the stage asks for the next.
pub(crate) fn metered(mut rows: Batches) -> Batches {
    Box::pin(async_stream::try_stream! {
        let mut memory = Reservation::default();
        let mut is_first = true;
        while let Some(batch) = rows.try_next().await? {
            // One row can become millions, and other tasks must get their turn in between.
            if !std::mem::take(&mut is_first) {
                yield_now().await;
                budget::check()?;
            }
            memory.resize(batch.iter().map(|row| row.as_str().len()).sum())?;
            yield batch;
            memory.resize(0)?;
        }
    })
}

/// Lets other tasks run. This works on any executor.
async fn yield_now() {
    let mut has_yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

fn filter(rows: Batches, condition: Condition) -> Batches {
    rows.map(move |batch| matching(batch?, &condition, RawDocument::json)).boxed()
}

fn matching<T>(
    rows: impl IntoIterator<Item = T>,
    condition: &Condition,
    json: fn(&T) -> Json<'_>,
) -> Result<Vec<T>> {
    let mut kept = Vec::new();
    for row in rows {
        if condition.matches(json(&row))? {
            kept.push(row);
        }
    }
    Ok(kept)
}

/// As in MongoDB, counting no rows gives no row.
pub(crate) fn count_row(name: &str, count: u64) -> Vec<RawDocument> {
    Vec::from_iter(
        (count > 0).then(|| RawDocument::from_stored(Value::from_iter([(name, count)]).to_string())),
    )
}

fn flatten_future(rows: impl Future<Output = Result<Batches>> + Send + 'static) -> Batches {
    stream::once(rows).try_flatten().boxed()
}

fn rows_needed(following: &[Stage]) -> Option<u64> {
    match following {
        [Stage::Limit(limit), ..] => Some(*limit),
        [Stage::Skip(skip), Stage::Limit(limit), ..] => skip.checked_add(*limit),
        _ => None,
    }
}

fn slice(mut rows: Batches, mut skip: u64, mut limit: u64) -> Batches {
    Box::pin(async_stream::try_stream! {
        while limit > 0 {
            let Some(mut batch) = rows.try_next().await? else { break };
            let skipped = skip.min(batch.len() as u64);
            batch.drain(..skipped as usize);
            batch.truncate(limit.min(batch.len() as u64) as usize);
            skip -= skipped;
            limit -= batch.len() as u64;
            yield batch;
        }
    })
}

/// Gathers rows into batches, which end at a `None`. The rows before an error are emitted first, so that whether a
/// later `$limit` reaches the error does not depend on where an engine ends its batches.
fn batched(rows: impl stream::Stream<Item = Result<Option<RawDocument>>> + Send + 'static) -> Batches {
    Box::pin(async_stream::stream! {
        let mut batch = Vec::new();
        let mut step_limit = StepLimit::IN_PLACE;
        for await row in rows {
            let pause = !matches!(row, Ok(Some(_)));
            let fault = row.map(|row| batch.extend(row.inspect(|row| step_limit.emit(row.as_str().len())))).err();
            if pause || step_limit.is_spent() {
                step_limit = StepLimit::IN_PLACE;
                yield Ok(std::mem::take(&mut batch));
            }
            if let Some(error) = fault {
                yield Err(error);
                return;
            }
        }
    })
}

fn project(rows: Batches, projection: CompiledProjection) -> Batches {
    batched(async_stream::try_stream! {
        for await batch in rows {
            for row in batch? {
                yield Some(projection.apply(row.json())?);
            }
            yield None;
        }
    })
}

fn unwind(rows: Batches, stage: Unwind) -> Batches {
    batched(async_stream::try_stream! {
        for await batch in rows {
            for row in batch?.into_iter().flat_map(|row| stage.rows(row)) {
                yield Some(row?);
            }
            yield None;
        }
    })
}

async fn sort(mut rows: Batches, order: Order, mut sorter: Sorter) -> Result<Batches> {
    while let Some(batch) = rows.try_next().await? {
        for row in batch {
            sorter.push_stable(order.key(row.json()), row.as_str().as_bytes())?;
        }
    }
    Ok(drain(sorter.finish()?))
}

/// Groups are held in memory while they fit. The rows of further groups are sorted, and grouped in turn.
async fn group(mut rows: Batches, stage: Group, memory: usize) -> Result<Batches> {
    // Each of the three parts gets this much. Lists grow without bound, so only the first group's are held here.
    let memory = memory / 2;
    let available = if stage.makes_lists() { 0 } else { memory };
    let overhead = 200 + 100 * stage.fields.len();
    let mut held = BTreeMap::<Vec<u8>, GroupState>::new();
    let mut bytes = 0;
    let mut reserved = Reservation::default();
    let mut overflow = Sorter::new(memory, None);
    let mut key = Vec::new();
    while let Some(batch) = rows.try_next().await? {
        for row in batch {
            key.clear();
            stage.push_key(&mut key, row.json())?;
            budget::work(row.as_str().len() + key.len())?;
            let state = match held.get_mut(&key) {
                Some(state) => state,
                None if bytes < available || bytes == 0 => {
                    bytes += 2 * key.len() + overhead;
                    held.entry(key.clone()).or_insert(stage.start(stage.id_of(row.json())?))
                }
                None => {
                    overflow.push_stable(key.clone(), row.as_str().as_bytes())?;
                    continue;
                }
            };
            bytes -= state.memory();
            stage.add(state, row.json())?;
            bytes += state.memory();
            reserved.resize(bytes)?;
        }
    }
    let mut results = Sorter::new(memory, None);
    let mut finish = |(key, state)| results.push(key, stage.finish(state)?.as_str().as_bytes());
    held.into_iter().try_for_each(&mut finish)?;
    drop(reserved);
    let mut overflow = overflow.finish()?;
    let mut open = None::<(Vec<u8>, GroupState)>;
    while let Some((_, text)) = overflow.pop()? {
        let id = stage.id_of(Json::new(&text))?;
        let key = key::of(&id);
        open.take_if(|(current, _)| *current != key).map_or(Ok(()), &mut finish)?;
        stage.add(&mut open.get_or_insert_with(|| (key, stage.start(id))).1, Json::new(&text))?;
    }
    open.map_or(Ok(()), &mut finish)?;
    Ok(drain(results.finish()?))
}

/// Runs `$lookup` with one query for many rows, or for one row at a time if the joined documents are too large.
pub(crate) fn lookup(
    tx: Arc<dyn BackendTransaction>,
    rows: Batches,
    stage: Lookup,
    (visible, projection): (Condition, Option<CompiledProjection>),
    memory: usize,
) -> Batches {
    batched(async_stream::try_stream! {
        let mut chunk_size = 64;
        for await batch in rows {
            let batch = batch?;
            let mut rest = &batch[..];
            while !rest.is_empty() {
                let chunk = &rest[..rest.len().min(chunk_size)];
                let condition = Condition::all([stage.condition(chunk.iter().map(RawDocument::json))?, visible.clone()]);
                let found = tx.clone().find(Query::new(stage.from.as_str().into(), condition, memory));
                // The projection comes first, so that one row's joined documents are truncated only if the row is too
                // large anyway.
                let mut reserved = Reservation::default();
                let (joined, complete) = bounded(projection.iter().cloned().fold(found, project), &mut reserved).await?;
                if !complete && chunk.len() > 1 {
                    chunk_size = 1;
                    continue;
                }
                for row in chunk {
                    let own = matching(&joined, &stage.condition([row.json()])?, |document| document.json())?;
                    yield Some(stage.attach(row, own)?);
                }
                rest = &rest[chunk.len()..];
            }
            yield None;
        }
    })
}

/// Collects documents until they exceed what one row could hold. Also returns whether that is all of them.
async fn bounded(mut batches: Batches, reserved: &mut Reservation) -> Result<(Vec<RawDocument>, bool)> {
    let mut documents = Vec::new();
    while let Some(batch) = batches.try_next().await? {
        reserved.grow(batch.iter().map(|document| document.as_str().len()).sum())?;
        documents.extend(batch);
        if reserved.bytes() > 2 * limits::DOCUMENT_BYTES {
            return Ok((documents, false));
        }
    }
    Ok((documents, true))
}
