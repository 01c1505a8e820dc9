//! Work that is cut off, forgotten or tangled.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use drey_db::{Db, ErrorKind, Filter, Index, Options, Result, Update, block_on, field};
use serde_json::json;

use crate::support::{Site, contents, ids, numbered, refused};

on_every_engine!(
    a_transaction_dropped_at_any_poll_is_all_or_nothing,
    a_write_dropped_at_any_poll_leaves_its_transaction_whole,
    a_panic_rolls_back,
    writing_through_the_outer_handle_is_an_error,
    an_idle_snapshot_or_stream_expires,
    a_snapshot_in_use_does_not_expire,
);

/// These engines run a filter's closure while they hold the transaction.
mod held {
    use super::a_filter_that_uses_its_own_transaction_gets_an_error;

    on_engines!([sqlite, memory]: a_filter_that_uses_its_own_transaction_gets_an_error);
}

/// Drops `future` after `polls` polls, unless it is done by then.
async fn cut_off<T>(future: impl Future<Output = T>, mut polls: usize) -> Option<T> {
    let mut future = pin!(future);
    std::future::poll_fn(|context| {
        polls -= 1;
        match future.as_mut().poll(context) {
            Poll::Pending if polls > 0 => Poll::Pending,
            Poll::Pending => Poll::Ready(None),
            Poll::Ready(output) => Poll::Ready(Some(output)),
        }
    })
    .await
}

/// Takes several steps on every engine.
async fn fill(db: &Db) -> Result<()> {
    db.transaction(async |tx| {
        let items = tx.collection("items");
        items.insert_many(numbered(40, |id| json!({"n": id})).as_array().unwrap()).await?;
        tokio::task::yield_now().await;
        items.create_index(Index::new("n").unique()).await?;
        tx.transaction(async |inner| {
            inner.collection("items").all().update(Update::new().inc("n", 100)).await
        })
        .await?;
        tx.collection("log").insert(json!({})).await.map(drop)
    })
    .await
}

/// Whether `fill` took effect, which it must have done wholly or not at all. Undoes it.
async fn take_back_fill(db: &Db) -> Result<bool> {
    let (items, log) = (db.collection("items"), db.collection("log"));
    let updated = items.find(field("n").gte(100)).count().await?;
    let state =
        [items.all().count().await?, updated, items.indexes().await?.len() as u64, log.all().count().await?];
    assert!(state == [0; 4] || state == [40, 40, 1, 1], "half written: {state:?}");
    items.drop().await?;
    log.drop().await?;
    Ok(state[0] > 0)
}

async fn a_transaction_dropped_at_any_poll_is_all_or_nothing(site: &Site) -> Result<()> {
    let db = site.open().await?;
    for polls in 1.. {
        let outcome = cut_off(fill(&db), polls).await.transpose()?;
        // A commit that was sent goes on without its caller, and a new transaction comes after it.
        let filled = db.transaction(async |tx| take_back_fill(tx).await).await?;
        if outcome.is_some() {
            assert!(filled && polls > 1);
            break;
        }
    }
    Ok(())
}

async fn a_write_dropped_at_any_poll_leaves_its_transaction_whole(site: &Site) -> Result<()> {
    let db = site.open().await?;
    for polls in 1.. {
        let tx = db.begin().await?;
        tx.collection("rounds").insert(json!({})).await?;
        let outcome = cut_off(fill(&tx), polls).await.transpose()?;
        tx.commit().await?;
        assert_eq!(take_back_fill(&db).await?, outcome.is_some());
        assert_eq!(db.collection("rounds").all().count().await?, polls as u64);
        if outcome.is_some() {
            break;
        }
    }
    Ok(())
}

