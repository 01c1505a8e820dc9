//! Turns the changes of one collection into jobs for one endpoint.
//!
//! Every node reads the log. The transaction that enqueues also advances the stored checkpoint, but only if it is still
//! where the node started. So exactly one node enqueues a change, and the others continue from there.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use drey_db::{Collection, Db, Document, Error, ErrorKind, Event, EventKind, Events, Result, field};
use drey_web::{Problem, Site};
use futures_util::FutureExt;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::delivery::Delivery;
use super::{Change, Endpoint, payload};
use crate::services::jobs::Queue;

const BATCH: usize = 200;
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

pub(super) struct Follower {
    db: Db,
    queue: Queue,
    endpoint: Arc<Endpoint>,
    collection: Collection,
    /// The id of its [`Checkpoint`] record.
    id: String,
    /// The fields that the access rules hide from at least some callers.
    restricted_fields: BTreeSet<String>,
    /// The starting position of a new endpoint, until it can be stored.
    unsaved_start: Mutex<Option<String>>,
}

#[cfg(feature = "api")]
fn restricted_fields(site: &Site, collection: &str) -> BTreeSet<String> {
    let all = site.service::<crate::access::Registry>().map(|registry| registry.all()).unwrap_or_default();
    let rules = all.iter().filter(|(name, _)| name == collection).flat_map(|(_, rules)| rules.describe());
    rules
        .filter(|(_, rule)| rule != "public")
        .filter_map(|(what, _)| Some(what.strip_prefix("read ")?.to_owned()))
        .collect()
}

#[cfg(not(feature = "api"))]
fn restricted_fields(_: &Site, _: &str) -> BTreeSet<String> {
    BTreeSet::new()
}

#[derive(Serialize, Deserialize)]
struct Checkpoint {
    token: String,
    /// The last known hidden fields, for changes that are read after their collection has been dropped.
    hidden: BTreeSet<String>,
}

fn checkpoints(db: &Db) -> Collection {
    db.reserved("webhooks.places")
}

impl Follower {
    pub async fn new(site: &Site, endpoint: &Arc<Endpoint>, collection: &str) -> drey_web::Result<Self> {
        let db = site.db().clone();
        let id = format!("{}/{collection}", endpoint.name);
        let queue = Queue::of(site)?;
        let collection = db.collection(collection);
        let follower = Self {
            restricted_fields: restricted_fields(site, collection.name()),
            db,
            queue,
            endpoint: endpoint.clone(),
            collection,
            id,
            unsaved_start: Mutex::default(),
        };
        let refusal = |error| Problem::internal(format!("the webhook `{}`: {error}", endpoint.name));
        match follower.checkpoint().await {
            // `run` tries again, and the server can serve reads meanwhile.
            Err(error) if error.kind() == ErrorKind::DiskFull => Ok(follower),
            loaded => loaded.map_err(refusal).map(|_| follower),
        }
    }

    /// Returns the token for the current end of the change log.
    async fn end_of_log(&self) -> Result<String> {
        Ok(self.collection.all().watch().start().await?.token().unwrap_or_default().to_owned())
    }

    async fn hidden(&self) -> Result<Option<BTreeSet<String>>> {
        let Some(schema) = self.collection.schema().await? else { return Ok(None) };
        let mut hidden: BTreeSet<_> = schema.hidden().iter().cloned().collect();
        if hidden.iter().chain(&self.restricted_fields).any(|path| schema.expiry_reveals(path)) {
            hidden.insert("_expires_at".to_owned());
        }
        Ok(Some(hidden))
    }

    /// Returns the stored checkpoint. A new endpoint starts at the end of the log.
    async fn checkpoint(&self) -> Result<Checkpoint> {
        loop {
            if let Some(checkpoint) = checkpoints(&self.db).get_as(&*self.id).await? {
                *self.unsaved_start.lock() = None;
                return Ok(checkpoint);
            }
            let end = self.end_of_log().await?;
            let token = self.unsaved_start.lock().get_or_insert(end).clone();
            let first = Checkpoint { token, hidden: self.hidden().await?.unwrap_or_default() };
            checkpoints(&self.db)
                .find(field("_id").eq(&self.id))
                .upsert(json!({"$setOnInsert": first}))
                .await?;
        }
    }

    pub async fn run(self) {
        loop {
            if let Err(error) = self.follow().await {
                tracing::warn!(target: "drey_apps::webhooks::follow", "the webhook `{}` cannot follow the changes for now: {error}", self.id);
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }

    /// Follows the log from the stored checkpoint, until another node advances it.
    async fn follow(&self) -> Result<()> {
        let mut checkpoint = self.checkpoint().await?;
        let mut events = self.collection.all().watch().resume(&checkpoint.token).start().await?;
        let mut quiet_since = None;
        loop {
            let batch = self.batch(&mut events).await?;
            let token = match batch.last() {
                Some(last) => {
                    quiet_since = None;
                    last.token.clone()
                }
                // The log is trimmed even while a collection is quiet, so the checkpoint must still advance. It moves
                // to where the log ended before a whole period without a change or an error.
                None => quiet_since
                    .replace(self.end_of_log().await?)
                    .filter(|quiet_since| *quiet_since != checkpoint.token),
            };
            let Some(token) = token else { continue };
            let current = self.hidden().await?;
            let hidden = checkpoint
                .hidden
                .iter()
                .chain(current.iter().flatten())
                .chain(&self.restricted_fields)
                .cloned()
                .collect();
            let next = Checkpoint { token, hidden: current.unwrap_or(checkpoint.hidden) };
            if !self.enqueue(self.deliveries(batch, &hidden), &checkpoint.token, &next).await? {
                return Ok(());
            }
            checkpoint = next;
        }
    }

    /// Returns the available changes, or none after a quiet period.
    async fn batch(&self, events: &mut Events<Document>) -> Result<Vec<Event<Document>>> {
        let Ok(first) = tokio::time::timeout(self.endpoint.settings.checkpoint.0, events.next()).await else {
            return Ok(Vec::new());
        };
        let first = first.ok_or_else(|| Error::new(ErrorKind::Misuse, "the database is closed"))?;
        let rest = std::iter::from_fn(|| events.next().now_or_never().flatten());
        [first].into_iter().chain(rest).take(BATCH).collect()
    }

    fn deliveries(&self, batch: Vec<Event<Document>>, hidden: &BTreeSet<String>) -> Vec<Delivery> {
        let is_wanted = |event: &Event<Document>| {
            self.endpoint.settings.events.contains(&match event.kind {
                EventKind::Insert => Change::Insert,
                EventKind::Update => Change::Update,
                EventKind::Delete => Change::Delete,
                kind => return kind == EventKind::Resync,
            })
        };
        let delivery = |event| Delivery {
            endpoint: self.endpoint.name.clone(),
            body: payload::body(self.collection.name(), event, hidden),
        };
        batch.into_iter().filter(is_wanted).map(delivery).collect()
    }

    /// Returns false, and does nothing, if the stored checkpoint is no longer `from`.
    async fn enqueue(&self, deliveries: Vec<Delivery>, from: &str, to: &Checkpoint) -> Result<bool> {
        let tx = self.db.begin().await?;
        let unchanged = checkpoints(&tx).find(field("_id").eq(&self.id) & field("token").eq(from));
        if unchanged.update(json!({"$set": to})).await?.matched == 0 {
            return Ok(false);
        }
        self.queue.enqueue_many(&tx, deliveries).await?;
        tx.commit().await.map(|()| true)
    }
}
