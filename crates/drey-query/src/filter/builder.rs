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
/// use drey_query::field;
///
/// let filter = field("price").lt(20) & field("author.country").is_in(["DE", "AT"]);
/// assert!(filter.compile().is_ok());
/// ```
pub fn field(path: impl Into<String>) -> Field {
    Field(path.into())
}

/// A path that waits for its condition. See [`field`].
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
        /// The value, or one of its elements, equals `operand`. Null also matches a missing field.
        eq(impl Serialize) => "$eq";
        /// Neither the value nor any of its elements equals `operand`.
        ne(impl Serialize) => "$ne";
        /// Greater than `operand`, and of its type.
        gt(impl Serialize) => "$gt";
        /// At least `operand`, and of its type.
        gte(impl Serialize) => "$gte";
        /// Less than `operand`, and of its type.
        lt(impl Serialize) => "$lt";
        /// At most `operand`, and of its type.
        lte(impl Serialize) => "$lte";
        /// The field is there, even as null; or, with `false`, it is not.
        exists(bool) => "$exists";
        /// Of a type: `null`, `number`, `int`, `long`, `double`, `string`, `object`, `array` or `bool`.
        has_type(&str) => "$type";
        /// A string in which the regular expression finds a match.
        regex(&str) => "$regex";
        /// An array of this length.
        size(usize) => "$size";
        /// An array with one element that meets all of a JSON filter.
        elem_match(Value) => "$elemMatch";
    }

    list_operators! {
        /// Equals one of `values`.
        is_in => "$in";
        /// Equals none of `values`.
        not_in => "$nin";
        /// Holds each of `values`.
        contains_all => "$all";
    }

    /// A string that begins with `prefix`.
    pub fn starts_with(self, prefix: &str) -> Filter {
        self.regex(&format!("^{}", regex_syntax::escape(prefix)))
    }

    /// A number that leaves `remainder` when divided by `divisor`.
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
