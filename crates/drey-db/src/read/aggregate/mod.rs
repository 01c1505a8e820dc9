//! Runs a pipeline: as much as it can in the engine, and the rest stage by stage.

mod stages;

use std::sync::Arc;

use drey_query::Filter;
use drey_query::compiled::{Condition, Stage};
use futures_util::{StreamExt, stream};

use super::spec::QuerySpec;
use crate::Result;
use crate::engine::{BackendTransaction, Batches, Mode, Query};
use crate::transaction::CollectionRef;

pub(crate) fn mode_for(stages: &[Stage]) -> Mode {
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

pub(crate) async fn run(
    tx: Arc<dyn BackendTransaction>,
    source: &QuerySpec,
    views: &[QuerySpec],
    query: Query,
    mut stages: Vec<Stage>,
) -> Result<Batches> {
    if let Some(declared) = source.collection.compiled_schema(&source.context, &*tx).await? {
        // The declared time fields keep their paths until a stage reshapes the rows.
        for stage in
            stages.iter_mut().take_while(|stage| !matches!(stage, Stage::Group(_) | Stage::Project(_)))
        {
            if let Stage::Match(condition) = stage {
                declared.times.apply_to(condition)?;
            }
        }
    }
    let (mut query, stages) = fuse(source.prepare_query(&tx, query).await?, stages);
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
                let view = given.unwrap_or_else(|| {
                    QuerySpec::new(source.context.clone(), CollectionRef::new(&lookup.from), Filter::all())
                });
                let visible = view.prepare_query(&tx, view.query()?).await?.condition;
                let projection = view.projection.as_ref().map(drey_query::Projection::compile).transpose()?;
                stages::lookup(tx.clone(), rows, lookup.clone(), (visible, projection), memory)
            }
            _ => stages::apply(rows, &stages[position..], memory)?,
        };
    }
    Ok(rows)
}
