//! A change log for engines that have none of their own, kept in two collections.

use std::collections::HashMap;

use drey_query::{Direction, Id, RawDocument};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::defaults::{ensure, scan_range};
use super::log::{PAGE_BYTES, PAGE_ENTRIES, START, TRIMMED_AT_ONCE, position, seq_of};
use super::{KeyRange, LogPage, LoggedChange, Origin, Transaction};
use crate::{Error, ErrorKind, Result};

/// One document for each batch, whose id is the sequence number of its first entry.
pub(crate) const LOG: &str = "_changes";
/// Holds the document `changes`, with the next sequence number.
const COUNTERS: &str = "_counters";

#[derive(Serialize, Deserialize)]
struct Record {
    #[serde(rename = "_id")]
    first: i64,
    at: String,
    actor: Option<String>,
    collection: String,
    entries: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Entry {
    pub id: Option<Id>,
    pub op: String,
    pub rev: Option<u64>,
    /// This is text, so that the record is not nested deeper than a document may be.
    pub before: Option<String>,
}

impl Record {
    fn last(&self) -> u64 {
        (self.first.unsigned_abs() + self.entries.len() as u64).saturating_sub(1)
    }

    async fn store<T: Transaction + ?Sized>(&self, tx: &T) -> Result<()> {
        tx.put(LOG, &self.first.into(), &RawDocument::from_stored(json!(self).to_string())).await
    }

    /// Stores the record without the earlier states that `predicate` picks, if it has any.
    async fn erase<T: Transaction + ?Sized>(
        mut self,
        tx: &T,
        predicate: impl Fn(&Entry) -> bool,
    ) -> Result<()> {
        let erased = self
            .entries
            .iter_mut()
            .filter(|entry| predicate(entry))
            .filter_map(|entry| entry.before.take())
            .count();
        if erased > 0 { self.store(tx).await } else { Ok(()) }
    }
}

/// Returns the records from the one whose first entry is `first`.
fn records<T: Transaction + ?Sized>(
    tx: &T,
    first: i64,
) -> futures_util::stream::BoxStream<'_, Result<Record>> {
    let mut ids = KeyRange::all();
    ids.skip_to(&Id::from(first).key(), Direction::Ascending);
    Box::pin(async_stream::try_stream! {
        for await batch in scan_range(tx, LOG.into(), ids, Direction::Ascending) {
            for record in batch? {
                yield record.decode()?;
            }
        }
    })
}

/// Returns the last record that begins at `seq` or earlier.
async fn record_at<T: Transaction + ?Sized>(tx: &T, seq: i64) -> Result<Option<Record>> {
    let mut ids = KeyRange::all();
    ids.skip_to(&Id::from(seq).key(), Direction::Descending);
    Ok(tx.scan(LOG, &ids, Direction::Descending).await?.first().map(RawDocument::decode).transpose()?)
}

async fn counter<T: Transaction + ?Sized>(tx: &T) -> Result<Option<(i64, String)>> {
    let Some(stored) = tx.get(COUNTERS, &"changes".into()).await? else { return Ok(None) };
    let stored = stored.parse()?;
    let counter =
        stored["next"].as_i64().filter(|next| *next > 0).zip(stored["end"].as_str().map(str::to_owned));
    counter
        .map(Some)
        .ok_or_else(|| Error::new(ErrorKind::Corrupt, "the counter of the change log is damaged"))
}

pub(super) async fn append<T: Transaction + ?Sized>(
    tx: &T,
    collection: &str,
    entries: Vec<Entry>,
    origin: &Origin,
) -> Result<()> {
    let first = match counter(tx).await? {
        Some((next, _)) => next,
        None => ensure(tx, COUNTERS).await.map(|_| 1)?,
    };
    ensure(tx, LOG).await?;
    let actor = origin.actor.as_deref().map(str::to_owned);
    let record = Record { first, at: origin.at.clone(), actor, collection: collection.to_owned(), entries };
    record.store(tx).await?;
    let next =
        json!({"_id": "changes", "next": record.last() + 1, "end": position(record.last(), &record.at)});
    tx.put(COUNTERS, &"changes".into(), &RawDocument::from_stored(next.to_string())).await
}

