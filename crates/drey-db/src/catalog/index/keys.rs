//! The keys that an index holds for a document.

use std::collections::BTreeSet;

use drey_query::compiled::{Json, Kind, Path, key};
use drey_query::{Collation, Direction};

use super::Index;
use crate::base::error::{Error, ErrorKind, Result, abridged};

/// Beyond these limits, a document with arrays in several fields of one index is not indexed key by key.
pub(crate) const MAX_COMBINATIONS: usize = 10_000;
const COMBINED_BYTES: usize = 64 * 1024 * 1024;

/// A validated [`Index`] with parsed paths, which makes the keys for documents.
#[derive(Clone, Debug)]
pub(crate) struct CompiledIndex {
    pub index: Index,
    /// Empty for the index on all paths, and for a text index.
    pub fields: Vec<(Path, Direction)>,
}

/// What one index holds for one document.
#[derive(Clone, Default)]
pub(crate) struct Keys {
    /// Each key, and whether no other document may have it.
    pub keys: BTreeSet<(Vec<u8>, bool)>,
    /// The positions of the fields whose path contains an array.
    pub arrays: Vec<u8>,
    /// There were too many keys to list, so every search must consider the document.
    pub unlisted: bool,
}

impl CompiledIndex {
    pub fn keys(&self, document: Json<'_>) -> Result<Keys> {
        let mut found = Keys::default();
        if self.index.covers_all_paths() {
            let own = document.fields().filter(|(name, _)| is_user_field(&name.text()));
            own.for_each(|(name, value)| add_leaf_keys(extend_hash(0, name.quoted()), value, &mut found));
            return Ok(found);
        }
        let present = |(path, _): &(Path, Direction)| path.any(document, &mut |place| place.is_some());
        if self.index.sparse && !self.fields.iter().any(present) {
            return Ok(found);
        }
        if let Some(only) = self.only_key(document) {
            found.keys.insert(only);
            return Ok(found);
        }
        let mut combined = vec![(Vec::new(), self.index.unique)];
        for (position, (path, direction)) in self.fields.iter().enumerate() {
            let plain = path
                .through_objects(document)
                .is_ok_and(|found| found.is_none_or(|json| json.kind() != Kind::Array));
            if !plain {
                found.arrays.push(position as u8);
            }
            let mut parts = BTreeSet::new();
            path.each_key(document, Collation::Exact, &mut |part| parts.extend([part.to_vec()]));
            if parts.is_empty() {
                parts.insert(vec![key::NULL]);
            }
            let bytes = parts.iter().map(Vec::len).sum::<usize>() * combined.len()
                + combined.iter().map(|(key, _)| key.len()).sum::<usize>() * parts.len();
            let multiplies = parts.len() > 1 && combined.len() > 1;
            if (multiplies && parts.len() * combined.len() > MAX_COMBINATIONS)
                || (position > 0 && bytes > COMBINED_BYTES)
            {
                found.unlisted = true;
                return if self.index.unique { Err(self.too_many_keys()) } else { Ok(found) };
            }
            let pairs = combined.iter().flat_map(|head| parts.iter().map(move |part| (head, part)));
            combined = pairs.map(|(head, part)| self.extended(head, part, *direction)).collect();
        }
        found.keys.extend(combined);
        Ok(found)
    }

    /// This is the fast path, for a document that has no array on the indexed paths.
    fn only_key(&self, document: Json<'_>) -> Option<(Vec<u8>, bool)> {
        let mut joined = Vec::with_capacity(96);
        let mut exclusive = self.index.unique;
        for (path, direction) in &self.fields {
            let start = joined.len();
            match path.through_objects(document).ok()? {
                Some(json) if json.kind() == Kind::Array => return None,
                Some(json) => key::push_json(&mut joined, json, Collation::Exact),
                None => joined.push(key::NULL),
            }
            exclusive &= !(self.index.nulls_distinct && joined[start..] == [key::NULL]);
            if *direction == Direction::Descending {
                key::invert(&mut joined[start..]);
            }
        }
        (joined.len() <= COMBINED_BYTES).then_some((joined, exclusive))
    }

