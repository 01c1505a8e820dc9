use std::fmt;
use std::sync::Arc;

use super::operand::{Comparison, Operand, OperandSet};
use super::pattern::Pattern;
use crate::budget;
use crate::document::Document;
use crate::error::Result;
use crate::expr::Expr;
use crate::json::{Json, Kind};
use crate::number::Number;
use crate::path::Path;
use crate::text::Collation;

/// A compiled [`Filter`](crate::Filter). `$ne`, `$nin`, `$nor` and `$all` are expressed with the other variants.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Condition {
    /// Every condition must match. With no conditions, every document matches.
    All(Vec<Condition>),
    /// At least one condition must match. With no conditions, no document matches.
    Any(Vec<Condition>),
    /// The condition must not match.
    Not(Box<Condition>),
    /// At least one value that the path reaches must pass the test.
    Field(Path, Test),
    /// `$expr`.
    Expr(Expr, Collation),
    /// A Rust closure.
    Custom(Predicate),
}

/// A test of the value at a path. Except for `Exists`, `Size` and the two `Element` tests, an array also passes if one
/// of its elements does, unless the path is empty.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Test {
    /// A comparison with a constant of the same type. A missing value counts as null.
    Compare(Comparison, Operand),
    /// `$in`. A missing value counts as null.
    In(OperandSet),
    /// `$exists: true`.
    Exists,
    /// `$type`.
    Type(Types),
    /// `$regex`.
    Regex(Pattern),
    /// `$mod`: the divisor, which is not zero, and the remainder.
    Mod(i64, i64),
    /// `$size`.
    Size(u64),
    /// `$elemMatch` with operators: an element meets the condition, whose paths are empty.
    Element(Box<Condition>),
    /// `$elemMatch` with fields: an element is an object that meets the condition.
    ElementFields(Box<Condition>),
}

/// The types that `$type` accepts.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Types {
    /// The JSON types that match entirely.
    pub kinds: Vec<Kind>,
    /// Integers that fit 32 bits.
    pub int: bool,
    /// All other integers.
    pub long: bool,
    /// Floats.
    pub double: bool,
}

/// The closure of [`Filter::custom`](crate::Filter::custom).
#[derive(Clone)]
pub struct Predicate(pub(super) Arc<dyn Fn(&Document) -> bool + Send + Sync>);

impl fmt::Debug for Predicate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<closure>")
    }
}

impl Condition {
    /// Joins conditions with "and". Nested ones are flattened, and closures are moved last.
    pub fn all(conditions: impl IntoIterator<Item = Self>) -> Self {
        let mut flat = Vec::new();
        for condition in conditions {
            match condition {
                Self::All(inner) => flat.extend(inner),
                other => flat.push(other),
            }
        }
        flat.sort_by_key(Self::has_closure);
        <[Self; 1]>::try_from(flat).map_or_else(Self::All, |[only]| only)
    }

    /// Joins conditions with "or". Nested ones are flattened.
    pub fn any(conditions: impl IntoIterator<Item = Self>) -> Self {
        let mut flat = Vec::new();
        for condition in conditions {
            match condition {
                Self::Any(inner) => flat.extend(inner),
                other => flat.push(other),
            }
        }
        <[Self; 1]>::try_from(flat).map_or_else(Self::Any, |[only]| only)
    }

