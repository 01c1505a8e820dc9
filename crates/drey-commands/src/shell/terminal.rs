//! The interactive shell, with line editing and history.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fs};

use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{Behavior, CompletionType, Config, Editor};
use tokio::runtime::{Builder, Runtime};

use super::completion::ShellHelper;
use super::grammar::{self, Action};
use super::{Shell, syntax};
use crate::failure::{Failure, Outcome};
use crate::{commands, output};

const HISTORY_ENTRIES: usize = 2000;

type Prompt = Editor<ShellHelper, FileHistory>;

pub fn run(shell: &mut Shell<'_>) -> Outcome {
    let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let config = Config::builder()
        .behavior(Behavior::PreferTerm)
        .completion_type(CompletionType::List)
        .history_ignore_space(true)
        .max_history_size(HISTORY_ENTRIES)?;
    let mut editor = Prompt::with_config(config.build())?;
    let mut history = history_file().filter(|file| is_usable(file, load_history(&mut editor, file)));
    greet(shell);
    loop {
        editor.set_helper(Some(ShellHelper::new(shell.parser.clone(), shell.store.opened().cloned())));
        let text =
            match editor.readline(if shell.in_transaction() { "drey (transaction)> " } else { "drey> " }) {
                Ok(text) => text,
                Err(ReadlineError::Interrupted) => continue,
                Err(ReadlineError::Eof) => break,
                Err(error) => return Err(error.into()),
            };
        // The helper's database handle must not outlive a transaction that the command ends.
        editor.set_helper(None);
        if editor.add_history_entry(&text)? {
            history = history.filter(|file| is_usable(file, editor.append_history(file)));
        }
        match execute(shell, &text, &runtime) {
            Ok(ControlFlow::Break(())) => break,
            Ok(ControlFlow::Continue(())) => {}
            Err(failure) => drop(failure.report()),
        }
    }
    if shell.roll_back() {
        output::note("the open transaction was rolled back");
    }
    Ok(())
}

fn greet(shell: &Shell<'_>) {
    output::aside(concat!(
        "Drey ",
        env!("CARGO_PKG_VERSION"),
        ". `help` lists the commands, Tab completes, Ctrl-D leaves."
    ));
    match shell.store.opened() {
        None => output::note("the database does not exist yet; the first write creates it"),
        Some(db) if db.engine_name() == "memory" => output::note("this database ends with the shell"),
        Some(_) => {}
    }
}

/// Runs the commands in `text`, which may be several if it was pasted. It stops at the first that fails.
fn execute(shell: &mut Shell<'_>, text: &str, runtime: &Runtime) -> Outcome<ControlFlow<()>> {
    let commands = syntax::commands(text).map_err(|syntax_error| {
        let (line, column) = syntax_error.line_and_column(text);
        let line = if text.contains('\n') { format!("line {line}, ") } else { String::new() };
        Failure::new(format!("{line}column {column}: {}", syntax_error.message))
    })?;
    for words in commands {
        let Some(line) = grammar::parse(&mut shell.parser, &words)? else { continue };
        // A commit cannot be cancelled, or it would be unknown whether it happened.
        let can_be_cancelled = !matches!(line.action, Action::Commit);
        let done = match line.action {
            Action::Commit => "committed in ",
            Action::Rollback => "rolled back in ",
            _ => "",
        };
        let commits = !shell.in_transaction()
            && matches!(&line.action, Action::Data(command) if commands::writes(command));
        let start = Instant::now();
        let outcome = runtime.block_on(async {
            tokio::select! {
                biased;
                Ok(()) = tokio::signal::ctrl_c(), if can_be_cancelled => None,
                outcome = shell.execute(line) => Some(outcome),
            }
        });
        let Some(outcome) = outcome else {
            let caveat = if commits { "; the write is undone, unless it had reached its commit" } else { "" };
            output::aside(&format!(" cancelled{caveat}"));
            break;
        };
        if outcome?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
        output::aside(&format!("{done}{}", timing(start.elapsed())));
    }
    Ok(ControlFlow::Continue(()))
}

fn timing(elapsed: Duration) -> String {
    let seconds = elapsed.as_secs_f64();
    if seconds < 1.0 { format!("{:.1} ms", seconds * 1000.0) } else { format!("{seconds:.2} s") }
}

/// Returns the history file, or `None` for a device such as `/dev/null`, whose permissions must not be changed.
fn history_file() -> Option<PathBuf> {
    let chosen = env::var_os("DREY_HISTORY").filter(|path| !path.is_empty()).map(PathBuf::from);
    let file = chosen.or_else(|| Some(env::home_dir()?.join(".drey_history")))?;
    (file.is_file() || !file.exists()).then_some(file)
}

fn load_history(editor: &mut Prompt, file: &Path) -> rustyline::Result<()> {
    if !file.exists() {
        // The editor creates the file with permissions for its owner only.
        return Ok(());
    }
    #[cfg(unix)]
    fs::set_permissions(file, std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
    editor.load_history(file)
}

fn is_usable(history: &Path, outcome: rustyline::Result<()>) -> bool {
    let tell = |error: &_| output::note(&format!("no history is kept in {}: {error}", history.display()));
    outcome.inspect_err(tell).is_ok()
}
