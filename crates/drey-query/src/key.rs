use serde_json::Value;

use crate::json::{Json, Kind};
use crate::number::Number;
use crate::text::Collation;

/// The key that an empty array is sorted and indexed by. It comes before null.
pub const EMPTY_ARRAY: u8 = 0x10;
/// The whole key of null, and of a missing field.
pub const NULL: u8 = tag(Kind::Null);

/// Ends a string, an object or an array. Stored strings cannot contain this byte.
const END: u8 = 0;
const FIELD: u8 = 1;

/// Returns the first byte of the keys of a type.
pub const fn tag(kind: Kind) -> u8 {
    0x20 + 0x10 * kind as u8
}

/// Appends the key of a number.
pub fn push_number(out: &mut Vec<u8>, number: Number) {
    let nearest = number.as_f64() + 0.0;
    let bits = nearest.to_bits();
    // An integer past 2^53 lies at most 1,024 from its nearest float.
    let remainder = match number {
        Number::Int(int) => (int - nearest as i128) as i16,
        Number::Float(_) => 0,
    };
    out.push(tag(Kind::Number));
    out.extend((if nearest < 0.0 { !bits } else { bits | 1 << 63 }).to_be_bytes());
    out.extend((remainder.cast_unsigned() ^ 1 << 15).to_be_bytes());
}

/// Appends the key of a string.
pub fn push_str(out: &mut Vec<u8>, text: &str) {
    out.push(tag(Kind::String));
    out.extend(text.as_bytes());
    out.push(END);
}

/// Appends the key of a stored value.
pub fn push_json(out: &mut Vec<u8>, json: Json<'_>, collation: Collation) {
    match json.kind() {
        Kind::Null => out.push(NULL),
        Kind::Bool => out.extend([tag(Kind::Bool), u8::from(json.is_true())]),
        Kind::Number => push_number(out, json.as_number().unwrap_or(Number::Int(0))),
        Kind::String => push_str(out, &collation.fold(&json.as_str().unwrap_or_default())),
        // If the tree exceeds the budget, the work fails at its next check, and the key is never used.
        Kind::Object | Kind::Array => push_value(out, &json.try_to_value().unwrap_or_default(), collation),
    }
}

/// Appends the key of a value.
pub fn push_value(out: &mut Vec<u8>, value: &Value, collation: Collation) {
    match value {
        Value::Null => out.push(NULL),
        Value::Bool(flag) => out.extend([tag(Kind::Bool), u8::from(*flag)]),
        Value::Number(_) => push_number(out, Number::of(value).unwrap_or(Number::Int(0))),
        Value::String(text) => push_str(out, &collation.fold(text)),
        Value::Array(elements) => {
            out.push(tag(Kind::Array));
            for element in elements {
                push_value(out, element, collation);
            }
            out.push(END);
        }
        Value::Object(fields) => {
            let mut fields: Vec<_> = fields.iter().collect();
            fields.sort_unstable_by_key(|(name, _)| *name);
            out.push(tag(Kind::Object));
            for (name, value) in fields {
                out.push(FIELD);
                out.extend(name.as_bytes());
                out.push(END);
                push_value(out, value, collation);
            }
            out.push(END);
        }
    }
}

/// Returns the key of a value. Two values are equal exactly when their keys are.
pub fn of(value: &Value) -> Vec<u8> {
    let mut out = Vec::new();
    push_value(&mut out, value, Collation::Exact);
    out
}

/// Reverses the order of a key, for a descending field.
pub fn invert(key: &mut [u8]) {
    for byte in key {
        *byte = !*byte;
    }
}

/// Returns the first byte string after all those that start with `prefix`, if there is one.
pub fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|byte| *byte != 0xff)?;
    let mut next = prefix[..=last].to_vec();
    next[last] += 1;
    Some(next)
}
