//! The commands that look after the database as a whole.

use std::env;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;

use drey_db::Backup;
use serde_json::json;

use crate::failure::{Failure, Outcome};
use crate::output::{self, Output};
use crate::progress::during;
use crate::store::Store;

pub const NEW_KEY: &str = "DREY_NEW_DB_KEY";
const KEY_BYTES: u64 = 4096;

#[derive(clap::Subcommand)]
pub enum CareCommand {
    /// Write the database and its files to one checked file, while writers go on
    Backup {
        /// A new file, or an earlier backup
        file: PathBuf,
    },
    /// Replace all that the database holds with a backup
    Restore {
        /// The backup. Its key is DREY_BACKUP_KEY, or DREY_DB_KEY
        file: PathBuf,
    },
    /// Give unused space back
    Compact,
    /// Move SQLite's write-ahead log into the database file
    Checkpoint,
    /// Set, change or remove the key of a SQLite database
    #[command(subcommand)]
    Key(KeyCommand),
}

#[derive(clap::Subcommand)]
pub enum KeyCommand {
    /// Encrypt with the key in DREY_NEW_DB_KEY, or on stdin. The present key, if any, is DREY_DB_KEY
    Set,
    /// Decrypt the database, whose key is DREY_DB_KEY
    Remove,
}

pub async fn run(command: CareCommand, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    match command {
        CareCommand::Backup { file } | CareCommand::Restore { file } if file.as_os_str() == "-" => {
            Err(Failure::usage("a backup is a file, and cannot go through a pipe"))
        }
        CareCommand::Backup { file } => {
            let db = store.as_stored().await?;
            output.summary(&json!(during("backing up", db.backup_to(file)).await?))
        }
        CareCommand::Restore { file } => {
            let backup = match secret("DREY_BACKUP_KEY")?.as_deref().or(store.key()) {
                Some(key) => during("reading the backup", Backup::open_with_key(file, key)).await?,
                None => during("reading the backup", Backup::open(file)).await?,
            };
            let restored = during("restoring", backup.restore_at(store.url(), store.options())).await?;
            if let Some(aside) = restored.damaged {
                output::note(&format!("the database was damaged, and is kept as {}", aside.display()));
            }
            output.summary(&json!(restored.copied))
        }
        CareCommand::Compact => {
            during("compacting", store.as_stored().await?.compact()).await?;
            output.summary(&json!({"compacted": true}))
        }
        CareCommand::Checkpoint => {
            store.as_stored().await?.checkpoint().await?;
            output.summary(&json!({"checkpointed": true}))
        }
        CareCommand::Key(command) => {
            let key = matches!(command, KeyCommand::Set).then(new_key).transpose()?;
            during("changing the key", store.as_stored().await?.change_key(key.as_deref())).await?;
            output.summary(&json!({"encrypted": key.is_some()}))
        }
    }
}

/// A variable of the environment, unless it is unset or empty.
pub fn secret(name: &str) -> Outcome<Option<String>> {
    let value = env::var_os(name).filter(|value| !value.is_empty()).map(|value| value.into_string());
    value.transpose().map_err(|_| Failure::new(format!("{name} is not valid Unicode")))
}

fn new_key() -> Outcome<String> {
    if let Some(key) = secret(NEW_KEY)? {
        return Ok(key);
    } else if io::stdin().is_terminal() {
        // Typing it would show it.
        return Err(Failure::usage(format!("give the new key in {NEW_KEY}, or pipe it to stdin")));
    }
    let mut bytes = Vec::new();
    io::stdin().take(KEY_BYTES + 1).read_to_end(&mut bytes)?;
    let text = str::from_utf8(&bytes).ok().filter(|_| bytes.len() as u64 <= KEY_BYTES);
    // Any other key could not be given back in DREY_DB_KEY as it was meant.
    text.map(|text| text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
        .filter(|key| !key.contains(['\0', '\r', '\n']))
        .ok_or_else(|| {
            Failure::new(format!("the key on stdin must be one line of UTF-8, of up to {KEY_BYTES} bytes"))
        })
}
