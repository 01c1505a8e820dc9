//! The `drey` command.

mod arguments;
mod attachments;
mod care;
mod changes;
mod check;
mod commands;
mod copy;
mod failure;
mod files;
mod indexes;
mod output;
mod search;
mod serve;
mod store;

use std::process::ExitCode;

use clap::Parser;
use drey::web::Config;

use arguments::{Arguments, Command};
use failure::Outcome;
use output::Output;

fn main() -> ExitCode {
    let arguments = Arguments::parse();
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
    let mut config = Config::load(arguments.config.as_deref())?;
    config.db = arguments.db.unwrap_or(config.db);
    match arguments.command {
        Command::Serve { listen } => {
            config.listen = listen.unwrap_or(config.listen);
            serve::run(config)
        }
        Command::Data(command) => drey::block_on(commands::run(command, &config, output)),
    }
}
