use drey_query::Direction;
use drey_query::compiled::key;

/// No key starts with this byte, inverted or not.
const PAST_ALL: [u8; 1] = [0xff];

/// The byte strings from `start` up to, but not including, `end`.
///
/// ```
/// use drey::engine::KeyRange;
/// use drey::prelude::*;
///
/// /// The ids that an engine's `scan` has to visit.
/// fn in_range<'a>(ids: &'a [Id], range: &KeyRange) -> Vec<&'a Id> {
///     ids.iter().filter(|id| range.contains(&id.key())).collect()
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct KeyRange {
    /// The lower bound, which is included.
    pub start: Vec<u8>,
    /// The upper bound, which is excluded.
    pub end: Vec<u8>,
}

impl KeyRange {
    /// Returns whether `key` lies in the range.
    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && *key < *self.end
    }

    /// Returns whether nothing lies in the range.
    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    pub(crate) fn new(start: Vec<u8>, end: Vec<u8>) -> Self {
        Self { start, end }
    }

    pub(crate) fn all() -> Self {
        Self::new(Vec::new(), PAST_ALL.to_vec())
    }

    /// Returns the range of all keys that start with `prefix`.
    pub(crate) fn prefixed(prefix: &[u8]) -> Self {
        Self::new(prefix.to_vec(), after(prefix))
    }

    pub(crate) fn intersect(&self, other: &Self) -> Self {
        Self::new((&self.start).max(&other.start).clone(), (&self.end).min(&other.end).clone())
    }

    /// Removes the part of the range that a scan would reach before the keys that start with `prefix`.
    pub(crate) fn skip_to(&mut self, prefix: &[u8], direction: Direction) {
        match direction {
            Direction::Ascending => self.raise(prefix.to_vec()),
            Direction::Descending => self.lower(after(prefix)),
        }
    }

    /// Like `skip_to`, but removes those keys too.
    pub(crate) fn skip_past(&mut self, prefix: &[u8], direction: Direction) {
        match direction {
            Direction::Ascending => self.raise(after(prefix)),
            Direction::Descending => self.lower(prefix.to_vec()),
        }
    }

    fn raise(&mut self, start: Vec<u8>) {
        if start > self.start {
            self.start = start;
        }
    }

    fn lower(&mut self, end: Vec<u8>) {
        if end < self.end {
            self.end = end;
        }
    }
}

/// Returns the first byte string after all that start with `prefix`.
pub(crate) fn after(prefix: &[u8]) -> Vec<u8> {
    key::after_prefix(prefix).unwrap_or_else(|| PAST_ALL.to_vec())
}
