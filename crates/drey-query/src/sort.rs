use std::fmt;

use serde_json::Value;

use crate::budget;
use crate::error::{Error, Result, Within, quoted};
use crate::json::{Json, Kind};
use crate::path::Path;
use crate::text::Collation;
use crate::{key, limits, value};

/// Which way a field is sorted.
///
/// ```
/// use drey::Direction;
/// use drey::prelude::*;
///
/// let sort = Sort::from("author,-year");
/// let fields: Vec<_> = sort.fields().collect();
/// assert_eq!(fields, [("author", Direction::Ascending), ("year", Direction::Descending)]);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    /// Smallest first.
    Ascending,
    /// Largest first.
    Descending,
}

impl Direction {
    /// Returns the opposite direction.
    pub fn reversed(self) -> Self {
        match self {
            Self::Ascending => Self::Descending,
            Self::Descending => Self::Ascending,
        }
    }
}

/// A sort order for documents. Ties are broken by `_id`, ascending.
///
/// ```
/// use drey::Sort;
///
/// assert_eq!(Sort::from("author,-pages"), Sort::new().asc("author").desc("pages"));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sort {
    fields: Vec<(String, Direction)>,
    collation: Collation,
}

impl Sort {
    /// Creates a sort with no fields, which orders by `_id` alone.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a field, smallest first.
    pub fn asc(mut self, path: impl Into<String>) -> Self {
        self.fields.push((path.into(), Direction::Ascending));
        self
    }

    /// Adds a field, largest first.
    pub fn desc(mut self, path: impl Into<String>) -> Self {
        self.fields.push((path.into(), Direction::Descending));
        self
    }

    /// Adds the fields of `next`, to break this sort's ties.
    pub fn then(mut self, next: impl Into<Sort>) -> Self {
        let next = next.into();
        self.fields.extend(next.fields);
        if next.collation != Collation::Exact {
            self.collation = next.collation;
        }
        self
    }

    /// Compares strings by `collation`. `_id` still compares exactly.
    pub fn collate(mut self, collation: Collation) -> Self {
        self.collation = collation;
        self
    }

    /// Returns the paths and their directions.
    pub fn fields(&self) -> impl Iterator<Item = (&str, Direction)> {
        self.fields.iter().map(|(path, direction)| (path.as_str(), *direction))
    }

    /// Parses a sort from JSON such as `{"author": 1, "pages": -1}`.
    pub fn from_json(spec: &Value) -> Result<Self> {
        value::expect_object(spec)?.iter().try_fold(Self::new(), |sort, (path, direction)| {
            match value::expect_integer(direction) {
                Ok(1) => Ok(sort.asc(path)),
                Ok(-1) => Ok(sort.desc(path)),
                _ => Err(Error::query("a direction is 1 or -1").within(path)),
            }
        })
    }

    /// Checks the sort and prepares it for use.
    #[doc(hidden)]
    pub fn compile(&self) -> Result<Order> {
        self.order(true).map_err(|error| error.of("sort"))
    }

    /// Compiles a sort for a pipeline. Its rows can share an `_id`, so the fields after `_id` still matter.
    pub(crate) fn compile_for_rows(&self) -> Result<Order> {
        self.order(self.fields.last().is_some_and(|(path, _)| path == "_id"))
    }

    fn order(&self, id_decides: bool) -> Result<Order> {
        if self.fields.len() > limits::SORT_FIELDS {
            return Err(Error::too_large(format!("a sort may have {} fields", limits::SORT_FIELDS)));
        }
        let mut order = Order { fields: Vec::new(), id: Direction::Ascending, collation: self.collation };
        let mut decided = false;
        for (index, (text, direction)) in self.fields.iter().enumerate() {
            let path = Path::parse(text).within(index)?;
            if self.fields[..index].iter().any(|(earlier, _)| earlier == text) {
                return Err(Error::query(format!("{} is named twice", quoted(text))));
            }
            if id_decides && path.is("_id") {
                (order.id, decided) = (*direction, true);
            } else if !decided {
                order.fields.push(OrderField { path, direction: *direction });
            }
        }
        Ok(order)
    }
}

