//! The size limits above which input is rejected.

/// The maximum bytes in a document, as compact JSON and without `_rev`, `_created_at` and `_updated_at`.
pub const DOCUMENT_BYTES: usize = 16 * 1024 * 1024;
/// The maximum nesting depth of a document or a query, and the maximum number of parts in a path.
pub const DEPTH: usize = 100;
/// The maximum bytes in a string `_id`.
pub const ID_BYTES: usize = 1024;
/// The maximum bytes in the text of one regular expression.
pub const REGEX_BYTES: usize = 4096;
/// The maximum number of regular expressions in one filter.
pub const REGEXES: usize = 64;
/// The maximum number of conditions in one filter. A `$in` list counts as one condition.
pub const CONDITIONS: usize = 10_000;
/// The maximum number of fields in one sort or index.
pub const SORT_FIELDS: usize = 32;
/// The maximum number of stages in one pipeline.
pub const STAGES: usize = 100;
/// The maximum nesting depth of a row that a pipeline builds, which may wrap whole documents.
pub const ROW_DEPTH: usize = 120;
/// The maximum number of nulls that one update may add to reach positions past the end of arrays.
pub const ARRAY_PADDING: usize = 100_000;

pub(crate) const COMPILED_REGEX_BYTES: usize = 1024 * 1024;
