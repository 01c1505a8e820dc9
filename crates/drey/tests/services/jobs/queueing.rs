use std::time::Duration;

use drey::apps::jobs::{Attempt, Job, JobFilter, JobState, Jobs, JobsSetup};
use drey::prelude::*;
use drey::{Error, ErrorKind, Result};

use super::{Task, server};
use crate::sites::{Site, refused};
use crate::support::{BY_HAND, HOUR, Node, assert_mentions, clock, faults, time};

on_every_engine!(
    a_job_exists_and_wakes_the_worker_only_with_its_commit,
    jobs_start_by_priority_and_then_by_time,
    a_unique_job_is_there_once,
    failures_are_kept_for_a_retry,
    finished_jobs_are_pruned,
    each_queue_has_its_own_limit,
);

/// These open the database more than once.
mod shared {
    use super::*;

    on_engines!([sqlite, postgres, dir]:
        a_failing_job_stops_at_its_limit_across_restarts,
        an_unknown_kind_is_left_alone,
    );
}

#[derive(Serialize, Deserialize)]
struct Other(String);

impl Job for Other {
    const KIND: &'static str = "other";
    const QUEUE: &'static str = "others";

    async fn run(self, attempt: &Attempt) -> drey::web::Result<()> {
        Ok(attempt.set_result(self.0)?)
    }
}

fn with_other(server: Server) -> Server {
    server.setup(|app| {
        app.job::<Other>();
    })
}

async fn a_job_exists_and_wakes_the_worker_only_with_its_commit(site: &Site) -> Result<()> {
    // No poll comes within the test's patience.
    let node = Node::start(site, server(&clock()), "jobs.poll = '1d'\njobs.lease = '1d'").await;
    let undone = node.db.transaction(async |tx| {
        node.queue.enqueue(tx, Task::Succeed(0)).await?;
        Err::<(), _>(Error::other("no"))
    });
    refused(undone.await, ErrorKind::Other);
    for number in 1..=3 {
        let tx = node.db.begin().await?;
        let id = node.queue.enqueue(&tx, Task::Succeed(number)).await?;
        tokio::time::sleep(Duration::from_millis(30)).await;
        assert_eq!(node.runs().await, number as u64 - 1);
        tx.commit().await?;
        assert_eq!(node.queue.finished(&node.db, &id).await?.result, number * 2);
    }
    let id = node.queue.enqueue(&node.db, Task::Succeed(4)).await?;
    assert_eq!(node.queue.finished(&node.db, &id).await?.state, JobState::Done);
    assert_eq!((node.jobs().await.len(), node.runs().await), (4, 4));
    Ok(())
}

async fn jobs_start_by_priority_and_then_by_time(site: &Site) -> Result<()> {
    let clock = clock();
    let node = Node::start(site, server(&clock), "jobs.work = false\njobs.concurrency = 1").await;
    let noon = time("2026-01-05T12:00:00Z");
    node.queue.enqueue_with(&node.db, Task::Succeed(6), |it| it.at(noon).priority(9)).await?;
    node.queue.enqueue_with(&node.db, Task::Succeed(5), |it| it.delay(HOUR)).await?;
    for (number, priority) in [(4, i32::MIN), (2, 0), (1, 5), (3, 0)] {
        node.queue.enqueue_with(&node.db, Task::Succeed(number), |it| it.priority(priority)).await?;
    }
    for (hours, due) in [(0, 4), (1, 1), (10, 0), (1, 1)] {
        clock.advance(HOUR * hours);
        assert_eq!(node.run_due().await, due);
    }
    let runs = node.db.collection("runs").all().all().await?;
    assert_eq!(runs.iter().map(|run| run["task"]["Succeed"].clone()).collect::<Vec<_>>(), [1, 2, 3, 4, 5, 6]);
    Ok(())
}

