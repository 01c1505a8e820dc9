use std::time::Duration;

use drey_db::{Db, ErrorKind, Options, Result, RowLock, Schema, Tx, Update, field};
use futures_util::future::join;
use serde_json::json;

use crate::support::{Site, ids, refused};

on_engines!([postgres, pgbouncer]:
    writers_of_different_documents_do_not_wait,
    a_query_can_skip_or_refuse_locked_documents,
    a_new_link_holds_up_only_the_delete_of_its_target,
    a_named_lock_has_one_holder,
    a_deadlock_has_its_own_kind,
    a_serialization_failure_has_its_own_kind,
    a_failed_read_is_never_committed_over,
);

async fn with_three(site: &Site, options: Options) -> Result<Db> {
    site.items(json!([{"_id": 1, "n": 0}, {"_id": 2, "n": 0}, {"_id": 3, "n": 0}])).await?;
    site.open_with(options).await
}

async fn bump(db: &Db, id: i64) -> Result<()> {
    db.collection("items").update(id, Update::new().inc("n", 1)).await.map(drop)
}

fn impatient() -> Options {
    Options::new().lock_timeout(Duration::from_millis(200))
}

async fn writers_of_different_documents_do_not_wait(site: &Site) -> Result<()> {
    let db = with_three(site, impatient()).await?;
    let holder = db.begin().await?;
    bump(&holder, 1).await?;
    bump(&db, 2).await?;
    refused(bump(&db, 1).await, ErrorKind::Busy);
    holder.commit().await?;
    assert_eq!(ids(db.collection("items").find(field("n").eq(1))).await?, json!([1, 2]));
    Ok(())
}

async fn a_query_can_skip_or_refuse_locked_documents(site: &Site) -> Result<()> {
    let db = with_three(site, Options::new()).await?;
    let (holder, tx) = (db.begin().await?, db.begin().await?);
    holder.collection("items").get(2).await?;
    let all = tx.collection("items").all();
    refused(all.clone().lock(RowLock::NoWait).all().await, ErrorKind::Busy);
    assert_eq!(ids(all.clone().lock(RowLock::SkipLocked)).await?, json!([1, 3]));
    assert_eq!(all.lock(RowLock::SkipLocked).delete().await?, 2);
    tx.commit().await?;
    assert_eq!(ids(db.collection("items").all()).await?, json!([2]));
    Ok(())
}

async fn a_new_link_holds_up_only_the_delete_of_its_target(site: &Site) -> Result<()> {
    let db = with_three(site, impatient()).await?;
    let schema = Schema::new(json!({"properties": {"item": {"link": "items"}}}))?;
    db.collection("orders").set_schema(&schema).await?;
    let holder = db.begin().await?;
    holder.collection("orders").insert_many([json!({"item": 1}), json!({"item": 2})]).await?;
    bump(&db, 1).await?;
    db.collection("orders").insert(json!({"item": 2})).await?;
    refused(db.collection("items").delete(1).await, ErrorKind::Busy);
    holder.commit().await?;
    refused(db.collection("items").delete(1).await, ErrorKind::Restricted);
    Ok(())
}

async fn a_named_lock_has_one_holder(site: &Site) -> Result<()> {
    let db = site.open_with(impatient()).await?;
    let (holder, other) = (db.begin().await?, db.begin().await?);
    holder.lock("report").await?;
    assert_eq!([other.try_lock("report").await?, other.try_lock("invoice").await?], [false, true]);
    refused(other.lock("report").await, ErrorKind::Busy);
    holder.commit().await?;
    other.lock("report").await
}

async fn a_deadlock_has_its_own_kind(site: &Site) -> Result<()> {
    let db = with_three(site, Options::new()).await?;
    let (first, second) = (db.begin().await?, db.begin().await?);
    bump(&first, 1).await?;
    bump(&second, 2).await?;
    let finish = async |tx: Tx, id| {
        bump(&tx, id).await?;
        tx.commit().await
    };
    let (first, second) = join(finish(first, 2), finish(second, 1)).await;
    refused(first.and(second), ErrorKind::Deadlock);
    assert_eq!(ids(db.collection("items").find(field("n").eq(1))).await?, json!([1, 2]));
    Ok(())
}

async fn a_serialization_failure_has_its_own_kind(site: &Site) -> Result<()> {
    with_three(site, Options::new()).await?;
    let db = Db::open(&format!("{}&isolation=serializable", site.url)).await?;
    let (first, second) = (db.begin().await?, db.begin().await?);
    for tx in [&first, &second] {
        assert_eq!(tx.collection("items").all().count().await?, 3);
    }
    first.collection("items").insert(json!({})).await?;
    second.collection("items").insert(json!({})).await?;
    first.commit().await?;
    refused(second.commit().await, ErrorKind::Serialization);
    assert_eq!(db.collection("items").all().count().await?, 4);
    Ok(())
}

async fn a_failed_read_is_never_committed_over(site: &Site) -> Result<()> {
    let db = with_three(site, impatient()).await?;
    let (holder, tx) = (db.begin().await?, db.begin().await?);
    bump(&holder, 1).await?;
    bump(&tx, 2).await?;
    refused(tx.collection("items").get(1).await, ErrorKind::Busy);
    refused(tx.commit().await, ErrorKind::Busy);
    assert_eq!(db.collection("items").find(field("n").eq(1)).count().await?, 0);
    Ok(())
}
