//! Records the earlier versions of documents, in a collection beside theirs.

use drey_query::{Filter, Id, RawDocument, field};
use serde_json::json;

use crate::base::clock::{new_id, now};
use crate::base::names::digest;
use crate::engine::{Batch, Change};

pub(crate) fn name_for(collection: &str) -> String {
    format!("_history.{collection}")
}

/// Returns what the ids of a document's records start with. A time and a revision follow, so they sort by age.
fn prefix(id: &Id) -> String {
    format!("{:032x}", digest(&id.key()))
}

pub(crate) fn records_of(id: &Id) -> Filter {
    field("_id").gt(prefix(id)) & field("_id").lt(prefix(id) + "~")
}

/// Returns the records of the states that `batch` replaces.
pub(crate) fn records(batch: &Batch) -> Option<Batch> {
    // Unlike the time of the write, this time is read while the documents are locked.
    let locked_at: String = now().chars().filter(char::is_ascii_digit).collect();
    let record = |change: &Change| {
        let before = change.before.as_ref()?;
        let unique = new_id().to_string().to_ascii_lowercase();
        let id = format!("{}-{locked_at}-{:014x}-{unique}", prefix(&change.id), before.rev().unwrap_or(1));
        let until = &batch.origin.at;
        let actor = batch.origin.actor.as_deref();
        let deleted = change.after.is_none();
        let record = json!({"_id": id, "until": until, "actor": actor, "deleted": deleted, "document": before.as_str()});
        Some(Change {
            id: id.into(),
            before: None,
            after: Some(RawDocument::from_stored(record.to_string())),
            rev: 1,
        })
    };
    let changes: Vec<_> = batch.changes.iter().filter_map(record).collect();
    (!changes.is_empty())
        .then(|| Batch::new(name_for(&batch.collection).into(), changes, batch.origin.clone()))
}
