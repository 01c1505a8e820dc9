//! One run of a job, as its handler sees it.

use std::fmt;
use std::sync::Arc;

use drey_db::{Db, Error, ErrorKind, field};
use drey_web::{Problem, Site};
use parking_lot::Mutex;
use serde::Serialize;

use super::record::{self, MAX_REPORT_BYTES, Record, json_text};
use super::{Clock, JobState};

/// The member that marks a `Problem` as final, so that the job is not retried.
const NO_RETRY: &str = "gives_up";

/// One run of a job.
///
/// ```
/// use drey::apps::jobs::Attempt;
/// use drey::prelude::*;
///
/// #[derive(Serialize, Deserialize)]
/// struct Credit {
///     account: String,
/// }
///
/// impl Job for Credit {
///     const KIND: &'static str = "bank.credit";
///
///     async fn run(self, attempt: &Attempt) -> drey::web::Result<()> {
///         let tx = attempt.db().begin().await?;
///         let credited = tx.collection("accounts").update(self.account, Update::new().inc("balance", 10)).await?;
///         if credited.is_none() {
///             return Err(attempt.give_up("the account does not exist"));
///         }
///         // The job is done in the same transaction, so the account is credited exactly once.
///         attempt.finish(&tx).await?;
///         Ok(tx.commit().await?)
///     }
/// }
/// ```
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
    /// The worker stopped the attempt, which does not count as a failure of the job.
    Interrupted,
}

impl Attempt {
    pub(super) fn new(site: Site, clock: Clock, record: &Record) -> Self {
        let id = record.id.clone();
        let number = record.attempts;
        let is_last = record.counted_attempts() >= record.limit;
        Self(Arc::new(Inner { site, clock, id, number, is_last, reports: Mutex::default() }))
    }

    /// Returns the site that runs the job.
    pub fn site(&self) -> &Site {
        &self.0.site
    }

    /// Returns the site's main database.
    pub fn db(&self) -> &Db {
        self.0.site.db()
    }

    /// Returns the job's id. It is the same in every attempt, so another service can use it to detect duplicates.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// Returns the number of this attempt, starting at 1.
    pub fn number(&self) -> u32 {
        self.0.number
    }

    /// Returns whether this is the last attempt, so that the job fails if it does.
    pub fn is_last(&self) -> bool {
        self.0.is_last
    }

    /// Reports the job's progress. This does not block: the worker stores the latest value at its next poll.
    pub fn set_progress(&self, progress: impl Serialize) -> drey_db::Result<()> {
        self.0.reports.lock().progress = Some(json_text("a job's progress", &progress, MAX_REPORT_BYTES)?);
        Ok(())
    }

    /// Sets the result that is stored with the job when it is done.
    pub fn set_result(&self, result: impl Serialize) -> drey_db::Result<()> {
        self.0.reports.lock().result = Some(json_text("a job's result", &result, MAX_REPORT_BYTES)?);
        Ok(())
    }

    /// Marks the job as done in the handler's own transaction, whose writes then happen exactly once. Fails with
    /// `Conflict` if another worker has taken the job over or it has been cancelled.
    pub async fn finish(&self, db: &Db) -> drey_db::Result<()> {
        let attempt = self.clone();
        let this_job = record::collection(db).find(field("_id").eq(self.id()));
        if record::update_each(this_job, move |record| attempt.end(record, &Outcome::Done)).await?.is_empty()
        {
            let message = format!("attempt {} no longer holds the job {}", self.number(), self.id());
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        Ok(())
    }

    /// Returns an error that fails the job without further attempts.
    pub fn give_up(&self, cause: impl fmt::Display) -> Problem {
        Problem::internal(cause).with(NO_RETRY, true)
    }

    pub(super) fn progress(&self) -> Option<String> {
        self.0.reports.lock().progress.clone()
    }

    /// Writes the outcome into the record. Returns false if this attempt no longer holds the lease.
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
                record.fail(
                    problem.cause(),
                    problem.member(NO_RETRY).is_none().then(|| record.retry_delay()),
                    now,
                );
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
