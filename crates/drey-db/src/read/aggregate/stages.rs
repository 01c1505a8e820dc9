//! Each stage of a pipeline, as a step from one stream of rows to another.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Poll;

use drey_query::budget::{self, Reservation};
use drey_query::compiled::{Condition, Group, GroupState, Json, Lookup, Order, Shape, Stage, Unwind, key};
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
        Stage::Project(shape) => project(rows, shape),
        Stage::Unwind(stage) => unwind(rows, stage),
        Stage::Skip(skip) => slice(rows, skip, u64::MAX),
        Stage::Limit(limit) => slice(rows, 0, limit),
        Stage::Sort(order) => later(sort(rows, order, Sorter::new(memory, rows_needed(&stages[1..])))),
        Stage::Group(stage) => later(group(rows, stage, memory)),
        Stage::Count(name) => stream::once(async move {
            let count = rows.try_fold(0, |count, batch| std::future::ready(Ok(count + batch.len() as u64)));
            Ok(count_row(&name, count.await?))
        })
        .boxed(),
        other => return Err(Error::new(ErrorKind::InvalidQuery, format!("unsupported stage {other:?}"))),
    })
}

/// The input of a stage, under the budget. A batch counts until the stage asks for the next.
pub(crate) fn metered(mut rows: Batches) -> Batches {
    Box::pin(async_stream::try_stream! {
        let (mut memory, mut is_first) = (Reservation::default(), true);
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

/// It works on any executor.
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

fn later(rows: impl Future<Output = Result<Batches>> + Send + 'static) -> Batches {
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

/// Gathers rows into batches, which end at a `None`. The rows before a fault are given out before it, so that
/// whether a later `$limit` meets the fault does not depend on where an engine ends its batches.
fn batched(rows: impl stream::Stream<Item = Result<Option<RawDocument>>> + Send + 'static) -> Batches {
    Box::pin(async_stream::stream! {
        let (mut batch, mut step_limit) = (Vec::new(), StepLimit::IN_PLACE);
        for await row in rows {
            let pause = !matches!(row, Ok(Some(_)));
            let fault = row.map(|row| batch.extend(row.inspect(|row| step_limit.give(row.as_str().len())))).err();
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

fn project(rows: Batches, shape: Shape) -> Batches {
    batched(async_stream::try_stream! {
        for await batch in rows {
            for row in batch? {
                yield Some(shape.apply(row.json())?);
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
    let room = if stage.makes_lists() { 0 } else { memory };
    let overhead = 200 + 100 * stage.fields.len();
    let (mut held, mut bytes) = (BTreeMap::<Vec<u8>, GroupState>::new(), 0);
    let mut reserved = Reservation::default();
    let (mut overflow, mut key) = (Sorter::new(memory, None), Vec::new());
    while let Some(batch) = rows.try_next().await? {
        for row in batch {
            key.clear();
            stage.push_key(&mut key, row.json())?;
            budget::work(row.as_str().len() + key.len())?;
            let state = match held.get_mut(&key) {
                Some(state) => state,
                None if bytes < room || bytes == 0 => {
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
    let (mut overflow, mut open) = (overflow.finish()?, None::<(Vec<u8>, GroupState)>);
    while let Some((_, text)) = overflow.pop()? {
        let id = stage.id_of(Json::new(&text))?;
        let key = key::of(&id);
        open.take_if(|(current, _)| *current != key).map_or(Ok(()), &mut finish)?;
        stage.add(&mut open.get_or_insert_with(|| (key, stage.start(id))).1, Json::new(&text))?;
    }
    open.map_or(Ok(()), &mut finish)?;
    Ok(drain(results.finish()?))
}

/// Asks once for the partners of many rows, and for fewer rows at a time if those are too large to hold.
pub(crate) fn lookup(
    tx: Arc<dyn BackendTransaction>,
    rows: Batches,
    stage: Lookup,
    (visible, shape): (Condition, Option<Shape>),
    memory: usize,
) -> Batches {
    batched(async_stream::try_stream! {
        let mut together = 64;
        for await batch in rows {
            let batch = batch?;
            let mut rest = &batch[..];
            while !rest.is_empty() {
                let chunk = &rest[..rest.len().min(together)];
                let condition = Condition::all([stage.condition(chunk.iter().map(RawDocument::json))?, visible.clone()]);
                let found = tx.clone().find(Query::new(stage.from.as_str().into(), condition, memory));
                // Shaped first, so that one row's partners are cut off only where the row is refused anyway.
                let mut reserved = Reservation::default();
                let (partners, complete) = bounded(shape.iter().cloned().fold(found, project), &mut reserved).await?;
                if !complete && chunk.len() > 1 {
                    together = 1;
                    continue;
                }
                for row in chunk {
                    let own = matching(&partners, &stage.condition([row.json()])?, |partner| partner.json())?;
                    yield Some(stage.attach(row, own)?);
                }
                rest = &rest[chunk.len()..];
            }
            yield None;
        }
    })
}

/// The documents, until they are more than one row could hold, and whether that is all of them.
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
