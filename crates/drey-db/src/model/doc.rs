use std::ops::{Deref, DerefMut};

use drey_query::compiled::to_value;
use drey_query::{Document, Id, RawDocument};
use serde::{Serialize, Serializer};
use serde_json::Value;

use super::support::AnyLink;
use super::{Describe, Model, Path, changes};
use crate::base::document::id_of;
use crate::catalog::schema::{DELETED_AT, DELETED_BY, DELETED_REASON};
use crate::{Error, Result};

/// A value of a model with its id, revision and timestamps. It dereferences to the value, and tracks what has changed
/// since it was read or saved.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     title: String,
///     pages: u32,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Book>().await?;
/// let mut book: Doc<Book> = db.insert(Book { title: "Emma".into(), pages: 474 }).await?;
/// book.pages = 480;
/// assert_eq!(book.changed_fields(), ["pages"]);
///
/// db.save(&mut book).await?;
/// assert_eq!((book.rev(), book.is_changed()), (2, false));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct Doc<M> {
    id: Id,
    value: M,
    /// `None` until the document is inserted.
    stored: Option<RawDocument>,
    /// In a hook that runs after an update, the state before that update.
    earlier: Option<RawDocument>,
}

/// When a document was soft-deleted, by whom, and why.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// #[drey(soft_delete)]
/// struct Comment {
///     text: String,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Comment>().await?;
/// let comment = db.insert(Comment { text: "Buy now".into() }).await?;
/// db.acting_as("ada").delete_because(&comment, "spam").await?;
///
/// let deletion = db.query::<Comment>().only_deleted().one().await?.deletion().unwrap();
/// assert_eq!((deletion.by.as_deref(), deletion.reason.as_deref()), (Some("ada"), Some("spam")));
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Deletion {
    /// The time of the deletion, as RFC 3339 in UTC.
    pub at: String,
    /// The actor that [`Db::acting_as`](crate::Db::acting_as) named.
    pub by: Option<String>,
    /// The reason that was given.
    pub reason: Option<String>,
}

impl<M> Doc<M> {
    /// Returns the document's id.
    pub fn id(&self) -> &Id {
        &self.id
    }

    /// Returns the revision, which is 0 before the insert and 1 after it.
    pub fn rev(&self) -> u64 {
        self.stored.as_ref().map_or(0, |stored| stored.rev().unwrap_or(1))
    }

    /// Returns when the document was inserted, as RFC 3339 in UTC. It is empty before the insert.
    pub fn created_at(&self) -> String {
        self.text("_created_at").unwrap_or_default()
    }

    /// Returns when the document last changed, as RFC 3339 in UTC. It is empty before the insert.
    pub fn updated_at(&self) -> String {
        self.text("_updated_at").unwrap_or_default()
    }

    /// Returns the details of the soft delete, if the document is soft-deleted.
    pub fn deletion(&self) -> Option<Deletion> {
        Some(Deletion {
            at: self.text(DELETED_AT)?,
            by: self.text(DELETED_BY),
            reason: self.text(DELETED_REASON),
        })
    }

    /// Returns the value without its id and metadata.
    pub fn into_inner(self) -> M {
        self.value
    }

    /// Returns the document as it was read or saved, including the fields that the struct does not know.
    pub fn stored(&self) -> Option<&RawDocument> {
        self.stored.as_ref()
    }

    fn text(&self, name: &str) -> Option<String> {
        Some(self.stored.as_ref()?.json().field(format!("\"{name}\"").as_bytes())?.as_str()?.into_owned())
    }
}

pub(super) fn decode<M: Model>(document: &RawDocument) -> Result<M> {
    document.decode().map_err(|error| Error::from(error).context(format!("`{}`", M::COLLECTION)))
}

/// Returns a stored document as the struct sees it, by decoding and encoding it again.
fn round_trip<M: Model>(document: &RawDocument) -> Result<Value> {
    Ok(to_value(&decode::<M>(document)?)?)
}

impl<M: Model> Doc<M> {
    pub(super) fn read(stored: RawDocument) -> Result<Self> {
        Ok(Self { id: id_of(&stored)?, value: decode(&stored)?, stored: Some(stored), earlier: None })
    }

    pub(super) fn from_parts(id: Id, value: M, stored: Option<RawDocument>) -> Self {
        Self { id, value, stored, earlier: None }
    }

