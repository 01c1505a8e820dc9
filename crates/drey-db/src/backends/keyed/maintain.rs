//! Keeps indexes and the change log in step with the documents.

use std::collections::BTreeSet;
use std::sync::Arc;

use drey_query::compiled::Json;
use drey_query::{Direction, RawDocument};

use super::text::PostingEdits;
use super::{ARRAY_MARKER, Entry, LogEntry, Row, Tables, UNLISTED_MARKER};
use crate::base::sorter::{Sorted, Sorter};
use crate::catalog::index::{CompiledIndex, Keys};
use crate::catalog::{Definition, Layout, PreparedKeys};
use crate::engine::{Batch, Change, KeyRange, StepLimit};
use crate::{Error, ErrorKind, Result};

/// What an index lists for a document: keys and markers, each with whether it must be unique.
pub(super) type KeySet = BTreeSet<(Vec<u8>, bool)>;

pub(super) fn index_keys(compiled: &CompiledIndex, document: Json<'_>) -> Result<KeySet> {
    compiled.keys(document).map(with_markers)
}

fn with_markers(found: Keys) -> KeySet {
    let mut listing = found.keys;
    listing.extend(found.arrays.iter().map(|field| (vec![ARRAY_MARKER, *field], false)));
    listing.extend(found.unlisted.then(|| (vec![UNLISTED_MARKER], false)));
    listing
}

pub(super) fn ensure(tables: &mut impl Tables, collection: &str) -> Result<Arc<Layout>> {
    if let Some(layout) = tables.layout(collection)? {
        return Ok(layout);
    }
    tables.define(collection, &Definition::default())?;
    Layout::new(Definition::default())
}

pub(super) fn write(tables: &mut impl Tables, mut batch: Batch) -> Result<()> {
    let collection = &*batch.collection;
    store(tables, collection, &batch.changes, batch.keys.take())?;
    batch.changes.iter().filter(|_| batch.is_logged()).try_for_each(|change| {
        tables.log(&LogEntry {
            collection,
            operation: change.operation(),
            id: Some(&change.id),
            rev: Some(change.rev),
            before: change.before.as_ref(),
            origin: &batch.origin,
        })
    })
}

/// `prepared` has the keys of the first change's new state.
pub(super) fn store(
    tables: &mut impl Tables,
    collection: &str,
    changes: &[Change],
    prepared: Option<PreparedKeys>,
) -> Result<()> {
    let layout = ensure(tables, collection)?;
    let prepared = prepared.filter(|keys| keys.fit(&layout.definition));
    let (prepared_keys, mut prepared_terms) =
        prepared.map(|keys| (keys.by_index, keys.terms)).unwrap_or_default();
    let mut prepared_keys = prepared_keys.into_iter();
    // This holds the keys to add, for each change and index. Errors are deferred, so that the first change at fault
    // wins.
    let mut additions: Vec<Vec<Result<KeySet>>> = Vec::with_capacity(changes.len());
    for change in changes {
        let mut added = Vec::with_capacity(layout.indexes.len());
        for compiled in &layout.indexes {
            let list = |state: &Option<RawDocument>| {
                state
                    .as_ref()
                    .map_or_else(|| Ok(KeySet::new()), |document| index_keys(compiled, document.json()))
            };
            let mut new = prepared_keys
                .next()
                .flatten()
                .map_or_else(|| list(&change.after), |keys| Ok(with_markers(keys)));
            for old in list(&change.before)? {
                // An unchanged unique key is still removed and added again, to report the same error as other engines.
                let stays = (!old.1 || changes.len() == 1) && new.as_mut().is_ok_and(|new| new.remove(&old));
                if !stays {
                    tables.remove_entry(
                        collection,
                        compiled.index.name(),
                        &[old.0, change.id.key()].concat(),
                    )?;
                }
            }
            added.push(new);
        }
        additions.push(added);
    }
    let mut edits = PostingEdits::default();
    for (position, (change, added)) in changes.iter().zip(additions).enumerate() {
        let states = change.before.as_ref().zip(change.after.as_ref());
        let text = layout.text.as_ref().map(|(_, fields)| fields);
        let text = text.filter(|fields| {
            states.is_none_or(|(before, after)| !fields.are_alike(before.json(), after.json()))
        });
        if let Some((fields, before)) = text.zip(change.before.as_ref()) {
            tables.row_of(collection, &change.id.key())?.inspect(|row| edits.remove(fields, *row, before));
        }
        apply(tables, collection, &layout, change, added).map_err(|error| error.at(position))?;
        if let Some((fields, after)) = text.zip(change.after.as_ref()) {
            let terms = prepared_terms.take().unwrap_or_else(|| fields.terms(after.json()));
            tables.row_of(collection, &change.id.key())?.inspect(|row| edits.add_terms(terms, *row));
        }
    }
    layout.text.as_ref().map_or(Ok(()), |(index, _)| edits.apply(tables, collection, index))
}

