//! Times in Drey's own records, as milliseconds since 1970.

use std::time::{Duration, SystemTime};

/// The latest time that the database can store.
const LATEST: u64 = 253_402_207_200_000;

pub(crate) fn millis(span: Duration) -> u64 {
    span.as_millis().try_into().unwrap_or(LATEST).min(LATEST)
}

pub(crate) fn now() -> u64 {
    millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

pub(crate) fn after(span: Duration) -> u64 {
    now() + millis(span)
}

/// Formats a time as the database stores it.
pub(crate) fn time(millis: u64) -> String {
    drey_query::compiled::format_time(millis.min(LATEST).cast_signed() * 1000).unwrap_or_default()
}