async fn a_panic_rolls_back(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let (items, documents) =
        (db.collection("items"), numbered(1200, |_| json!({"padding": "x".repeat(300)})));
    items.insert_many(documents.as_array().unwrap()).await?;
    let in_transaction = tokio::spawn(async move {
        db.transaction(async |tx| {
            assert_eq!(tx.collection("items").clear().await?, 0, "meant to panic");
            Ok(())
        })
        .await
    });
    assert!(in_transaction.await.unwrap_err().is_panic());
    let panicking = Update::custom(|item| assert_ne!(item["_id"], 1100, "meant to panic")).set("seen", true);
    assert!(tokio::spawn(items.all().update(panicking)).await.unwrap_err().is_panic());
    let panicking = Filter::custom(|item| item["_id"] != 1100 || panic!("meant to panic"));
    assert!(tokio::spawn(items.find(panicking.clone()).delete()).await.unwrap_err().is_panic());
    assert!(tokio::spawn(items.find(panicking).count()).await.unwrap_err().is_panic());
    assert!(contents(&items).await? == documents);
    items.insert(json!({})).await.map(drop)
}

async fn writing_through_the_outer_handle_is_an_error(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    db.transaction(async |tx| {
        refused(items.insert(json!({"_id": "lost"})).await, ErrorKind::Misuse);
        refused(items.create_index("a").await, ErrorKind::Misuse);
        refused(db.begin().await, ErrorKind::Misuse);
        refused(db.close().await, ErrorKind::Misuse);
        refused(tx.close().await, ErrorKind::Misuse);
        let nested = tx.transaction(async |_| tx.collection("items").insert(json!({"_id": "lost"})).await);
        refused(nested.await, ErrorKind::Misuse);
        tx.collection("items")
            .insert_many(numbered(600, |_| json!({"padding": "x".repeat(1000)})).as_array().unwrap())
            .await
    })
    .await?;

    // The last document is met late, when the work may have moved to another thread.
    let (outer, outcomes) = (items.clone(), Arc::new(Mutex::new(Vec::new())));
    let noted = outcomes.clone();
    let write_outside = move |item: &drey_db::Document| {
        if item["_id"] == 0 || item["_id"] == 599 {
            noted
                .lock()
                .unwrap()
                .push(block_on(outer.insert(json!({"_id": "lost"}))).map_err(|error| error.kind()));
        }
        true
    };
    let in_update = write_outside.clone();
    items
        .find(Filter::custom(write_outside))
        .update(Update::custom(move |item| assert!(in_update(item))))
        .await?;
    assert_eq!(*outcomes.lock().unwrap(), vec![Err(ErrorKind::Misuse); 4]);
    assert_eq!(ids(items.all().from_id(599)).await?, json!([599]));
    Ok(())
}

async fn an_idle_snapshot_or_stream_expires(site: &Site) -> Result<()> {
    let db = site.open_with(Options::new().idle_snapshot_limit(Duration::from_millis(300))).await?;
    let items = db.collection("items");
    items.insert_many(numbered(3000, |_| json!({"padding": "x".repeat(1000)})).as_array().unwrap()).await?;
    let (snapshot, mut stream) = (db.snapshot().await?, items.all().raw().stream());
    stream.next().await.unwrap()?;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    refused(snapshot.collection("items").get(1).await, ErrorKind::SnapshotExpired);
    loop {
        if let Err(error) = stream.next().await.expect("the stream ended as if it were complete") {
            assert_eq!(error.kind(), ErrorKind::SnapshotExpired);
            return Ok(());
        }
    }
}

async fn a_snapshot_in_use_does_not_expire(site: &Site) -> Result<()> {
    let db = site.open_with(Options::new().idle_snapshot_limit(Duration::from_secs(1))).await?;
    db.collection("items").insert(json!({})).await?;
    let snapshot = db.snapshot().await?;
    let slow = Filter::custom(|_| {
        std::thread::sleep(Duration::from_millis(1300));
        true
    });
    assert_eq!(snapshot.collection("items").find(slow).count().await?, 1);
    assert_eq!(snapshot.collection("items").all().count().await?, 1);
    Ok(())
}

async fn a_filter_that_uses_its_own_transaction_gets_an_error(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let tx = db.begin().await?;
    let (items, inner) = (tx.collection("items"), tx.collection("items"));
    items.insert(json!({"_id": 1})).await?;
    let reentering = Filter::custom(move |_| {
        refused(block_on(inner.get(1)), ErrorKind::Misuse);
        refused(block_on(inner.delete(1)), ErrorKind::Misuse);
        true
    });
    assert_eq!(items.find(reentering).count().await?, 1);
    tx.commit().await
}
