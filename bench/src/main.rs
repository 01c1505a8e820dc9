//! Drey beside hand-written code and beside its peers. `docs/internals/performance.md` has the method and the figures.

mod data;
mod files;
mod growth;
#[cfg(feature = "web")]
mod jobs;
mod library;
mod measure;
mod plans;
// The tests use the rest of it.
#[allow(dead_code)]
#[path = "../../tests/servers/postgres.rs"]
mod postgres;
mod reads;
mod search;
mod servers;
mod transfer;

use std::path::Path;
use std::process::{Command, ExitCode};

use tokio::runtime::Runtime;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Works in a folder, prints its tables, and answers whether it met its targets.
type Part = fn(&Runtime, &Path) -> Result<bool>;

const PARTS: &[(&str, Part)] = &[
    ("sqlite", library::on_sqlite),
    ("postgres", library::on_postgres),
    #[cfg(feature = "polodb")]
    ("polodb", library::beside_polodb),
    ("pocketbase", |_, folder| servers::pocketbase::run(folder)),
    ("growth", growth::run),
    ("start", |_, folder| servers::start::run(folder)),
    ("reads", reads::run),
    ("search", search::run),
    ("plans", |runtime, _| runtime.block_on(plans::run())),
    ("files", |_, folder| files::run(folder)),
    ("transfer", |_, folder| transfer::run(folder)),
    #[cfg(feature = "web")]
    ("middleware", |_, folder| servers::middleware::run(folder)),
    ("access", |_, folder| servers::access::run(folder)),
    ("instructions", |_, folder| servers::instructions::run(folder)),
    ("realtime", servers::realtime::run),
    ("overload", |_, folder| servers::overload::run(folder)),
    #[cfg(feature = "web")]
    ("jobs", |runtime, folder| runtime.block_on(jobs::run(folder))),
];

fn main() -> Result<ExitCode> {
    #[cfg(feature = "web")]
    if let Ok(role) = std::env::var(servers::middleware::ROLE) {
        return Runtime::new()?.block_on(servers::middleware::serve(&role));
    }
    let (program, known) = (std::env::current_exe()?, PARTS.iter().map(|(name, _)| *name));
    let given: Vec<_> = std::env::args().skip(1).collect();
    let asked: Vec<_> =
        if given.is_empty() { known.clone().collect() } else { given.iter().map(String::as_str).collect() };
    let find = |name: &&str| PARTS.iter().find(|(own, _)| own == name);
    let Some(parts) = asked.iter().map(find).collect::<Option<Vec<_>>>() else {
        eprintln!("usage: drey-bench [PART]...\nthe parts are {}", known.collect::<Vec<_>>().join(", "));
        return Ok(ExitCode::from(2));
    };
    let mut met = true;
    if let [(_, part)] = parts[..] {
        // Beside the program, because the system's temporary folder may be in memory, where a sync is free.
        let folder = tempfile::tempdir_in(program.with_file_name(""))?;
        met = part(&Runtime::new()?, folder.path())?;
    } else {
        // A process for each, so that none is measured with the memory of another.
        for (name, _) in parts {
            println!("\n## {name}\n");
            met &= Command::new(&program).arg(name).status()?.success();
        }
    }
    Ok(if met { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
