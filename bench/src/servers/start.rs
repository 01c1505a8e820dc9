//! How long a command takes on a small database, from its start to its end.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::Result;
use crate::measure::{quartiles, verdict};

const TARGET_MS: f64 = 20.0;

pub fn run(folder: &Path) -> Result<bool> {
    let (program, books) = (super::drey()?, super::repository().join("examples/books.json"));
    let milliseconds = |arguments: &[&str]| {
        let started = Instant::now();
        let output = Command::new(&program).args(arguments).current_dir(folder).output()?;
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into());
        }
        Result::Ok(started.elapsed().as_secs_f64() * 1000.0)
    };
    milliseconds(&["import", "books", &books.to_string_lossy()])?;
    println!("| command | ms | its quartiles | target |\n| --- | ---: | ---: | --- |");
    let mut met = true;
    for command in
        [["find", "books", r#"{"pageCount":{"$gt":500}}"#], ["insert", "books", r#"{"title":"Emma"}"#]]
    {
        let times = (0..51).map(|_| milliseconds(&command)).collect::<Result<Vec<_>>>()?;
        let [low, time, high] = quartiles(times.into_iter());
        let verdict = verdict(TARGET_MS, time <= TARGET_MS);
        println!("| `drey {}` | {time:.1} | {low:.1}–{high:.1} | {verdict} |", command[0]);
        met &= time <= TARGET_MS;
    }
    Ok(met)
}
