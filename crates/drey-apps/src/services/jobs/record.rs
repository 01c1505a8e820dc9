//! A job as it is stored, and its steps from state to state.

use drey_db::{Collection, Db, Error, ErrorKind, Filter, Find, Index, Result, field};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::clock::{millis, since_1970};
use super::{Job, JobOptions};

/// Together these leave a record within the size of a document.
const ARGUMENTS_BYTES: usize = 14 << 20;
pub(super) const REPORT_BYTES: usize = 512 << 10;
const KEY_BYTES: usize = 1024;
const ERROR_BYTES: usize = 4096;
const LONGEST_BACKOFF: i64 = 12 * 3_600_000;

/// Where a job stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum JobState {
    /// It waits for its time, or for the next attempt.
    Scheduled,
    /// It waits for a worker.
    #[default]
    Ready,
    /// A worker holds its lease.
    Running,
    /// It has succeeded.
    Done,
    /// It has no attempt left.
    Failed,
    /// It was cancelled.
    Cancelled,
}

impl JobState {
    /// Every state.
    pub const ALL: &[Self] =
        &[Self::Scheduled, Self::Ready, Self::Running, Self::Done, Self::Failed, Self::Cancelled];

    /// Whether no worker will take it any more.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Done | Self::Failed | Self::Cancelled)
    }
}

/// Times are milliseconds. Users' values are JSON text, which every engine gives back as it was. Empty
/// fields are left out, or the sparse index would list them.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Record {
    #[serde(rename = "_id", skip_serializing_if = "String::is_empty")]
    pub id: String,
    pub state: JobState,
    /// The kind and the negated priority while it is ready, and else nothing and 0. So one index has the ready
    /// jobs of each kind in their order, and those of every other state by time.
    pub lane: String,
    pub rank: i64,
    /// When it is due, when its lease ends, or when it came to its final state.
    pub at: i64,
    pub kind: String,
    pub queue: String,
    pub priority: i32,
    /// It never goes back, so it tells one lease from the next.
    pub attempts: u32,
    /// The attempts that do not count: those before a retry by hand, and those that a shutdown ended.
    pub excused: u32,
    pub limit: u32,
    pub backoff: i64,
    pub timeout: i64,
    pub created: i64,
    pub forgets: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// The kind and the key, until it comes to a final state.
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
    /// What a later release has added.
    #[serde(flatten)]
    pub unknown: Map<String, Value>,
}

pub(super) fn collection(db: &Db) -> Collection {
    db.reserved("jobs.records")
}

/// The first job brings the indexes, so that a server without jobs writes nothing.
pub(super) async fn prepare(db: &Db) -> Result<()> {
    if collection(db).indexes().await?.is_empty() {
        let tx = db.begin().await?;
        collection(&tx).create_index("state,lane,rank,at").await?;
        collection(&tx).create_index(Index::new("unique").unique().sparse()).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// The jobs in a state other than ready, which the index has in the order of `at`.
pub(super) fn in_state(state: JobState) -> Filter {
    field("state").eq(state) & field("lane").eq("") & field("rank").eq(0)
}

pub(super) fn with_ids(db: &Db, ids: impl IntoIterator<Item = impl Serialize>, filter: Filter) -> Find {
    collection(db).find(field("_id").is_in(ids) & filter).hint("_id")
}

/// `value` as JSON, if it takes no more than `limit` bytes as a string in a document.
pub(super) fn json_text(what: &str, value: &impl Serialize, limit: usize) -> Result<String> {
    let text = serde_json::to_string(value).map_err(|error| {
        Error::new(ErrorKind::InvalidDocument, format!("{what} cannot be stored: {error}"))
    })?;
    let size = text.len() + text.bytes().filter(|byte| b"\"\\".contains(byte)).count();
    let too_large = || Error::new(ErrorKind::TooLarge, format!("{what} may take {limit} bytes, not {size}"));
    (size <= limit).then_some(text).ok_or_else(too_large)
}

/// Runs `step` on each job that `find` finds, in one write. Answers those for which it answered true.
pub(super) async fn revise(find: Find, step: impl Fn(&mut Record) -> bool + Send) -> Result<Vec<Record>> {
    let mut revised = Vec::new();
    let noted = &mut revised;
    let change = move |mut record: Record| {
        step(&mut record).then_some(record).inspect(|record| noted.push(record.clone()))
    };
    find.decode().replace_each(change).await?;
    Ok(revised)
}

impl Record {
    pub fn new<J: Job>(job: &J, options: &JobOptions, now: i64) -> Result<Self> {
        if options.attempts == 0 {
            return Err(Error::new(
                ErrorKind::Misuse,
                format!("the job `{}` needs at least 1 attempt", J::KIND),
            ));
        }
        let key = options.unique.as_ref().map(|key| json_text("a unique key", &(J::KIND, key), KEY_BYTES));
        let mut record = Self {
            kind: J::KIND.to_owned(),
            queue: J::QUEUE.to_owned(),
            priority: options.priority,
            limit: options.attempts,
            backoff: millis(options.backoff),
            timeout: millis(options.timeout),
            created: now,
            forgets: options.forgets,
            key: key.transpose()?,
            arguments: Some(json_text(&format!("the arguments of `{}`", J::KIND), job, ARGUMENTS_BYTES)?),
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

    /// Whether the lease of this attempt still holds.
    pub fn is_held_by(&self, attempt: u32) -> bool {
        self.state == JobState::Running && self.attempts == attempt
    }

    pub fn counted_attempts(&self) -> u32 {
        self.attempts.saturating_sub(self.excused)
    }

    /// The wait before the next attempt.
    pub fn pause(&self) -> i64 {
        let doubled = self.backoff.saturating_mul(1 << self.counted_attempts().saturating_sub(1).min(40));
        let pause = doubled.min(LONGEST_BACKOFF.max(self.backoff)).max(0);
        pause + fastrand::i64(0..=pause / 4)
    }

    /// Ends an attempt in failure. Without a `pause` there is no other.
    pub fn fail(&mut self, cause: &str, pause: Option<i64>, now: i64) {
        self.error = Some(cause[..cause.floor_char_boundary(ERROR_BYTES)].replace('\0', "\u{fffd}"));
        match pause.filter(|_| self.counted_attempts() < self.limit) {
            Some(pause) => self.wait_until(now + pause, now),
            None => self.enter(JobState::Failed, now),
        }
    }
}
