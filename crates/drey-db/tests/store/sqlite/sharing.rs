//! Many writers on one file.

use std::time::Duration;

use drey_db::{ErrorKind, Index, Options, Result, field};
use futures_util::future::join_all;
use serde_json::json;

use super::{connect, path};
use crate::support::{Site, ids, refused};

on_engines!([sqlite]:
    waiting_writes_commit_together_and_fail_alone,
    an_index_made_through_another_handle_is_kept_up,
    another_programs_lock_ends_in_busy,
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
