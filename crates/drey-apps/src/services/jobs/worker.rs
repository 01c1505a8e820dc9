//! Runs jobs. One transaction stores the outcomes of all finished attempts and claims jobs for the free slots.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::pin::pin;
use std::time::Duration;

use drey_db::{Db, Find, Result, RowLock, field};
use drey_web::settings::Span;
use drey_web::{Problem, Site};
use futures_util::FutureExt;
use serde::Deserialize;
use tokio::task::{self, AbortHandle, JoinError, JoinSet};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::attempt::Outcome;
use super::clock::millis;
use super::job::Handler;
use super::record::{self, Record, update_each, with_ids};
use super::schedule::Schedule;
use super::{Attempt, JobState, Queue};

/// How long an outcome waits for others to share its commit.
const OUTCOME_BATCH_WINDOW: Duration = Duration::from_millis(1);
/// The number of extra candidates to try when other workers compete for the same jobs.
const EXTRA_CANDIDATES: usize = 100;
/// The pause after other workers have claimed or locked all candidates.
const CONTENTION_PAUSE: Duration = Duration::from_millis(10);

pub(super) struct Worker {
    pub site: Site,
    pub queue: Queue,
    /// The handler for each kind of job that this worker runs.
    pub handlers: BTreeMap<&'static str, Handler>,
    pub schedules: Vec<Schedule>,
    limits: BTreeMap<&'static str, usize>,
    /// The kinds that may have ready jobs.
    pub maybe_ready: HashSet<&'static str>,
    tasks: JoinSet<Outcome>,
    pub running: HashMap<task::Id, Running>,
    /// Outcomes that are not stored yet.
    pub ended: Vec<(Attempt, Outcome)>,
    pub next_pruning: i64,
    is_contended: bool,
    started: u64,
}

pub(super) struct Running {
    pub attempt: Attempt,
    pub task: AbortHandle,
    queue: &'static str,
}

/// The jobs to claim next for a queue.
enum NextJobs {
    Among(Vec<String>),
    /// The first ready jobs of this kind, if there are any.
    FirstOf(&'static str),
}

/// A ready job. Candidates sort in the order in which they should start.
#[derive(PartialEq, Eq, PartialOrd, Ord, Deserialize)]
struct Candidate {
    rank: i64,
    at: i64,
    _id: String,
}

impl Worker {
    /// Creates a worker for the queues in `only`, or for all enabled queues if it is empty.
    pub fn new(site: &Site, only: &[String]) -> drey_web::Result<Self> {
        let queue = Queue::of(site)?;
        let mut registry = queue.0.registry.lock().clone();
        let settings = &queue.0.settings;
        let limit = |name: &str| {
            let limit =
                *settings.queues.get(name).or(registry.limits.get(name)).unwrap_or(&settings.concurrency);
            if only.is_empty() || only.iter().any(|selected| selected == name) { limit } else { 0 }
        };
        let mut limits: BTreeMap<_, _> = registry.limits.keys().map(|name| (*name, limit(name))).collect();
        limits.extend(registry.handlers.values().map(|handler| (handler.queue, limit(handler.queue))));
        if let Some(unknown) = settings.queues.keys().chain(only).find(|name| !limits.contains_key(&***name))
        {
            let known: Vec<_> = limits.keys().collect();
            return Err(Problem::internal(format!(
                "there is no queue `{unknown}`; this program has {known:?}"
            )));
        } else if let Some(closed) = only.iter().find(|name| limits[name.as_str()] == 0) {
            return Err(Problem::internal(format!(
                "`jobs.queues.{closed}` is 0, so none of its jobs would run"
            )));
        }
        registry.handlers.retain(|_, handler| limits[handler.queue] > 0);
        let (maybe_ready, tasks, running, ended) = Default::default();
        Ok(Self {
            site: site.clone(),
            handlers: registry.handlers,
            schedules: registry.schedules,
            next_pruning: 0,
            is_contended: false,
            started: 0,
            queue,
            limits,
            maybe_ready,
            tasks,
            running,
            ended,
        })
    }

    /// Runs jobs until `stop` completes, and then drains.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> drey_web::Result<()> {
        let queue = self.queue.clone();
        let db = self.site.db().clone();
        tokio::select! {
            () = self.work(stop) => {}
            never = queue.0.signals.relay_commits(&db) => match never {},
        }
        Ok(self.drain().await?)
    }

    pub async fn run_due(mut self) -> Result<u64> {
        loop {
            let has_more = self.maintain().await?;
            self.store_and_claim().await?;
            if !has_more && self.running.is_empty() && self.maybe_ready.is_empty() {
                return Ok(self.started);
            }
            self.wait_for_outcomes(Instant::now() + self.interval()).await;
        }
    }

    fn interval(&self) -> Duration {
        self.queue.0.settings.poll.0.min(self.queue.0.settings.lease.0 / 4)
    }

