//! The types that a field of a model can have.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};

use drey_query::compiled::to_value;
use drey_query::{Document, Id};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::support::{AnyLink, Describing};
use crate::Result;

/// A type that a field of a model can have. Implement it for a struct or an enum only with `#[derive(Embed)]`, because
/// its hidden items may change.
///
/// ```
/// use drey::prelude::*;
///
/// #[derive(Embed, Serialize, Deserialize)]
/// struct Price {
///     #[drey(min = 0)]
///     cents: i64,
/// }
///
/// #[derive(Model, Serialize, Deserialize)]
/// struct Product {
///     price: Price,
/// }
///
/// let violations = Product::schema()?.check(&json!({"price": {"cents": -1}}))?;
/// assert_eq!(violations[0].field, "price.cents");
/// # Ok::<(), drey::Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "a model cannot have a field of the type `{Self}`",
    note = "add `#[derive(Embed)]` to the type if it is yours, or `#[drey(opaque)]` to the field"
)]
pub trait Describe: 'static {
    /// The type that the field is compared with: this type without its `Option` or `Box`.
    type Plain: 'static;

    /// The paths inside a field of this type, in the model `M`.
    type Fields<M>;

    /// Returns the JSON Schema of the type.
    #[doc(hidden)]
    fn describe(describing: &mut Describing) -> Value;

    #[doc(hidden)]
    fn fields_at<M>(path: &str) -> Self::Fields<M>;

    /// Whether serde lets a field of this type be missing.
    #[doc(hidden)]
    const IS_OPTIONAL: bool = false;

    /// The collection, if the type is a model.
    #[doc(hidden)]
    const STORED_IN: Option<&'static str> = None;

    /// Runs `Hooks::validate`, if the type is a model.
    #[doc(hidden)]
    fn own_violations(&self, _violations: &mut Vec<crate::Violation>) {}

    /// Collects the links in the value.
    #[doc(hidden)]
    fn links<'a>(&'a mut self, _found: &mut Vec<&'a mut dyn AnyLink>) {}
}

/// A value that a field of the type `T` can be compared with, or set to.
///
/// ```
/// use drey::prelude::*;
///
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     title: String,
///     pages: u32,
/// }
///
/// // A `String` field accepts a `String` or a `&str`. A number would not compile.
/// let title = Book::fields().title();
/// let filter = title.eq("Emma") | title.eq(String::from("Persuasion"));
/// ```
#[diagnostic::on_unimplemented(
    message = "this field holds `{T}`, so it cannot take `{Self}`",
    label = "expected `{T}`"
)]
pub trait Operand<T> {
    /// Returns the value in its stored form.
    #[doc(hidden)]
    fn to_operand(&self) -> Result<Value>;
}

impl<T: Serialize> Operand<T> for T {
    fn to_operand(&self) -> Result<Value> {
        Ok(to_value(self)?)
    }
}

impl<T: Serialize> Operand<T> for &T {
    fn to_operand(&self) -> Result<Value> {
        Ok(to_value(self)?)
    }
}

impl Operand<String> for &str {
    fn to_operand(&self) -> Result<Value> {
        Ok((*self).into())
    }
}

/// A numeric field type, which supports arithmetic updates and sums.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     title: String,
///     pages: u32,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Book>().await?;
/// db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
/// db.insert(Book { title: "Middlemarch".into(), pages: 880 }).await?;
///
/// let pages = Book::fields().pages();
/// db.query().update(pages.inc(10)).await?;
/// assert_eq!(db.query().sum(pages).await?, 1374);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[diagnostic::on_unimplemented(message = "this takes a number, and the field holds `{Self}`")]
pub trait Numeric {
    /// `i128` for integers, whose sums are exact, and `f64` for floats.
    type Sum: DeserializeOwned + Default + Send + 'static;

    /// Converts an exact integer sum to `Sum`. Returns `None` for floats.
    #[doc(hidden)]
    fn exact_sum(_sum: i128) -> Option<Self::Sum> {
        None
    }
}

/// A string field type, which supports text filters.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     title: String,
///     pages: u32,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Book>().await?;
/// db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
/// db.insert(Book { title: "Middlemarch".into(), pages: 880 }).await?;
///
/// let title = Book::fields().title();
/// assert_eq!(db.query().filter(title.starts_with("Mid") | title.regex("ma$")).count().await?, 2);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[diagnostic::on_unimplemented(message = "this takes a string, and the field holds `{Self}`")]
pub trait Text {}

impl Text for String {}

/// A type that is stored as an array.
///
/// ```
/// use drey::prelude::*;
///
/// #[derive(Model, Serialize, Deserialize)]
/// struct Post {
///     tags: Vec<String>,
/// }
///
/// let tags = Post::fields().tags();
/// let filter = tags.contains("rust") & tags.has_length(1);
/// let update = tags.add_to_set("databases");
/// ```
#[diagnostic::on_unimplemented(message = "this takes a list, and the field holds `{Self}`")]
pub trait List {
    /// The type of the elements.
    type Item: Describe;
}

