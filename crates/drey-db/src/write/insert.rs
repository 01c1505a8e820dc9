//! The insert of one document, with as much of the work as possible done before the write lock is taken.
//!
//! That work uses the definition that this process saw last. Under the lock the definition is read again, and if
//! another process has changed it, the work is done once more.

use std::sync::Arc;

use drey_query::{Document, Id, RawDocument};
use serde_json::Value;

use super::links::{NewLink, new_links};
use super::stamp::{Draft, SerializedDraft, copy_system_fields};
use super::validate::violations;
use super::{WriteOperation, as_value, conform};
use crate::catalog::schema::CompiledSchema;
use crate::catalog::{Layout, PreparedKeys};
use crate::read::expiry::EXPIRES_AT;
use crate::transaction::{CollectionRef, Context, WriteEvent};
use crate::{Error, Result};

/// A document that is ready to be inserted.
#[doc(hidden)]
#[derive(Clone)]
pub struct NewDocument {
    body: Body,
    /// The definition that the work was done for. It is `None` inside a transaction, which has the lock already.
    expected: Option<Arc<Layout>>,
    validated: Option<Validated>,
    keys: Option<PreparedKeys>,
    renews_id: bool,
}

/// A new document in the form that the caller had. Only a schema needs a tree.
#[derive(Clone)]
pub(crate) enum Body {
    Text(SerializedDraft),
    Tree(Draft),
}

/// The proof that a document has passed a schema.
#[derive(Clone)]
struct Validated {
    schema: Arc<CompiledSchema>,
    given: GivenTimes,
    links: Vec<NewLink>,
}

/// The values that [`conform`] may change, kept so that its work can be undone if the schema was outdated.
#[derive(Clone, PartialEq)]
struct GivenTimes {
    times: Vec<Value>,
    expires_at: Option<Value>,
}

/// A document as it was inserted.
pub(crate) struct Inserted {
    pub text: RawDocument,
    /// The same document, if the insert had to parse it under the lock.
    pub tree: Option<Document>,
}

impl Body {
    fn into_text(self) -> SerializedDraft {
        match self {
            Self::Text(serialized) => serialized,
            Self::Tree(draft) => draft.into_serialized(),
        }
    }

    fn into_tree(self) -> Result<Draft> {
        match self {
            Self::Text(serialized) => serialized.parse(),
            Self::Tree(draft) => Ok(draft),
        }
    }
}

impl GivenTimes {
    fn of(schema: &CompiledSchema, document: &mut Document) -> Self {
        let mut times = Vec::new();
        each_time(schema, document, &mut |time| times.push(time.clone()));
        Self { times, expires_at: document.fields().get(EXPIRES_AT).cloned() }
    }

    fn restore(self, schema: &CompiledSchema, document: &mut Document) {
        let mut times = self.times.into_iter();
        each_time(schema, document, &mut |time| *time = times.next().unwrap_or_default());
        match self.expires_at {
            Some(time) => document.fields_mut().insert(EXPIRES_AT.to_owned(), time),
            None => document.fields_mut().shift_remove(EXPIRES_AT),
        };
    }
}

fn each_time(schema: &CompiledSchema, document: &mut Document, visit: &mut dyn FnMut(&mut Value)) {
    as_value(document, |root| schema.times.places().iter().for_each(|place| place.each(root, visit)));
}

impl NewDocument {
    /// Validates and serializes a document and makes its index keys. Also returns its tree, if validation made one.
    pub(crate) async fn prepare(
        context: &Context,
        collection: &CollectionRef,
        body: Body,
    ) -> Result<(Self, Option<Document>)> {
        let mut new = Self { body, expected: None, validated: None, keys: None, renews_id: false };
        // Hooks run inside the transaction, and may change the document.
        let has_hooks = collection.model(context).is_some_and(|model| model.callbacks.has_hooks());
        if context.scope.is_some() || context.unchecked || has_hooks {
            return Ok((new, None));
        }
        let layout = context.shared.schemas.last_layout(collection.name());
        new.expected = Some(layout.clone());
        let mut tree = None;
        if let Some(schema) = collection.compiled_schema_in(context, Some(&layout.definition))? {
            (new, tree) = Box::pin(new.validate(context, collection, schema)).await?;
            if new.validated.is_none() {
                return Ok((new, None));
            }
        }
        let serialized = new.body.into_text();
        if context.shared.engine.uses_prepared_keys() && !layout.definition.indexes.is_empty() {
            new.keys = Some(layout.prepare_keys(serialized.raw())?);
        }
        Ok((Self { body: Body::Text(serialized), ..new }, tree))
    }

