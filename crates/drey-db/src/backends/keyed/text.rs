//! A text index as blocks of postings. A block lists, for one term, which of 256 neighbouring rows have it.

use std::collections::BTreeMap;

use drey_query::compiled::{Json, Occurrence, TextFields};
use drey_query::{Direction, RawDocument};

use super::{Row, Tables};
use crate::Result;
use crate::engine::KeyRange;

/// The low byte of the row, the impact, and the positions.
const POSTING_BYTES: usize = 7;
const BUILT_AT_ONCE: usize = 4 * 1024 * 1024;

/// Returns the term, a zero, and the high bytes of the row preceded by their count, so that blocks sort by row.
fn block_key(term: &str, row: Row) -> Vec<u8> {
    let high = (row >> 8).to_be_bytes();
    let high = &high[high.iter().take_while(|byte| **byte == 0).count()..];
    [term.as_bytes(), &[0, high.len() as u8], high].concat()
}

/// Returns the postings of a block, by row.
pub(super) fn postings(key: &[u8], block: &[u8]) -> impl Iterator<Item = (Row, Occurrence)> {
    let high = key
        .iter()
        .skip_while(|byte| **byte != 0)
        .skip(2)
        .fold(0, |high: Row, byte| high << 8 | Row::from(*byte));
    block.as_chunks::<POSTING_BYTES>().0.iter().map(move |[low, a, b, positions @ ..]| {
        let occurrence =
            Occurrence { impact: u16::from_le_bytes([*a, *b]), positions: u32::from_le_bytes(*positions) };
        (high << 8 | Row::from(*low), occurrence)
    })
}

fn posting(low: u8, Occurrence { impact, positions }: Occurrence) -> [u8; POSTING_BYTES] {
    let ([a, b], [c, d, e, f]) = (impact.to_le_bytes(), positions.to_le_bytes());
    [low, a, b, c, d, e, f]
}

/// Makes a block of postings that are in any order.
pub(super) fn sorted_block(mut postings: Vec<u8>) -> Vec<u8> {
    postings.as_chunks_mut::<POSTING_BYTES>().0.sort_unstable();
    postings
}

/// Returns each posting that a document has, with the key of its block.
pub(super) fn document_postings(
    fields: &TextFields,
    row: Row,
    document: Json<'_>,
) -> impl Iterator<Item = (Vec<u8>, Occurrence)> + use<> {
    fields.terms(document).into_iter().map(move |(term, occurrence)| (block_key(&term, row), occurrence))
}

/// Changes to postings, gathered so that each block is written once. A later one overrides an earlier.
#[derive(Default)]
pub(super) struct PostingEdits(BTreeMap<Vec<u8>, Vec<(u8, Option<Occurrence>)>>);

impl PostingEdits {
    pub fn add(&mut self, fields: &TextFields, row: Row, document: Json<'_>) {
        self.add_terms(fields.terms(document), row);
    }

    pub fn add_terms(&mut self, terms: BTreeMap<String, Occurrence>, row: Row) {
        for (term, occurrence) in terms {
            self.0.entry(block_key(&term, row)).or_default().push((row as u8, Some(occurrence)));
        }
    }

    pub fn remove(&mut self, fields: &TextFields, row: Row, document: &RawDocument) {
        for (key, _) in document_postings(fields, row, document.json()) {
            self.0.entry(key).or_default().push((row as u8, None));
        }
    }

    /// Returns the key of each block, with the postings that were added to it.
    pub fn into_postings(self) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
        self.0.into_iter().map(|(key, edits)| {
            let added = edits.into_iter().filter_map(|(low, occurrence)| Some(posting(low, occurrence?)));
            (key, added.flatten().collect())
        })
    }

    pub fn apply(self, tables: &mut impl Tables, collection: &str, index: &str) -> Result<()> {
        for (key, edits) in self.0 {
            let mut block = Vec::new();
            tables.blocks(collection, index, &KeyRange::prefixed(&key), &mut |_, stored| {
                block = stored.as_chunks::<POSTING_BYTES>().0.to_vec();
                Ok(false)
            })?;
            for (low, occurrence) in edits {
                let at = block.partition_point(|posting| posting[0] < low);
                let replaced = usize::from(block.get(at).is_some_and(|posting| posting[0] == low));
                block.splice(at..at + replaced, occurrence.map(|occurrence| posting(low, occurrence)));
            }
            tables.set_block(collection, index, &key, block.as_flattened())?;
        }
        Ok(())
    }
}

/// Adds the first documents of `ids` to a new index, and returns which ids are left.
pub(super) fn build_some(
    tables: &mut impl Tables,
    collection: &str,
    (index, fields): (&str, &TextFields),
    mut ids: KeyRange,
) -> Result<Option<KeyRange>> {
    let mut edits = PostingEdits::default();
    let mut bytes = 0;
    tables.scan(collection, &ids.clone(), Direction::Ascending, &mut |id, row, text| {
        edits.add(fields, row, Json::new(text));
        ids.skip_past(id, Direction::Ascending);
        bytes += text.len();
        Ok(bytes < BUILT_AT_ONCE)
    })?;
    edits.apply(tables, collection, index).map(|()| (bytes >= BUILT_AT_ONCE).then_some(ids))
}
