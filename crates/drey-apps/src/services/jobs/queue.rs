//! Enqueues jobs.

use std::collections::BTreeMap;
use std::sync::Arc;

use drey_db::{Db, ErrorKind, Id, Result, field};
use drey_web::Site;
use parking_lot::Mutex;

use super::job::Handler;
use super::record::{self, Record};
use super::schedule::Schedule;
use super::signals::Signals;
use super::{Clock, Job, JobOptions, Settings, Worker};

/// Enqueues and manages jobs. A handler gets it as `Service<Queue>`. Clones share the same queue.
///
/// Each method accepts the site's main database or one of its transactions.
///
/// ```
/// use drey::apps::jobs::Queue;
/// use drey::prelude::*;
/// use drey::web::axum::extract::State;
///
/// # #[derive(Serialize, Deserialize)]
/// # struct SendReport;
/// # impl Job for SendReport {
/// #     const KIND: &'static str = "report";
/// #     async fn run(self, _: &drey::apps::jobs::Attempt) -> drey::web::Result<()> { Ok(()) }
/// # }
/// // `SendReport` implements `Job`.
/// /// The job exists only if the transaction commits.
/// async fn close_month(State(db): State<Db>, queue: Queue) -> drey::web::Result<()> {
///     let tx = db.begin().await?;
///     tx.collection("months").put("2026-05", json!({"closed": true})).await?;
///     queue.enqueue(&tx, SendReport).await?;
///     Ok(tx.commit().await?)
/// }
/// ```
#[derive(Clone)]
pub struct Queue(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub settings: Settings,
    pub clock: Clock,
    pub registry: Mutex<Registry>,
    pub signals: Signals,
}

/// The job types, schedules and queue limits that the apps have registered.
#[derive(Clone, Default)]
pub(super) struct Registry {
    pub handlers: BTreeMap<&'static str, Handler>,
    pub schedules: Vec<Schedule>,
    pub limits: BTreeMap<&'static str, usize>,
}

impl<S: Sync> axum::extract::FromRequestParts<S> for Queue {
    type Rejection = drey_web::Problem;

    async fn from_request_parts(parts: &mut axum::http::request::Parts, _: &S) -> drey_web::Result<Self> {
        Self::of(drey_web::Visit::of(&parts.extensions)?.site())
    }
}

impl Queue {
    pub(super) fn new(settings: Settings, clock: Clock) -> Self {
        Self(Arc::new(Shared { settings, clock, registry: Mutex::default(), signals: Signals::default() }))
    }

    /// Returns the site's queue. The site must have the [`Jobs`](super::Jobs) app.
    pub fn of(site: &Site) -> drey_web::Result<Self> {
        site.service::<Self>().map(|queue| Self::clone(&queue))
    }

    /// Adds a job and returns its id. In a transaction, the job exists only if the transaction commits.
    pub async fn enqueue<J: Job>(&self, db: &Db, job: J) -> Result<String> {
        self.enqueue_with(db, job, |options| options).await
    }

    /// Like [`enqueue`](Self::enqueue), but `adjust` can change the job's options.
    pub async fn enqueue_with<J: Job>(
        &self,
        db: &Db,
        job: J,
        adjust: impl FnOnce(JobOptions) -> JobOptions,
    ) -> Result<String> {
        let record = Record::new(&job, &adjust(job.options()), self.0.clock.now())?;
        self.insert(db, &record).await
    }

    /// Adds all of the jobs or none, and returns their ids.
    pub async fn enqueue_many<J: Job>(&self, db: &Db, jobs: Vec<J>) -> Result<Vec<String>> {
        let now = self.0.clock.now();
        let records = jobs.into_iter().map(|job| Record::new(&job, &job.options(), now));
        let records = records.collect::<Result<Vec<_>>>()?;
        let mut ids = Vec::new();
        if records.is_empty() {
            return Ok(ids);
        }
        record::ensure_indexes(db).await?;
        let tx = db.begin().await?;
        if records.iter().any(|record| record.unique.is_some()) {
            for record in &records {
                ids.push(self.insert(&tx, record).await?);
            }
        } else {
            ids.extend(record::collection(&tx).insert_many(records).await?.into_iter().map(id_to_string));
        }
        tx.commit().await?;
        self.0.signals.announce(db, J::KIND);
        Ok(ids)
    }

    pub(super) async fn insert(&self, db: &Db, record: &Record) -> Result<String> {
        record::ensure_indexes(db).await?;
        let records = record::collection(db);
        let mut tries = 0;
        loop {
            match records.insert(record).await {
                Ok(stored) => {
                    self.0.signals.announce(db, &record.kind);
                    return Ok(stored.id().map(id_to_string).unwrap_or_default());
                }
                // The job that holds the key may finish before the lookup below finds it, so try again.
                Err(error) if error.kind() == ErrorKind::DuplicateKey && tries < 10 => tries += 1,
                Err(error) => return Err(error),
            }
            if let Some(existing) = records.find(field("unique").eq(&record.unique)).ids().await?.pop() {
                return Ok(id_to_string(existing));
            }
        }
    }

    /// Runs due schedules and jobs until none is left, and returns the number of attempts it made. It is meant for
    /// tests, with `jobs.work` off so that no other worker claims the jobs.
    pub async fn run_due(&self, site: &Site) -> drey_web::Result<u64> {
        Ok(Worker::new(site, &[])?.run_due().await?)
    }
}

fn id_to_string(id: Id) -> String {
    match id {
        Id::Str(text) => text,
        other => other.to_string(),
    }
}

impl std::fmt::Debug for Queue {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Queue").field("kinds", &self.0.registry.lock().handlers.keys()).finish()
    }
}
