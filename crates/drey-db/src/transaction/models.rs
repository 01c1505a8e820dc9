//! The models that this process has registered, and the schemas that it has compiled.

use std::any::TypeId;
use std::collections::HashMap;
use std::sync::Arc;

use drey_query::{Document, Id, RawDocument};
use futures_util::future::BoxFuture;
use parking_lot::RwLock;

use super::Context;
use crate::catalog::schema::CompiledSchema;
use crate::catalog::{Definition, Layout};
use crate::engine::Change;
use crate::{Result, Schema, Violation};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WriteEvent {
    Insert,
    Update,
    Delete,
    SoftDelete,
    Restore,
}

impl WriteEvent {
    /// Returns the event of storing a document over `before`.
    pub fn of_put(before: Option<&RawDocument>) -> Self {
        if before.is_some() { Self::Update } else { Self::Insert }
    }
}

/// How the write path calls the validation and the hooks of a model, whose type it does not know.
pub(crate) trait ModelCallbacks: Send + Sync {
    fn has_hooks(&self) -> bool;

    /// Adds the violations that the struct's fields and its own `validate` method find in `document`.
    fn validate(&self, document: &Document, violations: &mut Vec<Violation>);

    /// Returns the document as the hooks leave it, if they can change it.
    fn before<'a>(
        &'a self,
        event: WriteEvent,
        id: &'a Id,
        document: &'a Document,
        stored: Option<&'a RawDocument>,
        tx: Context,
    ) -> BoxFuture<'a, Result<Option<Document>>>;

    fn after<'a>(&'a self, event: WriteEvent, change: &'a Change, tx: Context) -> BoxFuture<'a, Result<()>>;
}

/// A model that this process has registered.
pub(crate) struct RegisteredModel {
    pub collection: &'static str,
    pub schema: Schema,
    pub callbacks: Box<dyn ModelCallbacks>,
}

impl std::fmt::Debug for RegisteredModel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("RegisteredModel").field(&self.collection).finish()
    }
}

/// What this process knows about schemas.
#[derive(Default)]
pub(crate) struct Schemas {
    /// A program uses its own models, whatever schema another version of it has stored since.
    models: RwLock<Vec<(TypeId, Arc<RegisteredModel>)>>,
    /// The stored schemas last seen, which are costly to check again.
    stored: RwLock<HashMap<String, Schema>>,
    /// The definitions that inserts saw last, for which the next ones are prepared.
    layouts: RwLock<HashMap<String, Arc<Layout>>>,
}

impl Schemas {
    pub fn register(&self, model: TypeId, registered: Arc<RegisteredModel>) {
        let mut models = self.models.write();
        models.retain(|(known, _)| *known != model);
        models.push((model, registered));
    }

    pub fn model(&self, model: TypeId) -> Option<Arc<RegisteredModel>> {
        self.models.read().iter().find(|(known, _)| *known == model).map(|(_, registered)| registered.clone())
    }

    pub(super) fn model_of(&self, collection: &str) -> Option<Arc<RegisteredModel>> {
        self.models
            .read()
            .iter()
            .rfind(|(_, registered)| registered.collection == collection)
            .map(|(_, registered)| registered.clone())
    }

    /// Returns the compiled form of a stored schema. Equal copies, as different connections read them, share one.
    pub fn compiled_schema(&self, collection: &str, schema: &Schema) -> Result<Arc<CompiledSchema>> {
        if !schema.is_compiled() {
            let known = self.stored.read().get(collection).filter(|known| *known == schema).cloned();
            match known {
                Some(known) => schema.compile_as(&known),
                None => drop(self.stored.write().insert(collection.to_owned(), schema.clone())),
            }
        }
        schema.compiled().cloned().map_err(|error| error.context(format!("`{collection}`")))
    }

    /// Returns the definition that an insert saw last, or else an empty one. It may be outdated.
    pub fn last_layout(&self, collection: &str) -> Arc<Layout> {
        self.layouts.read().get(collection).cloned().unwrap_or_default()
    }

    pub fn remember_layout(&self, collection: &str, definition: &Definition) {
        // An index that cannot be compiled fails the write itself, if the engine needs it.
        let layout = Layout::new(definition.clone()).unwrap_or_default();
        self.layouts.write().insert(collection.to_owned(), layout);
    }
}
