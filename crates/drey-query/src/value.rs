//! What may be stored, and the form that it is stored in.

use serde::Serialize;
use serde_json::{Map, Value};

use crate::error::{Error, Result, Within};
use crate::json::Kind;
use crate::number::Number;
use crate::{budget, finite, key, limits, time};

/// The fields that the database maintains in addition to `_id`.
pub const SYSTEM_FIELDS: [&str; 3] = ["_rev", "_created_at", "_updated_at"];

/// Like `serde_json::to_value`, but NaN and the infinities are errors instead of nulls.
pub fn to_value<T: Serialize + ?Sized>(value: &T) -> Result<Value> {
    finite::check(value)?;
    serde_json::to_value(value).map_err(|error| Error::document(error.to_string()))
}

/// What to do with a `{"$date": ...}` that does not contain a valid time.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum BadDate {
    /// Any key can be stored, so in a document it is an ordinary object.
    Keep,
    Refuse,
}

/// Checks `value`, which is nested inside `depth` containers, and converts it to its stored form.
pub(crate) fn normalize(value: &mut Value, depth: usize, bad_date: BadDate) -> Result<()> {
    match value {
        Value::String(text) => check_text(text)?,
        Value::Number(number) if number.is_f64() && number.as_f64() == Some(0.0) => *value = 0.0.into(),
        Value::Array(elements) => {
            check_depth(depth)?;
            for (position, element) in elements.iter_mut().enumerate() {
                normalize(element, depth + 1, bad_date).within(position)?;
            }
        }
        Value::Object(fields) => match time::tagged_time(fields) {
            Some(Ok(time)) => *value = time.into(),
            Some(Err(error)) if bad_date == BadDate::Refuse => return Err(error),
            _ => {
                normalize_fields(fields, depth, bad_date)?;
                // The inner of two nested `$date` objects is now a time. Convert the outer too, so a second pass
                // changes nothing.
                if let Some(Ok(time)) = time::tagged_time(fields) {
                    *value = time.into();
                }
            }
        },
        _ => {}
    }
    Ok(())
}

pub(crate) fn normalize_fields(fields: &mut Map<String, Value>, depth: usize, bad: BadDate) -> Result<()> {
    check_depth(depth)?;
    for (name, value) in fields {
        check_name(name).and_then(|()| normalize(value, depth + 1, bad)).within(name)?;
    }
    Ok(())
}

/// Returns a validated copy of a value that is written in a query.
pub(crate) fn literal(value: &Value) -> Result<Value> {
    check_nesting(value, 0)?;
    budget::allocate_value(value)?;
    let mut value = value.clone();
    normalize(&mut value, 0, BadDate::Refuse).map_err(Error::in_query)?;
    Ok(value)
}

/// Limits the depth of `value`, which bounds the recursion of any code that reads it later.
pub(crate) fn check_nesting(value: &Value, depth: usize) -> Result<()> {
    match value {
        Value::Array(elements) => {
            check_depth(depth)?;
            elements.iter().try_for_each(|element| check_nesting(element, depth + 1))
        }
        Value::Object(fields) => {
            check_depth(depth)?;
            fields.values().try_for_each(|field| check_nesting(field, depth + 1))
        }
        _ => Ok(()),
    }
}

pub(crate) fn check_depth(depth: usize) -> Result<()> {
    if depth < limits::DEPTH {
        return Ok(());
    }
    Err(Error::too_large(format!("objects and arrays may be nested {} levels deep", limits::DEPTH)))
}

fn check_name(name: &str) -> Result<()> {
    // `serde_json` reads an object with such a key as something else, or not at all.
    if name.starts_with("$serde_json::private::") {
        return Err(Error::document("this key is reserved by the JSON parser and cannot be stored"));
    }
    check_text(name)
}

fn check_text(text: &str) -> Result<()> {
    match memchr::memchr(0, text.as_bytes()) {
        Some(_) => Err(Error::document("the character U+0000 cannot be stored")),
        None => Ok(()),
    }
}

/// Compares as queries do: numbers by value, and objects regardless of key order.
pub(crate) fn equal(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::String(a), Value::String(b)) => a == b,
        _ => Kind::of(a) == Kind::of(b) && key::of(a) == key::of(b),
    }
}

pub(crate) fn expect_object(value: &Value) -> Result<&Map<String, Value>> {
    value.as_object().ok_or_else(|| expected("an object", value))
}

pub(crate) fn expect_array(value: &Value) -> Result<&[Value]> {
    value.as_array().map(Vec::as_slice).ok_or_else(|| expected("an array", value))
}

pub(crate) fn expect_str(value: &Value) -> Result<&str> {
    value.as_str().ok_or_else(|| expected("a string", value))
}

pub(crate) fn expect_number(value: &Value) -> Result<Number> {
    Number::of(value).ok_or_else(|| expected("a number", value))
}

pub(crate) fn expect_integer(value: &Value) -> Result<i64> {
    let whole = expect_number(value)?.whole().and_then(|int| int.try_into().ok());
    whole.ok_or_else(|| Error::query(format!("expected a whole number of 64 bits, found {value}")))
}

pub(crate) fn expect_count(value: &Value) -> Result<u64> {
    // No collection is larger than this, and engines count in signed integers.
    let count = expect_number(value)?.whole().and_then(|int| int.min(i64::MAX.into()).try_into().ok());
    count.ok_or_else(|| Error::query(format!("expected a whole number that is not negative, found {value}")))
}

/// Accepts `true`, `false` or a number, of which only zero is false.
pub(crate) fn expect_flag(value: &Value) -> Result<bool> {
    let number = || Number::of(value).map(|number| number != Number::Int(0));
    value.as_bool().or_else(number).ok_or_else(|| expected("true or false", value))
}

pub(crate) fn expected(what: &str, found: &Value) -> Error {
    Error::query(format!("expected {what}, found {}", Kind::of(found)))
}
