//! Many writers, and many processes, on one file.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use drey_db::{Db, ErrorKind, Index, Options, Result, Update, field};
use futures_util::future::join_all;
use serde_json::json;

use super::{connect, path, select};
use crate::support::{Site, ids, refused};

on_engines!([sqlite]:
    waiting_writes_commit_together_and_fail_alone,
    an_index_made_through_another_handle_is_kept_up,
    another_programs_lock_ends_in_busy,
    processes_start_at_once_and_lose_no_update,
    a_killed_process_keeps_what_it_acknowledged,
);

/// The commits in the write-ahead log: the frames whose header states the size of the database.
fn commits(site: &Site) -> usize {
    let log = std::fs::read(path(site).with_extension("db-wal")).unwrap();
    let page = u32::from_be_bytes(log[8..12].try_into().unwrap()) as usize;
    log[32..].chunks_exact(24 + page).filter(|frame| frame[4..8] != [0; 4]).count()
}

async fn waiting_writes_commit_together_and_fail_alone(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    items.create().await?;
    let (before, blocker) = (commits(site), db.begin().await?);
    let write = async |n: i64| {
        let outcome = items.insert(json!({"_id": n % 40})).await;
        assert!(
            outcome.is_err() || items.get(n % 40).await.unwrap().is_some(),
            "acknowledged before the commit"
        );
        outcome.is_ok()
    };
    // All of them are queued before the blocker is polled.
    let (outcomes, ()) =
        futures_util::future::join(join_all((0..30).map(|n| write(n * 2))), async { blocker.rollback() })
            .await;
    assert_eq!(outcomes, [[true; 10], [true; 10], [false; 10]].concat());
    assert_eq!(commits(site) - before, 1);
    assert_eq!(items.all().count().await?, 20);
    Ok(())
}

async fn an_index_made_through_another_handle_is_kept_up(site: &Site) -> Result<()> {
    let (ours, theirs) = (site.open().await?.collection("items"), site.open().await?.collection("items"));
    assert_eq!(ours.get(1).await?, None);
    theirs.insert(json!({"_id": 1, "a": 1})).await?;
    assert!(ours.get(1).await?.is_some());
    ours.insert(json!({"_id": 2, "a": 2})).await?;
    theirs.create_index(Index::new("a").unique().named("key")).await?;
    refused(ours.insert(json!({"a": 1})).await, ErrorKind::DuplicateKey);
    ours.insert(json!({"_id": 3, "a": 3, "b": 1})).await?;
    assert_eq!(ids(theirs.find(field("a").gt(1)).hint("key")).await?, json!([2, 3]));

    theirs.drop_index("key").await?;
    theirs.create_index(Index::new("b").named("key")).await?;
    ours.insert(json!({"_id": 4, "a": 3, "b": 1})).await?;
    assert_eq!(ids(ours.find(field("b").eq(1)).hint("key")).await?, json!([3, 4]));
    theirs.drop().await?;
    assert_eq!(ours.get(1).await?, None);
    Ok(())
}

async fn another_programs_lock_ends_in_busy(site: &Site) -> Result<()> {
    let items =
        site.open_with(Options::new().lock_timeout(Duration::from_millis(100))).await?.collection("items");
    let other = connect(site);
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    refused(items.insert(json!({})).await, ErrorKind::Busy);
    assert_eq!(items.all().count().await?, 0);
    drop(other);
    items.insert(json!({})).await.map(drop)
}

/// Set in a process that a test started to run that same test as a worker.
const WORKER_URL: &str = "DREY_TEST_WORKER_URL";

fn start_worker(site: &Site, test: &str) -> Child {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([&format!("sqlite::sharing::sqlite::{test}"), "--exact", "--nocapture"]);
    command.env(WORKER_URL, &site.url).stdout(Stdio::piped()).spawn().unwrap()
}

async fn work(url: &str, rounds: u64) -> Result<()> {
    let db = Db::open(url).await?;
    db.collection("tickets").create_index(Index::new("number").unique()).await?;
    for _ in 0..rounds {
        let number = db.transaction(async |tx| {
            tx.collection("counters").find(field("_id").eq(0)).upsert(Update::new().inc("n", 1)).await?;
            let number = tx.collection("counters").get(0).await?.unwrap()["n"].clone();
            tx.collection("tickets").insert(json!({"number": number})).await.map(|_| number)
        });
        println!("acknowledged {}", number.await?);
    }
    Ok(())
}

/// The number of tickets, which the counter, the index and the log must agree with.
async fn audit(site: &Site) -> Result<u64> {
    let db = site.open().await?;
    let count = db.collection("counters").get(0).await?.unwrap()["n"].as_u64().unwrap();
    let tickets = db.collection("tickets").find(field("number").lte(count));
    assert_eq!([tickets.clone().count().await?, db.collection("tickets").all().count().await?], [count; 2]);
    assert_eq!(select(site, "SELECT json(count(*)) FROM drey_changes"), json!([2 * count]));
    assert_eq!(select(site, "SELECT json_quote(integrity_check) FROM pragma_integrity_check"), json!(["ok"]));
    Ok(count)
}

async fn processes_start_at_once_and_lose_no_update(site: &Site) -> Result<()> {
    if let Ok(url) = std::env::var(WORKER_URL) {
        return work(&url, 50).await;
    }
    for worker in [(); 4].map(|()| start_worker(site, "processes_start_at_once_and_lose_no_update")) {
        assert!(worker.wait_with_output()?.status.success());
    }
    assert_eq!(audit(site).await?, 200);
    Ok(())
}

async fn a_killed_process_keeps_what_it_acknowledged(site: &Site) -> Result<()> {
    if let Ok(url) = std::env::var(WORKER_URL) {
        return work(&url, 100_000).await;
    }
    for lines_before_the_kill in [5, 20, 60] {
        let mut worker = start_worker(site, "a_killed_process_keeps_what_it_acknowledged");
        let mut acknowledged = Vec::new();
        for line in BufReader::new(worker.stdout.take().unwrap()).lines() {
            acknowledged
                .extend(line.unwrap().split_once("acknowledged ").and_then(|(_, n)| n.parse::<u64>().ok()));
            if acknowledged.len() == lines_before_the_kill {
                worker.kill()?;
            }
        }
        assert!(!worker.wait()?.success());
        let (last, stored) = (*acknowledged.last().unwrap(), audit(site).await?);
        assert!(stored == last || stored == last + 1, "{last} were acknowledged, and {stored} are stored");
    }
    Ok(())
}
