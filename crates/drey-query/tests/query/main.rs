//! What the evaluator answers.

mod bad_input;
mod conformance;
mod filters;
mod keys;
mod pipelines;
#[path = "../../../../tests/reference/mod.rs"]
mod reference;
mod scanner;
mod updates;
mod values;

use drey_query::Document;
use serde_json::Value;

fn document(value: Value) -> Document {
    Document::from_value(value).unwrap()
}
