//! Turns the changes of one collection into jobs for one endpoint.
//!
//! Every node reads the log. The transaction that enqueues also moves the stored place on, and only if that is
//! still where the node began; so of several nodes one enqueues a change, and the others read on from there.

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
    /// The id of its [`Place`].
    id: String,
    /// The fields that the access rules keep from anyone.
    guarded: BTreeSet<String>,
    /// Where a new endpoint begins, for as long as that could not be stored.
    unsaved_start: Mutex<Option<String>>,
}

#[cfg(feature = "api")]
fn guarded(site: &Site, collection: &str) -> BTreeSet<String> {
    let all = site.service::<crate::access::Registry>().map(|registry| registry.all()).unwrap_or_default();
    let rules = all.iter().filter(|(name, _)| name == collection).flat_map(|(_, rules)| rules.describe());
    rules
        .filter(|(_, rule)| rule != "public")
        .filter_map(|(what, _)| Some(what.strip_prefix("read ")?.to_owned()))
        .collect()
}

#[cfg(not(feature = "api"))]
fn guarded(_: &Site, _: &str) -> BTreeSet<String> {
    BTreeSet::new()
}

#[derive(Serialize, Deserialize)]
struct Place {
    token: String,
    /// As they last were, for changes that are read after their collection has been dropped.
    hidden: BTreeSet<String>,
}

fn places(db: &Db) -> Collection {
    db.reserved("webhooks.places")
}

impl Follower {
    pub async fn new(site: &Site, endpoint: &Arc<Endpoint>, collection: &str) -> drey_web::Result<Self> {
        let (db, id) = (site.db().clone(), format!("{}/{collection}", endpoint.name));
        let (queue, collection) = (Queue::of(site)?, db.collection(collection));
        let follower = Self {
            guarded: guarded(site, collection.name()),
            db,
            queue,
            endpoint: endpoint.clone(),
            collection,
            id,
            unsaved_start: Mutex::default(),
        };
        let refusal = |error| Problem::internal(format!("the webhook `{}`: {error}", endpoint.name));
        match follower.place().await {
            // `run` tries again, and the server can serve reads meanwhile.
            Err(error) if error.kind() == ErrorKind::DiskFull => Ok(follower),
            placed => placed.map_err(refusal).map(|_| follower),
        }
    }

    /// The token for the changes from now on.
    async fn end_of_log(&self) -> Result<String> {
        Ok(self.collection.all().watch().start().await?.token().unwrap_or_default().to_owned())
    }

    async fn hidden(&self) -> Result<Option<BTreeSet<String>>> {
        let Some(schema) = self.collection.schema().await? else { return Ok(None) };
        let mut hidden: BTreeSet<_> = schema.hidden().iter().cloned().collect();
        if hidden.iter().chain(&self.guarded).any(|path| schema.expiry_reveals(path)) {
            hidden.insert("_expires_at".to_owned());
        }
        Ok(Some(hidden))
    }

    /// The stored place. A new endpoint begins at the end of the log.
    async fn place(&self) -> Result<Place> {
        loop {
            if let Some(place) = places(&self.db).get_as(&*self.id).await? {
                *self.unsaved_start.lock() = None;
                return Ok(place);
            }
            let end = self.end_of_log().await?;
            let token = self.unsaved_start.lock().get_or_insert(end).clone();
            let first = Place { token, hidden: self.hidden().await?.unwrap_or_default() };
            places(&self.db).find(field("_id").eq(&self.id)).upsert(json!({"$setOnInsert": first})).await?;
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

    /// Goes on from the stored place, until another node has moved that.
    async fn follow(&self) -> Result<()> {
        let mut place = self.place().await?;
        let mut events = self.collection.all().watch().resume(&place.token).start().await?;
        let mut mark = None;
        loop {
            let batch = self.batch(&mut events).await?;
            let token = match batch.last() {
                Some(last) => {
                    mark = None;
                    last.token.clone()
                }
                // The log is trimmed while a collection is quiet, so its place has to move on all the same: to where
                // the log ended before a whole period in which it gave neither a change nor an error.
                None => mark.replace(self.end_of_log().await?).filter(|mark| *mark != place.token),
            };
            let Some(token) = token else { continue };
            let current = self.hidden().await?;
            let hidden =
                place.hidden.iter().chain(current.iter().flatten()).chain(&self.guarded).cloned().collect();
            let next = Place { token, hidden: current.unwrap_or(place.hidden) };
            if !self.enqueue(self.deliveries(batch, &hidden), &place.token, &next).await? {
                return Ok(());
            }
            place = next;
        }
    }

    /// The changes that are there, or none after a quiet period.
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

    /// Answers false, and does nothing, if the stored place is no longer `from`.
    async fn enqueue(&self, deliveries: Vec<Delivery>, from: &str, to: &Place) -> Result<bool> {
        let tx = self.db.begin().await?;
        let own = places(&tx).find(field("_id").eq(&self.id) & field("token").eq(from));
        if own.update(json!({"$set": to})).await?.matched == 0 {
            return Ok(false);
        }
        self.queue.enqueue_many(&tx, deliveries).await?;
        tx.commit().await.map(|()| true)
    }
}
