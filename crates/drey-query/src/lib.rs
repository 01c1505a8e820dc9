//! Drey's query language: what a filter, a sort, an update and a pipeline mean.
//!
//! The crate does no I/O. Every engine returns the same results as this evaluator.
//!
//! ```
//! use drey_query::{Document, Filter, field};
//! use serde_json::json;
//!
//! let book = Document::from_value(json!({"pages": 612, "tags": ["rust", "db"]}))?;
//! assert!(Filter::from(json!({"pages": {"$gt": 500}})).matches(&book)?);
//! assert!((field("pages").gt(500) & field("tags").eq("rust")).matches(&book)?);
//! # Ok::<(), drey_query::Error>(())
//! ```

#[doc(hidden)]
pub mod budget;
mod document;
mod error;
mod expr;
mod filter;
mod finite;
mod id;
mod json;
mod key;
pub mod limits;
mod number;
mod path;
mod pipeline;
mod places;
mod projection;
mod query_text;
mod raw_document;
mod search;
mod serialize_fast;
mod sort;
mod text;
mod time;
mod update;
mod value;

pub use document::Document;
pub use error::{Error, ErrorKind, Result};
pub use filter::{Field, Filter, field};
pub use id::Id;
pub use pipeline::Pipeline;
pub use projection::Projection;
pub use raw_document::RawDocument;
pub use search::Snippet;
pub use sort::{Direction, Sort};
pub use text::Collation;
pub use update::Update;

/// The compiled forms of queries, and the evaluator's parts. Only an engine needs them.
#[doc(hidden)]
pub mod compiled {
    pub use crate::expr::{Expr, Function};
    pub use crate::filter::{Comparison, Condition, Operand, OperandSet, Pattern, Predicate, Test, Types};
    pub use crate::json::{Elements, Fields, Json, Kind, Name};
    pub use crate::number::Number;
    pub use crate::path::{Path, Segment};
    pub use crate::pipeline::{Accumulate, Accumulator, Group, GroupState, Lookup, Stage, Unwind};
    pub use crate::places::{FieldLocation, TimeFields};
    pub use crate::projection::CompiledProjection;
    pub use crate::query_text::parse_distinct;
    pub use crate::search::{Occurrence, SearchTerm, TextFields, TextSearch};
    pub use crate::serialize_fast::serialize_fast;
    pub use crate::sort::{Order, OrderField};
    pub use crate::time::{format_time, normalize_time, parse_duration, time_after};
    pub use crate::update::CompiledUpdate;
    pub use crate::value::{SYSTEM_FIELDS, to_value};

    /// Byte strings that sort in the same order as the values they encode. No key is a prefix of another.
    pub mod key {
        pub use crate::key::*;
    }
}
