use serde::Serialize;
use serde_json::{Value, json};

use super::{Filter, Source};
use crate::error::{Error, Result};
use crate::sort::Sort;
use crate::value::to_value;

/// Starts a condition on the value at a dotted path. The path and the operands are always data,
/// never operators.
///
/// ```
/// use drey::prelude::*;
///
/// let filter = field("price").lt(20) & field("author.country").is_in(["DE", "AT"]);
/// let book = Document::from_value(json!({"price": 12, "author": {"country": "AT"}}))?;
/// assert!(filter.matches(&book)?);
/// # Ok::<(), drey::Error>(())
/// ```
pub fn field(path: impl Into<String>) -> Field {
    Field(path.into())
}

/// A path to which a condition or a sort direction can be applied. See [`field`].
///
/// ```
/// use drey::prelude::*;
///
/// let book = Document::from_value(json!({"author": {"name": "Jane Austen"}, "tags": ["novel", "comedy"]}))?;
/// assert!(field("author.name").starts_with("Jane").matches(&book)?);
/// // A condition on an array matches if any element does.
/// assert!(field("tags").eq("comedy").matches(&book)?);
/// # Ok::<(), drey::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Field(String);

macro_rules! operators {
    ($($(#[$doc:meta])* $method:ident($operand:ty) => $name:literal;)*) => {$(
        $(#[$doc])*
        pub fn $method(self, operand: $operand) -> Filter {
            self.test($name, to_value(&operand))
        }
    )*};
}

macro_rules! list_operators {
    ($($(#[$doc:meta])* $method:ident => $name:literal;)*) => {$(
        $(#[$doc])*
        pub fn $method(self, values: impl IntoIterator<Item = impl Serialize>) -> Filter {
            let values: Result<Vec<Value>> = values.into_iter().map(|value| to_value(&value)).collect();
            self.test($name, values.map(Value::Array))
        }
    )*};
}

impl Field {
    operators! {
        /// Matches if the value, or one of its elements, equals `operand`. Null also matches a missing field.
        eq(impl Serialize) => "$eq";
        /// Matches if neither the value nor any of its elements equals `operand`.
        ne(impl Serialize) => "$ne";
        /// Matches a value of the same type as `operand` that is greater than it.
        gt(impl Serialize) => "$gt";
        /// Matches a value of the same type as `operand` that is greater than or equal to it.
        gte(impl Serialize) => "$gte";
        /// Matches a value of the same type as `operand` that is less than it.
        lt(impl Serialize) => "$lt";
        /// Matches a value of the same type as `operand` that is less than or equal to it.
        lte(impl Serialize) => "$lte";
        /// With `true`, matches if the field is present, even as null. With `false`, matches if it is missing.
        exists(bool) => "$exists";
        /// Matches a value of this type: `null`, `number`, `int`, `long`, `double`, `string`, `object`, `array` or
        /// `bool`.
        has_type(&str) => "$type";
        /// Matches a string in which the regular expression finds a match.
        regex(&str) => "$regex";
        /// Matches an array of this length.
        size(usize) => "$size";
        /// Matches an array in which a single element meets all conditions of a JSON filter.
        ///
        /// ```
        /// use drey::prelude::*;
        ///
        /// let order = Document::from_value(json!({"lines": [{"item": "tea", "count": 1}, {"item": "jam", "count": 5}]}))?;
        /// // Separate conditions may be met by different elements.
        /// assert!((field("lines.item").eq("tea") & field("lines.count").eq(5)).matches(&order)?);
        /// assert!(!field("lines").elem_match(json!({"item": "tea", "count": 5})).matches(&order)?);
        /// # Ok::<(), drey::Error>(())
        /// ```
        elem_match(Value) => "$elemMatch";
    }

    list_operators! {
        /// Matches a value that equals one of `values`.
        is_in => "$in";
        /// Matches a value that equals none of `values`.
        not_in => "$nin";
        /// Matches an array that contains all of `values`.
        contains_all => "$all";
    }

    /// Matches a string that starts with `prefix`.
    pub fn starts_with(self, prefix: &str) -> Filter {
        self.regex(&format!("^{}", regex_syntax::escape(prefix)))
    }

    /// Matches a number that leaves `remainder` when divided by `divisor`.
    pub fn modulo(self, divisor: i64, remainder: i64) -> Filter {
        self.test("$mod", Ok(json!([divisor, remainder])))
    }

    /// Sorts by this field, smallest first.
    pub fn asc(self) -> Sort {
        Sort::new().asc(self.0)
    }

    /// Sorts by this field, largest first.
    pub fn desc(self) -> Sort {
        Sort::new().desc(self.0)
    }

    fn test(self, operator: &'static str, operand: Result<Value>) -> Filter {
        Filter(match operand {
            Ok(operand) => Source::Field { path: self.0, operator, operand },
            Err(error) => Source::Invalid(Error::in_query(error).within(self.0)),
        })
    }
}
