//! One run of a job, as its handler sees it.

use std::fmt;
use std::sync::Arc;

use drey_db::{Db, Error, ErrorKind, field};
use drey_web::{Problem, Site};
use parking_lot::Mutex;
use serde::Serialize;

use super::record::{self, REPORT_BYTES, Record, json_text};
use super::{Clock, JobState};

/// The member of a problem after which there is no further attempt.
const GIVES_UP: &str = "gives_up";

/// One run of a job.
#[derive(Clone)]
pub struct Attempt(Arc<Inner>);

struct Inner {
    site: Site,
    clock: Clock,
    id: String,
    number: u32,
    is_last: bool,
    reports: Mutex<Reports>,
}

#[derive(Default)]
struct Reports {
    progress: Option<String>,
    result: Option<String>,
}

/// How an attempt has ended.
#[derive(Clone)]
pub(super) enum Outcome {
    Done,
    Failed(Problem),
    /// The worker ended it, through no fault of the job.
    Interrupted,
}

impl Attempt {
    pub(super) fn new(site: Site, clock: Clock, record: &Record) -> Self {
        let (id, number, is_last) =
            (record.id.clone(), record.attempts, record.counted_attempts() >= record.limit);
        Self(Arc::new(Inner { site, clock, id, number, is_last, reports: Mutex::default() }))
    }

    /// The server.
    pub fn site(&self) -> &Site {
        &self.0.site
    }

    /// The main database.
    pub fn db(&self) -> &Db {
        self.0.site.db()
    }

    /// The job's id. It is the same in every attempt, so another service can tell a repetition by it.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// Which attempt this is, from 1.
    pub fn number(&self) -> u32 {
        self.0.number
    }

    /// Whether the job has failed if this attempt does.
    pub fn is_last(&self) -> bool {
        self.0.is_last
    }

    /// Says how far the job has come. It does not wait: the worker stores the newest value when it next polls.
    pub fn set_progress(&self, progress: impl Serialize) -> drey_db::Result<()> {
        self.0.reports.lock().progress = Some(json_text("a job's progress", &progress, REPORT_BYTES)?);
        Ok(())
    }

    /// Sets what is stored with the job when it is done.
    pub fn set_result(&self, result: impl Serialize) -> drey_db::Result<()> {
        self.0.reports.lock().result = Some(json_text("a job's result", &result, REPORT_BYTES)?);
        Ok(())
    }

    /// Marks the job as done in the handler's own transaction, whose writes then happen exactly once. It is a
    /// `Conflict` if the job has been taken over or cancelled.
    pub async fn finish(&self, db: &Db) -> drey_db::Result<()> {
        let (attempt, own) = (self.clone(), record::collection(db).find(field("_id").eq(self.id())));
        if record::revise(own, move |record| attempt.end(record, &Outcome::Done)).await?.is_empty() {
            let message = format!("attempt {} no longer holds the job {}", self.number(), self.id());
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        Ok(())
    }

    /// An error to return where another attempt would be of no use.
    pub fn give_up(&self, cause: impl fmt::Display) -> Problem {
        Problem::internal(cause).with(GIVES_UP, true)
    }

    pub(super) fn progress(&self) -> Option<String> {
        self.0.reports.lock().progress.clone()
    }

    /// Writes the outcome into the record, unless it comes too late.
    pub(super) fn end(&self, record: &mut Record, outcome: &Outcome) -> bool {
        if !record.is_held_by(self.number()) {
            return false;
        }
        let now = self.0.clock.now();
        record.progress = self.progress();
        match outcome {
            Outcome::Done => {
                record.result.clone_from(&self.0.reports.lock().result);
                record.enter(JobState::Done, now);
            }
            Outcome::Failed(problem) => {
                record.fail(problem.cause(), problem.member(GIVES_UP).is_none().then(|| record.pause()), now);
            }
            Outcome::Interrupted => {
                record.excused += 1;
                record.enter(JobState::Ready, record.created.min(now));
            }
        }
        true
    }
}

impl fmt::Debug for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attempt").field("id", &self.id()).field("number", &self.number()).finish()
    }
}
