use jiff::SignedDuration;
use jiff::civil::{self, DateTime};
use jiff::fmt::temporal::Pieces;
use serde_json::{Map, Value};

use crate::error::{Error, Result, quoted};

/// Times are civil date-times in UTC, because a `Timestamp` ends before 9999-12-31, which much data uses for "never".
const EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);

/// Returns the stored form of an instant given in microseconds since 1970. Years run from 0 to 9999.
pub fn format_time(microseconds: i64) -> Option<String> {
    stored_form(EPOCH.checked_add(SignedDuration::from_micros(microseconds)).ok()?)
}

fn stored_form(utc: DateTime) -> Option<String> {
    (utc.year() >= 0).then(|| format!("{utc:.6}Z"))
}

/// Returns the stored form of an RFC 3339 time, or of a date, which means its midnight in UTC.
pub fn normalize_time(text: &str) -> Result<String> {
    in_utc(text).and_then(stored_form).ok_or_else(|| {
        Error::document(format!(
            "{} is not a time; write it with its offset, like 2026-01-02T03:04:05Z",
            quoted(text)
        ))
    })
}

/// Returns the stored form of `time` plus `span`, or of the latest possible time if that overflows.
pub fn time_after(time: &str, span: std::time::Duration) -> Option<String> {
    stored_form(in_utc(time)?.saturating_add(span))
}

/// Parses a duration such as `90s`, `12h`, `30 days` or `P1W`. A day has 24 hours. Months and years vary, so they are
/// rejected.
pub fn parse_duration(text: &str) -> Result<std::time::Duration> {
    let span = text
        .parse::<jiff::Span>()
        .and_then(|span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()));
    span.ok().and_then(|span| span.try_into().ok()).ok_or_else(|| {
        Error::query(format!(
            "{} is not a length of time; write it like 90s, 15m, 12h, 30d or 2w",
            quoted(text)
        ))
    })
}

fn in_utc(text: &str) -> Option<DateTime> {
    let pieces = Pieces::parse(text).ok()?;
    let Some(time) = pieces.time() else {
        return (text.len() == "2026-01-02".len()).then(|| pieces.date().into());
    };
    let offset = SignedDuration::from_secs(pieces.to_numeric_offset()?.seconds().into());
    pieces.date().to_datetime(time).checked_sub(offset).ok()
}

/// Returns the time in `{"$date": ...}`, or `None` for any other object.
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
