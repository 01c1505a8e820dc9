//! Records the earlier versions of documents, in a collection beside theirs.

use drey_query::{Filter, Id, RawDocument, field};
use serde_json::json;

use crate::base::clock::{new_id, now};
use crate::base::names::digest;
use crate::engine::{Batch, Change};

pub(crate) fn name_for(collection: &str) -> String {
    format!("_history.{collection}")
}

/// What the ids of a document's records start with. A time and a revision follow, so they sort by age.
fn prefix(id: &Id) -> String {
    format!("{:032x}", digest(&id.key()))
}

pub(crate) fn records_of(id: &Id) -> Filter {
    field("_id").gt(prefix(id)) & field("_id").lt(prefix(id) + "~")
}

/// The records of the states that `batch` replaces.
pub(crate) fn records(batch: &Batch) -> Option<Batch> {
    // Read while the documents are locked, unlike the time of the write.
    let locked_at: String = now().chars().filter(char::is_ascii_digit).collect();
    let record = |change: &Change| {
        let before = change.before.as_ref()?;
        let unique = new_id().to_string().to_ascii_lowercase();
        let id = format!("{}-{locked_at}-{:014x}-{unique}", prefix(&change.id), before.rev().unwrap_or(1));
        let (until, actor, deleted) =
            (&batch.origin.at, batch.origin.actor.as_deref(), change.after.is_none());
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
