//! Compares the entries of the indexes with those that the documents should have.

use std::hash::{BuildHasher, Hash, RandomState};

use drey_query::compiled::Json;
use drey_query::{Direction, RawDocument};

use super::{Tables, maintain, text};
use crate::Result;
use crate::engine::KeyRange;

/// A digest of a set of entries that does not depend on their order.
#[derive(Clone, Copy, Default, PartialEq)]
struct Digest(u64, u64);

pub(super) fn check(tables: &mut impl Tables, collection: &str) -> Result<Vec<String>> {
    let Some(layout) = tables.layout(collection)? else { return Ok(Vec::new()) };
    let hasher = RandomState::new();
    fn add(hasher: &RandomState, Digest(count, sum): &mut Digest, entry: impl Hash) {
        (*count, *sum) = (*count + 1, sum.wrapping_add(hasher.hash_one(entry)));
    }
    let mut expected = vec![Digest::default(); layout.indexes.len()];
    let mut terms = Digest::default();
    let mut faults = Vec::new();
    tables.scan(collection, &KeyRange::all(), Direction::Ascending, &mut |id, row, text| {
        let stated = RawDocument::from_stored_bytes(text.to_vec()).ok().and_then(|document| document.id());
        if stated.as_ref().is_none_or(|stated| stated.key() != id)
            && faults.len() < crate::engine::faults::MAX_FAULTS
        {
            faults.push(crate::engine::faults::id_differs(
                id,
                stated.as_ref().map(crate::base::error::display_id).as_deref(),
            ));
        }
        for (compiled, digest) in layout.indexes.iter().zip(&mut expected) {
            let listing = maintain::index_keys(compiled, Json::new(text))?;
            listing.iter().for_each(|(key, _)| add(&hasher, digest, (&key[..], id, row)));
        }
        for (key, occurrence) in
            layout.text.iter().flat_map(|(_, fields)| text::document_postings(fields, row, Json::new(text)))
        {
            add(&hasher, &mut terms, (&key[..], row, occurrence));
        }
        Ok(true)
    })?;
    let mut compare = |name: &str, expected: Digest, found: Result<Digest>| match found {
        Ok(found) if found == expected => {}
        Ok(_) => faults.push(crate::engine::faults::index_differs(name)),
        Err(error) => faults.push(format!("the index `{name}` cannot be read: {error}")),
    };
    for (compiled, expected) in layout.indexes.iter().zip(expected) {
        let name = compiled.index.name();
        let mut range = KeyRange::all();
        let mut found = Digest::default();
        let read = loop {
            match tables.entries(collection, Some(name), &range, Direction::Ascending, 1000) {
                Ok(entries) => {
                    entries
                        .iter()
                        .for_each(|entry| add(&hasher, &mut found, (entry.key(), entry.id(), entry.row)));
                    let Some(last) = entries.last() else { break Ok(found) };
                    range.skip_past(&last.bytes, Direction::Ascending);
                }
                Err(error) => break Err(error),
            }
        };
        compare(name, expected, read);
    }
    if let Some((name, _)) = &layout.text {
        let mut found = Digest::default();
        let read = tables.blocks(collection, name, &KeyRange::all(), &mut |key, block| {
            text::postings(key, block)
                .for_each(|(row, occurrence)| add(&hasher, &mut found, (key, row, occurrence)));
            Ok(true)
        });
        compare(name, terms, read.map(|()| found));
    }
    Ok(faults)
}
