//! The messages for damage that a check finds, which are the same on every engine.

use drey_query::Id;

/// The most faults that are reported for one collection.
pub(crate) const MAX_FAULTS: usize = 100;

pub(crate) fn index_differs(name: &str) -> String {
    format!("the index `{name}` does not fit the documents")
}

/// Returns the fault of a document that is stored under `key`, and whose `_id` is `stated`, as JSON text.
pub(crate) fn id_differs(key: &[u8], stated: Option<&str>) -> String {
    let stated = stated.map(crate::base::error::abridged);
    match (Id::from_key(key).map(|id| crate::base::error::display_id(&id)), stated) {
        (Some(id), Some(stated)) => {
            format!("document {id}: it is stored under this id, but its `_id` is {stated}")
        }
        (Some(id), None) => format!("document {id}: its `_id` is missing or unreadable"),
        (None, Some(stated)) => format!("document {stated}: the key that it is stored under is damaged"),
        (None, None) => "a document has neither a readable `_id` nor a readable key".to_owned(),
    }
}
