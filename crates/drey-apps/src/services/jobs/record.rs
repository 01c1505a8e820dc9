//! The stored form of a job, and its state transitions.

use drey_db::{Collection, Db, Error, ErrorKind, Filter, Find, Index, Result, field};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::clock::{millis, since_1970};
use super::{Job, JobOptions};

/// Together, these limits keep a record within the maximum size of a document.
const MAX_ARGUMENTS_BYTES: usize = 14 << 20;
pub(super) const MAX_REPORT_BYTES: usize = 512 << 10;
const MAX_KEY_BYTES: usize = 1024;
const MAX_ERROR_BYTES: usize = 4096;
const MAX_BACKOFF: i64 = 12 * 3_600_000;

/// The state of a job.
///
/// ```
/// use std::time::Duration;
///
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
/// let id = queue.enqueue_with(db, SendReport, |options| options.delay(Duration::from_secs(3600))).await?;
/// assert_eq!(queue.count(db, JobState::Scheduled).await?, 1);
/// assert_eq!(queue.cancel(db, &id).await?.state, JobState::Cancelled);
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum JobState {
    /// The job is waiting for its start time or for its next attempt.
    Scheduled,
    /// The job is due, and is waiting for a worker.
    #[default]
    Ready,
    /// A worker holds the job's lease and is running it.
    Running,
    /// The job has succeeded.
    Done,
    /// The job has failed and has no attempts left.
    Failed,
    /// The job was cancelled.
    Cancelled,
}

impl JobState {
    /// Every state.
    pub const ALL: &[Self] =
        &[Self::Scheduled, Self::Ready, Self::Running, Self::Done, Self::Failed, Self::Cancelled];

    /// Returns whether the job has finished, so that no worker will run it again.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Done | Self::Failed | Self::Cancelled)
    }
}

/// Times are in milliseconds. Users' values are stored as JSON text, which every engine returns unchanged. Empty fields
/// are omitted, because the sparse index would include them otherwise.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Record {
    #[serde(rename = "_id", skip_serializing_if = "String::is_empty")]
    pub id: String,
    pub state: JobState,
    /// While the job is ready, `lane` is its kind and `rank` its negated priority. Otherwise they are "" and 0. So one
    /// index orders the ready jobs of each kind by priority, and the jobs in every other state by time.
    pub lane: String,
    pub rank: i64,
    /// When the job is due, when its lease ends, or when it reached its final state.
    pub at: i64,
    pub kind: String,
    pub queue: String,
    pub priority: i32,
    /// This never decreases, so it identifies each lease.
    pub attempts: u32,
    /// The attempts that do not count: those before a manual retry, and those that a shutdown interrupted.
    pub excused: u32,
    pub limit: u32,
    pub backoff: i64,
    pub timeout: i64,
    pub created: i64,
    pub forgets: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// The kind and the key, until the job reaches a final state.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unique: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub arguments: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub progress: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(skip_serializing)]
    pub _rev: IgnoredAny,
    #[serde(skip_serializing)]
    pub _created_at: IgnoredAny,
    #[serde(skip_serializing)]
    pub _updated_at: IgnoredAny,
    /// Preserves the fields that a later release has added.
    #[serde(flatten)]
    pub unknown: Map<String, Value>,
}

pub(super) fn collection(db: &Db) -> Collection {
    db.reserved("jobs.records")
}

