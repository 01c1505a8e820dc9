//! The `Job` trait and its options.

use std::any::TypeId;
use std::time::{Duration, SystemTime};

use drey_web::{Problem, Result};
use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Attempt;

/// A type of job. Its value is stored as JSON, and holds the arguments.
///
/// ```
/// use drey::apps::jobs::{Attempt, Queue};
/// use drey::prelude::*;
/// use drey::web::testing::TestClient;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// #[derive(Serialize, Deserialize)]
/// struct WriteInvoice {
///     order: i64,
/// }
///
/// impl Job for WriteInvoice {
///     const KIND: &'static str = "shop.invoice";
///
///     async fn run(self, attempt: &Attempt) -> drey::web::Result<()> {
///         // A job may run more than once, and `put` is safe to repeat.
///         attempt.db().collection("invoices").put(self.order, json!({"paid": false})).await?;
///         Ok(())
///     }
/// }
///
/// let server = Server::new().app(Jobs::new()).setup(|app| {
///     app.job::<WriteInvoice>();
/// });
/// let client = TestClient::new(server).await?;
/// let (queue, db) = (Queue::of(client.site())?, client.site().db());
/// let id = queue.enqueue(db, WriteInvoice { order: 7 }).await?;
/// queue.finished(db, &id).await?;
/// assert!(db.collection("invoices").get(7).await?.is_some());
/// # Ok(()) }
/// ```
pub trait Job: Serialize + DeserializeOwned + Send + 'static {
    /// The name that jobs of this type are stored under. Do not change it while such jobs are waiting.
    const KIND: &'static str;

    /// The queue that the job runs in, and whose concurrency limit applies to it.
    const QUEUE: &'static str = "default";

    /// Returns the options that control when the job runs and how it is retried.
    fn options(&self) -> JobOptions {
        JobOptions::new()
    }

    /// Runs the job. After an error or a panic it is retried later, so it may run more than once.
    fn run(self, attempt: &Attempt) -> impl Future<Output = Result<()>> + Send;
}

/// Options that control when a job runs and how it is retried.
///
/// ```
/// use std::time::Duration;
///
/// use drey::apps::jobs::{JobOptions, Queue};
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
/// let tonight = |options: JobOptions| options.delay(Duration::from_secs(3600)).unique("tonight");
/// let first = queue.enqueue_with(db, SendReport, tonight).await?;
/// assert_eq!(queue.enqueue_with(db, SendReport, tonight).await?, first);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct JobOptions {
    pub(super) priority: i32,
    pub(super) delay: Duration,
    pub(super) not_before: Option<SystemTime>,
    pub(super) unique: Option<String>,
    pub(super) attempts: u32,
    pub(super) backoff: Duration,
    pub(super) timeout: Duration,
    pub(super) forget_arguments: bool,
}

impl Default for JobOptions {
    fn default() -> Self {
        Self {
            priority: 0,
            delay: Duration::ZERO,
            not_before: None,
            unique: None,
            attempts: 10,
            backoff: Duration::from_secs(10),
            timeout: Duration::from_secs(600),
            forget_arguments: false,
        }
    }
}

impl JobOptions {
    /// Returns the defaults: the job starts at once, and gets up to 10 attempts of 10 minutes each.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the priority. Within a queue, jobs with a higher priority start first. The default is 0.
    pub fn priority(self, priority: i32) -> Self {
        Self { priority, ..self }
    }

    /// Starts the job no sooner than `delay` after it is enqueued.
    pub fn delay(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// Starts the job no sooner than `time`.
    pub fn at(self, time: SystemTime) -> Self {
        Self { not_before: Some(time), ..self }
    }

    /// Sets a unique key. While a job of the same kind and key is waiting or running, enqueueing another returns the id
    /// of the existing job.
    pub fn unique(self, key: impl Into<String>) -> Self {
        Self { unique: Some(key.into()), ..self }
    }

    /// Sets the maximum number of attempts, which must be at least 1.
    pub fn attempts(self, attempts: u32) -> Self {
        Self { attempts, ..self }
    }

    /// Sets the delay after the first failure, 10 seconds by default. It doubles with each further failure, up to 12
    /// hours, and up to a quarter is added as random jitter.
    pub fn backoff(self, backoff: Duration) -> Self {
        Self { backoff, ..self }
    }

    /// Sets how long one attempt may take.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Removes the arguments from the job's record when the job is done.
    pub fn forget_arguments(self) -> Self {
        Self { forget_arguments: true, ..self }
    }
}

/// A type-erased [`Job`].
#[derive(Clone, Copy)]
pub(super) struct Handler {
    pub type_id: TypeId,
    pub queue: &'static str,
    pub run: fn(String, Attempt) -> BoxFuture<'static, Result<()>>,
}

impl Handler {
    pub fn of<J: Job>() -> Self {
        let run = |arguments: String, attempt: Attempt| -> BoxFuture<'static, _> {
            Box::pin(async move {
                let mismatch =
                    |error| Problem::internal(format!("the arguments do not fit `{}`: {error}", J::KIND));
                let job: J = serde_json::from_str(&arguments).map_err(mismatch)?;
                job.run(&attempt).await
            })
        };
        Self { type_id: TypeId::of::<J>(), queue: J::QUEUE, run }
    }
}
