use std::time::Duration;

use drey_db::{Db, Error, ErrorKind, Index, Options, Result, Update, block_on, field};
use serde_json::json;

use crate::support::{Site, contents, ids, numbered, refused};

on_every_engine!(
    writes_show_outside_only_after_the_commit,
    an_error_rolls_back_and_comes_out_whole,
    a_failed_write_leaves_the_transaction_usable,
    nested_ones_roll_back_alone,
    changes_to_the_catalog_roll_back,
    a_snapshot_keeps_its_state_and_cannot_write,
    a_handle_ends_with_its_transaction,
    a_write_waits_up_to_the_lock_timeout,
    concurrent_transfers_keep_the_total,
    concurrent_updates_and_upserts_lose_nothing,
    concurrent_deletes_leave_no_dead_link,
    tasks_can_share_one_transaction,
    no_tokio_runtime_is_needed,
);

async fn add(db: &Db, id: i64) -> Result<()> {
    db.collection("items").insert(json!({"_id": id})).await.map(drop)
}

async fn all_of(
    tasks: impl IntoIterator<Item = impl Future<Output = Result<()>> + Send + 'static>,
) -> Result<()> {
    for task in tasks.into_iter().map(tokio::spawn).collect::<Vec<_>>() {
        task.await.unwrap()?;
    }
    Ok(())
}

async fn writes_show_outside_only_after_the_commit(site: &Site) -> Result<()> {
    let db = site.open().await?;
    add(&db, 0).await?;
    let answer = db.transaction(async |tx| {
        assert!(tx.in_transaction() && !db.in_transaction());
        add(tx, 1).await?;
        tx.collection("items").delete(0).await?;
        assert_eq!(ids(tx.collection("items").all()).await?, json!([1]));
        assert_eq!(ids(db.collection("items").all()).await?, json!([0]));
        Ok("answer")
    });
    assert_eq!(answer.await?, "answer");
    assert_eq!(ids(site.reopen(db).await?.collection("items").all()).await?, json!([1]));
    Ok(())
}

async fn an_error_rolls_back_and_comes_out_whole(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let failed =
        db.transaction(async |tx| add(tx, 1).await.and(Err::<(), _>(Error::other(std::fmt::Error)))).await;
    assert_eq!(refused(failed, ErrorKind::Other).downcast_ref(), Some(&std::fmt::Error));
    let tx = db.begin().await?;
    add(&tx, 2).await?;
    tx.rollback();
    add(&*db.begin().await?, 3).await?;
    add(&db, 4).await?;
    assert_eq!(ids(db.collection("items").all()).await?, json!([4]));
    Ok(())
}

async fn a_failed_write_leaves_the_transaction_usable(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let tx = db.begin().await?;
    add(&tx, 1).await?;
    refused(
        tx.collection("items").insert_many([json!({"_id": 2}), json!({"_id": 1})]).await,
        ErrorKind::DuplicateKey,
    );
    add(&tx, 3).await?;
    refused(tx.collection("items").create_index(Index::new("a").unique()).await, ErrorKind::DuplicateKey);
    tx.commit().await?;
    assert_eq!(ids(db.collection("items").all()).await?, json!([1, 3]));
    Ok(())
}

async fn nested_ones_roll_back_alone(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.transaction(async |outer| {
        add(outer, 1).await?;
        let failed = outer.transaction(async |middle| {
            middle.transaction(async |inner| add(inner, 2).await).await?;
            add(middle, 1).await
        });
        refused(failed.await, ErrorKind::DuplicateKey);
        outer.transaction(async |inner| add(inner, 3).await).await?;

        let middle = outer.begin().await?;
        let inner = middle.begin().await?;
        add(&inner, 4).await?;
        middle.rollback();
        refused(inner.commit().await, ErrorKind::Misuse);
        add(outer, 5).await
    })
    .await?;
    assert_eq!(ids(db.collection("items").all()).await?, json!([1, 3, 5]));
    Ok(())
}

async fn changes_to_the_catalog_roll_back(site: &Site) -> Result<()> {
    let db = site.open().await?;
    add(&db, 1).await?;
    db.collection("doomed").insert(json!({"_id": 1})).await?;
    let tx = db.begin().await?;
    tx.collection("items").create_index(Index::new("a").unique()).await?;
    tx.collection("doomed").drop().await?;
    tx.collection("items").rename("doomed").await?;
    tx.collection("new").insert(json!({})).await?;
    assert_eq!(tx.collections().await?, ["doomed", "new"]);
    tx.rollback();
    add(&db, 2).await?;
    assert_eq!(db.collections().await?, ["doomed", "items"]);
    assert_eq!(db.collection("items").indexes().await?, []);
    assert_eq!(contents(&db.collection("doomed")).await?, json!([{"_id": 1}]));
    Ok(())
}

async fn a_snapshot_keeps_its_state_and_cannot_write(site: &Site) -> Result<()> {
    let db = site.open().await?;
    add(&db, 1).await?;
    let snapshot = db.snapshot().await?;
    add(&db, 2).await?;
    db.collection("items").delete(1).await?;
    let items = snapshot.collection("items");
    assert_eq!(ids(items.all()).await?, json!([1]));
    assert_eq!((items.get(1).await?.is_some(), items.get(2).await?), (true, None));
    refused(add(&snapshot, 3).await, ErrorKind::ReadOnly);
    refused(items.create_index("a").await, ErrorKind::ReadOnly);
    refused(snapshot.begin().await, ErrorKind::ReadOnly);
    Ok(())
}

