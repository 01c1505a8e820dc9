//! What interrupts the build of an index leaves no half of it in use.

use std::time::Duration;

use drey_db::{Collection, Db, ErrorKind, Index, Result, Tx, field};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use super::{connect, path, select};
use crate::index_builds::{COUNT, large, mixed_writes};
use crate::support::{Site, refused};

on_engines!([sqlite]:
    a_dropped_build_is_cleared_up,
    a_crash_leaves_no_index_and_a_sweep_clears_up,
    a_build_that_has_missed_writes_fails,
    a_build_ends_with_its_collection,
    the_writes_of_another_node_are_indexed,
);

const LEFTOVERS: &str = "SELECT json_quote(name) FROM sqlite_schema WHERE name LIKE '%build:%'
                         UNION ALL SELECT json_quote(name) FROM drey_meta WHERE name != 'format'";
const END_LEASES: &str = "UPDATE drey_meta SET value = 0 WHERE name LIKE '%build:%'";

fn has_build(site: &Site) -> bool {
    select(site, LEFTOVERS) != json!([])
}

/// Starts a build, and returns a transaction that holds it up in the middle. Writers take turns, so one gets in there.
async fn held_build(site: &Site, items: &Collection) -> Result<(JoinHandle<Result<Index>>, Tx)> {
    let (db, items) = (items.db(), items.clone());
    let mut tx = db.begin().await?;
    let build = tokio::spawn(async move { items.create_index(Index::new("n").unique()).await });
    while !has_build(site) {
        assert!(!build.is_finished());
        drop(tx);
        tx = db.begin().await?;
    }
    Ok((build, tx))
}

async fn a_dropped_build_is_cleared_up(site: &Site) -> Result<()> {
    let items = large(site).await?;
    let (build, tx) = held_build(site, &items).await?;
    build.abort();
    assert!(build.await.unwrap_err().is_cancelled());
    drop(tx);
    while has_build(site) {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(items.indexes().await?, []);
    items.insert(json!({"n": 1})).await.map(drop)
}

async fn a_crash_leaves_no_index_and_a_sweep_clears_up(site: &Site) -> Result<()> {
    let items = large(site).await?;
    let (build, tx) = held_build(site, &items).await?;
    let crashed = Site::sqlite();
    connect(site).execute("VACUUM INTO ?1", [path(&crashed).to_str()]).unwrap();
    drop(tx);
    build.await.unwrap()?;
    assert!(!has_build(site));

    let db = crashed.open().await?;
    let items = db.collection("items");
    assert_eq!(select(&crashed, "SELECT definition FROM drey_collections"), json!([{"indexes": []}]));
    mixed_writes(&db, 0).await?;
    db.sweep().await?;
    assert!(has_build(&crashed), "a sweep took a build that may be alive");
    items.create_index(Index::new("n").unique()).await?;

    // Past its lease, the queue of the dead build stops growing, whichever release writes.
    let queue = select(&crashed, "SELECT json_quote(name) FROM sqlite_schema WHERE name LIKE '%:queue'");
    let queued = || select(&crashed, &format!("SELECT json_quote(count(*)) FROM {}", queue[0]));
    let before: Value = queued();
    connect(&crashed).execute(END_LEASES, []).unwrap();
    mixed_writes(&db, 1).await?;
    assert_eq!(queued(), before);
    db.sweep().await?;
    assert!(!has_build(&crashed));
    assert_eq!(items.find(field("n").gte(COUNT)).hint("n_1").count().await?, 4);
    assert_eq!(db.check().await?, []);
    Ok(())
}

async fn a_build_that_has_missed_writes_fails(site: &Site) -> Result<()> {
    let items = large(site).await?;
    // A delete lets the lease run out, as if the build had stood still for long.
    let stall = format!("CREATE TRIGGER stall BEFORE DELETE ON drey__items BEGIN {END_LEASES}; END");
    connect(site).execute_batch(&stall).unwrap();
    let (build, tx) = held_build(site, &items).await?;
    tx.collection("items").delete(5).await?;
    tx.commit().await?;
    let error = refused(build.await.unwrap(), ErrorKind::Busy);
    assert!(error.to_string().contains("interrupted"), "{error}");
    assert!(items.indexes().await?.is_empty() && !has_build(site));
    Ok(())
}

async fn a_build_ends_with_its_collection(site: &Site) -> Result<()> {
    let items = large(site).await?;
    let (build, tx) = held_build(site, &items).await?;
    tx.collection("items").rename("things").await?;
    tx.collection("items").insert(json!({"n": 1})).await?;
    tx.commit().await?;
    refused(build.await.unwrap(), ErrorKind::Busy);

    let things = items.db().collection("things");
    let (build, tx) = held_build(site, &things).await?;
    tx.collection("things").drop().await?;
    tx.commit().await?;
    refused(build.await.unwrap(), ErrorKind::NotFound);
    assert!(items.indexes().await?.is_empty() && !has_build(site));
    Ok(())
}

async fn the_writes_of_another_node_are_indexed(site: &Site) -> Result<()> {
    let (items, other): (_, Db) = (large(site).await?, site.open().await?);
    let builds = [items.clone(), other.collection("items")]
        .map(|items| tokio::spawn(async move { items.create_index(Index::text("title,body")).await }));
    let mut round = 0;
    while builds.iter().any(|build| !build.is_finished()) {
        mixed_writes(&other, round).await?;
        round += 1;
    }
    for build in builds {
        build.await.unwrap()?;
    }
    assert!(items.indexes().await?.len() == 1 && !has_build(site));
    assert_eq!(other.check().await?, []);
    Ok(())
}
