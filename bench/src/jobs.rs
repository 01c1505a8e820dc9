//! Empty jobs on SQLite, beside single synced commits, with a short queue and with a long one.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use drey::apps::jobs::{Attempt, Job, JobState, Jobs, JobsSetup, Queue};
use drey::web::testing::TestClient;
use drey::web::{Config, Server};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::measure::quartiles;
use crate::{Result, data};

const ROUNDS: usize = 11;
const COMMITS: usize = 1000;
const WARMING_UP: usize = 500;
const TIMED: usize = 5000;
const WAITING: usize = 1_000_000;

#[derive(Serialize, Deserialize)]
struct Empty;

/// Tells when the first and the last timed job start. Each takes the place of one whose outcome is committed.
struct Stopwatch(AtomicUsize, mpsc::UnboundedSender<Instant>);

impl Job for Empty {
    const KIND: &'static str = "empty";

    async fn run(self, attempt: &Attempt) -> drey::web::Result<()> {
        let watch = attempt.site().service::<Stopwatch>()?;
        if [WARMING_UP, WARMING_UP + TIMED].contains(&(watch.0.fetch_add(1, Ordering::Relaxed) + 1)) {
            watch.1.send(Instant::now()).map_err(drey::web::Problem::internal)?;
        }
        Ok(())
    }
}

async fn start(file: &Path, works: bool) -> Result<(TestClient, mpsc::UnboundedReceiver<Instant>)> {
    let (sender, times) = mpsc::unbounded_channel();
    let server = Server::new().app(Jobs::new()).setup(|app| {
        app.job::<Empty>().provide(Stopwatch(AtomicUsize::new(0), sender));
    });
    let config = Config::default().set("db", format!("sqlite://{}", file.display())).set("jobs.work", works);
    Ok((TestClient::with_config(server, config).await?, times))
}

/// Fills the queue until `ready` jobs wait, and answers how many are done.
async fn fill(file: &Path, ready: usize) -> Result<usize> {
    let (client, _) = start(file, false).await?;
    let (queue, db) = (Queue::of(client.site())?, client.site().db());
    let mut missing = ready.saturating_sub(queue.count(db, JobState::Ready).await? as usize);
    while missing > 0 {
        missing -= queue.enqueue_many(db, (0..missing.min(20_000)).map(|_| Empty).collect()).await?.len();
    }
    let done = queue.count(db, JobState::Done).await?;
    client.stop().await?;
    Ok(done as usize)
}

async fn jobs_a_second(file: &Path, waiting: usize) -> Result<f64> {
    let before = fill(file, waiting + WARMING_UP + TIMED).await?;
    let (client, mut times) = start(file, true).await?;
    let (first, last) = times.recv().await.zip(times.recv().await).ok_or("the worker has ended")?;
    client.stop().await?;
    if fill(file, 0).await? < before + WARMING_UP + TIMED {
        return Err("not all jobs that started are stored as done".into());
    }
    Ok(TIMED as f64 / (last - first).as_secs_f64())
}

fn commits_a_second(connection: &rusqlite::Connection) -> Result<f64> {
    let (mut insert, started) =
        (connection.prepare_cached("INSERT INTO docs VALUES ('{}')")?, Instant::now());
    for _ in 0..COMMITS {
        insert.execute([])?;
    }
    Ok(COMMITS as f64 / started.elapsed().as_secs_f64())
}

pub async fn run(folder: &Path) -> Result<bool> {
    let (short, long) = (folder.join("short.db"), folder.join("long.db"));
    let rival = data::connect(&folder.join("commits.db"))?;
    rival.execute_batch("CREATE TABLE docs (doc TEXT NOT NULL)")?;
    fill(&long, WAITING).await?;
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let commits = commits_a_second(&rival)?;
        rounds.push([commits, jobs_a_second(&short, 0).await?, jobs_a_second(&long, WAITING).await?]);
    }
    println!("SQLite {}, {ROUNDS} rounds\n", rusqlite::version());
    println!("| case | a second | ratio to the row above | its quartiles | target |");
    println!("| --- | ---: | ---: | ---: | --- |");
    let rate = |case: usize| quartiles(rounds.iter().map(|round| round[case]))[1];
    println!("| single synced commits, by rusqlite | {:.0} | | | |", rate(0));
    let mut met = true;
    for (case, name, target) in [(1, "empty jobs", 2.0), (2, "empty jobs, with 1,000,000 waiting", 0.8)] {
        let [low, ratio, high] = quartiles(rounds.iter().map(|round| round[case] / round[case - 1]));
        let verdict = if ratio >= target { "met" } else { "MISSED" };
        println!("| {name} | {:.0} | {ratio:.2} | {low:.2}–{high:.2} | {target}, {verdict} |", rate(case));
        met &= ratio >= target;
    }
    Ok(met)
}
