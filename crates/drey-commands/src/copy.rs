//! `drey copy`.

use std::io::{IsTerminal, Write, stderr};
use std::time::{Duration, Instant};

use drey_db::{CopyProgress, CopyStep, Db, Options};
use indicatif::ProgressBar;
use serde_json::json;

use crate::care::{NEW_KEY, secret};
use crate::failure::Outcome;
use crate::output::{self, Output};
use crate::progress;

pub async fn run(source: Db, to_url: &str, output: &mut Output) -> Outcome {
    let target = Db::open_with(to_url, target_options(to_url)?).await?;
    let mut meter = Meter::new();
    let copied = source.copy_to(&target, |progress| meter.show(progress)).await;
    drop(meter);
    let copied = copied?;
    target.close().await?;
    output.summary(&json!(copied))
}

/// The copy of an encrypted database is encrypted too, where its engine can be.
fn target_options(url: &str) -> Outcome<Options> {
    let scheme = url.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase());
    let mut inherited = secret("DREY_DB_KEY")?;
    if matches!(scheme.as_deref(), Some("postgres" | "postgresql" | "dir" | "memory"))
        && inherited.take().is_some()
    {
        output::note("the copy is not encrypted: only a SQLite database can be");
    }
    let key = secret(NEW_KEY)?.or(inherited);
    Ok(key.as_deref().into_iter().fold(Options::new().memory_map(false), Options::key))
}

/// A bar on a terminal, and a line now and then in a log.
enum Meter {
    Bar(ProgressBar),
    Log { shown: Option<Instant> },
}

impl Meter {
    fn new() -> Self {
        if stderr().is_terminal() { Self::Bar(progress::bar()) } else { Self::Log { shown: None } }
    }

    fn show(&mut self, progress: CopyProgress<'_>) {
        let CopyProgress { collection, step, done, total, .. } = progress;
        let line = || match step {
            CopyStep::Documents => format!("{collection}: copied {done} of {total} documents"),
            CopyStep::Indexes => format!("{collection}: building index {} of {total}", done + 1),
            _ => format!("{collection}: verified {done} of {total} documents"),
        };
        match self {
            Self::Bar(bar) => {
                bar.update(|state| {
                    state.set_len(total);
                    state.set_pos(done);
                });
                bar.set_message(output::escape(&line()));
            }
            Self::Log { shown } => {
                let is_due = shown.is_none_or(|last| last.elapsed() >= Duration::from_secs(5));
                if is_due || step == CopyStep::Indexes || done >= total {
                    *shown = Some(Instant::now());
                    // The copy matters more than its progress.
                    drop(writeln!(stderr(), "{}", line()));
                }
            }
        }
    }
}
