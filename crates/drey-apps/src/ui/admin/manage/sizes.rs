//! Counts and sizes of collections. Measuring a large one reads all of it, so pages do not wait for that.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use drey_db::Collection;
use drey_web::Result;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::{Instant, timeout_at};

use crate::access::{Access, Guarded, Operation, Query};

/// How long a page waits for all of its figures.
const MAX_WAIT: Duration = Duration::from_millis(700);
/// A figure that took longer than this to measure is cached.
const SLOW_MEASUREMENT: Duration = Duration::from_millis(250);
const CACHE_LIFETIME: Duration = Duration::from_secs(60);

#[derive(Clone, Default, Serialize)]
pub(super) struct Row {
    pub name: String,
    pub documents: Option<u64>,
    /// Only admins see the size, because it includes documents that rules hide.
    pub bytes: Option<u64>,
}

#[derive(Default)]
struct Entry {
    last: Option<(u64, u64)>,
    fresh_until: Option<Instant>,
    is_measuring: bool,
}

#[derive(Default)]
pub(super) struct Sizes(Mutex<HashMap<String, Entry>>);

impl Sizes {
    /// Returns a row for each collection that the caller may list.
    pub async fn rows(access: &Access) -> Result<Vec<Row>> {
        let sizes = access.visit().site().service::<Self>()?;
        let deadline = Instant::now() + MAX_WAIT;
        let mut rows = Vec::new();
        let is_admin = access.identity().is_some_and(|caller| caller.may("admin"));
        for outline in access.outlines().await? {
            let guarded = access.collection(&outline.name).await?;
            if guarded.may(Operation::List) {
                let sizes = sizes.clone();
                rows.push(async move {
                    if is_admin {
                        Ok(sizes.row(&guarded, deadline).await)
                    } else {
                        counted(&guarded, deadline).await
                    }
                });
            }
        }
        futures_util::future::try_join_all(rows).await
    }

    pub fn forget(&self, name: &str) {
        self.0.lock().remove(name);
    }

    async fn row(self: Arc<Self>, guarded: &Guarded, deadline: Instant) -> Row {
        let name = guarded.name().to_owned();
        if self.claim(&name) {
            let measuring = tokio::spawn(self.clone().measure(guarded.db().collection(&name)));
            drop(timeout_at(deadline, measuring).await);
        }
        let (documents, bytes) = self.0.lock().get(&name).and_then(|entry| entry.last).unzip();
        Row { name, documents, bytes }
    }

    /// Returns true if the figures are stale and nobody is measuring them. The caller must then measure.
    fn claim(&self, name: &str) -> bool {
        let mut entries = self.0.lock();
        let entry = entries.entry(name.to_owned()).or_default();
        let is_stale = entry.fresh_until.is_none_or(|until| until <= Instant::now());
        is_stale && !std::mem::replace(&mut entry.is_measuring, true)
    }

    async fn measure(self: Arc<Self>, collection: Collection) {
        let started = Instant::now();
        let name = collection.name();
        let stats = collection.stats().await;
        let stats = stats.inspect_err(|error| tracing::warn!(target: "drey_apps::admin::manage::sizes", "cannot measure `{name}`: {error}"));
        let entry = Entry {
            last: stats.ok().map(|stats| (stats.documents, stats.bytes)),
            fresh_until: (started.elapsed() > SLOW_MEASUREMENT).then(|| Instant::now() + CACHE_LIFETIME),
            is_measuring: false,
        };
        self.0.lock().insert(name.to_owned(), entry);
    }
}

/// Counts the documents that the rules let the caller see.
async fn counted(guarded: &Guarded, deadline: Instant) -> Result<Row> {
    let query = Query { limit: 1, count: true, ..Query::default() };
    let listing = timeout_at(deadline, guarded.list(&query)).await.ok().transpose()?;
    Ok(Row {
        name: guarded.name().to_owned(),
        documents: listing.and_then(|listing| listing.total),
        bytes: None,
    })
}
