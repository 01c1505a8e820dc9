//! Work that runs in the background, from a queue in the database. Each job runs at least once.

mod attempt;
mod clock;
mod command;
mod job;
mod maintenance;
mod manage;
mod queue;
mod record;
mod schedule;
mod signals;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use attempt::Attempt;
pub use clock::Clock;
use drey_web::settings::Span;
use drey_web::{App, Problem, Setup};
pub use job::{Job, JobOptions};
pub use manage::{JobFilter, JobInfo};
use parking_lot::Mutex;
pub use queue::Queue;
pub use record::JobState;
use schedule::Schedule;
use serde::{Deserialize, Serialize};
use worker::Worker;

/// The background jobs app. It provides the [`Queue`], and runs a worker inside the server.
///
/// ```
/// use drey::prelude::*;
///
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
/// ```
#[derive(Clone, Debug, Default)]
pub struct Jobs {
    clock: Clock,
}

#[derive(Serialize, Deserialize)]
struct Settings {
    work: bool,
    concurrency: usize,
    queues: BTreeMap<String, usize>,
    lease: Span,
    poll: Span,
    drain: Span,
    keep_done: Span,
    keep_failed: Span,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            work: true,
            concurrency: 100,
            queues: BTreeMap::new(),
            lease: Span::seconds(60),
            poll: Span::seconds(1),
            drain: Span::seconds(20),
            keep_done: Span::seconds(86_400),
            keep_failed: Span::seconds(30 * 86_400),
        }
    }
}

impl Jobs {
    /// Creates the app. Its settings are in `[jobs]`.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses another clock, such as a [test clock](Clock::stopped_at).
    pub fn clock(self, clock: Clock) -> Self {
        Self { clock }
    }
}

impl App for Jobs {
    fn name(&self) -> &'static str {
        "jobs"
    }

    fn setup(&self, app: &mut Setup) {
        let settings: Settings = app.settings("jobs");
        for (name, span, min_millis) in
            [("lease", settings.lease, 1000), ("poll", settings.poll, 10), ("drain", settings.drain, 0)]
        {
            if !(min_millis..=86_400_000).contains(&span.0.as_millis()) {
                app.fault(format!(
                    "`jobs.{name}` must be from {} to 1d",
                    Span(Duration::from_millis(min_millis as u64))
                ));
            }
        }
        if settings.concurrency == 0 {
            app.fault("`jobs.concurrency` must be at least 1; to run no jobs here, set `jobs.work` to false");
        }
        let runs_worker = settings.work;
        let worker_task = Arc::new(Mutex::new(None));
        let started = worker_task.clone();
        app.provide(Queue::new(settings, self.clock.clone())).command(command::parser(), command::run);
        app.command_only_reads("jobs list").command_only_reads("jobs count");
        app.on_start(move |site| {
            let worker = runs_worker.then(|| Worker::new(&site, &[])).transpose();
            let spawned = worker.map(|worker| {
                *started.lock() = worker.map(|worker| tokio::spawn(worker.run(site.stopping())));
            });
            async { spawned }
        });
        app.on_stop(move |_| {
            let worker = worker_task.lock().take();
            async {
                if let Some(worker) = worker { worker.await.map_err(Problem::internal)? } else { Ok(()) }
            }
        });
    }
}

/// Adds methods for jobs to [`Setup`], for an app that [needs](App::needs) `jobs`.
///
/// ```
/// use drey::prelude::*;
///
/// # #[derive(Serialize, Deserialize)]
/// # struct SendReport;
/// # impl Job for SendReport {
/// #     const KIND: &'static str = "report";
/// #     async fn run(self, _: &drey::apps::jobs::Attempt) -> drey::web::Result<()> { Ok(()) }
/// # }
/// // `SendReport` implements `Job`.
/// fn setup(app: &mut Setup) {
///     app.job::<SendReport>();
///     app.schedule("weekly-report", "0 9 * * MON", "Europe/Berlin", SendReport);
/// }
/// ```
pub trait JobsSetup: sealed::Sealed {
    /// Registers the job type `J`, so that this program can run it.
    fn job<J: Job>(&mut self) -> &mut Self;

    /// Enqueues `job` at the times of a cron `pattern`, in a time zone such as `Europe/Berlin` or `UTC`. The `name`
    /// identifies the schedule on all nodes and across restarts.
    fn schedule<J: Job>(&mut self, name: &str, pattern: &str, zone: &str, job: J) -> &mut Self;

    /// Sets how many jobs of a queue one process runs at once. `[jobs.queues]` in the settings overrides it.
    fn queue(&mut self, name: &'static str, concurrency: usize) -> &mut Self;
}

mod sealed {
    pub trait Sealed {}

    impl Sealed for drey_web::Setup {}
}

fn register(app: &mut Setup, add: impl FnOnce(&mut queue::Registry) -> Result<(), String>) -> &mut Setup {
    let missing = "jobs need the app `Jobs`; add it to the server, and name `jobs` in your app's `needs`";
    let queue = app.service::<Queue>().ok_or_else(|| missing.to_owned());
    queue.and_then(|queue| add(&mut queue.0.registry.lock())).err().into_iter().fold(app, Setup::fault)
}

impl JobsSetup for Setup {
    fn job<J: Job>(&mut self) -> &mut Self {
        register(self, |registry| {
            let known = registry.handlers.entry(J::KIND).or_insert_with(job::Handler::of::<J>);
            let is_same = known.type_id == std::any::TypeId::of::<J>();
            is_same.then_some(()).ok_or_else(|| format!("two types of job have the kind `{}`", J::KIND))
        })
    }

    fn schedule<J: Job>(&mut self, name: &str, pattern: &str, zone: &str, job: J) -> &mut Self {
        register(self.job::<J>(), |registry| {
            if registry.schedules.iter().any(|other| other.name == name) {
                return Err(format!("two schedules are named `{name}`"));
            }
            let schedule = Schedule::new(name, pattern, zone, &job);
            registry.schedules.push(schedule.map_err(|cause| format!("the schedule `{name}`: {cause}"))?);
            Ok(())
        })
    }

    fn queue(&mut self, name: &'static str, concurrency: usize) -> &mut Self {
        register(self, |registry| {
            registry.limits.insert(name, concurrency);
            Ok(())
        })
    }
}
