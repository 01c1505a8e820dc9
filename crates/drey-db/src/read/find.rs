//! Runs a query.

use drey_query::budget::Reservation;
use drey_query::{Id, Projection, RawDocument};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::documents::Decoder;
use super::spec::QuerySpec;
use crate::base::document::id_of;
use crate::engine::{Mode, Query};
use crate::transaction::Reader;
use crate::{Documents, Error, Result};

impl QuerySpec {
    fn checked_query(&self) -> Result<Query> {
        if self.lock.is_some() {
            self.context.require_transaction("a row lock")?;
        }
        self.query()
    }

    /// Returns the transaction to read from, and the query for it.
    pub async fn start_read(&self) -> Result<(Reader, Query)> {
        let query = self.checked_query()?;
        let reader = self.context.reader(Mode::Read).await?;
        let query = self.prepare_query(&reader.tx, query).await?;
        Ok((reader, query))
    }

    /// Returns the function that applies the projection.
    pub fn projector(&self) -> Result<impl Fn(RawDocument) -> Result<RawDocument> + use<>> {
        let projection = self.projection.as_ref().map(Projection::compile).transpose()?;
        Ok(move |document: RawDocument| match &projection {
            Some(projection) => Ok(projection.apply(document.json())?),
            None => Ok(document),
        })
    }

    /// Calls `visit` with each whole document.
    pub async fn each(&self, mut visit: impl FnMut(RawDocument) -> Result<()>) -> Result<()> {
        let (reader, query) = self.start_read().await?;
        let mut batches = reader.tx.clone().find(query);
        while let Some(batch) = batches.try_next().await? {
            batch.into_iter().try_for_each(&mut visit)?;
        }
        Ok(())
    }

    pub fn stream<T>(self, decoder: Decoder<T>) -> Documents<T> {
        Documents::new(self.context.clone(), Mode::Read, decoder, |tx| {
            let started = async move {
                let query = self.checked_query()?;
                let project = self.projector()?;
                let query = self.prepare_query(&tx, query).await?;
                Ok::<_, Error>(tx.find(query).map(move |batch| batch?.into_iter().map(&project).collect()))
            };
            stream::once(started).try_flatten().boxed()
        })
    }

    pub async fn count(&self) -> Result<u64> {
        let (reader, mut query) = self.start_read().await?;
        let skip = std::mem::take(&mut query.skip);
        query.limit = query.limit.map(|limit| limit.saturating_add(skip));
        query.order = query.order.filter(|_| query.after.is_some());

        Ok(reader.tx.clone().count(query).await?.saturating_sub(skip))
    }

    pub async fn exists(self) -> Result<bool> {
        Ok(self.at_most(1).count().await? > 0)
    }

    pub async fn ids(&self) -> Result<Vec<Id>> {
        let mut ids = Vec::new();
        let mut memory = Reservation::default();
        let visit = |document| {
            let id = id_of(&document)?;
            memory.grow(size_of::<Id>() + if let Id::Str(text) = &id { text.len() } else { 0 })?;
            ids.push(id);
            Ok(())
        };
        self.each(visit).await?;
        Ok(ids)
    }
}
