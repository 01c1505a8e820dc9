//! The change log, as its readers see it.

use drey_query::{Id, RawDocument};

/// A page ends after this many entries, or bytes of documents.
pub(crate) const PAGE_ENTRIES: usize = 1000;
pub(crate) const PAGE_BYTES: usize = 1024 * 1024;
/// How many entries one transaction trims.
pub(crate) const TRIMMED_AT_ONCE: u64 = 10_000;

/// One entry of the change log.
#[derive(Clone, Debug, Default)]
pub(crate) struct LoggedChange {
    /// The position just after it.
    pub position: String,
    /// `insert`, `update` or `delete`; or `drop` or `rename` of the collection.
    pub operation: String,
    /// The id of the document.
    pub id: Option<Id>,
    /// The revision of the new state, or of the deleted one.
    pub rev: Option<u64>,
    /// When it was written.
    pub at: String,
    /// Who wrote it.
    pub actor: Option<String>,
    /// The earlier state, unless there was none or it has been erased.
    pub before: Option<RawDocument>,
    /// The `before` of the document's next entry that has one, or else the document itself.
    pub after: Option<RawDocument>,
}

impl LoggedChange {
    pub(crate) fn has_after(&self) -> bool {
        matches!(&*self.operation, "insert" | "update")
    }

    pub(crate) fn bytes(&self) -> usize {
        [&self.before, &self.after].into_iter().flatten().map(|document| document.as_str().len()).sum()
    }

    /// Returns whether this is a change to a document, with the states that it had.
    pub(crate) fn is_whole(&self) -> bool {
        let has_after = self.after.as_ref().is_some_and(|after| after.rev() == self.rev);
        match &*self.operation {
            "insert" => has_after,
            "update" => has_after && self.before.is_some(),
            "delete" => self.before.is_some(),
            _ => false,
        }
    }
}

/// The next entries of one collection.
#[derive(Clone, Debug)]
pub(crate) struct LogPage {
    /// For each document, in the order in which they happened.
    pub entries: Vec<LoggedChange>,
    /// The position to continue from.
    pub end: String,
    /// Whether there are no more entries for now.
    pub is_last: bool,
}

/// The position of an empty log that is numbered without gaps.
pub(crate) const START: &str = "0";

/// Returns the position after entry `seq` of such a log. The time distinguishes it from the same number in another
/// database.
pub(crate) fn position(seq: u64, at: &str) -> String {
    format!("{seq}.{:x}", crc32fast::hash(at.as_bytes()))
}

pub(crate) fn seq_of(position: &str) -> Option<u64> {
    position.split('.').next()?.parse().ok().filter(|seq| i64::try_from(*seq).is_ok())
}
