//! The `drey user` command.

use std::io::{self, Write};

use drey_web::clap::{self, ArgMatches, FromArgMatches, Subcommand};
use drey_web::{Problem, Result, Site};
use serde_json::{Value, json};

use super::{Accounts, NewUser, User};

#[derive(Subcommand)]
enum Command {
    /// Create an account. Without a password, it prints a link at which to set one
    #[command(after_help = "Examples:\n  drey user create ada@example.com --role admin")]
    Create {
        email: String,
        /// A role for the account. May be given several times
        #[arg(long)]
        role: Vec<String>,
        /// Read the password from stdin
        #[arg(long)]
        password_stdin: bool,
    },
    /// List the accounts
    #[command(after_help = "Examples:\n  drey user list")]
    List,
    /// Give an account these roles, and no others
    #[command(after_help = "Examples:\n  drey user roles bob@example.com editor")]
    Roles { email: String, roles: Vec<String> },
    /// Print a link at which to set a new password, or set it
    #[command(after_help = "Examples:\n  drey user password bob@example.com")]
    Password {
        email: String,
        /// Read the password from stdin
        #[arg(long)]
        password_stdin: bool,
    },
    /// End the sessions of an account, and keep it from signing in
    #[command(after_help = "Examples:\n  drey user disable bob@example.com")]
    Disable { email: String },
    /// Let an account sign in again
    #[command(after_help = "Examples:\n  drey user enable bob@example.com")]
    Enable { email: String },
    /// Turn the second factor of an account off, for a user who has lost it
    #[command(after_help = "Examples:\n  drey user clear-second-factor bob@example.com")]
    ClearSecondFactor { email: String },
    /// Delete an account. Its documents stay
    #[command(after_help = "Examples:\n  drey user delete bob@example.com")]
    Delete { email: String },
}

pub(super) fn definition() -> clap::Command {
    let examples = "Examples:\n  drey user create ada@example.com --role admin\n  drey user roles bob@example.com editor";
    Command::augment_subcommands(clap::Command::new("user"))
        .about("Manage accounts")
        .after_help(examples)
        .subcommand_required(true)
}

fn read_password() -> Result<String> {
    let mut line = String::new();
    io::stdin()
        .read_line(&mut line)
        .map_err(|error| Problem::internal(format!("cannot read the password: {error}")))?;
    Ok(line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
}

fn print(value: Value) -> Result<()> {
    match writeln!(io::stdout(), "{value}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub(super) async fn run(site: Site, matches: ArgMatches) -> Result<()> {
    let accounts = &Accounts::of(&site)?;
    accounts.ensure_indexes().await?;
    let user = async |email: String| {
        accounts.find(&email).await?.ok_or_else(|| Problem::not_found(format!("`{email}` has no account")))
    };
    let with_link = async |user: User| {
        let mut output = json!(user);
        output["set_password_at"] = accounts.reset_link(&user).await?.into();
        Ok::<_, Problem>(output)
    };
    print(match Command::from_arg_matches(&matches).map_err(Problem::internal)? {
        Command::Create { email, role, password_stdin } => {
            let password = password_stdin.then(read_password).transpose()?;
            let user = accounts
                .create(NewUser { password, roles: role, verified: true, ..NewUser::new(email) })
                .await?;
            if password_stdin { json!(user) } else { with_link(user).await? }
        }
        Command::List => {
            let mut users = accounts.all().stream();
            while let Some(user) = users.next().await {
                print(json!(user?))?;
            }
            return Ok(());
        }
        Command::Roles { email, roles } => json!(accounts.set_roles(&user(email).await?.id, &roles).await?),
        Command::Password { email, password_stdin: true } => {
            json!(accounts.set_password(&user(email).await?.id, &read_password()?).await?)
        }
        Command::Password { email, .. } => with_link(user(email).await?).await?,
        Command::Disable { email } => json!(accounts.set_disabled(&user(email).await?.id, true).await?),
        Command::Enable { email } => json!(accounts.set_disabled(&user(email).await?.id, false).await?),
        Command::ClearSecondFactor { email } => {
            json!({"cleared": accounts.clear_second_factor(&user(email).await?.id).await?})
        }
        Command::Delete { email } => {
            accounts.delete(&user(email).await?.id).await.map(|()| json!({"deleted": 1}))?
        }
    })
}