/// Parses text such as `author,-pages`, where a minus means descending.
impl From<&str> for Sort {
    fn from(spec: &str) -> Self {
        let parts = spec.split(',').map(str::trim).filter(|_| !spec.trim().is_empty());
        parts.fold(Self::new(), |sort, part| match part.strip_prefix('-') {
            Some(path) => sort.desc(path),
            None => sort.asc(part.strip_prefix('+').unwrap_or(part)),
        })
    }
}

impl From<String> for Sort {
    fn from(spec: String) -> Self {
        spec.as_str().into()
    }
}

impl fmt::Display for Sort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (path, direction)) in self.fields().enumerate() {
            let sign = if direction == Direction::Descending { "-" } else { "" };
            write!(f, "{}{sign}{path}", if index == 0 { "" } else { "," })?;
        }
        Ok(())
    }
}

/// A compiled [`Sort`]: some fields, followed by `_id`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Order {
    /// The fields before the last comparison, which is by `_id`. In a pipeline, `_id` can be among them.
    pub fields: Vec<OrderField>,
    /// The direction of `_id`.
    pub id: Direction,
    /// How strings in `fields` compare.
    pub collation: Collation,
}

/// One field of an [`Order`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OrderField {
    /// The path of the value.
    pub path: Path,
    /// The sort direction.
    pub direction: Direction,
}

impl Default for Order {
    fn default() -> Self {
        Self { fields: Vec::new(), id: Direction::Ascending, collation: Collation::Exact }
    }
}

impl Order {
    /// Returns the key of each field and then that of `_id`, all in their ascending form.
    pub fn parts(&self, document: Json<'_>) -> Vec<Vec<u8>> {
        let mut bytes = 0;
        let fields = self.fields.iter().map(|field| {
            // Nested fields repeat each other's text. An exhausted budget fails the query at its next check.
            let is_spent = budget::hold(2 * bytes).and_then(|()| budget::work(document.scan_cost())).is_err();
            let part = if is_spent { vec![key::NULL] } else { field.part(document, self.collation) };
            bytes += part.len();
            part
        });
        let mut id = Vec::new();
        key::push_json(&mut id, document.field(b"\"_id\"").unwrap_or(Json::new(b"null")), Collation::Exact);
        fields.chain([id]).collect()
    }

    /// Joins leading [`parts`](Self::parts) into bytes that sort in this order.
    pub fn join(&self, parts: &[Vec<u8>]) -> Vec<u8> {
        let directions = self.fields.iter().map(|field| field.direction).chain([self.id]);
        let mut out = Vec::with_capacity(parts.iter().map(Vec::len).sum());
        for (part, direction) in parts.iter().zip(directions) {
            let start = out.len();
            out.extend(part);
            if direction == Direction::Descending {
                key::invert(&mut out[start..]);
            }
        }
        out
    }

    /// Returns a byte string that sorts the way `document` does in this order.
    pub fn key(&self, document: Json<'_>) -> Vec<u8> {
        self.join(&self.parts(document))
    }
}

impl OrderField {
    /// If the path has several values, the one that sorts first in the field's direction represents the document.
    fn part(&self, document: Json<'_>, collation: Collation) -> Vec<u8> {
        let mut best: Option<Vec<u8>> = None;
        self.path.each_key(document, collation, &mut |candidate| {
            let wins = best.as_deref().is_none_or(|best| match self.direction {
                Direction::Ascending => candidate < best,
                Direction::Descending => candidate > best,
            });
            if wins {
                best = Some(candidate.to_vec());
            }
        });
        best.unwrap_or_else(|| vec![key::NULL])
    }
}

impl Path {
    /// Calls `visit` with the key of each value at the path. An array counts as its elements, and a missing value as
    /// null.
    pub fn each_key(&self, document: Json<'_>, collation: Collation, visit: &mut impl FnMut(&[u8])) {
        let mut buffer = Vec::new();
        let mut visit_key = |json, visit: &mut dyn FnMut(&[u8])| {
            buffer.clear();
            key::push_json(&mut buffer, json, collation);
            visit(&buffer);
        };
        self.any(document, &mut |found| {
            match found {
                None => visit(&[key::NULL]),
                Some(json) if json.kind() != Kind::Array => visit_key(json, visit),
                Some(array) if array.elements().next().is_none() => visit(&[key::EMPTY_ARRAY]),
                Some(array) => array.elements().for_each(|element| visit_key(element, visit)),
            }
            false
        });
    }
}