async fn a_handle_ends_with_its_transaction(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let kept = db.transaction(async |tx| Ok(tx.clone())).await?;
    refused(add(&kept, 1).await, ErrorKind::Misuse);
    refused(kept.collection("items").get(1).await, ErrorKind::Misuse);
    refused(kept.collection("items").all().stream().next().await.unwrap(), ErrorKind::Misuse);
    add(&db, 1).await
}

async fn a_write_waits_up_to_the_lock_timeout(site: &Site) -> Result<()> {
    let db = site.open_with(Options::new().lock_timeout(Duration::from_millis(200))).await?;
    add(&db, 1).await?;
    let tx = db.begin().await?;
    tx.collection("items").update(1, Update::new().set("by", "first")).await?;
    refused(db.collection("items").update(1, Update::new().set("by", "second")).await, ErrorKind::Busy);
    tx.commit().await?;
    assert_eq!(contents(&db.collection("items")).await?, json!([{"_id": 1, "by": "first"}]));
    Ok(())
}

async fn transfer(db: Db, worker: i64) -> Result<()> {
    for round in 0..20 {
        let outcome = db.transaction(async |tx| {
            let accounts = tx.collection("accounts");
            for (id, amount) in [(0, -worker), (1 + round % 2, worker)] {
                let balance = accounts.get(id).await?.unwrap()["balance"].as_i64().unwrap();
                tokio::task::yield_now().await;
                accounts.update(id, Update::new().set("balance", balance + amount)).await?;
            }
            if round % 4 == 3 { Err(Error::other("changed my mind")) } else { Ok(()) }
        });
        assert_eq!(
            outcome.await.err().map(|error| error.kind()),
            (round % 4 == 3).then_some(ErrorKind::Other)
        );
        let total = db.collection("accounts").all().fold(0, |sum, it| sum + it["balance"].as_i64().unwrap());
        assert_eq!(total.await?, 0);
    }
    Ok(())
}

async fn concurrent_transfers_keep_the_total(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let accounts = db.collection("accounts");
    accounts.insert_many(numbered(3, |_| json!({"balance": 0})).as_array().unwrap()).await?;
    all_of((1..=4).map(|worker| transfer(db.clone(), worker))).await?;
    assert_eq!(accounts.all().distinct("balance").await?, [-150, 50, 100]);
    Ok(())
}

async fn concurrent_updates_and_upserts_lose_nothing(site: &Site) -> Result<()> {
    let counters = site.open().await?.collection("counters");
    let count = |worker| {
        let counter = counters.find(field("name").eq(worker % 2));
        async move {
            for _ in 0..10 {
                counter.clone().upsert(Update::new().inc("n", 1)).await?;
            }
            Ok(())
        }
    };
    all_of((0..16).map(count)).await?;
    assert_eq!((counters.all().count().await?, counters.all().distinct("n").await?), (2, vec![json!(80)]));
    Ok(())
}

async fn unlink(db: Db, child: i64) -> Result<()> {
    db.transaction(async |tx| {
        tx.collection("items").delete(child).await?;
        let mut parent = tx.collection("parents").get(0).await?.unwrap();
        tokio::task::yield_now().await;
        Update::new().pull("children", child).apply(&mut parent)?;
        tx.collection("parents").replace(0, parent).await.map(drop)
    })
    .await
}

async fn concurrent_deletes_leave_no_dead_link(site: &Site) -> Result<()> {
    let db = site.open().await?;
    all_of((0..9).map(|child| {
        let db = db.clone();
        async move { add(&db, child).await }
    }))
    .await?;
    db.collection("parents").insert(json!({"_id": 0, "children": Vec::from_iter(0..9)})).await?;
    all_of((1..9).map(|child| unlink(db.clone(), child))).await?;
    assert_eq!(contents(&db.collection("parents")).await?, json!([{"_id": 0, "children": [0]}]));
    assert_eq!(ids(db.collection("items").all()).await?, json!([0]));
    Ok(())
}

async fn tasks_can_share_one_transaction(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let tx = db.begin().await?;
    let attempt = |worker: i64| {
        let items = tx.collection("items");
        async move {
            // An odd worker fails, and must take back only its own documents.
            let ids =
                (0..30).map(|n| json!({"_id": worker * 100 + if worker % 2 == 1 { n % 29 } else { n }}));
            let outcome = items.insert_many(ids.collect::<Vec<_>>()).await;
            assert_eq!(outcome.is_err(), worker % 2 == 1);
            Ok(())
        }
    };
    all_of((0..8).map(attempt)).await?;
    tx.commit().await?;
    assert_eq!(db.collection("items").all().count().await?, 4 * 30);
    Ok(())
}

async fn no_tokio_runtime_is_needed(site: &Site) -> Result<()> {
    let plain_main = async {
        assert!(tokio::runtime::Handle::try_current().is_err());
        let db = site.open().await?;
        db.transaction(async |tx| add(tx, 1).await).await?;
        db.collection("items").create_index("a").await?;
        assert!(db.collection("items").all().stream().next().await.unwrap().is_ok());
        db.close().await
    };
    std::thread::scope(|scope| scope.spawn(|| block_on(plain_main)).join().unwrap())
}
