//! The current time in its stored form, and new ids.

use std::time::{Duration, SystemTime};

use drey_query::Id;
use drey_query::compiled::format_time;
use parking_lot::Mutex;

pub(crate) fn now() -> String {
    ago(Duration::ZERO)
}

pub(crate) fn ago(span: Duration) -> String {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(span);
    since_1970.as_micros().try_into().ok().and_then(format_time).unwrap_or_default()
}

/// Ids from one process sort in the order in which they were made.
pub(crate) fn new_id() -> Id {
    static GENERATOR: Mutex<ulid::Generator> = Mutex::new(ulid::Generator::new());
    let mut generator = GENERATOR.lock();
    Id::Str(generator.generate().unwrap_or_else(|overflow| overflow.commit_overflow_increment()).to_string())
}
