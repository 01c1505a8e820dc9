//! Documents that expire. Whatever sets the time, it ends up in `_expires_at`, and reads look only at that.

use std::sync::LazyLock;

use drey_query::compiled::Condition;
use drey_query::{Filter, RawDocument, field};
use memchr::memmem::Finder;

use crate::Result;

pub(crate) const EXPIRES_AT: &str = "_expires_at";

/// Returns when a document expires, if it does.
pub(crate) fn time_of(document: &RawDocument) -> Option<std::borrow::Cow<'_, str>> {
    // A byte search is far cheaper than iterating over the fields, and seldom finds anything.
    const NAME: &[u8] = b"\"_expires_at\"";
    static FINDER: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(NAME));
    FINDER.find(document.as_str().as_bytes())?;
    document.json().field(NAME)?.as_str()
}

/// Returns whether the document had already expired when it was written.
pub(crate) fn was_never_visible(document: &RawDocument) -> bool {
    time_of(document).is_some_and(|at| {
        Some(at) <= document.json().field(b"\"_updated_at\"").and_then(|time| time.as_str())
    })
}

pub(crate) fn expired(now: &str) -> Filter {
    field(EXPIRES_AT).lte(now)
}

/// Makes `condition` leave out what has expired by `now`.
pub(crate) fn hide(condition: &mut Condition, now: &str) -> Result<()> {
    *condition =
        Condition::all([std::mem::replace(condition, Condition::all([])), (!expired(now)).compile()?]);
    Ok(())
}
