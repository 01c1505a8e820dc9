mod builder;
mod condition;
mod operand;
mod parse;
mod pattern;
mod regex_search;

use std::ops::{BitAnd, BitOr, Not};
use std::str::FromStr;
use std::sync::Arc;

use serde_json::Value;

pub use builder::{Field, field};
pub use condition::{Condition, Predicate, Test, Types};
pub use operand::{Comparison, Operand, OperandSet};
pub(crate) use parse::Parser;
pub use pattern::Pattern;

use crate::budget::{self, Purpose};
use crate::document::Document;
use crate::error::{Error, Result, Within};
use crate::raw_document::RawDocument;
use crate::text::Collation;
use crate::{query_text, value};

/// A condition that selects documents. Build one from JSON, from [`field`] or from a closure, and combine filters with
/// `&`, `|` and `!`. Errors are reported when the filter is used.
///
/// ```
/// use drey::prelude::*;
///
/// let short_title = Filter::custom(|book| book["title"].as_str().is_some_and(|title| title.len() < 10));
/// let filter = (field("pages").gt(500) | json!({"series": true})) & short_title;
/// assert!(filter.matches(&Document::from_value(json!({"title": "Dune", "pages": 612}))?)?);
/// # Ok::<(), drey::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Filter(Source);

#[derive(Clone, Debug)]
enum Source {
    Json(Arc<Value>),
    Field { path: String, operator: &'static str, operand: Value },
    All(Vec<Filter>),
    Any(Vec<Filter>),
    Not(Box<Filter>),
    Collated(Collation, Box<Filter>),
    Custom(Predicate),
    Invalid(Error),
}

impl Filter {
    /// Matches every document.
    pub fn all() -> Self {
        Self(Source::All(Vec::new()))
    }

    /// Matches the documents that all of `filters` match.
    pub fn and(filters: impl IntoIterator<Item = impl Into<Filter>>) -> Self {
        Self(Source::All(filters.into_iter().map(Into::into).collect()))
    }

    /// Matches the documents that at least one of `filters` matches. With no filters, it matches nothing.
    pub fn or(filters: impl IntoIterator<Item = impl Into<Filter>>) -> Self {
        Self(Source::Any(filters.into_iter().map(Into::into).collect()))
    }

    /// Matches the documents for which `test` returns true. Conditions joined to it by `&` run first, and can use an
    /// index.
    pub fn custom(test: impl Fn(&Document) -> bool + Send + Sync + 'static) -> Self {
        Self(Source::Custom(Predicate(Arc::new(test))))
    }

    /// Compares this filter's strings by `collation`. `$regex` has its own `i` option instead.
    pub fn collate(self, collation: Collation) -> Self {
        Self(Source::Collated(collation, Box::new(self)))
    }

    /// Checks the filter and prepares it for use on many documents.
    #[doc(hidden)]
    pub fn compile(&self) -> Result<Condition> {
        let compiled = budget::as_one(Purpose::Query, || self.condition(&mut Parser::default(), 0));
        compiled.map_err(|error| error.of("filter"))
    }

    /// Returns whether the filter matches `document`.
    pub fn matches(&self, document: &Document) -> Result<bool> {
        self.compile()?.matches(RawDocument::from(document).json())
    }

    fn condition(&self, parser: &mut Parser, depth: usize) -> Result<Condition> {
        value::check_depth(depth)?;
        let mut each = |filters: &[Filter]| -> Result<Vec<Condition>> {
            filters.iter().map(|filter| filter.condition(parser, depth + 1)).collect()
        };
        match &self.0 {
            Source::Json(spec) => value::check_nesting(spec, 0).and_then(|()| parser.filter(spec)),
            Source::Field { path, operator, operand } => {
                parser.field_condition(path, operator, operand).within(path)
            }
            Source::All(filters) => each(filters).map(Condition::all),
            Source::Any(filters) => each(filters).map(Condition::any),
            Source::Not(filter) => filter.condition(parser, depth + 1).map(Condition::negated),
            Source::Collated(collation, filter) => {
                let outer = std::mem::replace(&mut parser.collation, *collation);
                let condition = filter.condition(parser, depth + 1);
                parser.collation = outer;
                condition
            }
            Source::Custom(predicate) => Ok(Condition::Custom(predicate.clone())),
            Source::Invalid(error) => Err(error.clone()),
        }
    }
}

impl Default for Filter {
    fn default() -> Self {
        Self::all()
    }
}

impl From<Value> for Filter {
    fn from(spec: Value) -> Self {
        Self(Source::Json(Arc::new(spec)))
    }
}

impl From<&Value> for Filter {
    fn from(spec: &Value) -> Self {
        spec.clone().into()
    }
}

impl From<&Filter> for Filter {
    fn from(filter: &Filter) -> Self {
        filter.clone()
    }
}

/// Parses a filter from JSON text.
impl FromStr for Filter {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        query_text::parse(text, "filter").map(Self::from)
    }
}

impl<F: Into<Filter>> BitAnd<F> for Filter {
    type Output = Self;

    fn bitand(mut self, other: F) -> Self {
        let Source::All(filters) = &mut self.0 else { return Self::and([self, other.into()]) };
        filters.push(other.into());
        self
    }
}

impl<F: Into<Filter>> BitOr<F> for Filter {
    type Output = Self;

    fn bitor(mut self, other: F) -> Self {
        let Source::Any(filters) = &mut self.0 else { return Self::or([self, other.into()]) };
        filters.push(other.into());
        self
    }
}

impl Not for Filter {
    type Output = Self;

    fn not(self) -> Self {
        Self(Source::Not(Box::new(self)))
    }
}
