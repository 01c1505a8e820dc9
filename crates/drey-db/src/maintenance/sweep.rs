//! Removes expired documents, old versions, old entries of the change log, and files that nothing refers to.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use serde_json::json;

use crate::base::clock::ago;
use crate::base::names::SETTINGS;
use crate::transaction::{Context, Shared, log_size};
use crate::{Collection, Db, ErrorKind, Result};

const CHANGES: &str = "changes";

/// What [`Db::sweep`] removed.
///
/// ```
/// use drey::prelude::*;
///
/// # drey::block_on(async {
/// let db = Db::open("memory:").await?;
/// db.collection("carts").insert(json!({"_expires_at": "2020-01-01T00:00:00Z"})).await?;
/// assert_eq!(db.sweep().await?.documents, 1);
/// # Ok::<(), drey::Error>(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Swept {
    /// The number of expired documents.
    pub documents: u64,
    /// The number of earlier versions that were past their retention.
    pub versions: u64,
    /// The number of entries of the change log.
    pub changes: u64,
    /// The number of files.
    pub files: u64,
}

impl Db {
    /// How far the change log reaches back by default: a day.
    pub const CHANGES_KEPT_FOR: Duration = Duration::from_secs(24 * 60 * 60);
    /// How many entries it keeps at most by default.
    pub const CHANGES_KEPT: u64 = 1_000_000;

    /// Sets, for every program on the database, how far the change log reaches back: up to `time`, and up to
    /// `entries`.
    pub async fn keep_changes(&self, time: Duration, entries: u64) -> Result<()> {
        if self.kept_changes().await? == (time.as_secs(), entries) {
            return Ok(());
        }
        let setting = json!({"seconds": time.as_secs(), "entries": entries});
        Collection::internal(self, SETTINGS).put(CHANGES, setting).await.map(drop)
    }

    /// How many bytes of earlier documents the change log keeps by default: 1 GiB.
    pub const CHANGE_BYTES_KEPT: u64 = log_size::DEFAULT_BYTES;

    /// Sets, for every program on the database, how many bytes of earlier documents the change log keeps. It holds
    /// beside the bounds of [`keep_changes`](Self::keep_changes). Writers trim the log as they go, so each process
    /// takes it past the bound by about an eighth at most.
    pub async fn keep_change_bytes(&self, bytes: u64) -> Result<()> {
        if self.context.kept_change_bytes().await? == bytes {
            return Ok(());
        }
        Collection::internal(self, SETTINGS).put(log_size::SETTING, json!({"bytes": bytes})).await.map(drop)
    }

    async fn kept_changes(&self) -> Result<(u64, u64)> {
        let setting = Collection::internal(self, SETTINGS).get(CHANGES).await?.unwrap_or_default();
        Ok((
            setting["seconds"].as_u64().unwrap_or(Self::CHANGES_KEPT_FOR.as_secs()),
            setting["entries"].as_u64().unwrap_or(Self::CHANGES_KEPT),
        ))
    }

    /// Removes what is due, in short transactions. A thread does this [periodically](crate::Options::sweep_interval).
    pub async fn sweep(&self) -> Result<Swept> {
        let db = Db { context: Context { unchecked: false, ..self.context.primary() } };
        let mut swept = Swept::default();
        // A fault in one collection must not keep the others, or the log, from being swept.
        let mut outcome = Ok(());
        for name in db
            .collections_with_prefix("")
            .await?
            .iter()
            .filter(|name| !name.starts_with("_history.") && !name.starts_with("_files."))
        {
            let collection = Collection::internal(&db, name);
            let own = async {
                let definition = collection.definition().await?.unwrap_or_default();
                if definition.expires {
                    swept.documents += collection.sweep_expired(&definition).await?;
                }
                if let Some(seconds) = definition.history {
                    swept.versions += collection.sweep_history(seconds).await?;
                }
                Ok(())
            };
            outcome = outcome.and(own.await);
        }
        if !db.in_transaction() {
            outcome = outcome.and(db.context.shared.engine.clear_abandoned_builds().await);
        }
        let (seconds, entries) = db.kept_changes().await?;
        swept.changes = db.context.trim_changes(&ago(Duration::from_secs(seconds)), entries).await?;
        swept.files = crate::files::sweep(&db).await?;
        outcome.map(|()| swept)
    }
}

/// Sweeps on a thread of its own, until `stop` loses its sender.
pub(crate) fn start(shared: &Arc<Shared>, stop: mpsc::Receiver<()>) {
    let Some(interval) = shared.options.sweep_interval else { return };
    // Hooks may need the runtime that the program opened the database in.
    let shared = Arc::downgrade(shared);
    let runtime = tokio::runtime::Handle::try_current().ok();
    let sweep = move || {
        let _runtime = runtime.as_ref().map(|runtime| runtime.enter());
        while stop.recv_timeout(interval) == Err(mpsc::RecvTimeoutError::Timeout) {
            let Some(db) = shared
                .upgrade()
                .map(|shared| Db { context: Context::new(shared) })
                .filter(|db| !db.context.is_closed())
            else {
                break;
            };
            // A program that only reads a backup must not write to it, or it could no longer be restored.
            if crate::block_on(db.is_backup()).unwrap_or(true) {
                continue;
            }
            let swept =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| crate::block_on(db.sweep())));
            match swept {
                Ok(Err(error)) if error.kind() != ErrorKind::ReadOnly && !db.context.is_closed() => {
                    tracing::warn!(target: "drey_db::sweep", "cannot sweep: {error}")
                }
                // A hook's panic has been reported, and its write undone.
                _ => {}
            }
        }
    };
    if let Err(error) = std::thread::Builder::new().name("drey-sweep".into()).spawn(sweep) {
        tracing::warn!(target: "drey_db::sweep", "nothing will be swept: {error}");
    }
}
