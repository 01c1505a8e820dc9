use std::collections::HashMap;

use drey_query::{Filter, RawDocument, Sort, Update};
use serde_json::Value;

use crate::document;
use crate::reference::corpus::{self, Marks};
use crate::reference::plain;

fn datasets() -> HashMap<&'static str, Vec<RawDocument>> {
    corpus::DATASETS.map(|name| (name, corpus::documents(name).iter().map(plain::raw).collect())).into()
}

#[test]
fn filters() {
    let (datasets, mut marks) = (datasets(), Marks::default());
    for case in corpus::cases("filters") {
        let found =
            plain::find(&datasets[corpus::dataset(&case)], &Filter::from(&case["filter"]), &Sort::new());
        marks.check(&case, found.map(|found| plain::ids(&found)));
    }
    marks.finish();
}

#[test]
fn sorts() {
    let (datasets, mut marks) = (datasets(), Marks::default());
    for case in corpus::cases("sorts") {
        let [skip, limit] = ["skip", "limit"].map(|name| case[name].as_u64().unwrap() as usize);
        let (filter, sort) = (Filter::from(&case["filter"]), Sort::from(corpus::sort(&case)));
        let found = plain::find(&datasets[corpus::dataset(&case)], &filter, &sort);
        marks.check(
            &case,
            found.map(|found| found.iter().skip(skip).take(limit).map(RawDocument::id).collect()),
        );
    }
    marks.finish();
}

#[test]
fn updates() {
    let mut marks = Marks::default();
    for case in corpus::cases("updates") {
        let mut changed = document(case["doc"].clone());
        let outcome = Update::from(&case["update"]).apply(&mut changed);
        marks.check(&case, outcome.map(|()| Value::from(changed)));
    }
    marks.finish();
}

#[test]
fn pipelines() {
    let (datasets, mut marks) = (datasets(), Marks::default());
    for case in corpus::cases("pipelines") {
        let pipeline = (&case["pipeline"]).into();
        let rows = plain::aggregate(&|name| datasets[name].clone(), corpus::dataset(&case), &pipeline);
        marks.check(&case, rows.map(|rows| plain::values(&rows)));
    }
    marks.finish();
}
