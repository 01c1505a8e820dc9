//! A collection's schema: a JSON Schema, with a few keywords of Drey's own.

mod compiled;
mod validator;

use std::sync::{Arc, OnceLock};

pub(crate) use compiled::{CompiledSchema, Lifetime, RECURSIVE};
pub use compiled::{LinkField, OnDelete};
use drey_query::budget;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use crate::{Index, Result, Violation};

/// When a document was soft-deleted, by whom, and why.
pub(crate) const DELETED_AT: &str = "_deleted_at";
pub(crate) const DELETED_BY: &str = "_deleted_by";
pub(crate) const DELETED_REASON: &str = "_deleted_reason";
pub(crate) const DELETION_FIELDS: [&str; 3] = [DELETED_AT, DELETED_BY, DELETED_REASON];

/// The description of a collection: its fields, their constraints, its indexes and its links. It comes from
/// `#[derive(Model)]` or from a JSON Schema. It is stored, so every program that opens the database enforces it.
///
/// ```
/// use drey::prelude::*;
/// use drey::Schema;
///
/// let schema = Schema::new(json!({
///     "required": ["slug"],
///     "properties": {
///         "slug": {"type": "string", "unique": true},
///         "published": {"type": "string", "format": "date-time"},
///         "author": {"link": "authors", "on_delete": "cascade"},
///     },
/// }))?;
/// assert_eq!(schema.links()[0].collection, "authors");
/// # Ok::<(), drey::Error>(())
/// ```
#[derive(Clone)]
pub struct Schema(Arc<Inner>);

struct Inner {
    json: Value,
    /// A stored schema is compiled on first use.
    declared: OnceLock<Result<Arc<CompiledSchema>>>,
}

impl Schema {
    /// Checks a JSON Schema. A keyword that Drey would not enforce is an error.
    pub fn new(json: Value) -> Result<Self> {
        let schema = Self::unchecked(json);
        schema.compiled()?;
        Ok(schema)
    }

    fn unchecked(json: Value) -> Self {
        Self(Arc::new(Inner { json, declared: OnceLock::new() }))
    }

    pub(crate) fn compiled(&self) -> Result<&Arc<CompiledSchema>> {
        // The outcome is kept for all callers, so the budget of the first must not decide it.
        let read = || budget::unmetered(|| CompiledSchema::read(&self.0.json)).map(Arc::new);
        self.0.declared.get_or_init(read).as_ref().map_err(Clone::clone)
    }

    pub(crate) fn is_compiled(&self) -> bool {
        self.0.declared.get().is_some()
    }

    /// Takes over the compiled form of an equal schema.
    pub(crate) fn compile_as(&self, equal: &Self) {
        drop(self.0.declared.set(equal.compiled().cloned()));
    }

    /// Returns the JSON Schema, which has the fields, their types and their constraints.
    pub fn json(&self) -> &Value {
        &self.0.json
    }

    /// Checks `document` against the keywords of JSON Schema. Uniqueness and links are not checked, since they need a
    /// database.
    pub fn check(&self, document: &Value) -> Result<Vec<Violation>> {
        let violations = self.compiled()?.validator.check(document);
        Ok(budget::failure().map(|()| violations)?)
    }

    /// Compiles a filter for testing single documents. It compares the declared times as a query does.
    #[doc(hidden)]
    pub fn compile(&self, filter: &crate::Filter) -> Result<drey_query::compiled::Condition> {
        let mut condition = filter.compile()?;
        self.compiled()?.times.apply_to(&mut condition)?;
        Ok(condition)
    }

    /// Returns the declared indexes, and one for each link.
    pub fn indexes(&self) -> &[Index] {
        self.compiled().map_or(&[], |declared| &declared.indexes)
    }

    /// Returns the fields that hold the ids of other documents.
    pub fn links(&self) -> &[LinkField] {
        self.compiled().map_or(&[], |declared| &declared.links)
    }

    /// Returns the paths of the fields that only admins may see, also under their earlier names.
    pub fn hidden(&self) -> &[String] {
        self.compiled().map_or(&[], |declared| &declared.hidden)
    }

    /// Returns the paths of the fields that are declared for search, each with its weight.
    #[doc(hidden)]
    pub fn searched(&self) -> &[(String, u32)] {
        self.compiled().map_or(&[], |declared| &declared.searched)
    }

    /// Returns the path of the time field that determines when documents expire, if there is one.
    #[doc(hidden)]
    pub fn expires_by(&self) -> Option<&str> {
        self.compiled().ok()?.lifetime.as_ref().map(|lifetime| &*lifetime.field)
    }

    /// Returns whether `_expires_at` is computed from the field at `path` or from one inside it, and so would reveal
    /// it.
    #[doc(hidden)]
    pub fn expiry_reveals(&self, path: &str) -> bool {
        let rest = self.expires_by().and_then(|field| field.strip_prefix(path));
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }

    /// Returns whether a delete only marks the document.
    pub fn soft_deletes(&self) -> bool {
        self.compiled().is_ok_and(|declared| declared.soft_delete)
    }
}

impl PartialEq for Schema {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.json == other.0.json
    }
}

impl std::fmt::Debug for Schema {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Schema({})", self.0.json)
    }
}

impl Serialize for Schema {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.json.serialize(serializer)
    }
}

/// This accepts any JSON. Use [`Schema::new`] to check it.
impl<'de> Deserialize<'de> for Schema {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Value::deserialize(deserializer).map(Self::unchecked)
    }
}
