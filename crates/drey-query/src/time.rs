use jiff::Timestamp;
use serde_json::{Map, Value};

use crate::error::{Error, Result, quoted};

/// The stored form of an instant, given in microseconds since 1970. Years run from 0 to 9999.
pub fn format_time(microseconds: i64) -> Option<String> {
    let text = format!("{:.6}", Timestamp::from_microsecond(microseconds).ok()?);
    text.starts_with(|c: char| c.is_ascii_digit()).then_some(text)
}

/// The stored form of an RFC 3339 time, or of a date, which stands for its midnight in UTC.
pub fn normalize_time(text: &str) -> Result<String> {
    let parsed = if text.len() == "2026-01-02".len() {
        format!("{text}T00:00:00Z").parse::<Timestamp>()
    } else {
        text.parse()
    };
    parsed
        .ok()
        .and_then(|time| i64::try_from(time.as_nanosecond().div_euclid(1000)).ok())
        .and_then(format_time)
        .ok_or_else(|| {
            Error::document(format!(
                "{} is not a time; write it with its offset, like 2026-01-02T03:04:05Z",
                quoted(text)
            ))
        })
}

/// The time in `{"$date": ...}`, or `None` for any other object.
pub(crate) fn tagged_time(object: &Map<String, Value>) -> Option<Result<String>> {
    let inner = (object.len() == 1).then(|| object.get("$date")).flatten()?;
    let milliseconds = match inner {
        Value::String(text) => return Some(normalize_time(text)),
        Value::Object(long) if long.len() == 1 => {
            long.get("$numberLong").and_then(Value::as_str).and_then(|digits| digits.parse().ok())
        }
        other => other.as_i64(),
    };
    Some(milliseconds.and_then(|ms| format_time(ms.checked_mul(1000)?)).ok_or_else(|| {
        Error::document("`$date` takes an RFC 3339 time or milliseconds since 1970, in the years 0 to 9999")
    }))
}
