//! Writers that run at the same time lose nothing, whether the engine takes them in turn or locks rows.

use drey_db::{Db, ErrorKind, Index, Result, RowLock, Schema, Update, field};
use futures_util::future::try_join_all;
use serde_json::json;

use crate::support::{Site, numbered, refused};

on_every_engine!(
    updates_and_upserts_lose_nothing,
    a_read_in_a_transaction_holds_until_its_write,
    one_of_many_takes_a_unique_key,
    workers_claim_each_job_once,
    a_named_lock_makes_check_then_insert_safe,
    updates_by_filter_in_any_order_do_not_deadlock,
    documents_can_link_to_each_other_at_once,
    locks_need_a_transaction,
    nodes_start_at_once_on_an_empty_database,
);

async fn in_parallel<T: Send + 'static, F>(db: &Db, tasks: i64, task: impl Fn(Db, i64) -> F) -> Vec<Result<T>>
where
    F: Future<Output = Result<T>> + Send + 'static,
{
    try_join_all((0..tasks).map(|n| tokio::spawn(task(db.clone(), n)))).await.unwrap()
}

async fn updates_and_upserts_lose_nothing(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let outcomes = in_parallel(&db, 8, |db, task| async move {
        for round in 0..10 {
            let (counters, once) = (db.collection("counters"), Update::new().inc("n", 1));
            counters.find(field("name").eq(round)).upsert(once.clone().push("by", task)).await?;
            counters.find(field("_id").eq(round)).upsert_one(once).await?;
            db.collection("latest").put(round, json!({"by": task})).await?;
        }
        Ok(())
    });
    outcomes.await.into_iter().collect::<Result<()>>()?;
    let counters = db.collection("counters");
    assert_eq!(counters.all().count().await?, 20);
    assert_eq!(counters.find(field("n").eq(8) & field("_rev").eq(8)).count().await?, 20);
    assert_eq!(counters.find(field("by").contains_all(0..8)).count().await?, 10);
    assert_eq!(db.collection("latest").find(field("_rev").eq(8)).count().await?, 10);
    Ok(())
}

async fn a_read_in_a_transaction_holds_until_its_write(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("items").insert(json!({"_id": 1, "n": 0})).await?;
    let outcomes = in_parallel(&db, 24, |db, task| async move {
        db.transaction(async |tx| {
            let items = tx.collection("items");
            let read = if task % 2 == 0 { items.get(1).await? } else { items.all().first().await? };
            items.replace(1, json!({"n": read.unwrap()["n"].as_i64().unwrap() + 1})).await
        })
        .await
    });
    outcomes.await.into_iter().collect::<Result<Vec<_>>>()?;
    assert_eq!(db.collection("items").get(1).await?.unwrap()["n"], 24);
    Ok(())
}

async fn one_of_many_takes_a_unique_key(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("items").create_index(Index::new("tags").unique()).await?;
    let insert =
        |db: Db, task| async move { db.collection("items").insert(json!({"tags": [task, "shared"]})).await };
    let (taken, others): (Vec<_>, Vec<_>) =
        in_parallel(&db, 12, insert).await.into_iter().partition(Result::is_ok);
    assert_eq!(taken.len(), 1);
    others.into_iter().for_each(|outcome| drop(refused(outcome, ErrorKind::DuplicateKey)));
    Ok(())
}

async fn workers_claim_each_job_once(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("jobs").insert_many(numbered(40, |_| json!({"claims": 0})).as_array().unwrap()).await?;
    let claimed = in_parallel(&db, 6, |db, _| async move {
        let (waiting, mut claimed) =
            (db.collection("jobs").find(field("claims").eq(0)).lock(RowLock::SkipLocked), 0);
        while waiting.clone().find_and_update(Update::new().inc("claims", 1)).await?.is_some() {
            claimed += 1;
        }
        Ok(claimed)
    });
    assert_eq!(claimed.await.into_iter().sum::<Result<i32>>()?, 40);
    assert_eq!(db.collection("jobs").find(field("claims").eq(1)).count().await?, 40);
    Ok(())
}

async fn a_named_lock_makes_check_then_insert_safe(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("seats").create().await?;
    let outcomes = in_parallel(&db, 24, |db, task| async move {
        db.transaction(async |tx| {
            let (seats, flight) = (tx.collection("seats"), task % 2);
            tx.lock(&format!("seats of flight {flight}")).await?;
            if seats.find(field("flight").eq(flight)).count().await? < 3 {
                seats.insert(json!({"flight": flight})).await?;
            }
            Ok(())
        })
        .await
    });
    outcomes.await.into_iter().collect::<Result<()>>()?;
    for flight in 0..2 {
        assert_eq!(db.collection("seats").find(field("flight").eq(flight)).count().await?, 3);
    }
    Ok(())
}

async fn updates_by_filter_in_any_order_do_not_deadlock(site: &Site) -> Result<()> {
    let items = site.items(numbered(100, |id| json!({"rank": id * 37 % 100}))).await?;
    let outcomes = in_parallel(items.db(), 8, |db, task| async move {
        let all = db.collection("items").all();
        let ordered = [all.clone().sort("rank"), all.clone().sort("-rank"), all.clone().backwards(), all];
        ordered[task as usize % 4].clone().update(Update::new().inc("n", 1)).await.map(drop)
    });
    outcomes.await.into_iter().collect::<Result<()>>()?;
    assert_eq!(items.find(field("n").eq(8)).count().await?, 100);
    Ok(())
}

async fn documents_can_link_to_each_other_at_once(site: &Site) -> Result<()> {
    let items = site.items(numbered(2, |_| json!({}))).await?;
    items.set_schema(&Schema::new(json!({"properties": {"friend": {"link": "items"}}}))?).await?;
    let outcomes = in_parallel(items.db(), 2, |db, id| async move {
        for _ in 0..20 {
            db.collection("items").update(id, Update::new().unset("friend")).await?;
            db.collection("items").update(id, Update::new().set("friend", 1 - id)).await?;
        }
        Ok(())
    });
    outcomes.await.into_iter().collect::<Result<()>>()?;
    refused(items.delete(0).await, ErrorKind::Restricted);
    Ok(())
}

async fn locks_need_a_transaction(site: &Site) -> Result<()> {
    let db = site.open().await?;
    refused(db.lock("report").await, ErrorKind::Misuse);
    refused(db.collection("items").all().lock(RowLock::NoWait).all().await, ErrorKind::Misuse);
    db.transaction(async |tx| {
        tx.lock("report").await?;
        assert!(tx.try_lock("report").await?, "its holder can take a lock again");
        tx.collection("items").insert(json!({})).await?;
        assert_eq!(tx.collection("items").all().lock(RowLock::NoWait).all().await?.len(), 1);
        Ok(())
    })
    .await
}

async fn nodes_start_at_once_on_an_empty_database(site: &Site) -> Result<()> {
    let start = |node: i64| {
        let url = site.url.clone();
        tokio::spawn(async move {
            let db = Db::open(&url).await?;
            db.collection("nodes").create_index(Index::new("name").unique()).await?;
            db.collection("nodes").insert(json!({"name": node})).await?;
            db.collection("events").insert(json!({})).await.map(|_| db)
        })
    };
    let nodes = try_join_all((0..6).map(start)).await.unwrap().into_iter().collect::<Result<Vec<_>>>()?;
    for name in ["nodes", "events"] {
        assert_eq!(nodes[0].collection(name).all().count().await?, if site.persists { 6 } else { 1 });
    }
    assert_eq!(nodes[0].collection("nodes").indexes().await?.len(), 1);
    Ok(())
}
