//! Names a collection, and finds its definition and its schema in a context.

use std::sync::Arc;

use super::{Context, OpenTransaction, RegisteredModel};
use crate::base::error::abridged;
use crate::base::names::{NAME_BYTES, is_valid_name};
use crate::catalog::Definition;
use crate::catalog::schema::Declared;
use crate::engine::{BackendTransaction, Mode};
use crate::{Error, ErrorKind, Result};

/// Which collection a read or a write is for. With a [`Context`], it is what a `Collection` holds.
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

    /// One of Drey's own collections, whose names start with `_`.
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
            "{:?} cannot name a collection: use up to {NAME_BYTES} bytes of letters, digits, `-` and `_`, and do \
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

    /// Starts a change to the catalog, which no other may make to this collection meanwhile.
    pub async fn redefining(&self, context: &Context) -> Result<(OpenTransaction, Option<Definition>)> {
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
        let (tx, before) = self.redefining(context).await?;
        let mut definition = before.clone().unwrap_or_default();
        let answer = change(&mut definition);
        if before.as_ref() != Some(&definition) {
            tx.engine().define(self.name(), &definition).await?;
        }
        tx.commit().await.map(|()| answer)
    }

    /// The chosen model, or else the one that was last registered for this collection.
    pub fn model(&self, context: &Context) -> Option<Arc<RegisteredModel>> {
        self.chosen_model.clone().or_else(|| context.shared.schemas.model_of(self.name()))
    }

    /// The schema that applies: that of the model, or else the one in `definition`.
    pub fn declared_in(
        &self,
        context: &Context,
        definition: Option<&Definition>,
    ) -> Result<Option<Arc<Declared>>> {
        match (self.model(context), definition.and_then(|definition| definition.schema.as_ref())) {
            (Some(model), _) => model.schema.declared().cloned().map(Some),
            (None, stored) => {
                stored.map(|schema| context.shared.schemas.declared(self.name(), schema)).transpose()
            }
        }
    }

    /// Like [`declared_in`](Self::declared_in). It reads the definition only if there is no model.
    pub async fn declared(
        &self,
        context: &Context,
        tx: &dyn BackendTransaction,
    ) -> Result<Option<Arc<Declared>>> {
        let definition = if self.model(context).is_some() { None } else { tx.describe(self.name()).await? };
        self.declared_in(context, definition.as_ref())
    }
}