async fn a_unique_job_is_there_once(site: &Site) -> Result<()> {
    let node = Node::start(site, server(&clock()), BY_HAND).await;
    let enqueue = |key: &'static str| {
        let (db, queue) = (node.db.clone(), node.queue.clone());
        tokio::spawn(async move {
            db.transaction(async |tx| queue.enqueue_with(tx, Task::GiveUp, |it| it.unique(key)).await).await
        })
    };
    let mut ids = std::collections::BTreeSet::new();
    for task in ["a", "a", "a", "a", "b", "b"].map(enqueue) {
        ids.insert(task.await.unwrap()?);
    }
    assert_eq!((ids.len(), node.run_due().await), (2, 2));
    let first = enqueue("a").await.unwrap()?;
    assert!(!ids.contains(&first));
    node.queue.cancel(&node.db, &first).await?;
    enqueue("a").await.unwrap()?;
    refused(node.queue.retry(&node.db, &first).await, ErrorKind::DuplicateKey);
    Ok(())
}

async fn failures_are_kept_for_a_retry(site: &Site) -> Result<()> {
    let node = Node::start(site, server(&clock()), BY_HAND).await;
    let (db, queue) = (&node.db, &node.queue);
    let ids = queue.enqueue_many(db, vec![Task::GiveUp, Task::Panic, Task::Succeed(1)]).await?;
    let twice = queue.enqueue_with(db, Task::Fail, |it| it.attempts(2).backoff(Duration::ZERO)).await?;
    assert_eq!(node.run_due().await, 5);
    let ends: Vec<_> = node.jobs().await.into_iter().map(|job| json!([job.state, job.error])).collect();
    let expected = json!([
        ["failed", "failure\u{fffd} 2 true"],
        ["done", null],
        ["scheduled", "it panicked: out of cheese"],
        ["failed", "hopeless"],
    ]);
    assert_eq!(json!(ends), expected);

    let mut failed = JobFilter::default();
    failed.state = Some(JobState::Failed);
    assert_eq!(queue.list(db, &failed, 1).await?[0].id, twice);
    failed.before = Some(twice.clone());
    assert_eq!(queue.list(db, &failed, 5).await?, [node.job(&ids[0]).await]);

    assert_eq!(queue.retry(db, &twice).await?.max_attempts, 4);
    assert_eq!(queue.cancel(db, &ids[1]).await?.state, JobState::Cancelled);
    assert_eq!((node.run_due().await, queue.count(db, JobState::Failed).await?), (2, 2));
    assert_mentions(&refused(queue.retry(db, &ids[2]).await, ErrorKind::Conflict).to_string(), &["done"]);
    refused(queue.cancel(db, &ids[2]).await, ErrorKind::Conflict);
    refused(queue.cancel(db, "no\0ne").await, ErrorKind::NotFound);
    Ok(())
}

async fn finished_jobs_are_pruned(site: &Site) -> Result<()> {
    let clock = clock();
    let node = Node::start(site, server(&clock), BY_HAND).await;
    node.queue.enqueue_many(&node.db, vec![Task::Succeed(1), Task::GiveUp]).await?;
    node.queue.enqueue_with(&node.db, Task::Fail, |it| it.delay(Duration::MAX)).await?;
    for (hours, left) in [(0, 3), (23, 3), (1, 2), (28 * 24, 2), (24, 1)] {
        clock.advance(HOUR * hours);
        node.run_due().await;
        assert_eq!(node.jobs().await.len(), left);
    }
    Ok(())
}

async fn each_queue_has_its_own_limit(site: &Site) -> Result<()> {
    let node = Node::start(site, with_other(server(&clock())), "jobs.queues.default = 2").await;
    let ids = node.queue.enqueue_many(&node.db, vec![Task::Wait; 5]).await?;
    node.until_runs(2).await;
    let text = "\0 {\"$date\": 1}";
    let other = node.queue.enqueue(&node.db, Other(text.into())).await?;
    assert_eq!(node.queue.finished(&node.db, &other).await?.result, text);
    assert_eq!(node.queue.count(&node.db, JobState::Running).await?, 2);
    node.open_gate(5);
    for id in ids {
        assert_eq!(node.queue.finished(&node.db, &id).await?.state, JobState::Done);
    }
    Ok(())
}

