//! Runs jobs. One transaction stores all the outcomes that are in, and takes the next jobs for the free places.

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
use super::record::{self, Record, revise, with_ids};
use super::schedule::Schedule;
use super::{Attempt, JobState, Queue};

/// How long an outcome waits for others to share its commit.
const GATHER: Duration = Duration::from_millis(1);
/// Where other workers take the same jobs, so many more are tried.
const SPARE: usize = 100;
/// The pause after others have taken or locked all that were tried.
const GIVE_WAY: Duration = Duration::from_millis(10);

pub(super) struct Worker {
    pub site: Site,
    pub queue: Queue,
    /// The kinds that it runs.
    pub handlers: BTreeMap<&'static str, Handler>,
    pub schedules: Vec<Schedule>,
    limits: BTreeMap<&'static str, usize>,
    /// The kinds that may have ready jobs.
    pub promising: HashSet<&'static str>,
    tasks: JoinSet<Outcome>,
    pub running: HashMap<task::Id, Running>,
    /// Outcomes that are not stored yet.
    pub ended: Vec<(Attempt, Outcome)>,
    pub next_pruning: i64,
    has_rivals: bool,
    started: u64,
}

pub(super) struct Running {
    pub attempt: Attempt,
    pub task: AbortHandle,
    queue: &'static str,
}

/// Where the next jobs of a queue are.
enum Next {
    Among(Vec<String>),
    /// At the front of this kind's ready jobs, if it has any.
    FirstOf(&'static str),
}

/// In the order in which ready jobs start.
#[derive(PartialEq, Eq, PartialOrd, Ord, Deserialize)]
struct Candidate {
    rank: i64,
    at: i64,
    _id: String,
}

impl Worker {
    /// A worker for these queues, or else for all that the settings allow.
    pub fn new(site: &Site, only: &[String]) -> drey_web::Result<Self> {
        let queue = Queue::of(site)?;
        let (mut registry, settings) = (queue.0.registry.lock().clone(), &queue.0.settings);
        let limit = |name: &str| {
            let limit =
                *settings.queues.get(name).or(registry.limits.get(name)).unwrap_or(&settings.concurrency);
            if only.is_empty() || only.iter().any(|it| it == name) { limit } else { 0 }
        };
        let mut limits: BTreeMap<_, _> = registry.limits.keys().map(|name| (*name, limit(name))).collect();
        limits.extend(registry.handlers.values().map(|it| (it.queue, limit(it.queue))));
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
        let (promising, tasks, running, ended) = Default::default();
        Ok(Self {
            site: site.clone(),
            handlers: registry.handlers,
            schedules: registry.schedules,
            next_pruning: 0,
            has_rivals: false,
            started: 0,
            queue,
            limits,
            promising,
            tasks,
            running,
            ended,
        })
    }

    /// Works until `stop` completes, and then drains.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> drey_web::Result<()> {
        let (queue, db) = (self.queue.clone(), self.site.db().clone());
        tokio::select! {
            () = self.work(stop) => {}
            never = queue.0.signals.relay_commits(&db) => match never {},
        }
        Ok(self.drain().await?)
    }

    pub async fn run_due(mut self) -> Result<u64> {
        loop {
            let has_more = self.upkeep().await?;
            self.turn().await?;
            if !has_more && self.running.is_empty() && self.promising.is_empty() {
                return Ok(self.started);
            }
            self.wait_for_outcomes(Instant::now() + self.interval()).await;
        }
    }

    fn interval(&self) -> Duration {
        self.queue.0.settings.poll.0.min(self.queue.0.settings.lease.0 / 4)
    }

