use std::time::Duration;

use drey::Result;
use drey::apps::jobs::JobState;
use drey::prelude::*;

use super::{Task, server};
use crate::sites::Site;
use crate::support::{BY_HAND, HOUR, Node, clock, until};

on_every_engine!(a_job_is_ended_by_its_time_limit, a_running_job_reports_and_can_be_cancelled);

/// These open the database more than once.
mod shared {
    use super::*;

    on_engines!([sqlite, postgres, pgbouncer, dir]:
        a_job_that_outlasts_its_lease_runs_once,
        a_silent_workers_job_is_taken_over_and_its_result_refused,
        a_shutdown_drains_and_hands_back,
    );
}

async fn a_job_is_ended_by_its_time_limit(site: &Site) -> Result<()> {
    let clock = clock();
    let node = Node::start(site, server(&clock), "").await;
    let id = node.queue.enqueue_with(&node.db, Task::Wait, |it| it.timeout(HOUR).attempts(1)).await?;
    node.until_runs(1).await;
    clock.advance(HOUR);
    assert_eq!(node.queue.finished(&node.db, &id).await?.error.unwrap(), "it took longer than 1h");
    node.until_a_handler_ends().await;
    Ok(())
}

async fn a_running_job_reports_and_can_be_cancelled(site: &Site) -> Result<()> {
    let node = Node::start(site, server(&clock()), "jobs.poll = '20ms'").await;
    let id = node.queue.enqueue(&node.db, Task::Wait).await?;
    until("the progress is stored", async || Ok(node.job(&id).await.progress == json!({"step": 1}))).await;
    node.queue.cancel(&node.db, &id).await?;
    node.until_a_handler_ends().await;
    assert_eq!(node.job(&id).await.state, JobState::Cancelled);

    node.open_gate(1);
    node.queue.retry(&node.db, &id).await?;
    assert_eq!(node.queue.finished(&node.db, &id).await?.state, JobState::Done);
    assert_eq!(node.db.collection("effects").all().distinct("attempt").await?, [2]);
    Ok(())
}

async fn a_job_that_outlasts_its_lease_runs_once(site: &Site) -> Result<()> {
    let clock = clock();
    let (holder, rival) =
        (Node::start(site, server(&clock), "").await, Node::start(site, server(&clock), BY_HAND).await);
    let id = holder.queue.enqueue(&holder.db, Task::Wait).await?;
    holder.until_runs(1).await;
    for _ in 0..5 {
        let lease_end = holder.job(&id).await.at;
        clock.advance(Duration::from_secs(45));
        assert_eq!(rival.run_due().await, 0);
        until("the lease is renewed", async || Ok(holder.job(&id).await.at > lease_end)).await;
    }
    holder.open_gate(1);
    assert_eq!((holder.queue.finished(&holder.db, &id).await?.attempts, holder.runs().await), (1, 1));
    Ok(())
}

async fn a_silent_workers_job_is_taken_over_and_its_result_refused(site: &Site) -> Result<()> {
    // Its clock stands still, and it never polls: to the others it is dead.
    let silent = Node::start(site, server(&clock()), "jobs.poll = '1d'\njobs.lease = '1d'").await;
    let id = silent.queue.enqueue(&silent.db, Task::Wait).await?;
    let last = silent.queue.enqueue_with(&silent.db, Task::Wait, |it| it.attempts(1)).await?;
    silent.until_runs(2).await;
    let later = clock();
    later.advance(HOUR * 25);
    let heir = Node::start(site, server(&later), "").await;
    heir.until_runs(3).await;
    assert_eq!(heir.queue.finished(&heir.db, &last).await?.error.unwrap(), "its worker stopped answering");

    silent.open_gate(2);
    silent.until_a_handler_ends().await;
    silent.until_a_handler_ends().await;
    silent.stop().await;
    let job = heir.job(&id).await;
    assert_eq!((job.state, job.attempts), (JobState::Running, 2));
    heir.open_gate(1);
    assert_eq!(heir.queue.finished(&heir.db, &id).await?.state, JobState::Done);
    assert_eq!(heir.db.collection("effects").all().distinct("attempt").await?, [2]);
    Ok(())
}

async fn a_shutdown_drains_and_hands_back(site: &Site) -> Result<()> {
    let node = Node::start(site, server(&clock()), "jobs.concurrency = 1\njobs.drain = '1h'").await;
    let drained = node.queue.enqueue(&node.db, Task::Wait).await?;
    let next = node.queue.enqueue_with(&node.db, Task::Wait, |it| it.attempts(1)).await?;
    node.until_runs(1).await;
    let (stopped, ()) = tokio::join!(node.client.clone().stop(), async {
        node.client.site().stopping().await;
        tokio::time::sleep(Duration::from_millis(50)).await;
        node.open_gate(1);
    });
    stopped.unwrap();

    let node = Node::start(site, server(&clock()), "jobs.drain = '50ms'").await;
    assert_eq!(node.job(&drained).await.state, JobState::Done);
    node.until_runs(2).await;
    node.stop().await;

    let node = Node::start(site, server(&clock()), BY_HAND).await;
    let job = node.job(&next).await;
    assert_eq!((job.state, job.attempts, job.max_attempts, job.error), (JobState::Ready, 1, 2, None));
    Ok(())
}
