//! The sizes past which input is refused.

/// Bytes in a document, as compact JSON and without `_rev`, `_created_at` and `_updated_at`.
pub const DOCUMENT_BYTES: usize = 16 * 1024 * 1024;
/// Levels of objects and arrays in a document or a query, and parts in a path.
pub const DEPTH: usize = 100;
/// Bytes in a string `_id`.
pub const ID_BYTES: usize = 1024;
/// Bytes in the text of one regular expression.
pub const REGEX_BYTES: usize = 4096;
/// Regular expressions in one filter.
pub const REGEXES: usize = 64;
/// Conditions in one filter. A `$in` list is one condition.
pub const CONDITIONS: usize = 10_000;
/// Fields in one sort or index.
pub const SORT_FIELDS: usize = 32;
/// Stages in one pipeline.
pub const STAGES: usize = 100;
/// Levels in a row that a pipeline builds, which may wrap whole documents.
pub const ROW_DEPTH: usize = 120;
/// Nulls that one update may add to reach positions past the end of arrays.
pub const ARRAY_PADDING: usize = 100_000;

pub(crate) const COMPILED_REGEX_BYTES: usize = 1024 * 1024;
