//! Keeps the change log within its bound in bytes, also between two sweeps.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use drey_query::Document;
use drey_query::budget::Meter;
use futures_util::future::BoxFuture;

use super::Context;
use crate::Result;
use crate::base::names::SETTINGS;
use crate::engine::{Batch, Mode};

/// This is not a field of the setting `changes`, because the first release would overwrite it there.
pub(crate) const SETTING: &str = "change_bytes";
pub(crate) const DEFAULT_BYTES: u64 = 1 << 30;
/// A writer reads the stored bound each time that this much has been logged.
const CHECK_INTERVAL: u64 = 256 * 1024;
/// It trims each time that this fraction of the bound has been logged, since measuring the log means reading it.
const TRIMS_PER_BOUND: u64 = 8;

/// The bytes of earlier states that this process has logged.
#[derive(Default)]
pub(crate) struct LogGrowth {
    since_check: AtomicU64,
    since_trim: AtomicU64,
}

impl LogGrowth {
    pub fn count(&self, batch: &Batch) {
        let earlier = batch.changes.iter().filter_map(|change| change.before.as_ref());
        let bytes: usize = earlier.map(|document| document.as_str().len()).sum();
        if bytes > 0 && batch.is_logged() {
            self.since_check.fetch_add(bytes as u64, Relaxed);
        }
    }

    pub fn needs_check(&self) -> bool {
        self.since_check.load(Relaxed) >= CHECK_INTERVAL
    }
}

impl Context {
    pub async fn kept_change_bytes(&self) -> Result<u64> {
        let stored = self.get(SETTINGS, &SETTING.into()).await?;
        let setting = stored.map(|stored| stored.decode::<Document>()).transpose()?.unwrap_or_default();
        Ok(setting["bytes"].as_u64().unwrap_or(DEFAULT_BYTES))
    }

    /// Removes the entries that are older than `before`, or than the last `entries`, or past the bound in bytes.
    /// Returns how many.
    pub(crate) async fn trim_changes(&self, before: &str, entries: u64) -> Result<u64> {
        let bytes = self.kept_change_bytes().await?;
        let overflow = self.reader(Mode::Snapshot).await?.tx.log_overflow(bytes).await?;
        if before.is_empty() && entries == u64::MAX && overflow.is_none() {
            return Ok(0);
        }
        let mut total = 0;
        loop {
            let tx = self.begin_writing(Mode::Write).await?;
            let trimmed = tx.engine().trim_log(before, entries, overflow.unwrap_or(0)).await?;
            tx.guard.commit_without_trimming(&tx.context).await?;
            total += trimmed;
            if trimmed == 0 {
                return Ok(total);
            }
        }
    }

    /// Trims the log if enough has been logged since the last time. The writer waits for that, so none can outrun it.
    /// Its write has been committed, so a failure here is only reported. Boxed to keep the future of a commit small.
    pub(crate) fn trim_changes_if_due(&self) -> BoxFuture<'static, ()> {
        let context = Self::new(self.shared.clone());
        Box::pin(async move {
            let growth = &context.shared.log_growth;
            growth.since_trim.fetch_add(growth.since_check.swap(0, Relaxed), Relaxed);
            let trimmed = async {
                let due = context.kept_change_bytes().await? / TRIMS_PER_BOUND;
                let take = |bytes| (bytes >= due.max(1)).then_some(0);
                let Ok(bytes) = growth.since_trim.fetch_update(Relaxed, Relaxed, take) else { return Ok(0) };
                context.trim_changes("", u64::MAX).await.inspect_err(|_| {
                    growth.since_trim.fetch_add(bytes, Relaxed);
                })
            };
            // It serves all writers, so the budget of this one must not stop it.
            if let Err(error) = Meter::default().scope(trimmed).await
                && !context.is_closed()
            {
                tracing::warn!(target: "drey_db::log_size", "cannot trim the change log: {error}");
            }
        })
    }
}
