//! Reads and trims a change log that is numbered without gaps.

use super::Tables;
use crate::Result;
use crate::engine::log::{PAGE_BYTES, PAGE_ENTRIES, START, TRIMMED_AT_ONCE, position, seq_of};
use crate::engine::{LogPage, LoggedChange};

pub(crate) fn end(tables: &mut impl Tables) -> Result<String> {
    let mut end = START.to_owned();
    let last = tables.last_logged()?;
    tables.each_logged(last, &mut |seq, at, _| {
        end = position(seq, at);
        Ok(false)
    })?;
    Ok(end)
}

pub(super) fn read(tables: &mut impl Tables, collection: &str, after: &str) -> Result<Option<LogPage>> {
    let Some(from) = seq_of(after) else { return Ok(None) };
    let mut own = Vec::new();
    let mut last = (from, None);
    let mut is_known = after == START;
    tables.each_logged(from, &mut |seq, at, of| {
        if last.1.is_none() {
            is_known = if from == 0 { seq == 1 } else { position(seq, at) == after };
        }
        own.extend((seq > from && of == collection).then_some(seq));
        last = (seq, Some(at.to_owned()));
        Ok(is_known && seq - from < PAGE_ENTRIES as u64)
    })?;
    if !is_known {
        return Ok(None);
    }
    let end = last.1.map_or_else(|| after.to_owned(), |at| position(last.0, &at));
    let mut page = LogPage { entries: Vec::new(), end, is_last: last.0 - from < PAGE_ENTRIES as u64 };
    let mut bytes = 0;
    for seq in own {
        let entry = with_after(tables, collection, seq)?;
        bytes += entry.bytes();
        if bytes >= PAGE_BYTES {
            (page.end, page.is_last) = (entry.position.clone(), false);
            page.entries.push(entry);
            break;
        }
        page.entries.push(entry);
    }
    Ok(Some(page))
}

fn with_after(tables: &mut impl Tables, collection: &str, seq: u64) -> Result<LoggedChange> {
    let mut entry = tables.logged(seq)?;
    entry.position = position(seq, &entry.at);
    if let Some(id) = entry.id.as_ref().filter(|_| entry.has_after()) {
        entry.after = match tables.next_before(collection, id, seq)? {
            None => tables.get(collection, &id.key())?.map(|(_, document)| document),
            replaced => replaced,
        };
    }
    Ok(entry)
}

/// The newest entry that is due stays, without its document, so that the position after it can be recognized.
pub(super) fn trim(tables: &mut impl Tables, before: &str, keep: u64, through: u64) -> Result<u64> {
    let surplus = tables.last_logged()?.saturating_sub(keep).max(through);
    let mut due = None;
    tables.each_logged(0, &mut |seq, at, _| {
        let is_due = seq <= surplus || at < before;
        due = if is_due { Some((due.map_or(seq, |(first, _)| first), seq)) } else { due };
        Ok(is_due && due.is_some_and(|(first, last)| last - first < TRIMMED_AT_ONCE))
    })?;
    let Some((first, last)) = due else { return Ok(0) };
    tables.trim_logged(last).map(|()| last - first)
}
