//! Lists, retries and cancels jobs.

use drey_db::{Db, Error, ErrorKind, Result, field};
use serde::Serialize;
use serde_json::{Value, json};

use super::record::{self, Record};
use super::{JobState, Queue, clock};

/// A snapshot of a job. Its times have the same format as timestamps in documents.
///
/// ```
/// use drey::apps::jobs::{JobState, Queue};
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # #[derive(Serialize, Deserialize)]
/// # struct SendReport;
/// # impl Job for SendReport {
/// #     const KIND: &'static str = "report";
/// #     async fn run(self, _: &drey::apps::jobs::Attempt) -> drey::web::Result<()> { Ok(()) }
/// # }
/// // `SendReport` implements `Job`.
/// let server = Server::new().app(Jobs::new()).setup(|app| {
///     app.job::<SendReport>();
/// });
/// let client = TestClient::new(server).await?;
/// let (queue, db) = (Queue::of(client.site())?, client.site().db());
///
/// let id = queue.enqueue(db, SendReport).await?;
/// let job = queue.finished(db, &id).await?;
/// assert_eq!((job.state, job.attempts, job.error), (JobState::Done, 1, None));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct JobInfo {
    /// The id that was returned when the job was enqueued.
    pub id: String,
    /// The job's [`KIND`](super::Job::KIND).
    pub kind: String,
    /// The job's [`QUEUE`](super::Job::QUEUE).
    pub queue: String,
    /// The job's current state.
    pub state: JobState,
    /// When a waiting job is due, when a running job's lease ends, or when a finished job reached its final state.
    pub at: String,
    /// When the job was enqueued.
    pub created_at: String,
    /// The job's priority within its queue.
    pub priority: i32,
    /// The number of attempts that have been started.
    pub attempts: u32,
    /// The maximum number of attempts.
    pub max_attempts: u32,
    /// The job's arguments, or null once they have been [removed](super::JobOptions::forget_arguments).
    pub arguments: Value,
    /// The progress that the handler last reported, or null.
    pub progress: Value,
    /// The result that the handler set, or null.
    pub result: Value,
    /// The error message of the most recent failed attempt.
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
            at: clock::format(record.at),
            created_at: clock::format(record.created),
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
///
/// ```
/// use drey::apps::jobs::{JobFilter, JobState, Queue};
/// use drey::prelude::*;
///
/// async fn retry_failed(queue: &Queue, db: &Db) -> drey::web::Result<()> {
///     let mut failed = JobFilter::default();
///     failed.state = Some(JobState::Failed);
///     for job in queue.list(db, &failed, 100).await? {
///         queue.retry(db, &job.id).await?;
///     }
///     Ok(())
/// }
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct JobFilter {
    /// Lists only jobs in this state.
    pub state: Option<JobState>,
    /// Lists only jobs of this kind.
    pub kind: Option<String>,
    /// Lists only jobs in this queue.
    pub queue: Option<String>,
    /// Lists only jobs older than the job with this id. Use it to get the next page.
    pub before: Option<String>,
}

impl Queue {
    /// Returns the job with this id, unless it has been pruned.
    pub async fn get(&self, db: &Db, id: &str) -> Result<Option<JobInfo>> {
        Ok(record::collection(db).get_as::<Record>(id).await?.map(JobInfo::from))
    }

    /// Returns up to `limit` jobs, newest first.
    pub async fn list(&self, db: &Db, filter: &JobFilter, limit: u64) -> Result<Vec<JobInfo>> {
        let filters = [
            filter.state.map(|state| field("state").eq(state)),
            filter.kind.as_ref().map(|kind| field("kind").eq(kind)),
            filter.queue.as_ref().map(|queue| field("queue").eq(queue)),
            filter.before.as_ref().map(|id| field("_id").lt(id)),
        ];
        let find = filters
            .into_iter()
            .flatten()
            .fold(record::collection(db).all(), |find, condition| find.filter(condition));
        let found = find.sort("-_id").limit(limit).decode::<Record>().all().await?;
        Ok(found.into_iter().map(JobInfo::from).collect())
    }

    /// Counts the jobs in a state.
    pub async fn count(&self, db: &Db, state: JobState) -> Result<u64> {
        record::collection(db).find(field("state").eq(state)).count().await
    }

    /// Makes a failed, cancelled or scheduled job ready to run now. A failed or cancelled job gets all its attempts
    /// again. Fails with `Conflict` in any other state, and with `DuplicateKey` if another job now has its unique key.
    pub async fn retry(&self, db: &Db, id: &str) -> Result<JobInfo> {
        let from = &[JobState::Failed, JobState::Cancelled, JobState::Scheduled];
        let now = self.0.clock.now();
        let retried = self.change(db, id, "retried", from, move |record| {
            record.excused = if record.state.is_final() { record.attempts } else { record.excused };
            record.enter(JobState::Ready, now);
        });
        retried.await.inspect(|job| self.0.signals.announce(db, &job.kind))
    }

    /// Cancels a job that is waiting or running. A running handler is dropped when its worker next polls. Fails with
    /// `Conflict` if the job is in a final state.
    pub async fn cancel(&self, db: &Db, id: &str) -> Result<JobInfo> {
        let from = &[JobState::Scheduled, JobState::Ready, JobState::Running];
        let now = self.0.clock.now();
        self.change(db, id, "cancelled", from, move |record| record.enter(JobState::Cancelled, now)).await
    }

    /// Waits until a job reaches a final state, and returns it. `db` must not be a transaction.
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
        match record::update_each(record::with_ids(db, [id], field("state").is_in(from)), step).await?.pop() {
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
