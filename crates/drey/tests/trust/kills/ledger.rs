//! What a process has begun and been told is done, and so what a database may hold after its death.

use std::collections::{BTreeMap, BTreeSet};

use drey::Result;

use crate::child::say;

/// The value of a key that is not there.
pub const ABSENT: &str = "-";

/// What a database holds, in the ledger's keys and values.
pub type Found = BTreeMap<String, String>;

/// Says that `work` gives `key` the `value`, before and after it.
pub async fn noted<T>(key: &str, value: impl ToString, work: impl Future<Output = Result<T>>) -> Result<()> {
    let value = value.to_string();
    say(&format!("begin {key} {value}"));
    work.await?;
    say(&format!("done {key} {value}"));
    Ok(())
}

#[derive(Default)]
pub struct Ledger {
    possible: BTreeMap<String, BTreeSet<String>>,
    pub acknowledged: u64,
}

impl Ledger {
    fn values(&mut self, key: &str) -> &mut BTreeSet<String> {
        self.possible.entry(key.to_owned()).or_insert_with(|| [ABSENT.to_owned()].into())
    }

    pub fn record(&mut self, line: &str) {
        let [step, key, value] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("{line:?}") };
        if step == "done" {
            self.values(key).clear();
            self.acknowledged += 1;
        }
        self.values(key).insert(value.to_owned());
    }

    /// Gives what cannot be. What was in doubt must stay as it is found.
    pub fn settle(&mut self, found: &Found) -> Vec<String> {
        found.keys().for_each(|key| _ = self.values(key));
        let mut faults = Vec::new();
        for (key, possible) in &mut self.possible {
            let value = found.get(key).map_or(ABSENT, String::as_str);
            if !possible.contains(value) {
                faults.push(format!("{key} is {value}, and not one of {possible:?}"));
            }
            *possible = [value.to_owned()].into();
        }
        faults
    }
}

#[test]
fn only_what_was_under_way_may_go_either_way() {
    let faults = |found: &[(&str, &str)]| {
        let mut ledger = Ledger::default();
        ["begin a 1", "done a 1", "begin a 2", "begin b 1"].iter().for_each(|line| ledger.record(line));
        ledger.settle(&found.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect()).len()
    };
    assert_eq!([faults(&[("a", "1")]), faults(&[("a", "2"), ("b", "1")])], [0, 0]);
    assert_eq!([faults(&[]), faults(&[("a", "3")]), faults(&[("a", "1"), ("c", "1")])], [1, 1, 1]);
}
