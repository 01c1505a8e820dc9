//! The id of a stored document, and the fields that the store maintains.

use drey_query::compiled::SYSTEM_FIELDS;
use drey_query::{Document, Id, RawDocument, limits};

use crate::{Error, ErrorKind, Result};

pub(crate) fn id_of(document: &RawDocument) -> Result<Id> {
    document.id().ok_or_else(|| Error::new(ErrorKind::Corrupt, "a stored document has no `_id`"))
}

pub(crate) fn without_system_fields(mut document: Document) -> Document {
    document.fields_mut().retain(|name, _| !SYSTEM_FIELDS.contains(&name.as_str()));
    document
}

pub(crate) fn is_marked_deleted(document: &RawDocument) -> bool {
    // A byte search is far cheaper than iterating over the fields, and seldom finds anything.
    const NAME: &[u8] = b"\"_deleted_at\"";
    static FINDER: std::sync::LazyLock<memchr::memmem::Finder<'_>> =
        std::sync::LazyLock::new(|| memchr::memmem::Finder::new(NAME));
    FINDER.find(document.as_str().as_bytes()).is_some()
        && document.json().field(NAME).is_some_and(|at| at.as_str().is_some())
}

/// Returns whether a stored document can have this id.
pub(crate) fn is_storable(id: &Id) -> bool {
    !matches!(id, Id::Str(text) if text.len() > limits::ID_BYTES || text.contains('\0'))
}
