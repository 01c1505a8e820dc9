use std::collections::BTreeSet;

use crate::{Error, ErrorKind, Index, Result, Schema};

/// What the catalog holds about a collection. An engine stores it as it is, for instance as JSON.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Definition {
    /// The indexes, oldest first.
    pub indexes: Vec<Index>,
    /// What documents keep to.
    pub schema: Option<Schema>,
    /// The collections whose schemas link, or once linked, to this one.
    pub referrers: BTreeSet<String>,
    /// A document has had an `_expires_at`, so queries must look at it.
    pub expires: bool,
    /// For how many seconds earlier versions are kept, if they are recorded.
    pub history: Option<u64>,
    /// The names that the collection has had, under which the change log may hold its documents.
    pub former_names: BTreeSet<String>,
    /// The features that a node must have to use the collection. See the module `format`.
    pub(crate) features: BTreeSet<String>,
}

impl Definition {
    /// Whether `index` is there. Another index of its name is an error.
    pub(crate) fn has(&self, collection: &str, index: &Index) -> Result<bool> {
        match self.indexes.iter().find(|other| other.name() == index.name()) {
            Some(other) if other != index => Err(Error::new(
                ErrorKind::AlreadyExists,
                format!(
                    "`{collection}` has another index named `{}`; drop it, or choose a name",
                    index.name()
                ),
            )),
            Some(_) => Ok(true),
            None => match self.text_index().filter(|_| index.is_text()) {
                Some(other) => Err(Error::new(
                    ErrorKind::AlreadyExists,
                    format!("`{collection}` has its one text index, `{}`; drop that first", other.name()),
                )),
                None => Ok(false),
            },
        }
    }

    /// A copy that, with `replaces_text`, has no text index other than `index`.
    pub(crate) fn with_room_for(&self, index: &Index, replaces_text: bool) -> Self {
        let mut definition = self.clone();
        definition.indexes.retain(|other| !(replaces_text && other.is_text() && other != index));
        definition
    }

    pub(crate) fn text_index(&self) -> Option<&Index> {
        self.indexes.iter().find(|index| index.is_text())
    }
}