    /// Returns the opposite condition.
    pub fn negated(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            other => Self::Not(Box::new(other)),
        }
    }

    /// Returns the conditions that must all match.
    pub fn conjuncts(&self) -> &[Self] {
        match self {
            Self::All(conditions) => conditions,
            single => std::slice::from_ref(single),
        }
    }

    /// Returns every path that the condition reads. The empty path means the whole document.
    pub fn paths(&self) -> Vec<Path> {
        match self {
            Self::All(conditions) | Self::Any(conditions) => {
                conditions.iter().flat_map(Self::paths).collect()
            }
            Self::Not(inner) => inner.paths(),
            Self::Field(path, Test::ElementFields(inner)) => match inner.paths() {
                none if none.is_empty() => vec![path.clone()],
                inner => inner.iter().map(|rest| path.join(rest)).collect(),
            },
            Self::Field(path, _) => vec![path.clone()],
            Self::Expr(expr, _) => expr.paths(),
            Self::Custom(_) => vec![Path::default()],
        }
    }

    /// Returns whether the condition contains a Rust closure.
    pub fn has_closure(&self) -> bool {
        match self {
            Self::All(conditions) | Self::Any(conditions) => conditions.iter().any(Self::has_closure),
            Self::Not(inner) => inner.has_closure(),
            other => matches!(other, Self::Custom(_)),
        }
    }

    /// Tests a stored document. It fails only if the budget is exhausted.
    #[inline]
    pub fn matches(&self, document: Json<'_>) -> Result<bool> {
        let matches = self.evaluate(document);
        budget::work(0).map(|()| matches)
    }

    /// The result is meaningless once the budget is exhausted.
    fn evaluate(&self, document: Json<'_>) -> bool {
        match self {
            Self::All(conditions) => conditions.iter().all(|condition| condition.evaluate(document)),
            Self::Any(conditions) => conditions.iter().any(|condition| condition.evaluate(document)),
            Self::Not(inner) => !inner.evaluate(document),
            _ if budget::work(document.scan_cost()).is_err() => false,
            Self::Field(path, test) if path.segments().is_empty() => test.passes(document),
            Self::Field(path, test) => path.any(document, &mut |found| test.passes_at(found)),
            Self::Expr(expr, collation) => expr.is_true(document, *collation).unwrap_or(false),
            Self::Custom(predicate) => {
                let document = document.try_to_value().and_then(Document::from_value);
                document.is_ok_and(|document| predicate.0(&document))
            }
        }
    }
}

impl Test {
    /// Returns whether a missing field passes the test.
    pub fn passes_missing(&self) -> bool {
        matches!(self, Self::Compare(..) | Self::In(_)) && self.passes(Json::new(b"null"))
    }

    /// Returns whether an array also passes if one of its elements does.
    pub fn looks_at_elements(&self) -> bool {
        !matches!(self, Self::Exists | Self::Size(_) | Self::Element(_) | Self::ElementFields(_))
    }

    #[inline]
    fn passes_at(&self, found: Option<Json<'_>>) -> bool {
        let Some(json) = found else { return self.passes_missing() };
        self.passes(json) || (self.looks_at_elements() && json.elements().any(|element| self.passes(element)))
    }

    #[inline]
    fn passes(&self, json: Json<'_>) -> bool {
        match self {
            Self::Compare(comparison, operand) => {
                operand.order_of(json).is_some_and(|ordering| comparison.accepts(ordering))
            }
            Self::In(set) => set.contains(json),
            Self::Exists => true,
            Self::Type(types) => types.accept(json),
            Self::Regex(pattern) => json.as_str().is_some_and(|text| pattern.is_match(&text)),
            Self::Mod(divisor, remainder) => json
                .as_number()
                .and_then(Number::truncated)
                .is_some_and(|int| int.checked_rem((*divisor).into()) == Some((*remainder).into())),
            Self::Size(size) => json.kind() == Kind::Array && json.elements().count() as u64 == *size,
            Self::Element(condition) => json.elements().any(|element| ends_search(condition, element)),
            Self::ElementFields(condition) => json
                .elements()
                .any(|element| element.kind() == Kind::Object && ends_search(condition, element)),
        }
    }
}

/// Returns whether the search through an array ends here, because the element matches or the budget is exhausted.
fn ends_search(condition: &Condition, element: Json<'_>) -> bool {
    condition.matches(element).unwrap_or(true)
}

impl Types {
    fn accept(&self, json: Json<'_>) -> bool {
        self.kinds.contains(&json.kind())
            || match json.as_number() {
                Some(Number::Int(int)) if i32::try_from(int).is_ok() => self.int,
                Some(Number::Int(_)) => self.long,
                Some(Number::Float(_)) => self.double,
                None => false,
            }
    }
}
