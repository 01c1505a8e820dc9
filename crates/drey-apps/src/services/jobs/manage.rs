//! Looks at jobs, retries and cancels them.

use drey_db::{Db, Error, ErrorKind, Result, field};
use serde::Serialize;
use serde_json::{Value, json};

use super::record::{self, Record};
use super::{JobState, Queue, clock};

/// A job as it stands. Its times are written as the store writes them.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct JobInfo {
    /// What enqueueing it answered.
    pub id: String,
    /// Its [`KIND`](super::Job::KIND).
    pub kind: String,
    /// Its [`QUEUE`](super::Job::QUEUE).
    pub queue: String,
    /// Where it stands.
    pub state: JobState,
    /// When it is due; if it is running, when its lease ends; in a final state, when it came to that.
    pub at: String,
    /// When it was enqueued.
    pub created_at: String,
    /// Its priority.
    pub priority: i32,
    /// How often it has been started.
    pub attempts: u32,
    /// How often it may be.
    pub max_attempts: u32,
    /// Its value, or null once that is forgotten.
    pub arguments: Value,
    /// What the handler last said, or null.
    pub progress: Value,
    /// What the handler left, or null.
    pub result: Value,
    /// Why the last attempt that failed did so.
    pub error: Option<String>,
}

impl From<Record> for JobInfo {
    fn from(record: Record) -> Self {
        let value = |text: Option<String>| {
            text.map_or(Value::Null, |text| serde_json::from_str(&text).unwrap_or(Value::String(text)))
        };
        Self {
            id: record.id,
            kind: record.kind,
            queue: record.queue,
            state: record.state,
            at: clock::text(record.at),
            created_at: clock::text(record.created),
            priority: record.priority,
            attempts: record.attempts,
            max_attempts: record.limit.saturating_add(record.excused),
            arguments: value(record.arguments),
            progress: value(record.progress),
            result: value(record.result),
            error: record.error,
        }
    }
}

/// Which jobs to [list](Queue::list).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct JobFilter {
    /// Only those in this state.
    pub state: Option<JobState>,
    /// Only those of this kind.
    pub kind: Option<String>,
    /// Only those of this queue.
    pub queue: Option<String>,
    /// Only those that are older than the job with this id, as for the next page.
    pub before: Option<String>,
}

impl Queue {
    /// The job with this id, unless it has been pruned.
    pub async fn get(&self, db: &Db, id: &str) -> Result<Option<JobInfo>> {
        Ok(record::collection(db).get_as::<Record>(id).await?.map(JobInfo::from))
    }

    /// Up to `limit` jobs, the newest first.
    pub async fn list(&self, db: &Db, filter: &JobFilter, limit: u64) -> Result<Vec<JobInfo>> {
        let filters = [
            filter.state.map(|state| field("state").eq(state)),
            filter.kind.as_ref().map(|kind| field("kind").eq(kind)),
            filter.queue.as_ref().map(|queue| field("queue").eq(queue)),
            filter.before.as_ref().map(|id| field("_id").lt(id)),
        ];
        let find =
            filters.into_iter().flatten().fold(record::collection(db).all(), |find, it| find.filter(it));
        let found = find.sort("-_id").limit(limit).decode::<Record>().all().await?;
        Ok(found.into_iter().map(JobInfo::from).collect())
    }

    /// How many jobs are in a state.
    pub async fn count(&self, db: &Db, state: JobState) -> Result<u64> {
        record::collection(db).find(field("state").eq(state)).count().await
    }

    /// Makes a job ready now: a failed or cancelled one with all its attempts again, or a scheduled one. It is a
    /// `Conflict` in another state, and a `DuplicateKey` if another job has taken its unique key.
    pub async fn retry(&self, db: &Db, id: &str) -> Result<JobInfo> {
        let (from, now) = (&[JobState::Failed, JobState::Cancelled, JobState::Scheduled], self.0.clock.now());
        let retried = self.change(db, id, "retried", from, move |record| {
            record.excused = if record.state.is_final() { record.attempts } else { record.excused };
            record.enter(JobState::Ready, now);
        });
        retried.await.inspect(|job| self.0.signals.announce(db, &job.kind))
    }

    /// Cancels a job that is waiting or running. A running handler is dropped when its worker next polls. It is a
    /// `Conflict` in a final state.
    pub async fn cancel(&self, db: &Db, id: &str) -> Result<JobInfo> {
        let (from, now) = (&[JobState::Scheduled, JobState::Ready, JobState::Running], self.0.clock.now());
        self.change(db, id, "cancelled", from, move |record| record.enter(JobState::Cancelled, now)).await
    }

    /// Waits until a job has come to a final state. `db` is no transaction.
    pub async fn finished(&self, db: &Db, id: &str) -> Result<JobInfo> {
        if db.in_transaction() {
            return Err(Error::new(
                ErrorKind::Misuse,
                "a transaction cannot wait for a job; commit it first",
            ));
        }
        loop {
            let committed = db.committed();
            match self.existing(db, id).await? {
                job if job.state.is_final() => return Ok(job),
                _ => drop(tokio::time::timeout(self.0.settings.poll.0, committed).await),
            }
        }
    }

    async fn existing(&self, db: &Db, id: &str) -> Result<JobInfo> {
        self.get(db, id)
            .await?
            .ok_or_else(|| Error::new(ErrorKind::NotFound, format!("there is no job {id:?}")))
    }

    async fn change(
        &self,
        db: &Db,
        id: &str,
        verb: &str,
        from: &[JobState],
        step: impl Fn(&mut Record) + Send + Sync + 'static,
    ) -> Result<JobInfo> {
        self.existing(db, id).await?;
        let step = move |record: &mut Record| {
            step(record);
            true
        };
        match record::revise(record::with_ids(db, [id], field("state").is_in(from)), step).await?.pop() {
            Some(record) => Ok(record.into()),
            None => {
                let state = json!(self.existing(db, id).await?.state);
                Err(Error::new(
                    ErrorKind::Conflict,
                    format!("the job {id} is {state}, so it cannot be {verb}"),
                ))
            }
        }
    }
}
