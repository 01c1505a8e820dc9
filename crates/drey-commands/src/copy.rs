//! The command `drey copy`.

use std::io::{IsTerminal, Write, stderr};
use std::time::{Duration, Instant};

use drey_db::{CopyProgress, CopyStep, Db, Options};
use indicatif::ProgressBar;
use serde_json::json;

use crate::failure::Outcome;
use crate::maintenance::{NEW_KEY_VARIABLE, secret};
use crate::output::{self, Output};
use crate::progress;

pub async fn run(source: Db, to_url: &str, output: &mut Output) -> Outcome {
    let target = Db::open_with(to_url, target_options(to_url)?).await?;
    let mut display = ProgressDisplay::new();
    let copied = source.copy_to(&target, |progress| display.show(progress)).await;
    drop(display);
    let copied = copied?;
    target.close().await?;
    output.summary(&json!(copied))
}

/// The copy of an encrypted database is encrypted too, if its engine supports that.
fn target_options(url: &str) -> Outcome<Options> {
    let scheme = url.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase());
    let mut inherited = secret("DREY_DB_KEY")?;
    if matches!(scheme.as_deref(), Some("postgres" | "postgresql" | "dir" | "memory"))
        && inherited.take().is_some()
    {
        output::note("the copy is not encrypted: only a SQLite database can be");
    }
    let key = secret(NEW_KEY_VARIABLE)?.or(inherited);
    Ok(key.as_deref().into_iter().fold(Options::new().memory_map(false), Options::key))
}

/// Shows progress as a bar on a terminal, and otherwise as occasional lines.
enum ProgressDisplay {
    Bar(ProgressBar),
    Log { shown: Option<Instant> },
}

impl ProgressDisplay {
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
                    // A failure to print the progress must not stop the copy.
                    drop(writeln!(stderr(), "{}", line()));
                }
            }
        }
    }
}