    async fn work(&mut self, stop: impl Future<Output = ()>) {
        let (queue, mut stop) = (self.queue.clone(), pin!(stop));
        let (mut next_poll, mut polled_at) = (Instant::now(), 0);
        while stop.as_mut().now_or_never().is_none() {
            let mut outcome = Ok(());
            if Instant::now() >= next_poll {
                polled_at = queue.0.clock.now();
                let has_more = self.upkeep().await;
                next_poll = Instant::now() + if let Ok(true) = has_more { GIVE_WAY } else { self.interval() };
                outcome = has_more.map(drop);
            }
            let fresh = queue.0.signals.take();
            self.promising.extend(self.handlers.keys().filter(|kind| fresh.contains(**kind)));
            if let Err(error) = outcome.and(self.turn().await) {
                tracing::warn!(target: "drey_apps::jobs::worker", "the worker cannot use the queue, and will try again: {error}");
                self.promising.clear();
            }
            let has_room = self.promising.iter().any(|kind| self.room_in(self.handlers[kind].queue) > 0);
            tokio::select! {
                () = &mut stop => return,
                Some(joined) = self.tasks.join_next_with_id() => self.gather(joined).await,
                () = queue.0.signals.arrived.notified() => {}
                () = sleep(GIVE_WAY), if has_room => {}
                () = sleep_until(next_poll) => {}
                () = queue.0.clock.moved_to(polled_at + 1) => next_poll = Instant::now(),
            }
        }
    }

    /// Lets the running jobs finish, and hands back those that take too long.
    async fn drain(&mut self) -> Result<()> {
        let (db, deadline) = (self.site.db().clone(), Instant::now() + self.queue.0.settings.drain.0);
        self.handlers.clear();
        self.promising.clear();
        while !self.running.is_empty() && Instant::now() < deadline {
            self.wait_for_outcomes(deadline.min(Instant::now() + self.interval())).await;
            if let Err(error) = self.renew(&db, self.queue.0.clock.now()).await.and(self.turn().await) {
                tracing::warn!(target: "drey_apps::jobs::worker", "the worker cannot use the queue while it drains: {error}");
            }
        }
        self.tasks.abort_all();
        // A handler that blocks its thread cannot be ended. Its lease runs out instead.
        let deadline = Instant::now() + Duration::from_secs(5);
        while !self.running.is_empty() && Instant::now() < deadline {
            self.wait_for_outcomes(deadline).await;
        }
        self.turn().await
    }

    async fn wait_for_outcomes(&mut self, deadline: Instant) {
        if let Ok(Some(joined)) = timeout_at(deadline, self.tasks.join_next_with_id()).await {
            self.gather(joined).await;
        }
    }

    async fn gather(&mut self, first: Result<(task::Id, Outcome), JoinError>) {
        let (mut next, deadline) = (Some(first), Instant::now() + GATHER);
        while let Some(joined) = next {
            let (task, outcome) = joined.unwrap_or_else(|error| (error.id(), outcome_of(error)));
            self.ended.extend(self.running.remove(&task).map(|running| (running.attempt, outcome)));
            next = timeout_at(deadline, self.tasks.join_next_with_id()).await.ok().flatten();
        }
    }

    fn room_in(&self, queue: &str) -> usize {
        self.limits[queue].saturating_sub(self.running.values().filter(|it| it.queue == queue).count())
    }

    /// For each queue, its room and its next jobs. They are read outside the transaction, so that an idle worker
    /// takes no lock, and because PostgreSQL would sort all ready jobs for a query that locks.
    async fn candidates(&mut self, db: &Db) -> Result<Vec<(usize, Next)>> {
        let (needs_no_look, mut direct) =
            (!self.ended.is_empty() && db.engine_name() != "postgres", Vec::new());
        let (mut found, spare) = (BTreeMap::<_, Vec<Candidate>>::new(), usize::from(self.has_rivals) * SPARE);
        for kind in self.promising.clone() {
            let queue = self.handlers[kind].queue;
            let room = self.room_in(queue);
            let is_alone =
                self.promising.iter().all(|other| *other == kind || self.handlers[other].queue != queue);
            if room > 0 && needs_no_look && is_alone {
                direct.push((room, Next::FirstOf(kind)));
            } else if room > 0 {
                let next = ready(db, kind)
                    .sort("rank,at")
                    .limit(room.saturating_add(spare) as u64)
                    .fields("_id,rank,at");
                match next.decode().all().await? {
                    none if none.is_empty() => drop(self.promising.remove(kind)),
                    next => found.entry(queue).or_default().extend(next),
                }
            }
        }
        let first = |(queue, mut candidates): (&str, Vec<Candidate>)| {
            candidates.sort_unstable();
            let room = self.room_in(queue);
            (
                room,
                Next::Among(
                    candidates.into_iter().take(room.saturating_add(spare)).map(|it| it._id).collect(),
                ),
            )
        };
        Ok(found.into_iter().map(first).chain(direct).collect())
    }

