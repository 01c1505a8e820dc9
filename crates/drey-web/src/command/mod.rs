//! The command line of a program.

mod site;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use drey_commands::{Failure, Outcome, Output, Target};

use crate::server::Declared;
use crate::{Config, Server, SetupError};

const EXAMPLES: &str = r#"Examples:
  drey import books books.json
  drey find books '{"pageCount":{"$gt":500}}' --sort=-pageCount --fields title,pageCount
  drey update books '{"_id":1}' '{"$inc":{"stock":1}}'
  drey shell
  drey serve"#;

#[derive(Parser)]
#[command(after_help = EXAMPLES, about = None, long_about = None, subcommand_required = true, arg_required_else_help = true)]
struct Arguments {
    /// The database: a path, sqlite://PATH, postgres://..., dir://PATH or memory: [default: DREY_DB, or drey.db]
    #[arg(long, global = true, value_name = "URL", help_heading = "Global options")]
    db: Option<String>,
    /// The settings file [default: DREY_CONFIG, or drey.toml]
    #[arg(long, global = true, value_name = "FILE", help_heading = "Global options")]
    config: Option<PathBuf>,
    /// The environment, such as development [default: DREY_ENV, or production]
    #[arg(long, global = true, value_name = "NAME", help_heading = "Global options")]
    env: Option<String>,
    /// Override any setting, such as sessions.idle=1h
    #[arg(long, global = true, value_name = "KEY=VALUE", help_heading = "Global options", value_parser = assignment)]
    set: Vec<(String, String)>,
    /// Print JSON Lines on a terminal too
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Site(site::SiteCommand),
    #[command(flatten)]
    Data(drey_commands::Command),
    /// Print the completions of this command for a shell
    Completions { shell: clap_complete::Shell },
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.to_owned(), value.to_owned())).ok_or("expected KEY=VALUE")
}

/// Loads the settings before clap parses the arguments, because the apps need them to declare their commands.
fn config(arguments: &[String]) -> Config {
    let given = |flag: &'static str| {
        let before_the_end = arguments.iter().take_while(|word| *word != "--").enumerate();
        before_the_end.filter_map(move |(at, word)| match word.strip_prefix(flag)? {
            "" => arguments.get(at + 1).map(String::as_str),
            rest => rest.strip_prefix('='),
        })
    };
    let config = Config::load_for(given("--config").last().map(AsRef::as_ref), given("--env").last());
    let short = [("--db", "db"), ("--listen", "listen")]
        .into_iter()
        .filter_map(|(flag, key)| Some((key, given(flag).last()?)));
    given("--set")
        .filter_map(|assignment| assignment.split_once('='))
        .chain(short)
        .fold(config, |config, (key, value)| config.set(key, value))
}

fn parser(label: Option<[&'static str; 3]>) -> clap::Command {
    let parser = drey_commands::with_examples(Command::augment_subcommands(Arguments::command()));
    let Some([name, version, about]) = label else {
        let file = std::env::args_os().next().map(PathBuf::from).unwrap_or_default();
        return parser.name(file.file_stem().unwrap_or_default().to_string_lossy().into_owned());
    };
    parser.name(name).version(version).about(about)
}

/// Puts the program's own name into the examples.
fn with_program_name(command: clap::Command, name: &str) -> clap::Command {
    let help = command.get_after_help().map(|help| help.to_string().replace(" drey ", &format!(" {name} ")));
    help.into_iter()
        .fold(command, clap::Command::after_help)
        .mut_subcommands(|inner| with_program_name(inner, name))
}

pub(crate) async fn run(server: Server) -> ExitCode {
    let arguments: Vec<_> =
        std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    let mut parser = parser(server.label);
    let mut declared = server.declare(config(&arguments));
    let parts = &declared.setup.parts;
    for command in
        parts.commands.iter().map(|entry| &entry.0).chain(parts.plain_commands.iter().map(|entry| &entry.0))
    {
        match parser.find_subcommand(command.get_name()) {
            Some(_) => declared
                .setup
                .config
                .faults
                .push(format!("there are two commands named `{}`", command.get_name())),
            None => parser = parser.subcommand(command.clone()),
        }
    }
    let name = parser.get_name().to_owned();
    let parser = with_program_name(parser, &name);
    let matches = parser.clone().get_matches();
    let (outcome, mut output) = dispatch(declared, parser, &matches).await;
    match outcome.and(output.finish()) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader closed the pipe on purpose, as in `drey find books | head`.
        Err(_) if output.is_closed() => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

async fn dispatch(declared: Declared, mut parser: clap::Command, matches: &ArgMatches) -> (Outcome, Output) {
    let json = matches.get_flag("json");
    let mut output = Output::new(json);
    let outcome = match Command::from_arg_matches(matches) {
        Ok(Command::Site(command)) => site::run(command, declared.complete(), &mut output).await,
        Ok(Command::Completions { shell }) => {
            // The generator panics if it cannot write.
            let name = parser.get_name().to_owned();
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut parser, name, &mut script);
            output.write_all(&script).map_err(Failure::from)
        }
        Ok(Command::Data(command)) => {
            let run = move || {
                (
                    target(declared)
                        .and_then(|target| drey_commands::run(command, &target, &mut output, json)),
                    output,
                )
            };
            return tokio::task::spawn_blocking(run)
                .await
                .unwrap_or_else(|panic| (Err(panic.into()), Output::new(json)));
        }
        Err(_) => site::run_own(declared.complete(), matches).await,
    };
    (outcome, output)
}

/// Returns the database for the data commands, which enforce the program's models and run its hooks.
fn target(declared: Declared) -> Outcome<Target> {
    let Declared { setup, declarations, data_faults } = declared;
    SetupError::check(&setup.config.faults[..data_faults])?;
    let models: Vec<_> = setup
        .parts
        .models
        .iter()
        .filter(|model| model.database.is_none())
        .map(|model| model.register)
        .collect();
    let prepare = move |db: drey_db::Db| {
        let declarations = declarations.clone();
        let models = models.clone();
        Box::pin(async move {
            declarations.apply(&db).await?;
            for register in models {
                register(db.clone()).await?;
            }
            Ok(())
        }) as _
    };
    let options = setup.core.db_options();
    let key = setup.core.db_key.map(|key| key.expose().to_owned());
    Ok(Target { url: setup.core.db, key, options, prepare: Box::new(prepare) })
}

#[cfg(test)]
mod tests {
    fn check(command: &clap::Command) {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let parts = help.lines().flat_map(|line| line.split(" | ")).map(str::trim);
        let examples: Vec<_> = parts.filter(|part| part.starts_with("drey ")).collect();
        assert!(!examples.is_empty(), "{} has no example", command.get_name());
        for example in examples {
            let words = drey_commands::split_words(example).unwrap().remove(0);
            let words = words.into_iter().take_while(|word| word != "<" && word != ">");
            if let Err(error) = super::parser(None).try_get_matches_from(words) {
                panic!("{example}: {error}");
            }
        }
        command.get_subcommands().for_each(check);
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        check(&super::parser(None));
    }
}
