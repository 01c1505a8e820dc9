mod leases;
mod processes;
mod queueing;
mod schedules;

use drey::apps::jobs::{Attempt, Clock, Job, Jobs, JobsSetup};
use drey::prelude::*;
use tokio::sync::Semaphore;

use crate::support::{Node, until};

/// Notes its start in the collection `runs`, and then does as it is told.
#[derive(Clone, Serialize, Deserialize)]
enum Task {
    Succeed(i64),
    Fail,
    GiveUp,
    Panic,
    /// Waits at the node's [`Gate`], and then writes to `effects` in the transaction that finishes it.
    Wait,
}

struct Gate(Semaphore);

/// Notes that a waiting handler has ended, in whatever way.
struct Departures(Semaphore);

struct Departure(std::sync::Arc<Departures>);

impl Drop for Departure {
    fn drop(&mut self) {
        self.0.0.add_permits(1);
    }
}

impl Job for Task {
    const KIND: &'static str = "task";

    async fn run(self, attempt: &Attempt) -> drey::web::Result<()> {
        let _departure = Departure(attempt.site().service()?);
        attempt.db().collection("runs").insert(json!({"job": attempt.id(), "task": self})).await?;
        match self {
            Self::Succeed(number) => Ok(attempt.set_result(number * 2)?),
            Self::Fail => {
                Err(Problem::internal(format!("failure\0 {} {}", attempt.number(), attempt.is_last())))
            }
            Self::GiveUp => Err(attempt.give_up("hopeless")),
            Self::Panic => panic!("out of cheese"),
            Self::Wait => {
                attempt.set_progress(json!({"step": 1}))?;
                attempt.site().service::<Gate>()?.0.acquire().await.unwrap().forget();
                let effect = attempt.db().transaction(async |tx| {
                    tx.collection("effects").insert(json!({"attempt": attempt.number()})).await?;
                    attempt.finish(tx).await
                });
                Ok(effect.await?)
            }
        }
    }
}

fn server(clock: &Clock) -> Server {
    Server::new().app(Jobs::new().clock(clock.clone())).setup(|app| {
        app.job::<Task>().provide(Gate(Semaphore::new(0))).provide(Departures(Semaphore::new(0)));
    })
}

impl Node {
    async fn runs(&self) -> u64 {
        self.db.collection("runs").all().count().await.unwrap()
    }

    async fn until_runs(&self, count: u64) {
        until("the jobs have started", async || Ok(self.runs().await >= count)).await;
    }

    fn open_gate(&self, jobs: usize) {
        self.client.site().service::<Gate>().unwrap().0.add_permits(jobs);
    }

    async fn until_a_handler_ends(&self) {
        self.client.site().service::<Departures>().unwrap().0.acquire().await.unwrap().forget();
    }
}
