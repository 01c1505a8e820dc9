//! Reads the wrappers for ids and numbers that `mongoexport` and other tools write. The database itself handles
//! `$date`.

use serde_json::{Map, Value};

/// Replaces each wrapper in `fields`, which were read from `text`, with the value that it represents.
pub(super) fn unwrap_all(fields: &mut Map<String, Value>, text: &[u8]) {
    // In Drey's own export, an object that looks like a wrapper was stored as an object.
    if memchr::memchr(b'$', text).is_some() && !fields.get("_rev").is_some_and(Value::is_u64) {
        fields.values_mut().for_each(unwrap);
    }
    // Tools that store every number as a float write the id 7 as 7.0. Above 2^53, digits may have been lost.
    if let Some(id) = fields.get_mut("_id")
        && let Some(whole) = id.as_f64().filter(|id| id.fract() == 0.0 && id.abs() < (1u64 << 53) as f64)
    {
        *id = (whole as i64).into();
    }
}

fn unwrap(value: &mut Value) {
    match value {
        Value::Array(elements) => elements.iter_mut().for_each(unwrap),
        Value::Object(fields) => match wrapped(fields) {
            Some(plain) => *value = plain,
            None => fields.values_mut().for_each(unwrap),
        },
        _ => {}
    }
}

fn wrapped(fields: &Map<String, Value>) -> Option<Value> {
    let (name, value) = fields.iter().next().filter(|_| fields.len() == 1)?;
    let text = value.as_str()?;
    match name.as_str() {
        "$oid" if text.len() == 24 && text.bytes().all(|byte| byte.is_ascii_hexdigit()) => Some(text.into()),
        "$numberInt" | "$numberLong" => text.parse::<i64>().ok().map(Value::from),
        "$numberDouble" => text.parse::<f64>().ok().filter(|number| number.is_finite()).map(Value::from),
        "$numberDecimal" => decimal(text),
        _ => None,
    }
}

/// A decimal with more digits than a number can hold stays in its wrapper.
fn decimal(text: &str) -> Option<Value> {
    let digits = text.split(['e', 'E']).next()?.replace(['-', '+', '.'], "");
    let float = text
        .parse::<f64>()
        .ok()
        .filter(|float| float.is_normal() || digits.bytes().all(|digit| digit == b'0'));
    text.parse::<i64>()
        .ok()
        .map(Value::from)
        .or(float.filter(|_| digits.trim_matches('0').len() <= 15).map(Value::from))
}
