//! `drey copy`.

use std::io::{IsTerminal, Write, stderr};
use std::time::{Duration, Instant};

use drey::{CopyProgress, CopyStep, Db, Options};
use serde_json::json;

use crate::care::{NEW_KEY, secret};
use crate::failure::Outcome;
use crate::output::{self, Output};

pub async fn run(source: Db, to_url: &str, output: &mut Output) -> Outcome {
    let target = Db::open_with(to_url, target_options(to_url)?).await?;
    let mut meter = Meter { rewrites: stderr().is_terminal(), shown: None };
    let copied = source.copy_to(&target, |progress| meter.show(progress)).await;
    if meter.rewrites && meter.shown.is_some() {
        tell("\n");
    }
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

/// One line that is rewritten on a terminal, and a line now and then in a log.
struct Meter {
    rewrites: bool,
    shown: Option<Instant>,
}

impl Meter {
    fn show(&mut self, progress: CopyProgress<'_>) {
        let CopyProgress { collection, step, done, total, .. } = progress;
        let pause = Duration::from_millis(if self.rewrites { 100 } else { 5000 });
        if step != CopyStep::Indexes && done < total && self.shown.is_some_and(|last| last.elapsed() < pause)
        {
            return;
        }
        self.shown = Some(Instant::now());
        let line = match step {
            CopyStep::Documents => format!("{collection}: copied {done} of {total} documents"),
            CopyStep::Indexes => format!("{collection}: building index {} of {total}", done + 1),
            _ => format!("{collection}: verified {done} of {total} documents"),
        };
        tell(&if self.rewrites { format!("\r\x1b[K{line}") } else { line + "\n" });
    }
}

fn tell(text: &str) {
    // The copy matters more than its progress.
    drop(stderr().write_all(text.as_bytes()));
}
