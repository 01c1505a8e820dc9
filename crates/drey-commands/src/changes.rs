//! The commands for watching changes, history and expiry.

use std::time::Duration;

use drey_db::engine::compiled::parse_duration;
use drey_db::{Collection, Id};
use serde_json::{Value, json};

use crate::commands::filter_argument;
use crate::failure::{Failure, Outcome};
use crate::output::{self, Output};
use crate::store::Store;

#[derive(clap::Subcommand)]
pub enum ChangesCommand {
    /// Print each change to the documents that match, as it is committed
    Watch {
        collection: String,
        /// Which documents [default: all]
        filter: Option<String>,
        /// Begin with the documents that match now
        #[arg(long)]
        snapshot: bool,
        /// Resume after the event that had this token
        #[arg(long, value_name = "TOKEN")]
        resume: Option<String>,
    },
    /// Print the earlier versions of a document, newest first
    History {
        collection: String,
        #[arg(allow_hyphen_values = true)]
        id: String,
        /// Restore the version that had this _rev
        #[arg(long, value_name = "REV")]
        restore: Option<u64>,
        /// Remove the earlier versions permanently
        #[arg(long, conflicts_with = "restore")]
        erase: bool,
    },
    /// Set when a document expires
    Expire {
        collection: String,
        #[arg(allow_hyphen_values = true)]
        id: String,
        /// How long it is to last, such as 90s, 12h or 30d, or `never`
        #[arg(value_parser = lifetime)]
        lifetime: std::option::Option<Duration>,
    },
    /// Remove expired documents, and old versions, log entries and files, now
    Sweep,
}

fn lifetime(text: &str) -> Result<Option<Duration>, drey_db::QueryError> {
    (text != "never").then(|| parse_duration(text)).transpose()
}

/// Resolves an id from the command line, where `7` may mean the integer or the string.
async fn resolve_id(collection: &Collection, text: String) -> Outcome<Id> {
    let id = Id::from(text);
    let Some(twin) = id.twin() else { return Ok(id) };
    let is_string = collection.get_raw(&twin).await?.is_none()
        && (collection.get_raw(&id).await?.is_some() || collection.history(&id).next().await.is_some());
    Ok(if is_string { id } else { twin })
}

pub async fn run(command: ChangesCommand, store: &mut Store<'_>, output: &mut Output) -> Outcome {
    match command {
        ChangesCommand::Watch { collection, filter, snapshot, resume } => {
            let filter = filter_argument(filter.as_deref())?;
            let watch = store.open_existing().await?.collection(&collection).watch(filter);
            let watch = resume.as_deref().into_iter().fold(watch, drey_db::Watch::resume);
            let mut events = if snapshot { watch.with_snapshot() } else { watch }.start().await?;
            output::note(&format!("watching `{collection}`; Ctrl-C ends it"));
            while let Some(event) = events.next().await {
                let event = event?;
                let members = [
                    ("event", json!(event.kind)),
                    ("_id", json!(event.id)),
                    ("doc", json!(event.document)),
                    ("at", json!(event.at)),
                    ("actor", json!(event.actor)),
                    ("token", json!(event.token)),
                ];
                output
                    .summary(&Value::from_iter(members.into_iter().filter(|(_, value)| !value.is_null())))?;
                output.finish()?;
            }
            Ok(())
        }
        ChangesCommand::History { collection, id, restore, erase } => {
            let collection = store.open_or_empty().await?.collection(&collection);
            let id = resolve_id(&collection, id).await?;
            match restore {
                Some(rev) => output.document(&collection.restore_version(id, rev).await?.into()),
                None if erase => output.summary(&json!({"erased": collection.erase_history(id).await?})),
                None => list_versions(&collection, id, output).await,
            }
        }
        ChangesCommand::Expire { collection: name, id, lifetime } => {
            let collection = store.open_or_empty().await?.collection(&name);
            let id = resolve_id(&collection, id).await?;
            if !collection.expire(&id, lifetime).await? {
                return Err(Failure::new(format!("`{name}` has no document with the id {id}")));
            }
            output.summary(&json!({"modified": 1}))
        }
        ChangesCommand::Sweep => output.summary(&json!(store.open_or_empty().await?.sweep().await?)),
    }
}

async fn list_versions(collection: &Collection, id: Id, output: &mut Output) -> Outcome {
    if !collection.keeps_history().await? {
        let name = collection.name();
        output::note(&format!(
            "`{name}` records no history; put `history = true` under [collections.{name}] in drey.toml"
        ));
    }
    let mut versions = collection.history(id);
    while let Some(version) = versions.next().await {
        let drey_db::Version { document, until, actor, deleted, differences, .. } = version?;
        let mut version = Value::from(document);
        version["_history"] =
            json!({"until": until, "actor": actor, "deleted": deleted, "differences": differences});
        output.document(&version)?;
    }
    Ok(())
}
