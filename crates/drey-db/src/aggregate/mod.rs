mod stages;

use std::fmt;
use std::sync::Arc;

use drey_query::compiled::{Condition, Stage};
use drey_query::{Document, Pipeline, RawDocument};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;

use crate::documents::{Decoder, decode, gather};
use crate::engine::{Batches, Mode, Query, Transaction};
use crate::{Collection, Documents, Result};

/// A pipeline on one collection, which runs when it is read.
#[must_use = "a pipeline does nothing until it is run"]
pub struct Aggregate<T = Document> {
    collection: Collection,
    pipeline: Pipeline,
    decoder: Decoder<T>,
}

impl Collection {
    /// The rows that `pipeline` makes from the documents, which enter it in `_id` order.
    pub fn aggregate(&self, pipeline: impl Into<Pipeline>) -> Aggregate {
        Aggregate { collection: self.clone(), pipeline: pipeline.into(), decoder: decode }
    }
}

impl<T> Aggregate<T> {
    /// Answers JSON text, without parsing it.
    pub fn raw(self) -> Aggregate<RawDocument> {
        Aggregate { collection: self.collection, pipeline: self.pipeline, decoder: Ok }
    }

    /// Answers each row as a `U`.
    pub fn decode<U: DeserializeOwned>(self) -> Aggregate<U> {
        Aggregate { collection: self.collection, pipeline: self.pipeline, decoder: decode }
    }

    /// All of the rows.
    pub async fn all(self) -> Result<Vec<T>> {
        let (query, stages) = self.plan()?;
        let reader = self.collection.db.reader(mode_for(&stages)).await?;
        gather(run(reader.tx.clone(), query, stages).await?, self.decoder).await
    }

    /// The rows one by one, in bounded memory.
    pub fn stream(self) -> Documents<T> {
        let plan = self.plan();
        let mode = plan.as_ref().map_or(Mode::Read, |(_, stages)| mode_for(stages));
        Documents::new(self.collection.db, mode, self.decoder, |tx| {
            let started = async move {
                let (query, stages) = plan?;
                run(tx, query, stages).await
            };
            stream::once(started).try_flatten().boxed()
        })
    }

    /// Moves the leading stages that a query can do into one, where indexes serve them.
    fn plan(&self) -> Result<(Query, Vec<Stage>)> {
        let (db, name) = (&self.collection.db, self.collection.checked_name()?);
        let mut query = Query::new(name.clone(), Condition::all([]), db.shared.options.sort_memory);
        let mut rest = Vec::new();
        for stage in self.pipeline.compile()? {
            let uncut = query.skip == 0 && query.limit.is_none();
            match stage {
                Stage::Lookup(lookup) => {
                    db.collection(&lookup.from).checked_name()?;
                    rest.push(Stage::Lookup(lookup));
                }
                stage if !rest.is_empty() => rest.push(stage),
                Stage::Match(condition) if uncut => {
                    query.condition = Condition::all([query.condition, condition])
                }
                Stage::Sort(order) if uncut => query.order = Some(order),
                Stage::Skip(rows) => {
                    query.skip = query.skip.saturating_add(rows);
                    query.limit = query.limit.map(|limit| limit.saturating_sub(rows));
                }
                Stage::Limit(rows) => query.limit = Some(query.limit.map_or(rows, |limit| limit.min(rows))),
                stage => rest.push(stage),
            }
        }
        Ok((query, rest))
    }
}

fn mode_for(stages: &[Stage]) -> Mode {
    if stages.iter().any(|stage| matches!(stage, Stage::Lookup(_))) { Mode::Snapshot } else { Mode::Read }
}

async fn run(tx: Arc<dyn Transaction>, mut query: Query, stages: Vec<Stage>) -> Result<Batches> {
    let memory = query.sort_memory;
    let (done, mut rows) = if let (Some(Stage::Count(name)), 0) = (stages.first(), query.skip) {
        query.order = None;
        let row = stages::count_row(name, tx.clone().count(query).await?);
        (1, stream::iter([Ok(row)]).boxed())
    } else {
        match tx.clone().aggregate(&query, &stages).await? {
            Some(started) => started,
            None => (0, tx.clone().find(query)),
        }
    };
    for position in done..stages.len() {
        rows = stages::apply(&tx, rows, &stages[position..], memory)?;
    }
    Ok(rows)
}

impl<T> fmt::Debug for Aggregate<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Aggregate").field(&self.collection.name()).field(&self.pipeline).finish()
    }
}
