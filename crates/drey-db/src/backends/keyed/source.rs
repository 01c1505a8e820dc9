//! Reads the entries of an [`Access`], a few at a time.

use std::collections::VecDeque;

use drey_query::Direction;

use super::plan::Access;
use super::{Entry, Tables};
use crate::Result;
use crate::engine::collector::Arrival;
use crate::engine::{KeyRange, Query};

const FIRST_CHUNK: usize = 32;
const LARGEST_CHUNK: usize = 1024;

pub(super) struct Entries {
    index: Option<String>,
    stretches: VecDeque<Stretch>,
    chunk: usize,
}

struct Stretch {
    range: KeyRange,
    direction: Direction,
    turns_ties: bool,
}

impl Entries {
    pub fn new(access: Access, query: &Query) -> Self {
        let direction = access.walk.as_ref().map_or(Direction::Ascending, |walk| walk.direction);
        let turns_ties = access.walk.as_ref().is_some_and(|walk| walk.turns_ties);
        let mut ranges = access.ranges;
        if direction == Direction::Descending {
            ranges.reverse();
        }
        let mut stretches = VecDeque::new();
        let cursor_id = query.after.as_ref().and_then(|parts| parts.last());
        for mut range in ranges {
            if let (Some(walk), Some(id), Some(order)) = (&access.walk, cursor_id, &query.order) {
                match &walk.resume {
                    Some(key) if walk.arrival == Arrival::Sorted => {
                        let mut ties = range.intersect(&KeyRange::prefixed(key));
                        ties.skip_past(&[&key[..], id].concat(), order.id);
                        stretches.push_back(Stretch { range: ties, direction: order.id, turns_ties: false });
                        range.skip_past(key, direction);
                    }
                    Some(key) => range.skip_to(key, direction),
                    None => {}
                }
            }
            stretches.push_back(Stretch { range, direction, turns_ties });
        }
        stretches.retain(|stretch| !stretch.range.is_empty());
        // One more than are needed, so that the last of them does not look like the start of a tie.
        let needed =
            query.limit.filter(|_| access.exact).map_or(u64::MAX, |limit| limit.saturating_add(query.skip));
        Self { index: access.index, stretches, chunk: needed.min(FIRST_CHUNK as u64) as usize + 1 }
    }

    /// The next entries, which may be none, or `None` at the end.
    pub fn next(&mut self, tables: &mut impl Tables, collection: &str) -> Result<Option<Vec<Entry>>> {
        let Some(mut stretch) = self.stretches.pop_front() else { return Ok(None) };
        let Stretch { direction, turns_ties, .. } = stretch;
        let mut entries =
            tables.entries(collection, self.index.as_deref(), &stretch.range, direction, self.chunk)?;
        if let Some(last) = entries.last().filter(|_| entries.len() == self.chunk).cloned() {
            self.chunk = (self.chunk * 4).min(LARGEST_CHUNK);
            let ties = stretch.range.intersect(&KeyRange::prefixed(last.key()));
            stretch.range.skip_past(if turns_ties { last.key() } else { &last.bytes }, direction);
            self.stretches.push_front(stretch);
            if turns_ties {
                // The last key may go on past this chunk, so its entries get a reading of their own.
                entries.retain(|entry| entry.key() != last.key());
                self.stretches.push_front(Stretch {
                    range: ties,
                    direction: direction.reversed(),
                    turns_ties: false,
                });
            }
        }
        if turns_ties {
            entries.chunk_by_mut(|a, b| a.key() == b.key()).for_each(<[Entry]>::reverse);
        }
        Ok(Some(entries))
    }
}
