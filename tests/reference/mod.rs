//! What the tests of `drey-query` and `drey-db` share: the conformance corpus, random input, and the
//! plainest way to answer a query with the evaluator.

pub mod corpus;
pub mod edges;
pub mod plain;
pub mod random;

use drey_query::compiled::{Number, SYSTEM_FIELDS};
use serde_json::Value;

/// Equality by value, in any key order. Two floats may differ by a relative `tolerance`.
pub fn same(a: &Value, b: &Value, tolerance: f64) -> bool {
    match (a, b) {
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b, tolerance))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(name, a)| b.get(name).is_some_and(|b| same(a, b, tolerance)))
        }
        (Value::Number(x), Value::Number(y)) => {
            let inexact = x.is_f64() || y.is_f64();
            let (x, y) = (x.as_f64().unwrap(), y.as_f64().unwrap());
            Number::of(a) == Number::of(b) || (inexact && (x - y).abs() < tolerance * x.abs().max(y.abs()))
        }
        _ => a == b,
    }
}

/// `value` without the revision and the times, at any depth.
pub fn bare(value: impl Into<Value>) -> Value {
    match value.into() {
        Value::Array(elements) => elements.into_iter().map(bare).collect(),
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(name, _)| !SYSTEM_FIELDS.contains(&name.as_str()))
            .map(|(name, value)| (name, bare(value)))
            .collect(),
        scalar => scalar,
    }
}
