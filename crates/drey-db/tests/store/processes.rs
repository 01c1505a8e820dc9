//! Real processes on one database. Each test starts itself again as its workers.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use drey_db::{Db, Index, Result, Update, field};
use serde_json::json;

use crate::sqlite::select;
use crate::support::{Site, WORKER_URL};

on_engines!([sqlite, postgres, dir]:
    processes_start_at_once_and_lose_no_update,
    a_killed_process_keeps_what_it_acknowledged,
);

fn start_worker(site: &Site) -> Child {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([std::thread::current().name().unwrap(), "--exact", "--nocapture"]);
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
    if db.engine_name() == "sqlite" {
        assert_eq!(select(site, "SELECT json(count(*)) FROM drey_changes"), json!([2 * count]));
        assert_eq!(
            select(site, "SELECT json_quote(integrity_check) FROM pragma_integrity_check"),
            json!(["ok"])
        );
    }
    Ok(count)
}

async fn processes_start_at_once_and_lose_no_update(site: &Site) -> Result<()> {
    if std::env::var_os(WORKER_URL).is_some() {
        return work(&site.url, 50).await;
    }
    for worker in [(); 4].map(|()| start_worker(site)) {
        assert!(worker.wait_with_output()?.status.success());
    }
    assert_eq!(audit(site).await?, 200);
    Ok(())
}

async fn a_killed_process_keeps_what_it_acknowledged(site: &Site) -> Result<()> {
    if std::env::var_os(WORKER_URL).is_some() {
        return work(&site.url, 100_000).await;
    }
    for lines_before_the_kill in [5, 20, 60] {
        let mut worker = start_worker(site);
        let mut acknowledged = Vec::new();
        for line in BufReader::new(worker.stdout.take().unwrap()).lines() {
            acknowledged
                .extend(line.unwrap().split_once("acknowledged ").and_then(|(_, n)| n.parse::<u64>().ok()));
            if acknowledged.len() == lines_before_the_kill {
                worker.kill().unwrap();
            }
        }
        assert!(!worker.wait()?.success());
        let (last, stored) = (*acknowledged.last().unwrap(), audit(site).await?);
        assert!(stored == last || stored == last + 1, "{last} were acknowledged, and {stored} are stored");
    }
    Ok(())
}
