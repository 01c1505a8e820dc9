//! Real worker processes. The test starts itself again as each of them.

use std::collections::HashMap;
use std::io::Write;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use drey::Result;
use drey::apps::jobs::{Attempt, Job, JobFilter, JobOptions, JobState, Jobs, JobsSetup};
use drey::prelude::*;

use crate::sites::{Site, WORKER_URL};
use crate::support::{BY_HAND, Node, until};

on_engines!([sqlite, postgres]: killed_workers_lose_no_job_and_share_no_lease);

const JOBS: u64 = 10_000;
const KILLS: u64 = 20;
/// The folder in which each job has a file, which its handler locks. The system lets go when a process dies.
const FOLDER: &str = "DREY_TEST_LOCKS";

#[derive(Serialize, Deserialize)]
struct Count(u64);

impl Count {
    /// Most jobs leave their end to the worker.
    fn finishes_itself(number: u64) -> bool {
        number.is_multiple_of(10)
    }
}

impl Job for Count {
    const KIND: &'static str = "count";

    fn options(&self) -> JobOptions {
        JobOptions::new().attempts(100).backoff(Duration::ZERO)
    }

    async fn run(self, attempt: &Attempt) -> drey::web::Result<()> {
        let path = format!("{}/{}", std::env::var(FOLDER).unwrap(), self.0);
        let mut file = std::fs::File::options().create(true).append(true).open(path)?;
        let line = format!("{} {} {}\n", attempt.number(), std::process::id(), file.try_lock().is_ok());
        file.write_all(line.as_bytes())?;
        tokio::time::sleep(Duration::from_millis(self.0 % 4)).await;
        if Self::finishes_itself(self.0) {
            let tx = attempt.db().begin().await?;
            tx.collection("effects").insert(json!({"number": self.0})).await?;
            attempt.finish(&tx).await?;
            tx.commit().await?;
        }
        Ok(())
    }
}

struct Worker(Child);

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

async fn killed_workers_lose_no_job_and_share_no_lease(site: &Site) -> Result<()> {
    let server = Server::new().app(Jobs::new()).setup(|app| {
        app.job::<Count>();
    });
    if std::env::var_os(WORKER_URL).is_some() {
        let _node =
            Node::start(site, server, "jobs.lease = '10s'\njobs.poll = '200ms'\njobs.concurrency = 32").await;
        // Its input closes even if the test is killed.
        return Ok(tokio::task::spawn_blocking(|| std::io::read_to_string(std::io::stdin()))
            .await
            .unwrap()
            .map(drop)?);
    }
    let (node, folder) = (Node::start(site, server, BY_HAND).await, tempfile::tempdir()?);
    node.db.collection("effects").create().await?;
    node.queue.enqueue_many(&node.db, (0..JOBS).map(Count).collect()).await?;
    let start = || {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([std::thread::current().name().unwrap(), "--exact"]);
        command.env(WORKER_URL, &site.url).env(FOLDER, folder.path());
        Worker(command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap())
    };
    let mut workers = [start(), start(), start()];
    for kill in 0..KILLS {
        let started = (kill * JOBS + fastrand::u64(0..JOBS)) / KILLS;
        until("more jobs have started", async || Ok(folder.path().join(started.to_string()).exists())).await;
        workers[fastrand::usize(0..3)] = start();
    }
    until("all jobs are done", async || {
        tokio::time::sleep(Duration::from_millis(200)).await;
        Ok(node.queue.count(&node.db, JobState::Done).await? == JOBS)
    })
    .await;
    drop(workers);

    let (jobs, mut repeated) = (node.queue.list(&node.db, &JobFilter::default(), JOBS + 1).await?, 0);
    for job in &jobs {
        let runs = std::fs::read_to_string(folder.path().join(job.arguments.to_string()))?;
        let holders: HashMap<_, _> = runs.lines().filter_map(|line| line.split_once(' ')).collect();
        assert_eq!(holders.len(), runs.lines().count(), "two workers had one lease: {runs}");
        assert!(!runs.contains("false"), "two handlers ran at once: {runs}");
        assert!(holders.contains_key(&*job.attempts.to_string()), "done without its last attempt: {runs}");
        repeated += u64::from(job.attempts > 1);
    }
    println!("{repeated} jobs were taken over");
    assert!(jobs.len() as u64 == JOBS && (1..=KILLS * 32).contains(&repeated), "{repeated} were repeated");
    let effects = node.db.collection("effects").all().sort("number").all().await?;
    let numbers = effects.iter().map(|effect| effect["number"].as_u64().unwrap());
    assert!(numbers.eq((0..JOBS).filter(|number| Count::finishes_itself(*number))));
    Ok(())
}