    pub(super) fn since(self, earlier: Option<RawDocument>) -> Self {
        Self { earlier, ..self }
    }

    /// Returns the value as it was read or last saved. In an update hook, that is the value before the update.
    pub fn original(&self) -> Result<Option<M>> {
        self.earlier.as_ref().or(self.stored.as_ref()).map(decode).transpose()
    }

    /// Returns the dotted paths of the fields that differ from the [original](Self::original). A list counts as one
    /// field.
    pub fn changed_fields(&self) -> Vec<String> {
        let old =
            self.earlier.as_ref().or(self.stored.as_ref()).and_then(|stored| round_trip::<M>(stored).ok());
        // This skips the check for NaN, which therefore shows as a change to null.
        let new = serde_json::to_value(&self.value).unwrap_or_default();
        let mut found = Vec::new();
        changes::differences(&old.unwrap_or_else(|| serde_json::json!({})), &new, "", &mut found);
        found
    }

    /// Returns whether any field differs from the [original](Self::original).
    pub fn is_changed(&self) -> bool {
        !self.changed_fields().is_empty()
    }

    /// Returns whether this field, or anything inside it, differs from the [original](Self::original).
    pub fn has_changed<T: Describe>(&self, field: Path<M, T>) -> bool {
        let contains = |outer: &str, inner: &str| {
            inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        self.changed_fields()
            .iter()
            .any(|changed| contains(field.as_str(), changed) || contains(changed, field.as_str()))
    }

    /// Discards the unsaved changes.
    pub fn revert(&mut self) -> Result<()> {
        self.stored.clone().map_or(Ok(()), |stored| self.adopt(stored))
    }

    /// Returns `current` with the changes that were made to the value since it was read.
    pub(super) fn applied_to(&self, current: &RawDocument, schema: &Value) -> Result<Document> {
        let mut merged = Value::from(current.parse()?);
        let old = round_trip::<M>(self.stored.as_ref().unwrap_or(current))?;
        changes::apply_changes(&mut merged, &old, &to_value(&self.value)?, schema);
        Ok(Document::from_value(merged)?)
    }

    pub(super) fn links<'a>(&'a mut self, found: &mut Vec<&'a mut dyn AnyLink>) {
        self.value.links(found);
    }

    /// Replaces this document's state with `stored`. Its links keep the documents that they have loaded.
    pub(super) fn adopt(&mut self, stored: RawDocument) -> Result<()> {
        let mut fresh = Self::read(stored)?;
        // An equal value is kept, which preserves the fields that serde skips.
        if serde_json::to_value(&fresh.value).ok() == serde_json::to_value(&self.value).ok() {
            std::mem::swap(&mut fresh.value, &mut self.value);
        } else {
            let mut old = Vec::new();
            let mut new = Vec::new();
            self.links(&mut old);
            fresh.links(&mut new);
            let key = |(collection, id): (&'static str, &Id)| (collection, id.clone());
            let mut loaded = std::collections::BTreeMap::<_, Vec<_>>::new();
            for link in old.into_iter().rev() {
                if let Some(document) = link.take_loaded() {
                    loaded.entry(key(link.target())).or_default().push(document);
                }
            }
            for link in new {
                if let Some(document) = loaded.get_mut(&key(link.target())).and_then(Vec::pop) {
                    link.put_loaded(document);
                }
            }
        }
        *self = fresh;
        Ok(())
    }
}

impl<M> Deref for Doc<M> {
    type Target = M;

    fn deref(&self) -> &M {
        &self.value
    }
}

impl<M> DerefMut for Doc<M> {
    fn deref_mut(&mut self) -> &mut M {
        &mut self.value
    }
}

impl<M> From<&Doc<M>> for Id {
    fn from(doc: &Doc<M>) -> Self {
        doc.id.clone()
    }
}

/// Serializes the fields of the value, including hidden ones, with `_id`, `_rev`, `_created_at` and `_updated_at`.
impl<M: Serialize> Serialize for Doc<M> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields =
            serde_json::Map::from(Document::encode(&self.value).map_err(serde::ser::Error::custom)?);
        fields.shift_insert(0, "_id".to_owned(), self.id.clone().into());
        fields.insert("_rev".to_owned(), self.rev().into());
        fields.extend(["_created_at", "_updated_at"].map(|name| (name.to_owned(), self.text(name).into())));
        fields.serialize(serializer)
    }
}
