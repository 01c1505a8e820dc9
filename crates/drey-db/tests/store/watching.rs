use std::collections::BTreeMap;
use std::time::Duration;

use drey_db::{
    Db, Document, ErrorKind, EventKind, Events, Filter, Id, Options, Result, Schema, Update, field,
};
use serde_json::{Value, json};

use crate::support::{Site, numbered, refused};

on_every_engine!(
    each_kind_of_event_comes_with_its_states,
    only_commits_are_announced,
    a_snapshot_and_the_events_after_it_fit_together,
    a_token_resumes_after_a_restart,
    an_old_token_gets_resync,
    a_slow_reader_misses_nothing_and_holds_up_nobody,
    a_dropped_collection_means_resync,
    soft_deletes_are_deletes,
    a_watch_refuses_what_it_cannot_do,
);

mod nodes {
    use super::*;

    on_engines!([sqlite, postgres, pgbouncer, dir]: the_writes_of_another_node_are_seen);
}

#[cfg(feature = "postgres")]
mod writers {
    use super::*;

    on_engines!([postgres, pgbouncer]: transactions_may_commit_in_any_order);
}

/// The next events, each as its kind, its id and the `n` of its document.
pub async fn take(events: &mut Events<Document>, count: usize) -> Result<Value> {
    let mut taken = Vec::new();
    while taken.len() < count {
        let event = events.next().await.unwrap()?;
        taken.push(json!([event.kind, event.id, event.document.map(|document| document["n"].clone())]));
    }
    Ok(taken.into())
}

async fn set(db: &Db, id: i64, n: i64) -> Result<()> {
    db.collection("items").put(id, json!({"n": n})).await.map(drop)
}

async fn watch_all(db: &Db) -> Result<Events<Document>> {
    db.collection("items").watch(Filter::all()).start().await
}

async fn each_kind_of_event_comes_with_its_states(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    let mut events = items.find(field("n").gt(0)).fields("n").watch().start().await?;
    for (id, n) in [(1, 1), (2, 0), (1, 2), (2, -1), (2, 3), (1, 0)] {
        set(&db, id, n).await?;
    }
    db.collection("others").insert(json!({"n": 1})).await?;
    items.clear().await?;
    set(&db, 2, 4).await?;
    set(&db.acting_as("ada"), 2, 5).await?;
    let expected = json!([
        ["insert", 1, 1],
        ["update", 1, 2],
        ["enter", 2, 3],
        ["leave", 1, null],
        ["delete", 2, null],
        ["insert", 2, 4]
    ]);
    assert_eq!(take(&mut events, 6).await?, expected);
    let last = events.next().await.unwrap()?;
    assert_eq!((json!(last.before), last.actor.as_deref()), (json!({"_id": 2, "n": 4}), Some("ada")));
    assert_eq!(json!(last.at), items.get(2).await?.unwrap()["_updated_at"]);
    db.close().await?;
    assert!(events.next().await.is_none());
    Ok(())
}

async fn only_commits_are_announced(site: &Site) -> Result<()> {
    // Only the wake-up by the commit itself can end the wait.
    let db = site.open_with(Options::new().watch_interval(Duration::from_secs(100_000))).await?;
    let mut events = watch_all(&db).await?;
    set(&*db.begin().await?, 9, 9).await?;
    let tx = db.begin().await?;
    set(&tx, 1, 1).await?;
    let inner = tx.begin().await?;
    set(&inner, 2, 2).await?;
    inner.rollback();
    set(&tx, 1, 3).await?;
    assert!(tokio::time::timeout(Duration::from_millis(100), events.next()).await.is_err());
    tx.commit().await?;
    assert_eq!(take(&mut events, 2).await?, json!([["insert", 1, 1], ["update", 1, 3]]));
    Ok(())
}

