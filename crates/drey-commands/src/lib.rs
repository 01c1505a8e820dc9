//! The data commands and the shell. `drey-web` makes them part of every program; this crate is not a public API.
#![doc(hidden)]
#![allow(missing_docs)]

mod arguments;
mod attachments;
mod changes;
mod check;
mod commands;
mod copy;
mod examples;
mod failure;
mod files;
mod indexes;
mod maintenance;
mod output;
mod progress;
mod search;
mod shell;
mod store;

pub use arguments::Command;
pub use examples::attach as with_examples;
pub use failure::{Failure, Outcome};
pub use output::{Output, note};
pub use shell::syntax::commands as split_words;
pub use store::Target;

/// Runs a command, and blocks until it has finished.
pub fn run(command: Command, target: &Target, output: &mut Output, json: bool) -> Outcome {
    match command {
        Command::Data(command) => drey_db::block_on(commands::run(*command, target, output)),
        Command::Shell => shell::run(target, json),
    }
}