fn apply(
    tables: &mut impl Tables,
    collection: &str,
    layout: &Layout,
    change: &Change,
    added: Vec<Result<KeySet>>,
) -> Result<()> {
    let id = change.id.key();
    let Some(after) = &change.after else { return tables.delete(collection, &id) };
    let row = if change.before.is_some() {
        tables.update(collection, &id, after)?;
        if added.iter().all(|listing| listing.as_ref().is_ok_and(KeySet::is_empty)) {
            return Ok(());
        }
        tables
            .row_of(collection, &id)?
            .ok_or_else(|| Error::new(ErrorKind::Corrupt, "a document has vanished"))?
    } else {
        if let Some(twin) = change.id.twin()
            && tables.row_of(collection, &twin.key())?.is_some()
        {
            return Err(Error::duplicate_id(collection, &twin));
        }
        tables.insert(collection, &id, after)?.ok_or_else(|| Error::duplicate_id(collection, &change.id))?
    };
    for (compiled, listing) in layout.indexes.iter().zip(added) {
        if !add_entries(tables, collection, compiled, listing?, &id, row)? {
            return Err(compiled.duplicate(collection, after.json()));
        }
    }
    Ok(())
}

/// Adds a document's entries to an index. Returns false if a unique key is in use.
fn add_entries(
    tables: &mut impl Tables,
    collection: &str,
    compiled: &CompiledIndex,
    listing: KeySet,
    id: &[u8],
    row: Row,
) -> Result<bool> {
    let index = compiled.index.name();
    for (mut bytes, exclusive) in listing {
        if exclusive && tables.count(collection, Some(index), &KeyRange::prefixed(&bytes), 1)? > 0 {
            return Ok(false);
        }
        let split = bytes.len();
        bytes.extend(id);
        tables.add_entry(collection, index, Entry { bytes, split, row })?;
    }
    Ok(true)
}

/// Adds the first documents of `ids` to a new index, and returns which ids are left. Entries that need no check are
/// sorted in `later`, because in the order of the ids each would touch another page of the index.
pub(super) fn build_some(
    tables: &mut impl Tables,
    collection: &str,
    compiled: &CompiledIndex,
    mut ids: KeyRange,
    later: &mut Sorter,
) -> Result<Option<KeyRange>> {
    let mut listed = Vec::new();
    let mut step_limit = StepLimit::ON_POOL;
    tables.scan(collection, &ids, Direction::Ascending, &mut |id, row, text| {
        let listing = index_keys(compiled, Json::new(text))?;
        step_limit.read(text.len());
        step_limit.emit(listing.iter().map(|(key, _)| key.len()).sum());
        listed.push((id.to_vec(), row, listing));
        Ok(!step_limit.is_spent())
    })?;
    for (id, row, listing) in listed {
        if !compiled.index.is_unique() {
            let place = [row, id.len() as i64].map(i64::to_le_bytes);
            for (key, _) in listing {
                later.push([&key[..], &id].concat(), place.as_flattened())?;
            }
        } else if !add_entries(tables, collection, compiled, listing, &id, row)? {
            let document = tables.get(collection, &id)?.map(|(_, document)| document);
            return Err(
                compiled.duplicate(collection, document.as_ref().map_or(Json::new(b"{}"), RawDocument::json))
            );
        }
        ids.skip_past(&id, Direction::Ascending);
    }
    Ok(step_limit.is_spent().then_some(ids))
}

/// Adds some of the entries that [`build_some`] deferred, and returns whether any may be left.
pub(super) fn add_sorted(
    tables: &mut impl Tables,
    collection: &str,
    index: &str,
    entries: &mut Sorted,
) -> Result<bool> {
    let mut step_limit = StepLimit::ON_POOL;
    while !step_limit.is_spent() {
        let Some((bytes, place)) = entries.pop()? else { return Ok(false) };
        let &[row, id_length] = place.as_chunks().0 else {
            return Err(Error::new(ErrorKind::Storage, "a temporary file is damaged"));
        };
        step_limit.read(bytes.len());
        let split = bytes.len().saturating_sub(i64::from_le_bytes(id_length) as usize);
        tables.add_entry(collection, index, Entry { bytes, split, row: Row::from_le_bytes(row) })?;
    }
    Ok(true)
}