/// Implements `Describe` for types that have no inner fields.
macro_rules! plain {
    ($($(#[$attribute:meta])* $name:ty => $schema:expr;)*) => {$(
        $(#[$attribute])*
        impl Describe for $name {
            type Plain = Self;
            type Fields<M> = ();

            fn describe(_: &mut Describing) -> Value {
                $schema
            }

            fn fields_at<M>(_: &str) {}
        }
    )*};
}

macro_rules! integers {
    ($($name:ty),*) => {$(
        plain! { $name => json!({"type": "integer", "minimum": <$name>::MIN, "maximum": <$name>::MAX}); }

        impl Numeric for $name {
            type Sum = i128;

            fn exact_sum(sum: i128) -> Option<i128> {
                Some(sum)
            }
        }
    )*};
}

integers!(i8, i16, i32, i64, isize, u8, u16, u32, u64, usize);

impl Numeric for f32 {
    type Sum = f64;
}

impl Numeric for f64 {
    type Sum = f64;
}

#[cfg(any(feature = "jiff", feature = "chrono"))]
fn string_with_format(format: &str) -> Value {
    json!({"type": "string", "format": format})
}

plain! {
    bool => json!({"type": "boolean"});
    f32 => json!({"type": "number"});
    f64 => json!({"type": "number"});
    char => json!({"type": "string", "minLength": 1, "maxLength": 1});
    String => json!({"type": "string"});
    Id => json!({"type": ["string", "integer"]});
    Value => json!({});
    Document => json!({"type": "object"});
    Map<String, Value> => json!({"type": "object"});
    #[cfg(feature = "jiff")] jiff::Timestamp => string_with_format("date-time");
    #[cfg(feature = "jiff")] jiff::civil::Date => string_with_format("date");
    #[cfg(feature = "chrono")] chrono::DateTime<chrono::Utc> => string_with_format("date-time");
    #[cfg(feature = "chrono")] chrono::DateTime<chrono::FixedOffset> => string_with_format("date-time");
    #[cfg(feature = "chrono")] chrono::NaiveDate => string_with_format("date");
}

impl<T: Describe> Describe for Option<T> {
    type Plain = T::Plain;
    type Fields<M> = T::Fields<M>;
    const IS_OPTIONAL: bool = true;

    fn describe(describing: &mut Describing) -> Value {
        let mut schema = T::describe(describing);
        for (keyword, none) in
            [("type", json!("null")), ("enum", Value::Null), ("anyOf", json!({"type": "null"}))]
        {
            match schema.get_mut(keyword) {
                Some(Value::Array(list)) if !list.contains(&none) => list.push(none),
                Some(single @ Value::String(_)) => *single = json!([single.take(), none]),
                _ => {}
            }
        }
        if schema.get("allOf").is_some() { json!({"anyOf": [schema, {"type": "null"}]}) } else { schema }
    }

    fn fields_at<M>(path: &str) -> T::Fields<M> {
        T::fields_at(path)
    }

    fn links<'a>(&'a mut self, found: &mut Vec<&'a mut dyn AnyLink>) {
        self.iter_mut().for_each(|value| value.links(found));
    }
}

impl<T: Describe> Describe for Box<T> {
    type Plain = T::Plain;
    type Fields<M> = T::Fields<M>;
    const IS_OPTIONAL: bool = T::IS_OPTIONAL;

    fn describe(describing: &mut Describing) -> Value {
        T::describe(describing)
    }

    fn fields_at<M>(path: &str) -> T::Fields<M> {
        T::fields_at(path)
    }

    fn links<'a>(&'a mut self, found: &mut Vec<&'a mut dyn AnyLink>) {
        T::links(self, found);
    }
}

/// A path goes through an array to the fields of its elements. Sets have no `iter_mut`, so their links are not
/// collected.
macro_rules! lists {
    ($([$($generics:tt)*] $name:ty $(=> $each:ident)?;)*) => {$(
        impl<T: Describe, $($generics)*> Describe for $name {
            type Plain = Self;
            type Fields<M> = T::Fields<M>;

            fn describe(describing: &mut Describing) -> Value {
                json!({"type": "array", "items": T::describe(describing)})
            }

            fn fields_at<M>(path: &str) -> T::Fields<M> {
                T::fields_at(path)
            }

            $(fn links<'a>(&'a mut self, found: &mut Vec<&'a mut dyn AnyLink>) {
                self.$each().for_each(|value| value.links(found));
            })?
        }

        impl<T: Describe, $($generics)*> List for $name {
            type Item = T;
        }
    )*};
}

lists! {
    [] Vec<T> => iter_mut;
    [] VecDeque<T> => iter_mut;
    [const N: usize] [T; N] => iter_mut;
    [] BTreeSet<T>;
    [S: 'static] HashSet<T, S>;
}

macro_rules! maps {
    ($([$($generics:tt)*] $name:ty;)*) => {$(
        impl<K: 'static, T: Describe, $($generics)*> Describe for $name {
            type Plain = Self;
            type Fields<M> = ();

            fn describe(describing: &mut Describing) -> Value {
                json!({"type": "object", "additionalProperties": T::describe(describing)})
            }

            fn fields_at<M>(_: &str) {}
        }
    )*};
}

maps! {
    [] BTreeMap<K, T>;
    [S: 'static] HashMap<K, T, S>;
}
