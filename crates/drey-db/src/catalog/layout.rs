//! A definition whose indexes are compiled, and the keys that they hold for a document.

use std::collections::BTreeMap;
use std::sync::Arc;

use drey_query::compiled::{Occurrence, SYSTEM_FIELDS, TextFields};
use drey_query::{RawDocument, budget};

use super::Definition;
use super::index::{CompiledIndex, Keys};
use crate::{Index, Result};

/// The approximate memory that a key or a term needs beyond its own bytes.
const KEY_OVERHEAD: usize = 64;

/// A definition with its indexes ready for use.
#[derive(Debug, Default)]
pub(crate) struct Layout {
    pub definition: Definition,
    pub indexes: Vec<CompiledIndex>,
    /// The name and the fields of the text index, which is not among the others.
    pub text: Option<(String, Arc<TextFields>)>,
}

/// The index keys of a new document, made before the write lock is taken. The engine makes whatever is missing.
#[derive(Clone)]
pub(crate) struct PreparedKeys {
    layout: Arc<Layout>,
    /// In the order of [`Layout::indexes`].
    pub by_index: Vec<Option<Keys>>,
    /// The terms for the text index.
    pub terms: Option<BTreeMap<String, Occurrence>>,
}

impl Layout {
    pub fn new(definition: Definition) -> Result<Arc<Self>> {
        let keyed = definition.indexes.iter().filter(|index| !index.is_text());
        let indexes = keyed.map(Index::compile).collect::<Result<_>>()?;
        let text = definition.text_index();
        let fields = text.map(Index::text_fields).transpose()?.flatten();
        let text = text.map(|index| index.name().to_owned()).zip(fields);
        Ok(Arc::new(Self { definition, indexes, text }))
    }

    /// Makes the keys of a document whose id, revision and times are not final. Indexes on those fields are left out.
    pub fn prepare_keys(self: &Arc<Self>, document: &RawDocument) -> Result<PreparedKeys> {
        // An error is left for the engine to find again, so that the first of several faults is reported.
        let keys_for = |compiled: &CompiledIndex| {
            (!reads_system_fields(&compiled.index)).then(|| compiled.keys(document.json()).ok()).flatten()
        };
        let mut bytes = 0;
        let mut by_index = Vec::with_capacity(self.indexes.len());
        for keys in self.indexes.iter().map(keys_for) {
            let listed = keys.iter().flat_map(|keys| &keys.keys);
            bytes += listed.map(|(key, _)| key.len() + KEY_OVERHEAD).sum::<usize>();
            budget::hold(bytes)?;
            by_index.push(keys);
        }
        let text =
            self.text.as_ref().filter(|_| !self.definition.text_index().is_some_and(reads_system_fields));
        let terms = text.map(|(_, fields)| fields.terms(document.json()));
        bytes += terms.iter().flatten().map(|(term, _)| term.len() + KEY_OVERHEAD).sum::<usize>();
        budget::hold(bytes)?;
        Ok(PreparedKeys { layout: self.clone(), by_index, terms })
    }
}

impl PreparedKeys {
    /// Returns whether the keys were made for the indexes that `definition` has.
    pub fn fit(&self, definition: &Definition) -> bool {
        self.layout.definition.indexes == definition.indexes
    }
}

fn reads_system_fields(index: &Index) -> bool {
    index.has_field(|path| SYSTEM_FIELDS.iter().chain(&["_id"]).any(|name| path.starts_with(name)))
}
