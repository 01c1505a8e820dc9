//! Reads the entries of an [`AccessPath`], a few at a time.

use std::collections::VecDeque;

use drey_query::Direction;

use super::plan::AccessPath;
use super::{Entry, Tables};
use crate::Result;
use crate::engine::collector::InputOrder;
use crate::engine::{KeyRange, Query};

const FIRST_CHUNK: usize = 32;
const LARGEST_CHUNK: usize = 1024;

pub(super) struct Entries {
    index: Option<String>,
    scans: VecDeque<ScanRange>,
    chunk: usize,
}

struct ScanRange {
    range: KeyRange,
    direction: Direction,
    reverses_ties: bool,
}

impl Entries {
    pub fn new(access: AccessPath, query: &Query) -> Self {
        let direction = access.walk.as_ref().map_or(Direction::Ascending, |walk| walk.direction);
        let reverses_ties = access.walk.as_ref().is_some_and(|walk| walk.reverses_ties);
        let mut ranges = access.ranges;
        if direction == Direction::Descending {
            ranges.reverse();
        }
        let mut scans = VecDeque::new();
        let cursor_id = query.after.as_ref().and_then(|parts| parts.last());
        for mut range in ranges {
            if let (Some(walk), Some(id), Some(order)) = (&access.walk, cursor_id, &query.order) {
                match &walk.resume {
                    Some(key) if walk.input_order == InputOrder::Sorted => {
                        let mut ties = range.intersect(&KeyRange::prefixed(key));
                        ties.skip_past(&[&key[..], id].concat(), order.id);
                        scans.push_back(ScanRange { range: ties, direction: order.id, reverses_ties: false });
                        range.skip_past(key, direction);
                    }
                    Some(key) => range.skip_to(key, direction),
                    None => {}
                }
            }
            scans.push_back(ScanRange { range, direction, reverses_ties });
        }
        scans.retain(|scan| !scan.range.is_empty());
        // One extra entry is read, so that the last needed one does not look like the start of a tie.
        let needed =
            query.limit.filter(|_| access.exact).map_or(u64::MAX, |limit| limit.saturating_add(query.skip));
        Self { index: access.index, scans, chunk: needed.min(FIRST_CHUNK as u64) as usize + 1 }
    }

    /// Returns the next entries, which may be none, or `None` at the end.
    pub fn next(&mut self, tables: &mut impl Tables, collection: &str) -> Result<Option<Vec<Entry>>> {
        let Some(mut scan) = self.scans.pop_front() else { return Ok(None) };
        let ScanRange { direction, reverses_ties, .. } = scan;
        let mut entries =
            tables.entries(collection, self.index.as_deref(), &scan.range, direction, self.chunk)?;
        if let Some(last) = entries.last().filter(|_| entries.len() == self.chunk).cloned() {
            self.chunk = (self.chunk * 4).min(LARGEST_CHUNK);
            let ties = scan.range.intersect(&KeyRange::prefixed(last.key()));
            scan.range.skip_past(if reverses_ties { last.key() } else { &last.bytes }, direction);
            self.scans.push_front(scan);
            if reverses_ties {
                // The last key may continue past this chunk, so its entries are read separately.
                entries.retain(|entry| entry.key() != last.key());
                self.scans.push_front(ScanRange {
                    range: ties,
                    direction: direction.reversed(),
                    reverses_ties: false,
                });
            }
        }
        if reverses_ties {
            entries.chunk_by_mut(|a, b| a.key() == b.key()).for_each(<[Entry]>::reverse);
        }
        Ok(Some(entries))
    }
}
