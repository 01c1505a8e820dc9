//! Queries over a list of documents, with no index, no streaming and no short cut.

use std::collections::BTreeMap;

use drey_query::compiled::{Stage, key};
use drey_query::{Document, Filter, Pipeline, RawDocument, Result, Sort};
use serde_json::{Value, json};

pub fn raw(value: &Value) -> RawDocument {
    RawDocument::from(&Document::from_value(value.clone()).unwrap())
}

pub fn values(rows: &[RawDocument]) -> Value {
    rows.iter().map(|row| row.decode::<Value>().unwrap()).collect()
}

pub fn ids(rows: &[RawDocument]) -> Value {
    rows.iter().map(|row| row.id().unwrap()).collect()
}

pub fn find(documents: &[RawDocument], filter: &Filter, sort: &Sort) -> Result<Vec<RawDocument>> {
    let (condition, order) = (filter.compile()?, sort.compile()?);
    let mut found: Vec<_> =
        documents.iter().filter(|it| condition.matches(it.json()).unwrap()).cloned().collect();
    found.sort_by_cached_key(|document| order.key(document.json()));
    Ok(found)
}

/// `collection` gives the documents of a collection by its name.
pub fn aggregate(
    collection: &dyn Fn(&str) -> Vec<RawDocument>,
    name: &str,
    pipeline: &Pipeline,
) -> Result<Vec<RawDocument>> {
    let by_id = |name| find(&collection(name), &Filter::all(), &Sort::new());
    let stages = pipeline.compile()?;
    let mut rows = by_id(name)?;
    for stage in &stages {
        match stage {
            Stage::Match(condition) => rows.retain(|row| condition.matches(row.json()).unwrap()),
            Stage::Sort(order) => rows.sort_by_cached_key(|row| order.key(row.json())),
            Stage::Skip(count) => drop(rows.drain(..rows.len().min(*count as usize))),
            Stage::Limit(count) => rows.truncate(*count as usize),
            Stage::Count(_) if rows.is_empty() => {}
            Stage::Count(name) => rows = vec![raw(&json!({name: rows.len()}))],
            Stage::Project(shape) => {
                rows = rows.iter().map(|row| shape.apply(row.json())).collect::<Result<_>>()?
            }
            Stage::Unwind(unwind) => {
                rows = rows.into_iter().flat_map(|row| unwind.rows(row)).collect::<Result<_>>()?
            }
            Stage::Group(group) => {
                let mut groups = BTreeMap::new();
                for row in &rows {
                    let id = group.id_of(row.json())?;
                    group.add(groups.entry(key::of(&id)).or_insert_with(|| group.start(id)), row.json())?;
                }
                rows = groups.into_values().map(|state| group.finish(state)).collect::<Result<_>>()?;
            }
            Stage::Lookup(lookup) => {
                let foreign = by_id(&lookup.from)?;
                for row in &mut rows {
                    let condition = lookup.condition([row.json()])?;
                    *row = lookup
                        .attach(row, foreign.iter().filter(|it| condition.matches(it.json()).unwrap()))?;
                }
            }
            other => panic!("no plain version of {other:?}"),
        }
    }
    Ok(rows)
}
