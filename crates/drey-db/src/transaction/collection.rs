//! Names a collection, and finds its definition and its schema in a context.

use std::sync::Arc;

use super::{Context, OpenTransaction, RegisteredModel};
use crate::base::error::abridged;
use crate::base::names::{MAX_NAME_BYTES, is_valid_name};
use crate::catalog::Definition;
use crate::catalog::schema::CompiledSchema;
use crate::engine::{BackendTransaction, Mode};
use crate::{Error, ErrorKind, Result};

/// The collection that a read or a write is for. A `Collection` consists of this and a [`Context`].
#[derive(Clone, Debug)]
pub(crate) struct CollectionRef {
    name: Arc<str>,
    is_valid: bool,
    /// The model that the caller means, where several share the collection.
    pub chosen_model: Option<Arc<RegisteredModel>>,
}

impl CollectionRef {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), is_valid: is_valid_name(name), chosen_model: None }
    }

    /// Refers to one of Drey's own collections, whose names start with `_`.
    pub fn internal(name: &str) -> Self {
        Self { name: name.into(), is_valid: true, chosen_model: None }
    }

    pub fn is_internal(&self) -> bool {
        self.name.starts_with('_')
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn checked_name(&self) -> Result<&Arc<str>> {
        if self.is_valid {
            return Ok(&self.name);
        }
        let message = format!(
            "{:?} cannot name a collection: use up to {MAX_NAME_BYTES} bytes of letters, digits, `-` and `_`, and do \
             not start with `_`",
            abridged(&self.name)
        );
        Err(Error::new(ErrorKind::InvalidName, message))
    }

    pub async fn definition(&self, context: &Context) -> Result<Option<Definition>> {
        let name = self.checked_name()?;
        match &context.scope {
            Some(scope) => scope.enter()?.tx.describe(name).await,
            None => context.engine_for_reads().describe(name).await,
        }
    }

    /// Starts a change to the catalog, and locks this collection's entry against other changes.
    pub async fn begin_redefine(&self, context: &Context) -> Result<(OpenTransaction, Option<Definition>)> {
        self.checked_name()?;
        let tx = context.begin_writing(Mode::LongWrite).await?;
        tx.engine().lock(&format!("catalog:{}", self.name), true).await?;
        let definition = tx.engine().describe(&self.name).await?;
        Ok((tx, definition))
    }

    pub async fn redefine<T>(
        &self,
        context: &Context,
        change: impl FnOnce(&mut Definition) -> T,
    ) -> Result<T> {
        let (tx, before) = self.begin_redefine(context).await?;
        let mut definition = before.clone().unwrap_or_default();
        let output = change(&mut definition);
        if before.as_ref() != Some(&definition) {
            tx.engine().define(self.name(), &definition).await?;
        }
        tx.commit().await.map(|()| output)
    }

    /// Returns the chosen model, or else the one that was last registered for this collection.
    pub fn model(&self, context: &Context) -> Option<Arc<RegisteredModel>> {
        self.chosen_model.clone().or_else(|| context.shared.schemas.model_of(self.name()))
    }

    /// Returns the schema that applies: that of the model, or else the one in `definition`.
    pub fn compiled_schema_in(
        &self,
        context: &Context,
        definition: Option<&Definition>,
    ) -> Result<Option<Arc<CompiledSchema>>> {
        match (self.model(context), definition.and_then(|definition| definition.schema.as_ref())) {
            (Some(model), _) => model.schema.compiled().cloned().map(Some),
            (None, stored) => {
                stored.map(|schema| context.shared.schemas.compiled_schema(self.name(), schema)).transpose()
            }
        }
    }

    /// Like [`compiled_schema_in`](Self::compiled_schema_in). It reads the definition only if there is no model.
    pub async fn compiled_schema(
        &self,
        context: &Context,
        tx: &dyn BackendTransaction,
    ) -> Result<Option<Arc<CompiledSchema>>> {
        let definition = if self.model(context).is_some() { None } else { tx.describe(self.name()).await? };
        self.compiled_schema_in(context, definition.as_ref())
    }
}
