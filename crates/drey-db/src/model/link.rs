use std::any::Any;
use std::fmt;

use drey_query::{Id, RawDocument};
use futures_util::future::BoxFuture;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Value, json};

use super::support::{AnyLink, Describing, Written};
use super::{Describe, Doc, Model, Operand, linking};
use crate::{Db, Result};

/// A reference to a document of the model `M`. Only the id is stored. A `Vec` of links refers to many.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// #[derive(Model, Serialize, Deserialize)]
/// struct Author {
///     name: String,
/// }
///
/// #[derive(Model, Serialize, Deserialize)]
/// struct Book {
///     title: String,
///     author: Link<Author>,
/// }
///
/// let db = Db::open("memory:").await?;
/// db.register::<Author>().await?;
/// db.register::<Book>().await?;
/// let austen = db.insert(Author { name: "Jane Austen".into() }).await?;
/// db.insert(Book { title: "Emma".into(), author: Link::from(&austen) }).await?;
///
/// let mut book = db.query::<Book>().one().await?;
/// assert!(book.author.get().is_none());
/// assert_eq!(book.author.fetch(&db).await?.name, "Jane Austen");
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct Link<M> {
    id: Id,
    loaded: Option<Box<Doc<M>>>,
}

impl<M: Model> Link<M> {
    /// Creates a link to the document with this id.
    pub fn to(id: impl Into<Id>) -> Self {
        Self { id: id.into(), loaded: None }
    }

    /// Creates a link to a new document, which is inserted when the document that holds the link is inserted or saved.
    pub fn new(value: M) -> Self {
        let given_id =
            serde_json::to_value(&value).ok().and_then(|fields| Id::from_value(&fields["_id"]).ok());
        Doc::from_parts(given_id.unwrap_or_else(crate::base::clock::new_id), value, None).into()
    }

    /// Returns the id of the linked document.
    pub fn id(&self) -> &Id {
        &self.id
    }

    /// Returns the linked document, if it has been fetched.
    pub fn get(&self) -> Option<&Doc<M>> {
        self.loaded.as_deref()
    }

    /// Returns the fetched document for changing. [`Db::save_linked`] saves the changes.
    pub fn get_mut(&mut self) -> Option<&mut Doc<M>> {
        self.loaded.as_deref_mut()
    }

    /// Returns the linked document, and fetches it first if necessary. It may be soft-deleted. A dangling link fails
    /// with `NotFound`.
    pub async fn fetch(&mut self, db: &Db) -> Result<&mut Doc<M>> {
        let loaded = match self.loaded.take() {
            Some(loaded) => loaded,
            None => {
                let stored = db.collection(M::COLLECTION).get_stored(&self.id).await?;
                Box::new(Doc::read(stored.ok_or_else(|| linking::dangling(M::COLLECTION, &self.id))?)?)
            }
        };
        Ok(self.loaded.insert(loaded))
    }
}

impl<M: Model> AnyLink for Link<M> {
    fn target(&self) -> (&'static str, &Id) {
        (M::COLLECTION, &self.id)
    }

    fn is_loaded(&self) -> bool {
        self.loaded.is_some()
    }

    fn is_unsaved(&self) -> bool {
        self.get().is_some_and(|doc| doc.stored().is_none())
    }

    fn load(&mut self, document: RawDocument) -> Result<()> {
        Doc::read(document).map(|doc| self.loaded = Some(Box::new(doc)))
    }

    fn inner_links<'a>(&'a mut self, found: &mut Vec<&'a mut dyn AnyLink>) {
        self.get_mut().into_iter().for_each(|doc| doc.links(found));
    }

    fn take_loaded(&mut self) -> Option<Box<dyn Any + Send>> {
        self.loaded.take().map(|loaded| loaded as _)
    }

    fn put_loaded(&mut self, loaded: Box<dyn Any + Send>) {
        self.loaded = loaded.downcast().ok();
    }

    fn write<'a>(
        &'a mut self,
        tx: &'a Db,
        changed_too: bool,
        written: &'a mut Written,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let Some(doc) = self.loaded.as_deref_mut() else { return Ok(()) };
            let key = (M::COLLECTION, self.id.clone());
            let is_new = doc.stored().is_none();
            // Clones of the same new link insert its document only once.
            if is_new && written.contains_key(&key) {
                return Ok(());
            } else if is_new || changed_too {
                linking::write_targets(doc, tx, changed_too, written).await?;
            }
            if is_new || (changed_too && doc.is_changed()) {
                written.insert(key, tx.store(doc, false).await?);
            }
            Ok(())
        })
    }

    fn adopt(&mut self, written: &Written) -> Result<()> {
        self.loaded.as_deref_mut().map_or(Ok(()), |doc| linking::adopt_written(doc, written))
    }
}

impl<M: Model> Describe for Link<M> {
    type Plain = Self;
    type Fields<N> = ();

    fn describe(_: &mut Describing) -> Value {
        json!({"type": ["string", "integer"], "link": M::COLLECTION})
    }

    fn fields_at<N>(_: &str) {}

    fn links<'a>(&'a mut self, found: &mut Vec<&'a mut dyn AnyLink>) {
        found.push(self);
    }
}

macro_rules! link_operands {
    ($($operand:ty => |$this:ident| $id:expr;)*) => {$(
        impl<M> Operand<Link<M>> for $operand {
            fn to_operand(&self) -> Result<Value> {
                let $this = self;
                Ok(Id::clone($id).into())
            }
        }
    )*};
}

link_operands! {
    &Doc<M> => |doc| doc.id();
    &Id => |id| id;
    Id => |id| id;
}

/// Links to the document without holding it.
impl<M> From<&Doc<M>> for Link<M> {
    fn from(doc: &Doc<M>) -> Self {
        Self { id: doc.id().clone(), loaded: None }
    }
}

/// Links to the document and holds it, as if it had been fetched.
impl<M> From<Doc<M>> for Link<M> {
    fn from(doc: Doc<M>) -> Self {
        Self { id: doc.id().clone(), loaded: Some(Box::new(doc)) }
    }
}

impl<M> PartialEq for Link<M> {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl<M> Eq for Link<M> {}

impl<M> fmt::Debug for Link<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Link").field(&self.id).finish()
    }
}

impl<M> Serialize for Link<M> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.id.serialize(serializer)
    }
}

impl<'de, M> Deserialize<'de> for Link<M> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let id = Id::deserialize(deserializer).map_err(|_| serde::de::Error::custom("expected an id"))?;
        Ok(Self { id, loaded: None })
    }
}