    /// Returns the document as it came if it breaks a `schema` that has turned out to be outdated.
    async fn validate(
        self,
        context: &Context,
        collection: &CollectionRef,
        schema: Arc<CompiledSchema>,
    ) -> Result<(Self, Option<Document>)> {
        let (text, mut draft) = match self.body {
            Body::Text(serialized) => (Some(serialized.clone()), serialized.parse()?),
            Body::Tree(draft) => (None, draft),
        };
        let given = GivenTimes::of(&schema, &mut draft.body);
        conform(&schema, &mut draft.body);
        let found = violations(&schema, collection.model(context).as_deref(), &mut draft.body, None, false);
        let links = if found.is_empty() {
            new_links(&schema, None, &mut draft.body)
        } else {
            Err(Error::invalid(found))
        };
        let links = match links {
            Ok(links) => links,
            Err(refusal) => {
                let definition = collection.definition(&context.primary()).await?;
                if collection
                    .compiled_schema_in(context, definition.as_ref())?
                    .is_some_and(|now| Arc::ptr_eq(&now, &schema))
                {
                    return drey_query::budget::failure().map_err(Error::from).and(Err(refusal));
                }
                given.restore(&schema, &mut draft.body);
                return Ok((Self { body: Body::Tree(draft), ..self }, None));
            }
        };
        let text = text.filter(|_| GivenTimes::of(&schema, &mut draft.body) == given);
        let body = Body::Text(text.unwrap_or_else(|| draft.to_serialized()));
        Ok((Self { body, validated: Some(Validated { schema, given, links }), ..self }, Some(draft.body)))
    }

    /// Has the generated id replaced by a new one under the lock, so that ids are in the order of the commits.
    pub(crate) fn with_id_made_under_the_lock(self) -> Self {
        Self { renews_id: true, ..self }
    }
}

impl Inserted {
    /// Returns the document as a tree. `prepared` is the one from [`NewDocument::prepare`], which saves a parse.
    pub fn into_tree(self, prepared: Option<Document>) -> Result<Document> {
        match (self.tree, prepared) {
            (Some(tree), _) => Ok(tree),
            (None, Some(mut tree)) => {
                copy_system_fields(&self.text, &mut tree);
                Ok(tree)
            }
            (None, None) => Ok(self.text.parse()?),
        }
    }
}

impl WriteOperation {
    pub async fn insert(&mut self, new: NewDocument) -> Result<Inserted> {
        let NewDocument { body, expected, validated, keys, renews_id } = new;
        let body = match body {
            Body::Text(serialized) if renews_id => Body::Text(serialized.with_new_id()),
            Body::Tree(draft) if renews_id => Body::Tree(draft.with_new_id()),
            body => body,
        };
        let has_same_schema = validated.as_ref().map(|validated| Arc::as_ptr(&validated.schema))
            == self.declared.as_ref().map(Arc::as_ptr);
        if expected
            .is_some_and(|layout| !has_same_schema || layout.definition.indexes != self.definition.indexes)
        {
            self.context.shared.schemas.remember_layout(self.collection.name(), &self.definition);
        }
        if has_same_schema {
            let change = body.into_text().insertion(&self.origin.at)?;
            let text = change.after.clone().ok_or_else(Error::ended)?;
            self.links.note_new(None, validated.map(|validated| validated.links).unwrap_or_default())?;
            self.pending.keys = keys.filter(|_| self.pending.changes.is_empty());
            self.store(None, WriteEvent::Insert, change).await?;
            return Ok(Inserted { text, tree: None });
        }
        let mut draft = body.into_tree()?;
        if let Some(Validated { schema, given, .. }) = validated {
            given.restore(&schema, &mut draft.body);
        }
        let (text, tree) = Box::pin(self.put_returning_text(draft, None)).await?;
        Ok(Inserted { text, tree: Some(tree) })
    }
}
