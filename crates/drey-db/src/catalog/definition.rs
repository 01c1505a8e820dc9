use std::collections::BTreeSet;

use crate::{Error, ErrorKind, Index, Result, Schema};

/// The catalog's entry for a collection. An engine stores it unchanged, for instance as JSON.
///
/// ```
/// use drey::engine::Definition;
/// use drey::prelude::*;
///
/// let mut definition = Definition::default();
/// definition.indexes.push(Index::new("title"));
///
/// let stored = drey::serde_json::to_string(&definition).unwrap();
/// assert_eq!(drey::serde_json::from_str::<Definition>(&stored).unwrap(), definition);
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Definition {
    /// The indexes, oldest first.
    pub indexes: Vec<Index>,
    /// The schema that documents must satisfy.
    pub schema: Option<Schema>,
    /// The collections whose schemas link, or once linked, to this one.
    pub referrers: BTreeSet<String>,
    /// Whether any document has had an `_expires_at`, so that queries must check it.
    pub expires: bool,
    /// For how many seconds earlier versions are kept, if they are recorded.
    pub history: Option<u64>,
    /// The names that the collection has had, under which the change log may hold its documents.
    pub former_names: BTreeSet<String>,
    /// The features that a node must have to use the collection. See the module `format`.
    pub(crate) features: BTreeSet<String>,
}

impl Definition {
    /// Returns whether the definition has `index`. A different index with the same name is an error.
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
                    format!(
                        "`{collection}` can have only one text index, and has `{}`; drop that first",
                        other.name()
                    ),
                )),
                None => Ok(false),
            },
        }
    }

    /// Returns a copy. If `replaces_text` is set, the copy has no text index other than `index`.
    pub(crate) fn without_replaced_index(&self, index: &Index, replaces_text: bool) -> Self {
        let mut definition = self.clone();
        definition.indexes.retain(|other| !(replaces_text && other.is_text() && other != index));
        definition
    }

    pub(crate) fn text_index(&self) -> Option<&Index> {
        self.indexes.iter().find(|index| index.is_text())
    }
}
