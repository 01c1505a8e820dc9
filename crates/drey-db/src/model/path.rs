use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use drey_query::{Field, Filter, Update, field};
use serde_json::Value;

use super::{Assign, Describe, List, Numeric, Operand, OrderBy, Text, Where};
use crate::Result;

/// The field of the model `M` that holds a `T`. It dereferences to the paths inside that field.
///
/// ```
/// use drey::prelude::*;
///
/// #[derive(Model, Serialize, Deserialize)]
/// struct Shop {
///     address: Address,
/// }
///
/// #[derive(Embed, Serialize, Deserialize)]
/// struct Address {
///     city: String,
/// }
///
/// let city = Shop::fields().address().city();
/// assert_eq!(city.as_str(), "address.city");
/// let in_paris = city.eq("Paris");
/// ```
pub struct Path<M, T: Describe> {
    path: String,
    inside: T::Fields<M>,
    model: PhantomData<fn(M)>,
}

type Item<T> = <<<T as Describe>::Plain as List>::Item as Describe>::Plain;

/// Defines the methods that compare or change the field with a single operand.
macro_rules! with_operand {
    ($operand:ty => $output:ident by $through:ident: $($(#[$doc:meta])* $name:ident => $build:expr;)*) => {$(
        $(#[$doc])*
        pub fn $name(&self, value: impl Operand<$operand>) -> $output<M> {
            self.$through(value.to_operand(), $build)
        }
    )*};
}

fn to_operands<T>(values: impl IntoIterator<Item = impl Operand<T>>) -> Result<Vec<Value>> {
    values.into_iter().map(|value| value.to_operand()).collect()
}

impl<M, T: Describe> Path<M, T> {
    pub(super) fn new(path: String) -> Self {
        Self { inside: T::fields_at(&path), path, model: PhantomData }
    }

    /// Returns the dotted path.
    pub fn as_str(&self) -> &str {
        &self.path
    }

    /// Returns the paths inside the field. Use it for an inner field that has the same name as a method of `Path`.
    pub fn fields(&self) -> &T::Fields<M> {
        &self.inside
    }

    fn test<V>(&self, operand: Result<V>, build: impl FnOnce(Field, V) -> Filter) -> Where<M> {
        Where::new(
            operand
                .map(|operand| build(field(&self.path), operand))
                .map_err(|error| error.context(format!("`{self}`"))),
        )
    }

    fn change(&self, operand: Result<Value>, build: impl FnOnce(Update, &str, Value) -> Update) -> Assign<M> {
        Assign::new(
            operand
                .map(|operand| build(Update::new(), &self.path, operand))
                .map_err(|error| error.context(format!("`{self}`"))),
        )
    }

    with_operand! { T::Plain => Where by test:
        /// Matches if the field equals `value`.
        eq => Field::eq;
        /// Matches if the field does not equal `value`.
        ne => Field::ne;
        /// Matches if the field is greater, or later, than `value`.
        gt => Field::gt;
        /// Matches if the field is greater than or equal to `value`.
        gte => Field::gte;
        /// Matches if the field is less, or earlier, than `value`.
        lt => Field::lt;
        /// Matches if the field is less than or equal to `value`.
        lte => Field::lte;
    }

    with_operand! { T::Plain => Assign by change:
        /// Sets the field.
        set => Update::set;
        /// Sets the field only when an upsert inserts.
        set_on_insert => Update::set_on_insert;
        /// Lowers the field to `value`, if it is higher.
        lower_to => Update::min;
        /// Raises the field to `value`, if it is lower.
        raise_to => Update::max;
    }

    /// Matches if the field equals one of `values`.
    pub fn is_in(&self, values: impl IntoIterator<Item = impl Operand<T::Plain>>) -> Where<M> {
        self.test(to_operands(values), Field::is_in)
    }

    /// Matches if the field equals none of `values`.
    pub fn not_in(&self, values: impl IntoIterator<Item = impl Operand<T::Plain>>) -> Where<M> {
        self.test(to_operands(values), Field::not_in)
    }

    /// Matches if the field is null or missing.
    pub fn is_none(&self) -> Where<M> {
        field(&self.path).eq(()).into()
    }

    /// Matches if the field is neither null nor missing.
    pub fn is_some(&self) -> Where<M> {
        !self.is_none()
    }

    /// Sorts by the field, smallest first.
    pub fn asc(&self) -> OrderBy<M> {
        field(&self.path).asc().into()
    }

    /// Sorts by the field, largest first.
    pub fn desc(&self) -> OrderBy<M> {
        field(&self.path).desc().into()
    }
}

impl<M, T: Describe> Path<M, Option<T>> {
    /// Sets the field to `None`.
    pub fn clear(&self) -> Assign<M> {
        self.change(Ok(Value::Null), Update::set)
    }
}

impl<M, T: Describe<Plain: Numeric>> Path<M, T> {
    with_operand! { T::Plain => Assign by change:
        /// Adds to the number.
        inc => Update::inc;
        /// Multiplies the number.
        mul => Update::mul;
    }

    /// Subtracts from the number. An unsigned field cannot do that through [`inc`](Self::inc).
    pub fn dec(&self, value: impl Operand<T::Plain>) -> Assign<M> {
        use drey_query::compiled::Number;
        let negated = |value: Value| match Number::of(&value) {
            Some(Number::Int(int)) => Number::widen(-int).to_value(),
            other => other.and_then(|float| Number::Float(-float.as_f64()).to_value()),
        };
        self.change(value.to_operand().map(|value| negated(value).unwrap_or_default()), Update::inc)
    }
}

impl<M, T: Describe<Plain: Text>> Path<M, T> {
    /// Matches if the field starts with `prefix`.
    pub fn starts_with(&self, prefix: &str) -> Where<M> {
        field(&self.path).starts_with(prefix).into()
    }

    /// Matches if the regular expression finds a match in the field.
    pub fn regex(&self, pattern: &str) -> Where<M> {
        field(&self.path).regex(pattern).into()
    }
}

impl<M, T: Describe<Plain: List>> Path<M, T> {
    with_operand! { Item<T> => Where by test:
        /// Matches if the list contains `value`.
        contains => Field::eq;
    }

    with_operand! { Item<T> => Assign by change:
        /// Appends `value`.
        push => Update::push;
        /// Appends `value` unless the list already contains it.
        add_to_set => Update::add_to_set;
        /// Removes the elements that equal `value`.
        pull => Update::pull;
    }

    /// Matches if the list contains all of `values`.
    pub fn contains_all(&self, values: impl IntoIterator<Item = impl Operand<Item<T>>>) -> Where<M> {
        self.test(to_operands(values), Field::contains_all)
    }

    /// Matches if the list contains at least one of `values`.
    pub fn contains_any(&self, values: impl IntoIterator<Item = impl Operand<Item<T>>>) -> Where<M> {
        self.test(to_operands(values), Field::is_in)
    }

    /// Matches if the list has exactly `length` elements.
    pub fn has_length(&self, length: usize) -> Where<M> {
        field(&self.path).size(length).into()
    }

    /// Returns the path of the element at `position`.
    pub fn at(&self, position: usize) -> Path<M, <T::Plain as List>::Item> {
        Path::new(format!("{}.{position}", self.path))
    }
}

impl<M, T: Describe> Deref for Path<M, T> {
    type Target = T::Fields<M>;

    fn deref(&self) -> &Self::Target {
        &self.inside
    }
}

impl<M, T: Describe> Clone for Path<M, T> {
    fn clone(&self) -> Self {
        Self::new(self.path.clone())
    }
}

impl<M, T: Describe> fmt::Display for Path<M, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.path)
    }
}

impl<M, T: Describe> fmt::Debug for Path<M, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Path").field(&self.path).finish()
    }
}
