//! The commands of the shell: those of the command line, and a few of its own.

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::arguments::DataCommand;
use crate::attachments::FileCommand;
use crate::changes::ChangesCommand;
use crate::examples;
use crate::failure::{Failure, Outcome};
use crate::maintenance::MaintenanceCommand;

const HELP: &str = "\
JSON needs no quotes around it or its keys, and may go on over several lines:
  insert people {name: 'Ada', age: 36}
  find people {age: {$gt: 3}} --sort=-age

`help COMMAND` says more. Tab completes, Ctrl-R searches the history, and Ctrl-C cancels.";

#[derive(Parser)]
#[command(name = "drey", no_binary_name = true, after_help = HELP, help_template = "{subcommands}{after-help}")]
pub struct Line {
    /// Print JSON Lines
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub action: Action,
}

#[derive(Subcommand)]
pub enum Action {
    #[command(flatten)]
    Data(Box<DataCommand>),
    /// Start a transaction
    Begin,
    /// Keep what the transaction wrote
    Commit,
    /// Undo what the transaction wrote
    Rollback,
    /// Leave the shell, as Ctrl-D does
    #[command(alias = "quit")]
    Exit,
}

pub fn parser() -> clap::Command {
    let mut parser = examples::attach(Line::command());
    for name in ["restore", "key"] {
        parser = parser.mut_subcommand(name, |command| command.hide(true));
    }
    parser.build();
    parser
}

/// Parses one command. Returns `None` if the words asked for help, which is then printed.
pub fn parse(parser: &mut clap::Command, words: &[String]) -> Outcome<Option<Line>> {
    // A leading `drey` is ignored, so that an example can be pasted.
    let words = if words.len() > 1 && words[0] == "drey" { &words[1..] } else { words };
    if let Some(name @ ("serve" | "shell" | "completions")) = words.first().map(String::as_str) {
        return Err(not_in_shell(name));
    }
    let matches = match parser.try_get_matches_from_mut(words) {
        Ok(matches) => matches,
        Err(help) if !help.use_stderr() => return Ok(help.print().map(|()| None)?),
        Err(error) => return Err(usage_error(&error, words)),
    };
    if reads_stdin(&matches, "") {
        return Err(Failure::usage("`-` cannot be used here, as the shell reads its commands from stdin"));
    }
    let line = Line::from_arg_matches(&matches)?;
    match &line.action {
        // These replace the database that the shell holds open.
        Action::Data(data)
            if matches!(**data, DataCommand::Maintenance(MaintenanceCommand::Restore { .. })) =>
        {
            Err(not_in_shell("restore"))
        }
        Action::Data(data) if matches!(**data, DataCommand::Maintenance(MaintenanceCommand::Key(_))) => {
            Err(not_in_shell("key"))
        }
        _ => Ok(Some(line)),
    }
}

/// Whether a rollback could undo `command`, and an open transaction does not block it.
pub fn can_run_in_transaction(command: &DataCommand) -> bool {
    !matches!(
        command,
        DataCommand::Maintenance(_)
            | DataCommand::Copy { .. }
            | DataCommand::Changes(ChangesCommand::Watch { .. } | ChangesCommand::Sweep)
            | DataCommand::File(FileCommand::Delete { .. } | FileCommand::Sweep | FileCommand::Relocate)
    )
}

fn not_in_shell(name: &str) -> Failure {
    Failure::usage(format!("`{name}` does not run in the shell; leave it, and run `drey {name}`"))
}

/// Converts clap's error into a message on one line.
fn usage_error(error: &clap::Error, words: &[String]) -> Failure {
    if words.iter().any(|word| matches!(word.split('=').next(), Some("--db" | "--config"))) {
        return Failure::usage("the shell keeps to the database and the settings that it started with");
    }
    let text = error.to_string();
    let Some(text) = text.strip_prefix("error: ") else {
        return Failure::usage(format!("a subcommand is missing; see `help {}`", words.join(" ")));
    };
    let is_relevant = |part: &&str| !part.starts_with("Usage:") && !part.starts_with("For more");
    let parts = text.split("\n\n").filter(is_relevant);
    let parts: Vec<_> = parts.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    Failure::usage(format!("{}; see `help`", parts.join("; ")))
}

fn reads_stdin(matches: &ArgMatches, command: &str) -> bool {
    if let Some((name, inner)) = matches.subcommand() {
        return reads_stdin(inner, name);
    }
    let is_input = |id: &&str| {
        matches!(*id, "document" | "filter" | "update" | "pipeline" | "source")
            || (command, *id) == ("import", "file")
    };
    let inputs = matches.ids().map(clap::Id::as_str).filter(is_input);
    inputs.filter_map(|id| matches.get_raw(id)).flatten().any(|value| value == "-")
}