    fn extended(
        &self,
        (head, exclusive): &(Vec<u8>, bool),
        part: &[u8],
        direction: Direction,
    ) -> (Vec<u8>, bool) {
        let mut joined = [head, part].concat();
        if direction == Direction::Descending {
            key::invert(&mut joined[head.len()..]);
        }
        let absent = matches!(part, [key::NULL | key::EMPTY_ARRAY]);
        (joined, *exclusive && !(absent && self.index.nulls_distinct))
    }

    /// Returns the keys that no other document may have.
    pub fn exclusive_keys(&self, document: Json<'_>) -> Result<impl Iterator<Item = Vec<u8>> + use<>> {
        Ok(self.keys(document)?.keys.into_iter().filter(|(_, exclusive)| *exclusive).map(|(key, _)| key))
    }

    fn too_many_keys(&self) -> Error {
        let message = format!(
            "the unique index `{}` accepts at most {MAX_COMBINATIONS} combinations of array elements, \
             or 64 MiB of them, from one document",
            self.index.name
        );
        Error::new(ErrorKind::TooLarge, message)
    }

    /// Returns the error for `document`, one of whose keys is in use. It does not reveal which document has the key.
    pub fn duplicate(&self, collection: &str, document: Json<'_>) -> Error {
        let value = |(path, _): &(Path, Direction)| {
            let mut values = Vec::new();
            path.any(document, &mut |place| {
                values.extend(place.map(|json| json.to_value().to_string()));
                false
            });
            format!(
                "`{path}` = {}",
                if values.is_empty() { "null".into() } else { abridged(&values.join(", ")) }
            )
        };
        let values: Vec<_> = self.fields.iter().map(value).collect();
        let message = format!(
            "duplicate key in the unique index `{}` of `{collection}`: {}",
            self.index.name,
            values.join(", ")
        );
        let place = self.fields.first().map(|(path, _)| path.to_string()).unwrap_or_default();
        Error::new(ErrorKind::DuplicateKey, message).in_field(place)
    }
}

fn is_user_field(name: &str) -> bool {
    name != "_id" && !drey_query::compiled::SYSTEM_FIELDS.contains(&name)
}

/// Paths are stored as checksums, which keeps keys short. A collision only adds a candidate.
fn extend_hash(hash: u32, quoted_name: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(hash);
    hasher.update(quoted_name);
    hasher.finalize()
}

fn path_prefix(hash: u32) -> Vec<u8> {
    [&[key::NULL][..], &hash.to_be_bytes()].concat()
}

/// Returns whether the index on all paths lists every value that `path` reaches.
pub(crate) fn all_paths_covers(path: &Path) -> bool {
    let segments = path.segments();
    segments.first().is_some_and(|first| is_user_field(first.name()))
        && segments[1..].iter().all(|segment| segment.position().is_none())
}

/// Returns what the keys for `path` start with, in the index on all paths.
pub(crate) fn all_paths_prefix(path: &Path) -> Vec<u8> {
    path_prefix(path.segments().iter().fold(0, |hash, segment| extend_hash(hash, segment.quoted())))
}

fn add_leaf_keys(hash: u32, value: Json<'_>, found: &mut Keys) {
    match value.kind() {
        Kind::Null => {}
        Kind::Object => value
            .fields()
            .for_each(|(name, field)| add_leaf_keys(extend_hash(hash, name.quoted()), field, found)),
        Kind::Array => {
            value
                .elements()
                .filter(|element| element.kind() != Kind::Array)
                .for_each(|element| add_leaf_keys(hash, element, found));
        }
        _ => {
            let mut entry = path_prefix(hash);
            key::push_json(&mut entry, value, Collation::Exact);
            found.keys.insert((entry, false));
        }
    }
}