    async fn turn(&mut self) -> Result<()> {
        let db = self.site.db().clone();
        let candidates = self.candidates(&db).await?;
        if candidates.is_empty() && self.ended.is_empty() {
            return Ok(());
        }
        let (ended, queue) = (self.ended.clone(), self.queue.clone());
        let (mut first, mut unseen) = (HashSet::new(), Vec::new());
        for (room, next) in &candidates {
            match next {
                Next::Among(ids) => first.extend(ids.iter().take(*room).cloned()),
                Next::FirstOf(kind) => unseen.push(*kind),
            }
        }
        let (stored, taken) = db
            .transaction(async move |tx| Ok((store(tx, ended).await?, take(tx, &queue, candidates).await?)))
            .await?;
        self.ended.clear();
        self.has_rivals = taken.iter().filter(|record| first.contains(&record.id)).count() < first.len();
        self.promising
            .retain(|kind| !unseen.contains(kind) || taken.iter().any(|record| record.kind == *kind));
        for record in stored {
            let (kind, id, cause) = (&*record.kind, &record.id, record.error.as_deref().unwrap_or_default());
            match record.state {
                JobState::Failed => {
                    tracing::error!(target: "drey_apps::jobs::worker", "the job {id} (`{kind}`) has failed: {cause}")
                }
                JobState::Scheduled => {
                    tracing::warn!(target: "drey_apps::jobs::worker", "the job {id} (`{kind}`) will be tried again: {cause}")
                }
                JobState::Ready => self.promising.extend(self.handlers.get_key_value(kind).map(|it| *it.0)),
                _ => {}
            }
        }
        taken.into_iter().for_each(|record| self.start(record));
        Ok(())
    }

    fn start(&mut self, record: Record) {
        let Some(&handler) = self.handlers.get(&*record.kind) else { return };
        let clock = self.queue.0.clock.clone();
        let attempt = Attempt::new(self.site.clone(), clock.clone(), &record);
        let (work, deadline) = (
            (handler.run)(record.arguments.unwrap_or_default(), attempt.clone()),
            clock.now() + record.timeout,
        );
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

async fn store(tx: &Db, ended: Vec<(Attempt, Outcome)>) -> Result<Vec<Record>> {
    if ended.is_empty() {
        return Ok(Vec::new());
    }
    let own =
        with_ids(tx, ended.iter().map(|(attempt, _)| attempt.id()), field("state").eq(JobState::Running));
    let ended: HashMap<_, _> =
        ended.into_iter().map(|it| ((it.0.id().to_owned(), it.0.number()), it)).collect();
    let end = move |record: &mut Record| {
        let found = ended.get(&(record.id.clone(), record.attempts));
        found.is_some_and(|(attempt, outcome)| attempt.end(record, outcome))
    };
    revise(own, end).await
}

fn ready(db: &Db, kind: &str) -> Find {
    record::collection(db).find(field("state").eq(JobState::Ready) & field("lane").eq(kind))
}

async fn take(tx: &Db, queue: &Queue, candidates: Vec<(usize, Next)>) -> Result<Vec<Record>> {
    let (mut taken, lease_end) = (Vec::new(), queue.0.clock.now() + millis(queue.0.settings.lease.0));
    for (room, next) in candidates {
        let free = match next {
            Next::Among(ids) => {
                with_ids(tx, ids, field("state").eq(JobState::Ready)).lock(RowLock::SkipLocked)
            }
            Next::FirstOf(kind) => ready(tx, kind),
        };
        let lease = move |record: &mut Record| {
            (record.attempts, record.progress) = (record.attempts.saturating_add(1), None);
            record.enter(JobState::Running, lease_end);
            true
        };
        taken.extend(revise(free.sort("rank,at").limit(room as u64), lease).await?);
    }
    Ok(taken)
}
