//! Reads `tests/conformance`, whose README describes the files.

use std::fmt::Display;

use serde_json::Value;

pub const DATASETS: [&str; 2] = ["mixed", "orders"];

fn lines(name: &str) -> Vec<Value> {
    let path = format!("{}/../../tests/conformance/{name}.jsonl", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path}: {error}"));
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn documents(dataset: &str) -> Vec<Value> {
    lines(&format!("{dataset}.docs"))
}

/// `kind` is `filters`, `sorts`, `updates` or `pipelines`.
pub fn cases(kind: &str) -> Vec<Value> {
    lines(kind)
}

pub fn dataset(case: &Value) -> &str {
    case["dataset"].as_str().unwrap()
}

/// The sort of a case, written `a,-b`.
pub fn sort(case: &Value) -> String {
    let fields = case["sort"].as_array().unwrap().iter().map(|field| field.as_str().unwrap());
    fields.collect::<Vec<_>>().join(",")
}

/// Collects the wrong answers, so that one run shows them all.
#[derive(Default)]
pub struct Marks {
    checked: usize,
    wrong: Vec<String>,
}

impl Marks {
    pub fn check(&mut self, case: &Value, answer: Result<Value, impl Display>) {
        self.checked += 1;
        let expected = case.get("ids").or(case.get("result"));
        match (answer, expected) {
            (Ok(answer), Some(expected)) if super::same(&answer, expected, 1e-9) => {}
            (Err(_), None) => {}
            (Ok(answer), _) => self.wrong.push(format!("{case}\n  gave {answer}")),
            (Err(error), _) => self.wrong.push(format!("{case}\n  failed: {error}")),
        }
    }

    #[track_caller]
    pub fn finish(self) {
        assert!(self.checked > 0, "no case was checked");
        let (wrong, shown) = (self.wrong.len(), self.wrong[..self.wrong.len().min(20)].join("\n"));
        assert!(wrong == 0, "{wrong} of {} answers are wrong:\n{shown}", self.checked);
    }
}
