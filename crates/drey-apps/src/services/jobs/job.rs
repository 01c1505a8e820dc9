//! What a program says about its jobs.

use std::any::TypeId;
use std::time::{Duration, SystemTime};

use drey_web::{Problem, Result};
use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Attempt;

/// A type of job. Its value is stored as JSON, and holds the arguments.
pub trait Job: Serialize + DeserializeOwned + Send + 'static {
    /// The name that it is stored under. Keep it as long as such jobs are waiting.
    const KIND: &'static str;

    /// The queue whose limit it counts against.
    const QUEUE: &'static str = "default";

    /// When and how often it runs.
    fn options(&self) -> JobOptions {
        JobOptions::new()
    }

    /// Does the work, perhaps not for the first time. After an error or a panic it is tried again later.
    fn run(self, attempt: &Attempt) -> impl Future<Output = Result<()>> + Send;
}

/// When and how often a job runs.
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
    pub(super) forgets: bool,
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
            forgets: false,
        }
    }
}

impl JobOptions {
    /// The defaults: at once, with up to 10 attempts of 10 minutes each.
    pub fn new() -> Self {
        Self::default()
    }

    /// Within a queue, higher ones start first. The default is 0.
    pub fn priority(self, priority: i32) -> Self {
        Self { priority, ..self }
    }

    /// Starts no sooner than this long after it is enqueued.
    pub fn delay(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// Starts no sooner than this.
    pub fn at(self, time: SystemTime) -> Self {
        Self { not_before: Some(time), ..self }
    }

    /// While a job of this kind and key is waiting or running, enqueueing another gives the id of that one.
    pub fn unique(self, key: impl Into<String>) -> Self {
        Self { unique: Some(key.into()), ..self }
    }

    /// How often it is tried before it has failed. At least 1.
    pub fn attempts(self, attempts: u32) -> Self {
        Self { attempts, ..self }
    }

    /// The wait after the first failure, 10 seconds by default. It doubles with each further one, up to 12 hours,
    /// and up to a quarter is added at random.
    pub fn backoff(self, backoff: Duration) -> Self {
        Self { backoff, ..self }
    }

    /// How long one attempt may take.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Removes the arguments from its record when it is done.
    pub fn forget_arguments(self) -> Self {
        Self { forgets: true, ..self }
    }
}

/// A [`Job`] without its type.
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
                let unfit =
                    |error| Problem::internal(format!("the arguments do not fit `{}`: {error}", J::KIND));
                let job: J = serde_json::from_str(&arguments).map_err(unfit)?;
                job.run(&attempt).await
            })
        };
        Self { type_id: TypeId::of::<J>(), queue: J::QUEUE, run }
    }
}