/// Creates the indexes when the first job is added, so that a server without jobs writes nothing.
pub(super) async fn ensure_indexes(db: &Db) -> Result<()> {
    if collection(db).indexes().await?.is_empty() {
        let tx = db.begin().await?;
        collection(&tx).create_index("state,lane,rank,at").await?;
        collection(&tx).create_index(Index::new("unique").unique().sparse()).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// Matches the jobs in a state other than ready, which the index orders by `at`.
pub(super) fn in_state(state: JobState) -> Filter {
    field("state").eq(state) & field("lane").eq("") & field("rank").eq(0)
}

pub(super) fn with_ids(db: &Db, ids: impl IntoIterator<Item = impl Serialize>, filter: Filter) -> Find {
    collection(db).find(field("_id").is_in(ids) & filter).hint("_id")
}

/// Serialises `value` as JSON. Fails if that needs more than `limit` bytes as a string in a document.
pub(super) fn json_text(what: &str, value: &impl Serialize, limit: usize) -> Result<String> {
    let text = serde_json::to_string(value).map_err(|error| {
        Error::new(ErrorKind::InvalidDocument, format!("{what} cannot be stored: {error}"))
    })?;
    let size = text.len() + text.bytes().filter(|byte| b"\"\\".contains(byte)).count();
    let too_large = || Error::new(ErrorKind::TooLarge, format!("{what} may take {limit} bytes, not {size}"));
    (size <= limit).then_some(text).ok_or_else(too_large)
}

/// Runs `step` on each job that `find` matches, in one write. Saves and returns the jobs for which it returned true.
pub(super) async fn update_each(
    find: Find,
    step: impl Fn(&mut Record) -> bool + Send,
) -> Result<Vec<Record>> {
    let mut updated = Vec::new();
    let changed = &mut updated;
    let change = move |mut record: Record| {
        step(&mut record).then_some(record).inspect(|record| changed.push(record.clone()))
    };
    find.decode().replace_each(change).await?;
    Ok(updated)
}

impl Record {
    pub fn new<J: Job>(job: &J, options: &JobOptions, now: i64) -> Result<Self> {
        if options.attempts == 0 {
            return Err(Error::new(
                ErrorKind::Misuse,
                format!("the job `{}` needs at least 1 attempt", J::KIND),
            ));
        }
        let key =
            options.unique.as_ref().map(|key| json_text("a unique key", &(J::KIND, key), MAX_KEY_BYTES));
        let mut record = Self {
            kind: J::KIND.to_owned(),
            queue: J::QUEUE.to_owned(),
            priority: options.priority,
            limit: options.attempts,
            backoff: millis(options.backoff),
            timeout: millis(options.timeout),
            created: now,
            forgets: options.forget_arguments,
            key: key.transpose()?,
            arguments: Some(json_text(&format!("the arguments of `{}`", J::KIND), job, MAX_ARGUMENTS_BYTES)?),
            ..Self::default()
        };
        record.wait_until((now + millis(options.delay)).max(options.not_before.map_or(0, since_1970)), now);
        Ok(record)
    }

    pub fn enter(&mut self, state: JobState, at: i64) {
        (self.state, self.at) = (state, at);
        (self.lane, self.rank) = match state {
            JobState::Ready => (self.kind.clone(), -i64::from(self.priority)),
            _ => (String::new(), 0),
        };
        self.unique = self.key.clone().filter(|_| !state.is_final());
        if state == JobState::Done && self.forgets {
            self.arguments = None;
        }
    }

    fn wait_until(&mut self, due: i64, now: i64) {
        self.enter(if due > now { JobState::Scheduled } else { JobState::Ready }, due);
    }

    /// Returns whether this attempt still holds the lease.
    pub fn is_held_by(&self, attempt: u32) -> bool {
        self.state == JobState::Running && self.attempts == attempt
    }

    pub fn counted_attempts(&self) -> u32 {
        self.attempts.saturating_sub(self.excused)
    }

    /// Returns the delay before the next attempt.
    pub fn retry_delay(&self) -> i64 {
        let doubled = self.backoff.saturating_mul(1 << self.counted_attempts().saturating_sub(1).min(40));
        let retry_delay = doubled.min(MAX_BACKOFF.max(self.backoff)).max(0);
        retry_delay + fastrand::i64(0..=retry_delay / 4)
    }

    /// Records a failed attempt. Without a `retry_delay`, the job is not retried.
    pub fn fail(&mut self, cause: &str, retry_delay: Option<i64>, now: i64) {
        self.error = Some(cause[..cause.floor_char_boundary(MAX_ERROR_BYTES)].replace('\0', "\u{fffd}"));
        match retry_delay.filter(|_| self.counted_attempts() < self.limit) {
            Some(retry_delay) => self.wait_until(now + retry_delay, now),
            None => self.enter(JobState::Failed, now),
        }
    }
}
