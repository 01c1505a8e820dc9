//! The maintenance that a worker does at each poll. It reads first, and writes only if something must change.

use std::collections::HashMap;

use drey_db::{Db, Id, Result, RowLock, field};

use super::clock::millis;
use super::record::{self, Record, in_state, update_each, with_ids};
use super::worker::Worker;
use super::{Attempt, JobState};

/// The maximum number of jobs that one write changes.
const BATCH: u64 = 1000;
const PRUNE_EVERY: i64 = 60_000;

/// Returns the first batch of jobs in `state` that are due at `time`.
async fn due(db: &Db, state: JobState, time: i64) -> Result<Vec<Id>> {
    let find = record::collection(db).find(in_state(state) & field("at").lte(time));
    find.sort("at").limit(BATCH).ids().await
}

impl Worker {
    /// Returns whether work is left for another round.
    pub(super) async fn maintain(&mut self) -> Result<bool> {
        let db = self.site.db().clone();
        let now = self.queue.0.clock.now();
        self.renew(&db, now).await?;
        for schedule in &mut self.schedules {
            // A schedule that cannot fire must not block the jobs.
            if let Err(error) = schedule.fire_if_due(&self.queue, &db, now).await {
                tracing::warn!(target: "drey_apps::jobs::upkeep", "the schedule `{}` cannot fire yet: {error}", schedule.name);
            }
        }
        if !record::collection(&db).exists().await? {
            return Ok(false);
        }
        let moved = [
            self.release_expired_leases(&db, now).await?,
            promote_scheduled(&db, now).await?,
            self.prune(&db, now).await?,
        ];
        let any_ready = record::collection(&db).find(field("state").eq(JobState::Ready));
        if any_ready.sort("lane,rank,at").fields("_id").first().await?.is_some() {
            self.maybe_ready.extend(self.handlers.keys());
        }
        Ok(moved.contains(&BATCH))
    }

    /// Renews this worker's leases, stores the handlers' progress, and aborts handlers that have lost their lease.
    pub(super) async fn renew(&mut self, db: &Db, now: i64) -> Result<()> {
        if self.running.is_empty() {
            return Ok(());
        }
        let lease = millis(self.queue.0.settings.lease.0);
        let own_jobs =
            with_ids(db, self.running.values().map(|job| job.attempt.id()), field("_id").exists(true));
        let stored = own_jobs.fields("_id,state,attempts,at,progress").decode::<Record>().all().await?;
        let stored: HashMap<_, _> = stored.iter().map(|record| (&*record.id, record)).collect();
        let mut stale: HashMap<String, Attempt> = HashMap::new();
        for running in self.running.values() {
            let attempt = &running.attempt;
            match stored.get(attempt.id()) {
                Some(record) if record.is_held_by(attempt.number()) => {
                    let is_stale = record.at - now <= lease * 2 / 3 || record.progress != attempt.progress();
                    stale.extend(is_stale.then(|| (record.id.clone(), attempt.clone())));
                }
                // A handler may keep running after it has finished its job, which may then be pruned.
                Some(record) if record.state == JobState::Done && record.attempts == attempt.number() => {}
                None => {}
                Some(_) => running.task.abort(),
            }
        }
        if stale.is_empty() {
            return Ok(());
        }
        // A locked job is being finished by its handler, and no other worker can claim it meanwhile.
        let own_jobs = with_ids(db, stale.keys(), in_state(JobState::Running)).lock(RowLock::SkipLocked);
        let clock = self.queue.0.clock.clone();
        let extend = move |record: &mut Record| {
            let holder = stale.get(&record.id).filter(|attempt| record.is_held_by(attempt.number()));
            holder
                .map(|attempt| (record.at, record.progress) = (clock.now() + lease, attempt.progress()))
                .is_some()
        };
        update_each(own_jobs, extend).await.map(drop)
    }

    /// Releases the jobs whose leases have expired.
    async fn release_expired_leases(&self, db: &Db, now: i64) -> Result<u64> {
        let mut ids = due(db, JobState::Running, now).await?;
        let own_jobs = self
            .running
            .values()
            .map(|job| &job.attempt)
            .chain(self.ended.iter().map(|(attempt, _)| attempt));
        own_jobs.for_each(|attempt| ids.retain(|id| !matches!(id, Id::Str(id) if id == attempt.id())));
        let lost = advance(db, ids, JobState::Running, now, move |record| {
            record.fail("its worker stopped answering", Some(0), now);
            if record.state == JobState::Ready {
                // The job has already waited, so it runs before jobs that were enqueued later.
                record.at = record.created.min(now);
            }
        });
        lost.await.inspect(|count| {
            if *count > 0 {
                tracing::warn!(target: "drey_apps::jobs::upkeep", "{count} jobs were held by a worker that stopped answering");
            }
        })
    }

    async fn prune(&mut self, db: &Db, now: i64) -> Result<u64> {
        if now < self.next_pruning {
            return Ok(0);
        }
        let settings = &self.queue.0.settings;
        let mut largest_batch = 0;
        for &state in JobState::ALL.iter().filter(|state| state.is_final()) {
            let retention = if state == JobState::Done { settings.keep_done } else { settings.keep_failed };
            let ids = due(db, state, now - millis(retention.0)).await?;
            if !ids.is_empty() {
                largest_batch = largest_batch
                    .max(with_ids(db, ids, in_state(state)).lock(RowLock::SkipLocked).delete().await?);
            }
        }
        self.next_pruning = if largest_batch == BATCH { now } else { now + PRUNE_EVERY };
        Ok(largest_batch)
    }
}

async fn promote_scheduled(db: &Db, now: i64) -> Result<u64> {
    let ids = due(db, JobState::Scheduled, now).await?;
    advance(db, ids, JobState::Scheduled, now, |record| record.enter(JobState::Ready, record.at)).await
}

/// Runs `step` on those of the jobs that are still in `state`, and due.
async fn advance(
    db: &Db,
    ids: Vec<Id>,
    state: JobState,
    now: i64,
    step: impl Fn(&mut Record) + Send + Sync + 'static,
) -> Result<u64> {
    if ids.is_empty() {
        return Ok(0);
    }
    let still_due = with_ids(db, ids, in_state(state) & field("at").lte(now)).lock(RowLock::SkipLocked);
    let step = move |record: &mut Record| {
        step(record);
        true
    };
    Ok(update_each(still_due, step).await?.len() as u64)
}
