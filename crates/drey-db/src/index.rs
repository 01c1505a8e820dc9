use std::collections::BTreeSet;

use drey_query::compiled::{Json, Kind, Path, key};
use drey_query::{Collation, Direction, Sort};
use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind, Result, abridged};

const ALL_PATHS: &str = "$**";
const NAME_BYTES: usize = 1024;
/// Past these, a document with arrays in several fields of one index is not listed key by key.
pub(crate) const COMBINATIONS: usize = 10_000;
const COMBINED_BYTES: usize = 64 * 1024 * 1024;

/// The definition of an index. An index changes how fast an answer comes, never the answer.
///
/// ```
/// use drey_db::Index;
///
/// assert_eq!(Index::new("author,-year").unique().name(), "author_1_year_-1");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    name: String,
    /// Each path, behind a minus if it is descending.
    fields: Vec<String>,
    #[serde(default)]
    unique: bool,
    #[serde(default)]
    sparse: bool,
    #[serde(default)]
    nulls_distinct: bool,
}

impl Index {
    /// An index on one or more paths. A path that holds an array is indexed by each element.
    pub fn new(fields: impl Into<Sort>) -> Self {
        let (mut names, mut spelled) = (Vec::new(), Vec::new());
        for (path, direction) in fields.into().fields() {
            let descending = direction == Direction::Descending;
            let plain = if path.starts_with(['-', '+']) { "+" } else { "" };
            names.push(format!("{path}_{}", if descending { -1 } else { 1 }));
            spelled.push(format!("{}{path}", if descending { "-" } else { plain }));
        }
        Self { name: names.join("_"), fields: spelled, unique: false, sparse: false, nulls_distinct: false }
    }

    /// An index that serves equality with a string, a number or a boolean at any path. It is written `$**`.
    pub fn all_paths() -> Self {
        Self::new(ALL_PATHS)
    }

    /// Refuses a second document with the same key. A missing field counts as null.
    pub fn unique(mut self) -> Self {
        self.unique = true;
        self
    }

    /// Leaves out the documents that have none of the fields.
    pub fn sparse(mut self) -> Self {
        self.sparse = true;
        self
    }

    /// In a unique index, lets any number of documents share a key with a null or missing part.
    pub fn nulls_distinct(mut self) -> Self {
        self.nulls_distinct = true;
        self
    }

    /// Replaces the name that was made from the fields.
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// The name, which hints and `explain` use.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The paths and their directions.
    pub fn fields(&self) -> Sort {
        self.fields.iter().fold(Sort::new(), |sort, field| match field.strip_prefix('-') {
            Some(path) => sort.desc(path),
            None => sort.asc(field.strip_prefix('+').unwrap_or(field)),
        })
    }

    /// See [`unique`](Self::unique).
    pub fn is_unique(&self) -> bool {
        self.unique
    }

    /// See [`sparse`](Self::sparse).
    pub fn is_sparse(&self) -> bool {
        self.sparse
    }

    /// See [`nulls_distinct`](Self::nulls_distinct).
    pub fn has_distinct_nulls(&self) -> bool {
        self.nulls_distinct
    }

    /// See [`all_paths`](Self::all_paths).
    pub fn covers_all_paths(&self) -> bool {
        self.fields == [ALL_PATHS]
    }

    /// Checks the definition and prepares it for use.
    pub(crate) fn compile(&self) -> Result<KeyMaker> {
        let invalid = |message: &str| Err(Error::new(ErrorKind::InvalidQuery, message));
        let sort = self.fields();
        sort.compile().map_err(|error| Error::from(error).context("invalid index"))?;
        if self.fields.is_empty() {
            return invalid("an index needs at least one field");
        }
        if sort.fields().any(|(path, _)| path.contains(ALL_PATHS)) && !self.covers_all_paths() {
            return invalid("`$**` stands alone in an index");
        }
        if self.covers_all_paths() && self.unique {
            return invalid("an index on all paths cannot be unique");
        }
        if self.name.is_empty()
            || self.name == "_id"
            || self.name.len() > NAME_BYTES
            || self.name.contains('\0')
        {
            let message = format!("the name of an index has 1 to {NAME_BYTES} bytes, and is not `_id`");
            return Err(Error::new(ErrorKind::InvalidName, message));
        }
        let paths = sort.fields().filter(|_| !self.covers_all_paths());
        let fields =
            paths.map(|(path, direction)| Ok((Path::parse(path)?, direction))).collect::<Result<_>>()?;
        Ok(KeyMaker { index: self.clone(), fields })
    }
}