async fn a_snapshot_and_the_events_after_it_fit_together(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    items.insert_many(numbered(10, |id| json!({"n": id})).as_array().unwrap()).await?;
    let write = |seed| {
        let (db, mut random) = (db.clone(), fastrand::Rng::with_seed(seed));
        tokio::spawn(async move {
            for _ in 0..60 {
                match (random.i64(0..12), random.i64(0..12)) {
                    (id, 10..) => db.collection("items").delete(id).await.map(drop)?,
                    (id, n) => set(&db, id, n).await?,
                }
            }
            Ok::<_, drey_db::Error>(())
        })
    };
    let writers = [1, 2, 3].map(write);
    let mut events = items.watch(field("n").lt(6)).with_snapshot().start().await?;
    let follow = tokio::spawn(async move {
        let mut held = BTreeMap::new();
        while !held.contains_key(&Id::from(99)) {
            let event = events.next().await.unwrap()?;
            assert_ne!(event.kind, EventKind::Resync);
            let Some(id) = event.id else { continue };
            assert_eq!(held.remove(&id), event.before);
            held.extend(event.document.map(|document| (id, document)));
        }
        Ok::<_, drey_db::Error>(held.into_values().collect::<Vec<_>>())
    });
    for writer in writers {
        writer.await.unwrap()?;
    }
    set(&db, 99, 0).await?;
    assert_eq!(follow.await.unwrap()?, items.find(field("n").lt(6)).all().await?);

    let snapshot = db.snapshot().await?;
    set(&db, 99, 1).await?;
    assert_eq!(take(&mut watch_all(&snapshot).await?, 1).await?, json!([["update", 99, 1]]));
    Ok(())
}

async fn a_token_resumes_after_a_restart(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let mut events = watch_all(&db).await?;
    let start = events.token().unwrap().to_owned();
    db.collection("items").insert_many(numbered(3, |id| json!({"n": id})).as_array().unwrap()).await?;
    take(&mut events, 2).await?;
    let db = site.reopen(db).await?;
    set(&db, 2, 7).await?;
    let resumed = async |token| db.collection("items").watch(Filter::all()).resume(token).start().await;
    assert_eq!(
        take(&mut resumed(events.token().unwrap()).await?, 2).await?,
        json!([["insert", 2, 2], ["update", 2, 7]])
    );
    assert_eq!(take(&mut resumed(&start).await?, 1).await?, json!([["insert", 0, 0]]));
    refused(resumed(&start[1..]).await, ErrorKind::InvalidCursor);

    let other = Db::open("memory:").await?;
    set(&other, 1, 1).await?;
    let foreign = watch_all(&other).await?;
    assert_eq!(
        take(&mut resumed(foreign.token().unwrap()).await?, 1).await?,
        json!([["resync", null, null]])
    );
    Ok(())
}

