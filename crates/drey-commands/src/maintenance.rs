//! The commands that maintain the whole database: backup, restore, compaction and encryption keys.

use std::env;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;

use drey_db::Backup;
use serde_json::json;

use crate::failure::{Failure, Outcome};
use crate::output::{self, Output};
use crate::progress::with_spinner;
use crate::store::Store;

pub const NEW_KEY_VARIABLE: &str = "DREY_NEW_DB_KEY";
const MAX_KEY_BYTES: u64 = 4096;

#[derive(clap::Subcommand)]
pub enum MaintenanceCommand {
    /// Write the database and its files to one verified file, without blocking writers
    Backup {
        /// A new file, or an earlier backup
        file: PathBuf,
    },
    /// Replace all that the database holds with a backup
    Restore {
        /// The backup. Its key is DREY_BACKUP_KEY, or DREY_DB_KEY
        file: PathBuf,
    },
    /// Return unused space to the file system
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

pub async fn run(command: MaintenanceCommand, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    match command {
        MaintenanceCommand::Backup { file } | MaintenanceCommand::Restore { file }
            if file.as_os_str() == "-" =>
        {
            Err(Failure::usage("a backup is a file, and cannot go through a pipe"))
        }
        MaintenanceCommand::Backup { file } => {
            let db = store.open_as_stored().await?;
            output.summary(&json!(with_spinner("backing up", db.backup_to(file)).await?))
        }
        MaintenanceCommand::Restore { file } => {
            let backup = match secret("DREY_BACKUP_KEY")?.as_deref().or(store.key()) {
                Some(key) => with_spinner("reading the backup", Backup::open_with_key(file, key)).await?,
                None => with_spinner("reading the backup", Backup::open(file)).await?,
            };
            let restored = with_spinner("restoring", backup.restore_at(store.url(), store.options())).await?;
            if let Some(aside) = restored.damaged {
                output::note(&format!("the database was damaged, and is kept as {}", aside.display()));
            }
            output.summary(&json!(restored.copied))
        }
        MaintenanceCommand::Compact => {
            with_spinner("compacting", store.open_as_stored().await?.compact()).await?;
            output.summary(&json!({"compacted": true}))
        }
        MaintenanceCommand::Checkpoint => {
            store.open_as_stored().await?.checkpoint().await?;
            output.summary(&json!({"checkpointed": true}))
        }
        MaintenanceCommand::Key(command) => {
            let key = matches!(command, KeyCommand::Set).then(new_key).transpose()?;
            with_spinner("changing the key", store.open_as_stored().await?.change_key(key.as_deref()))
                .await?;
            output.summary(&json!({"encrypted": key.is_some()}))
        }
    }
}

/// Returns an environment variable, unless it is unset or empty.
pub fn secret(name: &str) -> Outcome<Option<String>> {
    let value = env::var_os(name).filter(|value| !value.is_empty()).map(|value| value.into_string());
    value.transpose().map_err(|_| Failure::new(format!("{name} is not valid Unicode")))
}

fn new_key() -> Outcome<String> {
    if let Some(key) = secret(NEW_KEY_VARIABLE)? {
        return Ok(key);
    } else if io::stdin().is_terminal() {
        // A key that is typed would be echoed on the terminal.
        return Err(Failure::usage(format!("give the new key in {NEW_KEY_VARIABLE}, or pipe it to stdin")));
    }
    let mut bytes = Vec::new();
    io::stdin().take(MAX_KEY_BYTES + 1).read_to_end(&mut bytes)?;
    let text = str::from_utf8(&bytes).ok().filter(|_| bytes.len() as u64 <= MAX_KEY_BYTES);
    // A key with a line break or a zero byte could not be passed back in DREY_DB_KEY.
    text.map(|text| text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
        .filter(|key| !key.contains(['\0', '\r', '\n']))
        .ok_or_else(|| {
            Failure::new(format!(
                "the key on stdin must be one line of UTF-8, of up to {MAX_KEY_BYTES} bytes"
            ))
        })
}