async fn a_failing_job_stops_at_its_limit_across_restarts(site: &Site) -> Result<()> {
    let clock = clock();
    let mut node = Node::start(site, server(&clock), BY_HAND).await;
    let id = node.queue.enqueue_with(&node.db, Task::Fail, |it| it.attempts(4).backoff(HOUR)).await?;
    assert_eq!(node.run_due().await, 1);
    for pause in [HOUR, HOUR * 2, HOUR * 4] {
        node.stop().await;
        node = Node::start(site, server(&clock), BY_HAND).await;
        clock.advance(pause - Duration::from_millis(1));
        assert_eq!(node.run_due().await, 0);
        clock.advance(pause / 4 + Duration::from_millis(1));
        assert_eq!(node.run_due().await, 1);
    }
    clock.advance(HOUR * 100);
    assert_eq!(node.run_due().await, 0);
    let job = node.job(&id).await;
    assert_eq!(json!([job.state, job.attempts, job.error]), json!(["failed", 4, "failure\u{fffd} 4 true"]));
    Ok(())
}

async fn an_unknown_kind_is_left_alone(site: &Site) -> Result<()> {
    let old = Node::start(site, server(&clock()), BY_HAND).await;
    let id = old.queue.enqueue_with(&old.db, Other("new".into()), |it| it.priority(1)).await?;
    old.queue.enqueue(&old.db, Task::Succeed(1)).await?;
    let before = old.job(&id).await;
    assert_eq!((old.run_due().await, old.job(&id).await), (1, before));
    let new = Node::start(site, with_other(server(&clock())), BY_HAND).await;
    assert_eq!((new.run_due().await, old.job(&id).await.state), (1, JobState::Done));
    Ok(())
}

#[tokio::test]
async fn retries_are_spread_out() -> Result<()> {
    let node = Node::start(&Site::memory(), server(&clock()), BY_HAND).await;
    node.queue.enqueue_many(&node.db, vec![Task::Fail; 20]).await?;
    node.run_due().await;
    let times: std::collections::BTreeSet<_> = node.jobs().await.into_iter().map(|job| job.at).collect();
    assert!(times.len() > 10, "{times:?}");
    assert!(times.iter().all(|at| ("2026-01-05T00:00:10".."2026-01-05T00:00:12.501").contains(&&**at)));
    Ok(())
}

#[tokio::test]
async fn bad_jobs_and_settings_are_refused() {
    let node = Node::start(&Site::memory(), server(&clock()), BY_HAND).await;
    refused(node.queue.enqueue(&node.db, Other("\"".repeat(4 << 20))).await, ErrorKind::TooLarge);
    refused(node.queue.enqueue_with(&node.db, Task::Fail, |it| it.attempts(0)).await, ErrorKind::Misuse);
    assert_eq!(node.jobs().await, []);

    let found = faults(server(&clock()), "[jobs]\nlease = '0s'\nconcurrency = 0").await;
    assert_mentions(&found, &["`jobs.lease` must be from 1s", "`jobs.concurrency`"]);
    assert_mentions(&faults(server(&clock()), "jobs.queues.defualt = 1").await, &["`defualt`", "default"]);
    assert_mentions(&faults(with_other(Server::new()), "").await, &["need the app `Jobs`"]);
}

#[tokio::test]
async fn idle_apps_write_nothing() -> Result<()> {
    let (site, apps) = (Site::sqlite(), Server::new().app(Jobs::new()));
    let apps = apps.app(drey::apps::mail::Mailing::new()).app(drey::apps::webhooks::Webhooks::new());
    let node = Node::start(&site, with_other(apps), "jobs.poll = '10ms'").await;
    let is_quiet =
        async || tokio::time::timeout(Duration::from_millis(300), node.db.committed()).await.is_err();
    assert!(is_quiet().await && !node.db.reserved("jobs.records").exists().await?);
    let id = node.queue.enqueue(&node.db, Other(String::new())).await?;
    node.queue.finished(&node.db, &id).await?;
    // The job can be seen as done a moment before its commit is announced.
    assert!(is_quiet().await || is_quiet().await);
    Ok(())
}
