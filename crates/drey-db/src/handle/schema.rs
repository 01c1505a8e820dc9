//! Stores the schema of a collection, and brings its indexes, links and documents in line with it.

use std::sync::Arc;

use drey_query::Update;

use crate::catalog::Definition;
use crate::catalog::schema::{CompiledSchema, OnDelete, Schema};
use crate::engine::{BackendTransaction, Mode};
use crate::{Collection, Error, ErrorKind, Index, Result};

impl Collection {
    /// Returns the schema that this program enforces: that of its model, or else the stored one.
    pub async fn schema(&self) -> Result<Option<Schema>> {
        match self.target.model(&self.db.context) {
            Some(model) => Ok(Some(model.schema.clone())),
            None => {
                let stored = self.definition().await?.and_then(|definition| definition.schema);
                // A schema that cannot be compiled must fail here, or it would seem to hide no field.
                if let Some(schema) = &stored {
                    self.db.context.shared.schemas.compiled_schema(self.name(), schema)?;
                }
                Ok(stored)
            }
        }
    }

    /// Creates the collection if needed, builds the indexes of `schema`, and stores it. Later writes must satisfy it.
    /// Stored documents are not checked, but a field that is newly declared as a time is rewritten in its stored form.
    pub async fn set_schema(&self, schema: &Schema) -> Result<()> {
        let declared = schema.compiled()?;
        let before = self.definition().await?.unwrap_or_default();
        if let Some(other) = before.text_index()
            && declared.indexes.iter().any(|index| index.is_text() && index != other)
        {
            if self.replace_text_index(&declared.indexes).await? {
                let primary = self.on(&self.db.primary());
                return Box::pin(primary.set_schema(schema)).await;
            }
            let tx = self.db.begin().await?;
            self.on(&tx).drop_index(other.name()).await?;
            Box::pin(self.on(&tx).set_schema(schema)).await?;
            return tx.commit().await;
        }
        for index in &declared.indexes {
            if !before.has(self.name(), index)? {
                self.create_index(index.clone()).await?;
            }
        }
        if before.schema.as_ref() == Some(schema) {
            return Ok(());
        }
        let tx = self.db.begin_writing(Mode::LongWrite).await?;
        // All schemas share one lock, because two schemas may link to each other.
        tx.engine().lock("schemas", true).await?;
        let this = tx.unchecked().collection(self.name());
        let earlier = this.redefine(|definition| definition.schema.replace(schema.clone())).await?;
        this.register_links(declared).await?;
        this.conform_stored_documents(earlier.as_ref(), Some(declared.clone())).await?;
        if let Some(retention) = declared.history {
            this.keep_history_for(retention.unwrap_or(std::time::Duration::MAX)).await?;
        }
        tx.commit().await
    }

    /// Removes the stored schema, and returns whether there was one. Its indexes stay, and documents no longer
    /// expire by a field of it.
    pub async fn remove_schema(&self) -> Result<bool> {
        if self.definition().await?.is_none_or(|definition| definition.schema.is_none()) {
            return Ok(false);
        }
        let tx = self.db.unchecked().begin().await?;
        let earlier = self.on(&tx).redefine(|definition| definition.schema.take()).await?;
        self.on(&tx).conform_stored_documents(earlier.as_ref(), None).await?;
        tx.commit().await.map(|()| earlier.is_some())
    }

    /// Updates the stored documents for the time fields and the lifetime that are `declared` now.
    async fn conform_stored_documents(
        &self,
        earlier: Option<&Schema>,
        declared: Option<Arc<CompiledSchema>>,
    ) -> Result<()> {
        let earlier = earlier.and_then(|schema| schema.compiled().ok());
        let is_new = |place| earlier.is_none_or(|earlier| !earlier.times.places().contains(place));
        let lifetimes =
            [earlier, declared.as_ref()].map(|schema| schema.and_then(|schema| schema.lifetime.as_ref()));
        if lifetimes[0] == lifetimes[1]
            && !declared.iter().flat_map(|schema| schema.times.places()).any(is_new)
        {
            return Ok(());
        }
        let had_lifetime = lifetimes[0].is_some();
        let conform = move |document: &mut crate::Document| {
            if had_lifetime {
                crate::write::expiry::derive(None, document);
            }
            declared.iter().for_each(|declared| crate::write::conform(declared, document));
        };
        let update = Update::custom(conform.clone());
        let would_change = move |document: &crate::Document| {
            let mut conformed = document.clone();
            conform(&mut conformed);
            conformed != *document
        };
        self.find(crate::Filter::custom(would_change)).update(update).await.map(drop)
    }

    /// Returns the indexes that the schema does not declare. A collection without a schema has none.
    pub async fn stale_indexes(&self) -> Result<Vec<Index>> {
        let Some(schema) = self.schema().await? else { return Ok(Vec::new()) };
        let mut indexes = self.indexes().await?;
        indexes.retain(|index| {
            !schema.indexes().contains(index) && index.name() != crate::handle::expiry::INDEX
        });
        Ok(indexes)
    }

    /// Drops the [stale indexes](Self::stale_indexes), and returns them.
    pub async fn drop_stale_indexes(&self) -> Result<Vec<Index>> {
        let stale = self.stale_indexes().await?;
        for index in &stale {
            self.drop_index(index.name()).await?;
        }
        Ok(stale)
    }

    pub(crate) async fn redefine<T>(&self, change: impl FnOnce(&mut Definition) -> T) -> Result<T> {
        self.target.redefine(&self.db.context, change).await
    }

    /// Registers this collection with those that it links to, so that a delete there finds it.
    pub(crate) async fn register_links(&self, declared: &CompiledSchema) -> Result<()> {
        for link in declared.links.iter().filter(|link| link.on_delete != OnDelete::Ignore) {
            let note = |target: &mut Definition| target.referrers.insert(self.name().to_owned());
            self.db.collection(&link.collection).redefine(note).await?;
        }
        Ok(())
    }

    /// Fails if other collections link to this one. With `include_own`, its own links count too.
    pub(crate) async fn check_not_linked(
        &self,
        tx: &dyn BackendTransaction,
        definition: &Definition,
        include_own: bool,
    ) -> Result<()> {
        for name in definition
            .referrers
            .iter()
            .filter(|name| !self.db.context.unchecked && (include_own || *name != self.name()))
        {
            let Some(stored) = tx.describe(name).await?.and_then(|referrer| referrer.schema) else {
                continue;
            };
            if let Some(link) = stored
                .links()
                .iter()
                .find(|link| link.collection == self.name() && link.on_delete != OnDelete::Ignore)
            {
                let message = format!(
                    "`{}` of `{name}` links to `{}`; change or drop `{name}` first",
                    link.path,
                    self.name()
                );
                return Err(Error::new(ErrorKind::Restricted, message));
            }
        }
        Ok(())
    }
}