    async fn work(&mut self, stop: impl Future<Output = ()>) {
        let queue = self.queue.clone();
        let mut stop = pin!(stop);
        let mut next_poll = Instant::now();
        let mut polled_at = 0;
        while stop.as_mut().now_or_never().is_none() {
            let mut outcome = Ok(());
            if Instant::now() >= next_poll {
                polled_at = queue.0.clock.now();
                let has_more = self.maintain().await;
                next_poll =
                    Instant::now() + if let Ok(true) = has_more { CONTENTION_PAUSE } else { self.interval() };
                outcome = has_more.map(drop);
            }
            let fresh = queue.0.signals.take();
            self.maybe_ready.extend(self.handlers.keys().filter(|kind| fresh.contains(**kind)));
            if let Err(error) = outcome.and(self.store_and_claim().await) {
                tracing::warn!(target: "drey_apps::jobs::worker", "the worker cannot use the queue, and will try again: {error}");
                self.maybe_ready.clear();
            }
            let has_free_slot =
                self.maybe_ready.iter().any(|kind| self.free_slots_in(self.handlers[kind].queue) > 0);
            tokio::select! {
                () = &mut stop => return,
                Some(joined) = self.tasks.join_next_with_id() => self.collect_outcomes(joined).await,
                () = queue.0.signals.arrived.notified() => {}
                () = sleep(CONTENTION_PAUSE), if has_free_slot => {}
                () = sleep_until(next_poll) => {}
                () = queue.0.clock.moved_to(polled_at + 1) => next_poll = Instant::now(),
            }
        }
    }

    /// Lets the running jobs finish, and returns those that take too long to the queue.
    async fn drain(&mut self) -> Result<()> {
        let db = self.site.db().clone();
        let deadline = Instant::now() + self.queue.0.settings.drain.0;
        self.handlers.clear();
        self.maybe_ready.clear();
        while !self.running.is_empty() && Instant::now() < deadline {
            self.wait_for_outcomes(deadline.min(Instant::now() + self.interval())).await;
            if let Err(error) =
                self.renew(&db, self.queue.0.clock.now()).await.and(self.store_and_claim().await)
            {
                tracing::warn!(target: "drey_apps::jobs::worker", "the worker cannot use the queue while it drains: {error}");
            }
        }
        self.tasks.abort_all();
        // A handler that blocks its thread cannot be aborted. Its lease expires instead.
        let deadline = Instant::now() + Duration::from_secs(5);
        while !self.running.is_empty() && Instant::now() < deadline {
            self.wait_for_outcomes(deadline).await;
        }
        self.store_and_claim().await
    }

    async fn wait_for_outcomes(&mut self, deadline: Instant) {
        if let Ok(Some(joined)) = timeout_at(deadline, self.tasks.join_next_with_id()).await {
            self.collect_outcomes(joined).await;
        }
    }

    async fn collect_outcomes(&mut self, first: Result<(task::Id, Outcome), JoinError>) {
        let mut next = Some(first);
        let deadline = Instant::now() + OUTCOME_BATCH_WINDOW;
        while let Some(joined) = next {
            let (task, outcome) = joined.unwrap_or_else(|error| (error.id(), outcome_of(error)));
            self.ended.extend(self.running.remove(&task).map(|running| (running.attempt, outcome)));
            next = timeout_at(deadline, self.tasks.join_next_with_id()).await.ok().flatten();
        }
    }

    fn free_slots_in(&self, queue: &str) -> usize {
        self.limits[queue].saturating_sub(self.running.values().filter(|job| job.queue == queue).count())
    }

    /// Returns the number of free slots and the next jobs for each queue. They are read outside the transaction, so
    /// that an idle worker takes no lock, and because PostgreSQL would sort all ready jobs for a locking query.
    async fn candidates(&mut self, db: &Db) -> Result<Vec<(usize, NextJobs)>> {
        let skips_lookup = !self.ended.is_empty() && db.engine_name() != "postgres";
        let mut direct = Vec::new();
        let mut found = BTreeMap::<_, Vec<Candidate>>::new();
        let extra = usize::from(self.is_contended) * EXTRA_CANDIDATES;
        for kind in self.maybe_ready.clone() {
            let queue = self.handlers[kind].queue;
            let slots = self.free_slots_in(queue);
            let is_alone =
                self.maybe_ready.iter().all(|other| *other == kind || self.handlers[other].queue != queue);
            if slots > 0 && skips_lookup && is_alone {
                direct.push((slots, NextJobs::FirstOf(kind)));
            } else if slots > 0 {
                let next = ready(db, kind)
                    .sort("rank,at")
                    .limit(slots.saturating_add(extra) as u64)
                    .fields("_id,rank,at");
                match next.decode().all().await? {
                    none if none.is_empty() => drop(self.maybe_ready.remove(kind)),
                    next => found.entry(queue).or_default().extend(next),
                }
            }
        }
        let first = |(queue, mut candidates): (&str, Vec<Candidate>)| {
            candidates.sort_unstable();
            let slots = self.free_slots_in(queue);
            (
                slots,
                NextJobs::Among(
                    candidates
                        .into_iter()
                        .take(slots.saturating_add(extra))
                        .map(|candidate| candidate._id)
                        .collect(),
                ),
            )
        };
        Ok(found.into_iter().map(first).chain(direct).collect())
    }