pub(super) async fn end<T: Transaction + ?Sized>(tx: &T) -> Result<String> {
    Ok(counter(tx).await?.map_or_else(|| START.to_owned(), |(_, end)| end))
}

pub(super) async fn read<T: Transaction + ?Sized>(
    tx: &T,
    collection: &str,
    after: &str,
) -> Result<Option<LogPage>> {
    let mut page = LogPage { entries: Vec::new(), end: after.to_owned(), is_last: true };
    if end(tx).await? == after {
        return Ok(Some(page));
    }
    let Some(from) = seq_of(after) else { return Ok(None) };
    let first = match record_at(tx, from.max(1).cast_signed()).await? {
        Some(record) if from == 0 || position(from, &record.at) == after => record.first,
        _ => return Ok(None),
    };
    // For each document, its entry in the page that still lacks the state after it.
    let mut lacking = HashMap::<Id, usize>::new();
    let mut bytes = 0;
    let mut records = records(tx, first);
    while let Some(record) = records.try_next().await?.filter(|_| page.is_last || !lacking.is_empty()) {
        for (seq, entry) in (record.first.unsigned_abs()..).zip(record.entries).filter(|(seq, _)| *seq > from)
        {
            page.is_last &= page.entries.len() < PAGE_ENTRIES && bytes < PAGE_BYTES;
            if page.is_last {
                page.end = position(seq, &record.at);
            }
            if record.collection != collection {
                continue;
            }
            let Entry { id, op: operation, rev, before } = entry;
            let before = before.map(RawDocument::from_stored);
            if let Some(earlier) = id.as_ref().filter(|_| before.is_some()).and_then(|id| lacking.remove(id))
            {
                page.entries[earlier].after.clone_from(&before);
            }
            if page.is_last {
                let position = page.end.clone();
                let at = record.at.clone();
                let actor = record.actor.clone();
                let mut entry = LoggedChange { position, operation, id, rev, at, actor, before, after: None };
                if let Some(id) = entry.id.clone().filter(|_| entry.has_after()) {
                    entry.after = tx.get(collection, &id).await?;
                    lacking.insert(id, page.entries.len());
                }
                bytes += entry.bytes();
                page.entries.push(entry);
            }
        }
    }
    Ok(Some(page))
}

pub(super) async fn overflow<T: Transaction + ?Sized>(tx: &T, bytes: u64) -> Result<Option<u64>> {
    let mut batches = Box::pin(scan_range(tx, LOG.into(), KeyRange::all(), Direction::Descending));
    let mut total = 0;
    while let Some(batch) = batches.try_next().await? {
        for record in batch {
            let record: Record = record.decode()?;
            total += record
                .entries
                .iter()
                .flat_map(|entry| &entry.before)
                .map(|text| text.len() as u64)
                .sum::<u64>();
            if total > bytes {
                return Ok(Some(record.last()));
            }
        }
    }
    Ok(None)
}

/// The newest record that is due stays, without its documents, so that the position after it can be recognized.
pub(super) async fn trim<T: Transaction + ?Sized>(
    tx: &T,
    before: &str,
    keep: u64,
    through: u64,
) -> Result<u64> {
    let surplus = seq_of(&end(tx).await?).unwrap_or(0).saturating_sub(keep).max(through);
    let mut records = records(tx, 0);
    let mut due = None::<Record>;
    let mut trimmed = 0;
    while let Some(record) = records.try_next().await? {
        if trimmed >= TRIMMED_AT_ONCE || (record.last() > surplus && *record.at >= *before) {
            break;
        } else if let Some(earlier) = due.replace(record) {
            tx.delete(LOG, &earlier.first.into()).await?;
            trimmed += earlier.entries.len() as u64;
        }
    }
    if let Some(record) = due {
        record.erase(tx, |_| true).await?;
    }
    Ok(trimmed)
}

pub(super) async fn erase<T: Transaction + ?Sized>(tx: &T, id: &Id, collections: &[String]) -> Result<()> {
    let mut records = records(tx, 0);
    while let Some(record) = records.try_next().await? {
        if collections.contains(&record.collection) {
            record.erase(tx, |entry| entry.id.as_ref() == Some(id)).await?;
        }
    }
    Ok(())
}
