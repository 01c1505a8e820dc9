//! Jobs that run on a cron schedule. The database stores when each schedule last fired.

use croner::Cron;
use drey_db::{Db, Result, Update, field};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::record::{self, Record};
use super::{Job, Queue, clock};

#[derive(Clone)]
pub(super) struct Schedule {
    pub name: String,
    cron: Cron,
    zone: TimeZone,
    /// A template for the job, with times as if it had been enqueued at time 0.
    job: Record,
    /// The next due time. Until then there is no need to query the database.
    next: i64,
}

impl Schedule {
    pub fn new<J: Job>(name: &str, pattern: &str, zone: &str, job: &J) -> Result<Self, String> {
        let cron = pattern.parse().map_err(|error| format!("{pattern:?} is not a cron pattern: {error}"))?;
        let zone = if zone == "UTC" { Ok(TimeZone::UTC) } else { TimeZone::get(zone) }
            .map_err(|_| format!("{zone:?} is not a time zone, such as Europe/Berlin"))?;
        let mut options = job.options();
        options.not_before = None;
        let job = Record::new(job, &options, 0).map_err(|error| error.to_string())?;
        let schedule = Self { name: name.to_owned(), cron, zone, job, next: 0 };
        schedule.after(0).map(|_| schedule).ok_or_else(|| format!("the time {pattern:?} never comes"))
    }

    fn after(&self, time: i64) -> Option<i64> {
        let time = Timestamp::from_second(time / 1000).ok()?.to_zoned_datetime(self.zone.clone());
        Some(self.cron.find_next_occurrence(&time, false).ok()?.timestamp().as_millisecond())
    }

    /// Enqueues a single job if the schedule is due, even if it has missed several times since any node last fired it.
    pub async fn fire_if_due(&mut self, queue: &Queue, db: &Db, now: i64) -> Result<()> {
        if now < self.next {
            return Ok(());
        }
        record::ensure_indexes(db).await?;
        let tx = db.begin().await?;
        let this_schedule = tx.reserved("jobs.schedules").find(field("_id").eq(&self.name));
        this_schedule.clone().upsert(Update::new().set_on_insert("last", now)).await?;
        let mut last =
            this_schedule.clone().first().await?.and_then(|row| row["last"].as_i64()).unwrap_or(now);
        if let Some(due) = self.after(last).filter(|due| *due <= now) {
            tracing::debug!(target: "drey_apps::jobs::schedule", "the schedule `{}` fires for {}", self.name, clock::format(due));
            queue.insert(&tx, &Record { at: self.job.at + now, created: now, ..self.job.clone() }).await?;
            this_schedule.update(Update::new().set("last", now)).await?;
            last = now;
        }
        tx.commit().await?;
        self.next = self.after(last).unwrap_or(i64::MAX);
        Ok(())
    }
}