    /// Stores the finished attempts, and claims and starts the next jobs.
    async fn store_and_claim(&mut self) -> Result<()> {
        let db = self.site.db().clone();
        let candidates = self.candidates(&db).await?;
        if candidates.is_empty() && self.ended.is_empty() {
            return Ok(());
        }
        let ended = self.ended.clone();
        let queue = self.queue.clone();
        let mut first = HashSet::new();
        let mut unchecked_kinds = Vec::new();
        for (slots, next) in &candidates {
            match next {
                NextJobs::Among(ids) => first.extend(ids.iter().take(*slots).cloned()),
                NextJobs::FirstOf(kind) => unchecked_kinds.push(*kind),
            }
        }
        let (stored, claimed) = db
            .transaction(async move |tx| {
                Ok((store_outcomes(tx, ended).await?, claim_jobs(tx, &queue, candidates).await?))
            })
            .await?;
        self.ended.clear();
        self.is_contended = claimed.iter().filter(|record| first.contains(&record.id)).count() < first.len();
        self.maybe_ready.retain(|kind| {
            !unchecked_kinds.contains(kind) || claimed.iter().any(|record| record.kind == *kind)
        });
        for record in stored {
            let kind = &*record.kind;
            let id = &record.id;
            let cause = record.error.as_deref().unwrap_or_default();
            match record.state {
                JobState::Failed => {
                    tracing::error!(target: "drey_apps::jobs::worker", "the job {id} (`{kind}`) has failed: {cause}")
                }
                JobState::Scheduled => {
                    tracing::warn!(target: "drey_apps::jobs::worker", "the job {id} (`{kind}`) will be tried again: {cause}")
                }
                JobState::Ready => {
                    self.maybe_ready.extend(self.handlers.get_key_value(kind).map(|(kind, _)| *kind))
                }
                _ => {}
            }
        }
        claimed.into_iter().for_each(|record| self.start(record));
        Ok(())
    }

    fn start(&mut self, record: Record) {
        let Some(&handler) = self.handlers.get(&*record.kind) else { return };
        let clock = self.queue.0.clock.clone();
        let attempt = Attempt::new(self.site.clone(), clock.clone(), &record);
        let work = (handler.run)(record.arguments.unwrap_or_default(), attempt.clone());
        let deadline = clock.now() + record.timeout;
        let task = self.tasks.spawn(async move {
            tokio::select! {
                biased;
                outcome = work => outcome.map_or_else(Outcome::Failed, |()| Outcome::Done),
                () = clock.sleep_until(deadline) => {
                    let limit = Span(Duration::from_millis(record.timeout.unsigned_abs()));
                    Outcome::Failed(Problem::internal(format!("it took longer than {limit}")))
                }
            }
        });
        self.running.insert(task.id(), Running { attempt, task, queue: handler.queue });
        self.started += 1;
    }
}

fn outcome_of(error: JoinError) -> Outcome {
    let Ok(panic) = error.try_into_panic() else { return Outcome::Interrupted };
    let message =
        panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    Outcome::Failed(Problem::internal(format!("it panicked: {}", message.unwrap_or("no message"))))
}

async fn store_outcomes(tx: &Db, ended: Vec<(Attempt, Outcome)>) -> Result<Vec<Record>> {
    if ended.is_empty() {
        return Ok(Vec::new());
    }
    let own_jobs =
        with_ids(tx, ended.iter().map(|(attempt, _)| attempt.id()), field("state").eq(JobState::Running));
    let ended: HashMap<_, _> =
        ended.into_iter().map(|entry| ((entry.0.id().to_owned(), entry.0.number()), entry)).collect();
    let end = move |record: &mut Record| {
        let found = ended.get(&(record.id.clone(), record.attempts));
        found.is_some_and(|(attempt, outcome)| attempt.end(record, outcome))
    };
    update_each(own_jobs, end).await
}

fn ready(db: &Db, kind: &str) -> Find {
    record::collection(db).find(field("state").eq(JobState::Ready) & field("lane").eq(kind))
}

async fn claim_jobs(tx: &Db, queue: &Queue, candidates: Vec<(usize, NextJobs)>) -> Result<Vec<Record>> {
    let mut claimed = Vec::new();
    let lease_end = queue.0.clock.now() + millis(queue.0.settings.lease.0);
    for (slots, next) in candidates {
        let free = match next {
            NextJobs::Among(ids) => {
                with_ids(tx, ids, field("state").eq(JobState::Ready)).lock(RowLock::SkipLocked)
            }
            NextJobs::FirstOf(kind) => ready(tx, kind),
        };
        let lease = move |record: &mut Record| {
            (record.attempts, record.progress) = (record.attempts.saturating_add(1), None);
            record.enter(JobState::Running, lease_end);
            true
        };
        claimed.extend(update_each(free.sort("rank,at").limit(slots as u64), lease).await?);
    }
    Ok(claimed)
}
