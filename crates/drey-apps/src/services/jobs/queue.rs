//! The way in for jobs.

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

/// Enqueues jobs, and looks after them. A handler asks for `Service<Queue>`. Clones share it.
///
/// Each method takes the site's main database, or one of its transactions.
#[derive(Clone)]
pub struct Queue(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub settings: Settings,
    pub clock: Clock,
    pub registry: Mutex<Registry>,
    pub signals: Signals,
}

/// What the apps have added.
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

    /// The site's queue, if it has the app [`Jobs`](super::Jobs).
    pub fn of(site: &Site) -> drey_web::Result<Self> {
        site.service::<Self>().map(|queue| Self::clone(&queue))
    }

    /// Adds a job, and answers its id. In a transaction, the job exists only if that commits.
    pub async fn enqueue<J: Job>(&self, db: &Db, job: J) -> Result<String> {
        self.enqueue_with(db, job, |options| options).await
    }

    /// Like [`enqueue`](Self::enqueue), with the job's options as `adjust` leaves them.
    pub async fn enqueue_with<J: Job>(
        &self,
        db: &Db,
        job: J,
        adjust: impl FnOnce(JobOptions) -> JobOptions,
    ) -> Result<String> {
        let record = Record::new(&job, &adjust(job.options()), self.0.clock.now())?;
        self.insert(db, &record).await
    }

    /// Adds all of the jobs or none, and answers their ids.
    pub async fn enqueue_many<J: Job>(&self, db: &Db, jobs: Vec<J>) -> Result<Vec<String>> {
        let now = self.0.clock.now();
        let records = jobs.into_iter().map(|job| Record::new(&job, &job.options(), now));
        let (records, mut ids) = (records.collect::<Result<Vec<_>>>()?, Vec::new());
        if records.is_empty() {
            return Ok(ids);
        }
        record::prepare(db).await?;
        let tx = db.begin().await?;
        if records.iter().any(|record| record.unique.is_some()) {
            for record in &records {
                ids.push(self.insert(&tx, record).await?);
            }
        } else {
            ids.extend(record::collection(&tx).insert_many(records).await?.into_iter().map(text));
        }
        tx.commit().await?;
        self.0.signals.announce(db, J::KIND);
        Ok(ids)
    }

    pub(super) async fn insert(&self, db: &Db, record: &Record) -> Result<String> {
        record::prepare(db).await?;
        let (records, mut tries) = (record::collection(db), 0);
        loop {
            match records.insert(record).await {
                Ok(stored) => {
                    self.0.signals.announce(db, &record.kind);
                    return Ok(stored.id().map(text).unwrap_or_default());
                }
                // The one that had the key may finish before it is found.
                Err(error) if error.kind() == ErrorKind::DuplicateKey && tries < 10 => tries += 1,
                Err(error) => return Err(error),
            }
            if let Some(twin) = records.find(field("unique").eq(&record.unique)).ids().await?.pop() {
                return Ok(text(twin));
            }
        }
    }

    /// Runs the schedules and the jobs that are due until none is left, and answers how many attempts it made. It
    /// is for tests, with `jobs.work` off so that no other worker takes them.
    pub async fn run_due(&self, site: &Site) -> drey_web::Result<u64> {
        Ok(Worker::new(site, &[])?.run_due().await?)
    }
}

fn text(id: Id) -> String {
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