impl From<&str> for Index {
    fn from(fields: &str) -> Self {
        Self::new(fields)
    }
}

impl From<Sort> for Index {
    fn from(fields: Sort) -> Self {
        Self::new(fields)
    }
}

/// Makes the keys of a checked [`Index`].
#[derive(Clone, Debug)]
pub(crate) struct KeyMaker {
    pub index: Index,
    /// Empty for the index on all paths.
    pub fields: Vec<(Path, Direction)>,
}

/// What one index holds for one document.
#[derive(Default)]
pub(crate) struct Keys {
    /// Each key, and whether no other document may have it.
    pub keys: BTreeSet<(Vec<u8>, bool)>,
    /// The positions of the fields that meet an array.
    pub arrays: Vec<u8>,
    /// There were too many keys to list, so every search must consider the document.
    pub unlisted: bool,
}

impl KeyMaker {
    pub fn keys(&self, document: Json<'_>) -> Result<Keys> {
        let mut found = Keys::default();
        if self.index.covers_all_paths() {
            let own = document.fields().filter(|(name, _)| is_own_field(&name.text()));
            own.for_each(|(name, value)| leaves(extend_hash(0, name.quoted()), value, &mut found));
            return Ok(found);
        }
        let present = |(path, _): &(Path, Direction)| path.any(document, &mut |place| place.is_some());
        if self.index.sparse && !self.fields.iter().any(present) {
            return Ok(found);
        }
        let mut combined = vec![(Vec::new(), self.index.unique)];
        for (position, (path, direction)) in self.fields.iter().enumerate() {
            let plain =
                path.through_objects(document).is_ok_and(|it| it.is_none_or(|it| it.kind() != Kind::Array));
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
            if (multiplies && parts.len() * combined.len() > COMBINATIONS)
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

    /// The keys that no other document may have.
    pub fn exclusive_keys(&self, document: Json<'_>) -> Result<impl Iterator<Item = Vec<u8>> + use<>> {
        Ok(self.keys(document)?.keys.into_iter().filter(|(_, exclusive)| *exclusive).map(|(key, _)| key))
    }

    fn too_many_keys(&self) -> Error {
        let message = format!(
            "the unique index `{}` takes {COMBINATIONS} combinations of array elements, or 64 MiB of them, from \
             one document",
            self.index.name
        );
        Error::new(ErrorKind::TooLarge, message)
    }

    /// The error for `document`, one of whose keys is taken. It does not reveal by which document.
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

fn is_own_field(name: &str) -> bool {
    name != "_id" && !drey_query::compiled::SYSTEM_FIELDS.contains(&name)
}

/// Paths are stored as checksums, which keeps keys short; a clash only adds a candidate.
fn extend_hash(hash: u32, quoted_name: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(hash);
    hasher.update(quoted_name);
    hasher.finalize()
}

fn path_prefix(hash: u32) -> Vec<u8> {
    [&[key::NULL][..], &hash.to_be_bytes()].concat()
}

/// Whether the index on all paths lists every value that `path` reaches.
pub(crate) fn all_paths_covers(path: &Path) -> bool {
    let segments = path.segments();
    segments.first().is_some_and(|first| is_own_field(first.name()))
        && segments[1..].iter().all(|segment| segment.position().is_none())
}

/// What the keys for `path` start with, in the index on all paths.
pub(crate) fn all_paths_prefix(path: &Path) -> Vec<u8> {
    path_prefix(path.segments().iter().fold(0, |hash, segment| extend_hash(hash, segment.quoted())))
}

fn leaves(hash: u32, value: Json<'_>, found: &mut Keys) {
    match value.kind() {
        Kind::Null => {}
        Kind::Object => {
            value.fields().for_each(|(name, it)| leaves(extend_hash(hash, name.quoted()), it, found))
        }
        Kind::Array => {
            value.elements().filter(|it| it.kind() != Kind::Array).for_each(|it| leaves(hash, it, found));
        }
        _ => {
            let mut entry = path_prefix(hash);
            key::push_json(&mut entry, value, Collation::Exact);
            found.keys.insert((entry, false));
        }
    }
}
