use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use drey_db::{Db, ErrorKind, Result, Schema, Update};
use futures_util::future::{join, join_all};
use serde_json::json;

use crate::support::{Site, contents, refused};

on_engines!([postgres, pgbouncer]:
    a_write_follows_another_nodes_change_at_once,
    a_write_that_is_given_up_while_it_waits_is_not_made,
    contended_updates_all_count_and_run_their_closures_once,
);

#[test]
fn a_write_of_one_document_needs_no_transaction() {
    let (cluster, url, name) = super::inspected();
    let last_statement = || {
        cluster.sql(&format!("SELECT left(query, 6) FROM pg_stat_activity WHERE application_name = '{name}'"))
    };
    crate::sites::run(Box::pin(async {
        let items =
            Db::open(&format!("{url}&application_name={name}&pool_size=1")).await?.collection("items");
        for id in [1, 2] {
            items.insert(json!({"_id": id, "n": 0})).await?;
        }
        assert_eq!(last_statement(), "COMMIT");
        items.insert(json!({"_id": 3})).await?;
        assert_eq!(last_statement(), "WITH b");
        items.update(1, Update::new().inc("n", 1)).await?;
        assert_eq!(last_statement(), "WITH b");
        assert!(items.delete(2).await?);
        assert_eq!(last_statement(), "WITH b");
        assert_eq!(contents(&items).await?, json!([{"_id": 1, "n": 1}, {"_id": 3}]));
        Ok(())
    }));
}

async fn a_write_follows_another_nodes_change_at_once(site: &Site) -> Result<()> {
    let (theirs, ours) = (site.items(json!([{"_id": 1}])).await?, site.open().await?.collection("items"));
    ours.insert(json!({"_id": 2})).await?;
    theirs.set_schema(&Schema::new(json!({"required": ["n"]}))?).await?;
    refused(ours.insert(json!({"_id": 3})).await, ErrorKind::Invalid);
    theirs.set_schema(&Schema::new(json!({"soft_delete": true}))?).await?;
    ours.insert(json!({"_id": 3})).await?;
    assert!(ours.delete(3).await?);
    theirs.set_schema(&Schema::new(json!({}))?).await?;
    assert!(ours.delete(3).await?, "the document is no longer hidden");
    theirs.keep_history().await?;
    ours.update(1, Update::new().set("n", 1)).await?;
    let mut versions = theirs.history(1);
    assert!(versions.next().await.transpose()?.is_some());
    drop(versions);
    theirs.stop_history().await?;
    ours.insert(json!({"_id": 4})).await?;
    theirs.drop().await?;
    ours.insert(json!({"_id": 5})).await?;
    assert_eq!(contents(&theirs).await?, json!([{"_id": 5}]));
    Ok(())
}

async fn a_write_that_is_given_up_while_it_waits_is_not_made(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": 1, "n": 0}])).await?;
    items.insert(json!({"_id": 2})).await?;
    let holder = site.open().await?.begin().await?;
    holder.collection("items").get(1).await?;
    let waiting = items.update(1, Update::new().inc("n", 1));
    assert!(tokio::time::timeout(Duration::from_millis(300), waiting).await.is_err());
    holder.commit().await?;
    assert_eq!(items.update(1, Update::new().inc("n", 10)).await?.unwrap()["n"], 10);
    Ok(())
}

async fn contended_updates_all_count_and_run_their_closures_once(site: &Site) -> Result<()> {
    let (items, calls) = (site.items(json!([{"_id": 1, "n": 0}])).await?, Arc::new(AtomicU32::new(0)));
    let counter = calls.clone();
    let by_closure = Update::custom(move |document| {
        counter.fetch_add(1, SeqCst);
        document.set("n", document["n"].as_i64().unwrap() + 100).unwrap();
    });
    let fifty =
        |update: Update| join_all((0..50).map(|_| items.update(1, update.clone())).collect::<Vec<_>>());
    let (plain, custom) = join(fifty(Update::new().inc("n", 1)), fifty(by_closure)).await;
    plain.into_iter().chain(custom).try_for_each(|updated| updated.map(drop))?;
    let stored = items.get(1).await?.unwrap();
    assert_eq!((stored["n"].as_i64(), stored.rev(), calls.load(SeqCst)), (Some(5050), Some(101), 50));
    Ok(())
}
