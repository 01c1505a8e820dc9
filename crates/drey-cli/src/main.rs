//! The `drey` command.

mod arguments;
mod attachments;
mod care;
mod changes;
mod check;
mod commands;
mod copy;
mod examples;
mod failure;
mod files;
mod indexes;
mod output;
mod progress;
mod search;
mod serve;
mod shell;
mod store;

use std::io::Write;
use std::process::ExitCode;

use clap::FromArgMatches;
use drey::web::Config;

use arguments::{Arguments, Command};
use failure::Outcome;
use output::Output;

fn main() -> ExitCode {
    let arguments =
        Arguments::from_arg_matches(&arguments::parser().get_matches()).unwrap_or_else(|error| error.exit());
    let mut output = Output::new(arguments.json);
    let outcome = run(arguments, &mut output);
    match outcome.and(output.finish()) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has what it wanted, as in `drey find books | head`.
        Err(_) if output.is_closed() => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

fn run(arguments: Arguments, output: &mut Output) -> Outcome {
    let config = || -> Outcome<Config> {
        let mut config = Config::load(arguments.config.as_deref())?;
        config.db = arguments.db.unwrap_or(config.db);
        Ok(config)
    };
    match arguments.command {
        Command::Serve { listen } => {
            let mut config = config()?;
            config.listen = listen.unwrap_or(config.listen);
            serve::run(config)
        }
        Command::Data(command) => drey::block_on(commands::run(command, &config()?, output)),
        Command::Shell => shell::run(&config()?, arguments.json),
        Command::Completions { shell } => {
            // The generator panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut arguments::parser(), "drey", &mut script);
            Ok(output.write_all(&script)?)
        }
    }
}
