use std::fmt;
use std::sync::Arc;

use drey_query::compiled::{Condition, Stage};
use drey_query::{Document, Pipeline, RawDocument};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;

use super::find::Spec;
use crate::engine::{Backend, BackendTransaction, Batches, Mode, Query};
use crate::read::documents::{Decoder, decode, gather};
use crate::read::stages;
use crate::{Collection, Documents, Result};

/// A pipeline on one collection, which runs when it is read.
#[must_use = "a pipeline does nothing until it is run"]
pub struct Aggregate<T = Document> {
    source: Spec,
    pipeline: Pipeline,
    /// What a `$lookup` may see of other collections.
    views: Vec<Spec>,
    decoder: Decoder<T>,
}

impl Collection {
    /// The rows that `pipeline` makes from the documents, which enter it in `_id` order.
    pub fn aggregate(&self, pipeline: impl Into<Pipeline>) -> Aggregate {
        self.all().aggregate(pipeline)
    }
}

impl Aggregate {
    pub(crate) fn new(source: Spec, pipeline: Pipeline) -> Self {
        Self { source, pipeline, views: Vec::new(), decoder: decode }
    }
}

impl<T> Aggregate<T> {
    /// Lets a `$lookup` into the collection of `view` see only the documents of its filter, with its fields.
    pub fn looking_in<U>(mut self, view: crate::Find<U>) -> Self {
        self.views.push(view.spec);
        self
    }

    /// Answers JSON text, without parsing it.
    pub fn raw(self) -> Aggregate<RawDocument> {
        Aggregate { source: self.source, pipeline: self.pipeline, views: self.views, decoder: Ok }
    }

    /// Answers each row as a `U`.
    pub fn decode<U: DeserializeOwned>(self) -> Aggregate<U> {
        Aggregate { source: self.source, pipeline: self.pipeline, views: self.views, decoder: decode }
    }

    /// All of the rows.
    pub async fn all(self) -> Result<Vec<T>> {
        let (query, stages) = self.compile()?;
        let reader = self.source.collection.db.reader(mode_for(&stages)).await?;
        gather(run(reader.tx.clone(), &self.source, &self.views, query, stages).await?, self.decoder).await
    }

    /// The rows one by one, in bounded memory.
    pub fn stream(self) -> Documents<T> {
        let (compiled, source, views) = (self.compile(), self.source, self.views);
        let mode = compiled.as_ref().map_or(Mode::Read, |(_, stages)| mode_for(stages));
        Documents::new(source.collection.db.clone(), mode, self.decoder, |tx| {
            let started = async move {
                let (query, stages) = compiled?;
                run(tx, &source, &views, query, stages).await
            };
            stream::once(started).try_flatten().boxed()
        })
    }

    fn compile(&self) -> Result<(Query, Vec<Stage>)> {
        let query = self.source.query()?;
        let projection =
            self.source.projection.as_ref().map(|it| it.compile().map(Stage::Project)).transpose()?;
        let stages: Vec<_> = projection.into_iter().chain(self.pipeline.compile()?).collect();
        for stage in &stages {
            if let Stage::Lookup(lookup) = stage {
                self.source.collection.db.collection(&lookup.from).checked_name()?;
            }
        }
        Ok((query, stages))
    }
}

fn mode_for(stages: &[Stage]) -> Mode {
    if stages.iter().any(|stage| matches!(stage, Stage::Lookup(_))) { Mode::Snapshot } else { Mode::Read }
}

/// Moves the leading stages that a query can do into it, where indexes serve them.
fn fuse(mut query: Query, stages: Vec<Stage>) -> (Query, Vec<Stage>) {
    let mut rest = Vec::new();
    for stage in stages {
        let uncut = query.skip == 0 && query.limit.is_none() && query.after.is_none();
        match stage {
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
    (query, rest)
}

async fn run(
    tx: Arc<dyn BackendTransaction>,
    source: &Spec,
    views: &[Spec],
    query: Query,
    mut stages: Vec<Stage>,
) -> Result<Batches> {
    if let Some(declared) = source.collection.declared(&*tx).await? {
        // The declared times are where they were until a stage reshapes the rows.
        for stage in
            stages.iter_mut().take_while(|stage| !matches!(stage, Stage::Group(_) | Stage::Project(_)))
        {
            if let Stage::Match(condition) = stage {
                declared.times.apply_to(condition)?;
            }
        }
    }
    let (mut query, stages) = fuse(source.fitted(&tx, query).await?, stages);
    let memory = query.sort_memory;
    if let Some(Stage::Group(group)) = stages.first() {
        query.fields = group.inputs();
    }
    let (done, mut rows) = if let (Some(Stage::Count(name)), 0) = (stages.first(), query.skip) {
        query.order = query.order.filter(|_| query.after.is_some());
        let row = stages::count_row(name, tx.clone().count(query).await?);
        (1, stream::iter([Ok(row)]).boxed())
    } else {
        match tx.clone().aggregate(&query, &stages).await? {
            Some(started) => started,
            None => (0, tx.clone().find(query)),
        }
    };
    for (position, stage) in stages.iter().enumerate().skip(done) {
        rows = stages::metered(rows);
        rows = match stage {
            Stage::Lookup(lookup) => {
                let given = views.iter().find(|view| view.collection.name() == lookup.from).cloned();
                let view = given.unwrap_or_else(|| source.collection.db.collection(&lookup.from).all().spec);
                let visible = view.fitted(&tx, view.query()?).await?.condition;
                let shape = view.projection.as_ref().map(drey_query::Projection::compile).transpose()?;
                stages::lookup(tx.clone(), rows, lookup.clone(), (visible, shape), memory)
            }
            _ => stages::apply(rows, &stages[position..], memory)?,
        };
    }
    Ok(rows)
}

impl<T> fmt::Debug for Aggregate<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Aggregate").field(&self.source.collection.name()).field(&self.pipeline).finish()
    }
}