/// PostgreSQL trims nothing that is newer than a transaction that is open anywhere on the server.
pub async fn sweep_log(db: &Db, entries: u64) -> Result<()> {
    let mut trimmed = 0;
    while trimmed < entries {
        trimmed += db.sweep().await?.changes;
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

async fn an_old_token_gets_resync(site: &Site) -> Result<()> {
    let db = site.open().await?;
    set(&db, 1, 0).await?;
    let (mut plain, items) = (watch_all(&db).await?, db.collection("items"));
    let token = plain.token().unwrap().to_owned();
    for n in 1..=6 {
        set(&db, 1, n).await?;
    }
    assert_eq!(db.sweep().await?.changes, 0);
    db.keep_changes(Duration::MAX, 2).await?;
    sweep_log(&db, 4).await?;
    let mut whole = items.watch(Filter::all()).with_snapshot().resume(&token).start().await?;
    assert_eq!(
        take(&mut whole, 3).await?,
        json!([["resync", null, null], ["existing", 1, 6], ["ready", null, null]])
    );
    assert_eq!(take(&mut plain, 1).await?, json!([["resync", null, null]]));
    set(&db, 1, 7).await?;
    for events in [&mut whole, &mut plain] {
        assert_eq!(take(events, 1).await?, json!([["update", 1, 7]]));
    }

    for n in 8..=13 {
        set(&db, 1, n).await?;
    }
    db.keep_changes(Duration::ZERO, u64::MAX).await?;
    sweep_log(&db, 8).await?;
    assert_eq!(take(&mut plain, 1).await?, json!([["resync", null, null]]));
    Ok(())
}

async fn a_slow_reader_misses_nothing_and_holds_up_nobody(site: &Site) -> Result<()> {
    let db = site.open_with(Options::new().lock_timeout(Duration::from_secs(20))).await?;
    let (mut events, items) = (watch_all(&db).await?, db.collection("items"));
    let padded = |id| json!({"n": 0, "padding": "x".repeat(if id % 100 == 0 { 300_000 } else { 0 })});
    items.insert_many(numbered(1200, padded).as_array().unwrap()).await?;
    assert_eq!(take(&mut events, 1).await?, json!([["insert", 0, 0]]));
    items.all().update(Update::new().inc("n", 1)).await?;
    items.create_index("n").await?;
    items.clear().await?;
    let run = |kind, n: Value| (0..1200).map(move |id| json!([kind, id, n]));
    let expected =
        run("insert", json!(0)).skip(1).chain(run("update", json!(1))).chain(run("delete", Value::Null));
    assert_eq!(take(&mut events, 3599).await?, Value::from_iter(expected));
    Ok(())
}

async fn a_dropped_collection_means_resync(site: &Site) -> Result<()> {
    let db = site.open().await?;
    set(&db, 1, 1).await?;
    let mut events = watch_all(&db).await?;
    db.collection("items").drop().await?;
    assert_eq!(take(&mut events, 1).await?, json!([["resync", null, null]]));
    db.collection("new").insert(json!({"_id": 2})).await?;
    db.collection("new").rename("items").await?;
    assert_eq!(take(&mut events, 1).await?, json!([["resync", null, null]]));
    set(&db, 2, 2).await?;
    assert_eq!(take(&mut events, 1).await?, json!([["update", 2, 2]]));
    Ok(())
}

async fn soft_deletes_are_deletes(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    items.set_schema(&Schema::new(json!({"soft_delete": true}))?).await?;
    set(&db, 1, 1).await?;
    let mut events = watch_all(&db).await?;
    items.delete(1).await?;
    items.all().restore().await?;
    items.delete(1).await?;
    items.clear().await?;
    set(&db, 2, 2).await?;
    let expected = json!([["delete", 1, null], ["insert", 1, 1], ["delete", 1, null], ["insert", 2, 2]]);
    assert_eq!(take(&mut events, 4).await?, expected);
    Ok(())
}

async fn a_watch_refuses_what_it_cannot_do(site: &Site) -> Result<()> {
    let db = site.open().await?;
    refused(db.collection("items").watch(json!({"n": {"$near": 1}})).start().await, ErrorKind::InvalidQuery);
    refused(db.collection("items").all().limit(5).watch().start().await, ErrorKind::InvalidQuery);
    refused(watch_all(&*db.begin().await?).await, ErrorKind::Misuse);
    Ok(())
}

async fn the_writes_of_another_node_are_seen(site: &Site) -> Result<()> {
    let (here, there) = (site.open().await?, site.open().await?);
    let mut events = watch_all(&here).await?;
    assert!(tokio::time::timeout(Duration::from_millis(50), events.next()).await.is_err());
    set(&there, 1, 1).await?;
    assert_eq!(take(&mut events, 1).await?, json!([["insert", 1, 1]]));
    Ok(())
}

#[cfg(feature = "postgres")]
async fn transactions_may_commit_in_any_order(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("items").insert_many(numbered(3, |_| json!({"n": 0})).as_array().unwrap()).await?;
    let (mut live, mut late) = (watch_all(&db).await?, watch_all(&db).await?);
    let (first, second) = (db.begin().await?, db.begin().await?);
    set(&first, 0, 1).await?;
    set(&second, 1, 1).await?;
    set(&db, 2, 1).await?;
    assert_eq!(take(&mut live, 1).await?, json!([["update", 2, 1]]));
    second.commit().await?;
    assert_eq!(take(&mut live, 1).await?, json!([["update", 1, 1]]));
    // The transaction that began first is the last to write this document.
    set(&first, 1, 2).await?;
    first.commit().await?;
    let mut resumed =
        db.collection("items").watch(Filter::all()).resume(live.token().unwrap()).start().await?;
    for events in [&mut live, &mut resumed] {
        assert_eq!(take(events, 2).await?, json!([["update", 0, 1], ["update", 1, 2]]));
    }
    assert_eq!(
        take(&mut late, 4).await?,
        json!([["update", 0, 1], ["update", 1, 1], ["update", 2, 1], ["update", 1, 2]])
    );
    Ok(())
}
