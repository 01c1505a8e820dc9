//! The store as maps, with none of its code.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use drey_db::{Collation, Document, Error, ErrorKind, Id, Index, QueryError, RawDocument};
use drey_query::compiled::{Path, key};

#[derive(Clone, Default)]
pub struct Model(BTreeMap<String, Table>);

#[derive(Clone, Default)]
pub struct Table {
    pub documents: BTreeMap<Id, Rc<Stored>>,
    pub indexes: Vec<Index>,
}

/// A document with its revision, but without times.
pub struct Stored {
    pub document: Document,
    pub raw: RawDocument,
}

pub fn kind_of(error: QueryError) -> ErrorKind {
    Error::from(error).kind()
}

impl Model {
    pub fn collection(&self, name: &str) -> Table {
        self.0.get(name).cloned().unwrap_or_default()
    }

    /// Keeps what `change` does to a collection only if it succeeds.
    pub fn change<T>(
        &mut self,
        name: &str,
        change: impl FnOnce(&mut Table) -> Result<T, ErrorKind>,
    ) -> Result<T, ErrorKind> {
        let mut table = self.collection(name);
        change(&mut table).inspect(|_| drop(self.0.insert(name.to_owned(), table)))
    }
}

impl Table {
    pub fn raw(&self) -> Vec<RawDocument> {
        self.documents.values().map(|stored| stored.raw.clone()).collect()
    }

    /// Stores a document without a look at unique keys, and answers whether that changed anything.
    pub fn put(&mut self, mut document: Document) -> Result<bool, ErrorKind> {
        document.normalize().map_err(kind_of)?;
        let id = Id::from_value(&document["_id"]).map_err(kind_of)?;
        let before = self.documents.get(&id).map(|stored| &stored.document);
        let rev = before.and_then(Document::rev).unwrap_or(0);
        document.set("_rev", rev).unwrap();
        if before == Some(&document) {
            return Ok(false);
        } else if id.twin().is_some_and(|twin| self.documents.contains_key(&twin)) {
            return Err(ErrorKind::DuplicateKey);
        }
        document.set("_rev", rev + 1).unwrap();
        self.documents.insert(id, Rc::new(Stored { raw: (&document).into(), document }));
        Ok(true)
    }

    pub fn insert(&mut self, mut document: Document) -> Result<(), ErrorKind> {
        document.normalize().map_err(kind_of)?;
        if document.id().is_some_and(|id| self.documents.contains_key(&id)) {
            return Err(ErrorKind::DuplicateKey);
        }
        self.put(document).and_then(|_| self.check_unique())
    }

    /// Two documents clash if they share a value in every field of a unique index.
    pub fn check_unique(&self) -> Result<(), ErrorKind> {
        for index in self.indexes.iter().filter(|index| index.is_unique()) {
            let paths: Vec<_> = index.fields().fields().map(|(path, _)| Path::parse(path).unwrap()).collect();
            let mut listed: Vec<Vec<BTreeSet<Vec<u8>>>> = Vec::new();
            for Stored { raw, .. } in self.documents.values().map(Rc::as_ref) {
                let present = paths.iter().any(|path| path.any(raw.json(), &mut |place| place.is_some()));
                if index.is_sparse() && !present {
                    continue;
                }
                let own: Vec<_> = paths.iter().map(|path| values_at(path, raw, index)).collect();
                if listed.iter().any(|other| other.iter().zip(&own).all(|(a, b)| !a.is_disjoint(b))) {
                    return Err(ErrorKind::DuplicateKey);
                }
                listed.push(own);
            }
        }
        Ok(())
    }
}

fn values_at(path: &Path, document: &RawDocument, index: &Index) -> BTreeSet<Vec<u8>> {
    let mut keys = BTreeSet::new();
    path.each_key(document.json(), Collation::Exact, &mut |key| keys.extend([key.to_vec()]));
    if keys.is_empty() {
        keys.insert(vec![key::NULL]);
    }
    keys.retain(|key| !(index.has_distinct_nulls() && matches!(key[..], [key::NULL | key::EMPTY_ARRAY])));
    keys
}
