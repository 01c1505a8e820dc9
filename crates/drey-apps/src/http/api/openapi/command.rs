//! The `drey types` command.

use std::io::{self, Write};
use std::path::PathBuf;

use drey_web::clap::{Arg, ArgMatches, Command, value_parser};
use drey_web::{Identity, Problem, Result, Site};

use super::typescript;
use crate::access::Outline;
use crate::http::api::Methods;

fn caller(text: &str) -> Result<Option<Identity>, &'static str> {
    let rights = match text.strip_prefix("role:") {
        Some(role) if !role.is_empty() => vec![role],
        _ if text == "admin" => vec![text],
        _ if text == "user" => Vec::new(),
        _ if text == "public" => return Ok(None),
        _ => return Err("expected public, user, role:NAME or admin"),
    };
    Ok(Some(Identity::new("someone", "someone", rights)))
}

pub(super) fn definition() -> Command {
    let file = Arg::new("file").value_name("FILE").value_parser(value_parser!(PathBuf));
    let who = Arg::new("as").long("as").value_name("CALLER").default_value("admin").value_parser(caller);
    Command::new("types")
        .about("Write TypeScript types for the collections and methods")
        .arg(file.help("Where to write them [default: stdout]"))
        .arg(who.help("Only what this caller may use: public, user, role:NAME or admin"))
        .after_help("Examples:\n  drey types src/api.ts\n  drey types --as user")
}

pub(super) async fn run(site: Site, matches: ArgMatches) -> Result<()> {
    let caller = matches.get_one::<Option<Identity>>("as").and_then(Option::as_ref);
    let methods = site.service::<Methods>()?.listed(|method| method.rule.is_open_to(caller));
    let text = typescript::module(&Outline::all(&site, caller).await?, &methods);
    match matches.get_one::<PathBuf>("file").filter(|path| path.as_os_str() != "-") {
        Some(path) => std::fs::write(path, text)
            .map_err(|error| Problem::internal(format!("cannot write {}: {error}", path.display()))),
        None => match io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        },
    }
}
