//! Drey beside hand-written code. `docs/benchmarks.md` has the method and the figures.

mod access;
mod data;
mod files;
mod http;
mod jobs;
mod measure;
mod plans;
mod reads;
mod realtime;
mod search;
// The tests use the rest of it.
#[allow(dead_code)]
#[path = "../../tests/servers/postgres.rs"]
mod servers;
mod transfer;
mod writes;

use std::process::ExitCode;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

fn main() -> Result<ExitCode> {
    if let Ok(role) = std::env::var(http::ROLE) {
        return tokio::runtime::Runtime::new()?.block_on(http::serve(&role));
    }
    // Beside the program, because the system's temporary folder may be in memory, where a sync is free.
    let folder = tempfile::tempdir_in(std::env::current_exe()?.with_file_name(""))?;
    let runtime = tokio::runtime::Runtime::new()?;
    let compare = |part: fn(&_, &_, &mut _) -> Result| {
        let mut report = measure::Report::start();
        part(&runtime, folder.path(), &mut report).map(|()| !report.missed_a_target())
    };
    let met = match std::env::args().nth(1).unwrap_or_default().as_str() {
        "reads" => compare(reads::run)?,
        "writes" => compare(writes::run)?,
        "search" => compare(search::run)?,
        "files" => files::run(folder.path())?,
        "transfer" => transfer::run(folder.path())?,
        "http" => http::run(folder.path())?,
        "access" => access::run(folder.path())?,
        "realtime" => realtime::run(&runtime, folder.path())?,
        "jobs" => runtime.block_on(jobs::run(folder.path()))?,
        "plans" => runtime.block_on(plans::run())?,
        _ => {
            eprintln!("usage: drey-bench reads|writes|search|plans|files|transfer|http|access|realtime|jobs");
            return Ok(ExitCode::from(2));
        }
    };
    Ok(if met { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
