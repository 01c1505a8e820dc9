use std::time::Duration;

use drey_db::{Document, ErrorKind, Filter, Index, Options, Result, Schema, Update, field};
use serde_json::json;

use crate::support::{Site, ids, refused};
use crate::watching::take;

on_every_engine!(
    an_expired_document_is_invisible_at_once,
    an_expired_document_frees_its_keys,
    documents_expire_by_a_time_field,
    a_sweep_deletes_as_any_write_does,
    a_thread_sweeps,
);

const PAST: &str = "2020-01-01T01:00:00+01:00";
const FUTURE: &str = "2999-01-01T00:00:00Z";

async fn an_expired_document_is_invisible_at_once(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    items.create_index("n").await?;
    items.create_index(Index::text("text")).await?;
    items.insert_many([1, 2, 3].map(|id| json!({"_id": id, "n": 1, "text": "fox"}))).await?;
    assert!(items.expire(1, Some(Duration::from_millis(30))).await?);
    assert!(items.expire(2, Some(Duration::MAX)).await?);
    tokio::time::sleep(Duration::from_millis(40)).await;

    assert_eq!(
        (items.get(1).await?, items.expire(1, None).await?, items.delete(1).await?),
        (None, false, false)
    );
    assert_eq!(ids(items.all().with_deleted()).await?, json!([2, 3]));
    assert_eq!([items.find(field("n").eq(1)).count().await?, items.search("fox").count().await?], [2, 2]);
    assert_eq!(items.all().update(Update::new().set("m", 1)).await?.matched, 2);
    let lookup =
        json!([{"$lookup": {"from": "items", "localField": "n", "foreignField": "_id", "as": "one"}}]);
    assert_eq!(items.aggregate(lookup).all().await?[0]["one"], json!([]));
    assert_eq!(db.unchecked().collection("items").all().count().await?, 3);

    assert!(items.expire(2, None).await?);
    assert_eq!(items.get(2).await?.unwrap().get("_expires_at"), None);
    for no_time in [json!("soon"), json!(60)] {
        refused(items.insert(json!({"_expires_at": no_time})).await, ErrorKind::Invalid);
    }
    Ok(())
}

async fn an_expired_document_frees_its_keys(site: &Site) -> Result<()> {
    let items = site.open().await?.collection("items");
    items.create_index(Index::new("a,b").unique()).await?;
    let stored = |id: i64, a, at| json!({"_id": id, "a": a, "_expires_at": at});
    let expired = [json!(1), json!([2, 3]), json!(4), json!({"x": 1}), json!(null), json!([])];
    items.insert_many(expired.into_iter().zip(1..).map(|(a, id)| stored(id, a, PAST))).await?;
    items.insert(stored(7, json!(7), FUTURE)).await?;

    assert_eq!(items.insert(json!({"_id": "1", "a": 9})).await?.rev(), Some(1));
    items.insert_many([json!({"a": 3}), json!({"a": {"x": 1}}), json!({}), json!({"a": []})]).await?;
    items.update("1", Update::new().set("a", [4])).await?;
    refused(items.insert(json!({"a": 7})).await, ErrorKind::DuplicateKey);
    items.insert(stored(8, json!(8), PAST)).await?;
    assert_eq!(items.put(8, json!({"a": 8})).await?.rev(), Some(1));
    assert_eq!(items.all().count().await?, 7);
    Ok(())
}

async fn documents_expire_by_a_time_field(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": 1, "seen": PAST}, {"_id": 2, "seen": FUTURE}, {"_id": 3}])).await?;
    let lasting =
        |expires| Schema::new(json!({"properties": {"seen": {"format": "date-time", "expires": expires}}}));
    items.set_schema(&lasting(json!("30d"))?).await?;
    assert_eq!(ids(items.all()).await?, json!([2, 3]));
    assert_eq!(items.get(2).await?.unwrap()["_expires_at"], "2999-01-31T00:00:00.000000Z");
    items.update(3, Update::new().set("seen", PAST)).await?;
    assert_eq!(ids(items.all()).await?, json!([2]));
    refused(items.expire(2, None).await, ErrorKind::Misuse);

    items.set_schema(&lasting(json!(true))?).await?;
    assert_eq!(items.get(2).await?.unwrap()["_expires_at"], "2999-01-01T00:00:00.000000Z");
    items.remove_schema().await?;
    assert_eq!(ids(items.all()).await?, json!([1, 2, 3]));
    refused(lasting(json!("1 month")), ErrorKind::InvalidSchema);
    refused(Schema::new(json!({"properties": {"n": {"expires": true}}})), ErrorKind::InvalidSchema);
    Ok(())
}

async fn a_sweep_deletes_as_any_write_does(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let (items, pins) = (db.collection("items"), db.collection("pins"));
    let links = json!({"properties": {"holds": {"link": "items"}, "follows": {"link": "items", "on_delete": "cascade"}}});
    pins.set_schema(&Schema::new(links)?).await?;
    items.insert_many([1, 2, 3].map(|id| json!({"_id": id, "n": id}))).await?;
    pins.insert_many([json!({"_id": 1, "holds": 1}), json!({"_id": 2, "follows": 2})]).await?;
    items.find(field("n").lt(3)).update(Update::new().set("_expires_at", PAST)).await?;
    let many = (10..610).map(|id| Document::encode(&json!({"_id": id, "_expires_at": PAST})));
    items.import(many.collect::<Result<_, _>>()?, Default::default()).await?;

    assert_eq!(db.sweep().await?.documents, 601);
    assert_eq!(
        (ids(db.unchecked().collection("items").all()).await?, ids(pins.all()).await?),
        (json!([1, 3]), json!([1]))
    );
    pins.delete(1).await?;
    assert_eq!((db.sweep().await?.documents, db.check().await?), (1, vec![]));
    Ok(())
}

async fn a_thread_sweeps(site: &Site) -> Result<()> {
    let db = site.open_with(Options::new().sweep_interval(Some(Duration::from_millis(20)))).await?;
    let items = db.collection("items");
    let mut events = items.watch(Filter::all()).start().await?;
    items.insert(json!({"_id": 1, "n": 1})).await?;
    items.expire(1, Some(Duration::from_millis(50))).await?;
    while take(&mut events, 1).await? != json!([["delete", 1, null]]) {}
    while db.unchecked().collection("items").get(1).await?.is_some() {}
    assert_eq!(items.stats().await?.documents, 0);
    db.close().await
}
