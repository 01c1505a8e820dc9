use std::time::Duration;

use drey_db::{Collection, Db, ErrorKind, Filter, Result, Schema, Update, Version};
use serde_json::{Value, json};

use crate::support::{Site, refused};
use crate::watching::{sweep_log, take};

on_every_engine!(
    earlier_versions_come_newest_first_with_differences,
    a_version_is_restored_also_after_a_delete,
    history_has_a_retention_of_its_own,
    a_past_is_erased_for_good,
    history_follows_its_collection,
    an_object_under_a_long_name_is_one_difference,
);

async fn versions(items: &Collection, id: i64) -> Result<Vec<Version>> {
    let (mut history, mut versions) = (items.history(id), Vec::new());
    while let Some(version) = history.next().await {
        versions.push(version?);
    }
    Ok(versions)
}

async fn values(items: &Collection, id: i64) -> Result<Value> {
    Ok(versions(items, id).await?.iter().map(|version| version.document["n"].clone()).collect())
}

/// Documents 1 and 10 have each had the `n` 1, 2 and now 3.
async fn three_versions(db: &Db) -> Result<Collection> {
    let items = db.collection("items");
    items.keep_history().await?;
    items.insert_many([1, 10].map(|id| json!({"_id": id, "n": 1}))).await?;
    for n in [2, 3] {
        items.all().update(Update::new().set("n", n)).await?;
    }
    Ok(items)
}

async fn earlier_versions_come_newest_first_with_differences(site: &Site) -> Result<()> {
    let db = site.open().await?;
    three_versions(&db).await?;
    let db = site.reopen(db).await?;
    let items = db.collection("items");
    let third = items.update(1, Update::new().set("o", json!({"a": 1, "b": 1}))).await?.unwrap();
    let last = db.acting_as("ada").collection("items").replace(1, json!({"o": {"a": null, "b": 1}})).await?;
    let tx = db.begin().await?;
    tx.collection("items").delete(1).await?;
    assert!(versions(&tx.collection("items"), 1).await?[0].deleted);
    tx.rollback();

    assert_eq!(values(&items, 1).await?, json!([3, 3, 2, 1]));
    let newest = versions(&items, 1).await?.remove(0);
    assert_eq!(
        (newest.document, json!(newest.until), newest.actor),
        (third, last["_updated_at"].clone(), Some("ada".into()))
    );
    assert_eq!(
        json!(newest.differences),
        json!([{"field": "n", "from": 3}, {"field": "o.a", "from": 1, "to": null}])
    );
    assert_eq!(json!(versions(&items, 1).await?[3].differences), json!([{"field": "n", "from": 1, "to": 2}]));

    items.stop_history().await?;
    items.delete(10).await?;
    assert_eq!(
        (values(&items, 10).await?, db.collections().await?),
        (json!([2, 1]), vec!["items".to_owned()])
    );
    Ok(())
}

async fn a_version_is_restored_also_after_a_delete(site: &Site) -> Result<()> {
    let items = three_versions(&site.open().await?).await?;
    let first = items.restore_version(1, 1).await?;
    assert_eq!((&first["n"], first.rev()), (&json!(1), Some(4)));
    items.delete(1).await?;
    let second = items.restore_version(1, 2).await?;
    assert_eq!(
        (&second["n"], second.rev(), &second["_created_at"]),
        (&json!(2), Some(5), &first["_created_at"])
    );
    assert_eq!(values(&items, 1).await?, json!([1, 3, 2, 1]));
    refused(items.restore_version(1, 5).await, ErrorKind::NotFound);

    items
        .set_schema(&Schema::new(json!({"soft_delete": true, "properties": {"n": {"minimum": 2}}}))?)
        .await?;
    items.delete(10).await?;
    refused(items.restore_version(10, 1).await, ErrorKind::Invalid);
    assert_eq!(items.get(10).await?, None);
    items.restore_version(10, 2).await?;
    assert_eq!(items.get(10).await?.unwrap()["n"], 2);
    Ok(())
}

async fn history_has_a_retention_of_its_own(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = three_versions(&db).await?;
    db.keep_changes(Duration::ZERO, 0).await?;
    sweep_log(&db, 6).await?;
    items.keep_history_for(Duration::from_secs(3600)).await?;
    assert_eq!((db.sweep().await?.versions, values(&items, 1).await?), (0, json!([2, 1])));
    items.keep_history_for(Duration::ZERO).await?;
    assert_eq!((db.sweep().await?.versions, values(&items, 1).await?), (4, json!([])));
    Ok(())
}

async fn a_past_is_erased_for_good(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let mut behind = db.collection("items").watch(Filter::all()).start().await?;
    let items = three_versions(&db).await?;
    let mut abreast = items.watch(Filter::all()).start().await?;
    assert_eq!(items.erase_history(1).await?, 2);
    assert_eq!((values(&items, 1).await?, values(&items, 10).await?), (json!([]), json!([2, 1])));
    assert_eq!(take(&mut behind, 1).await?, json!([["resync", null, null]]));
    items.update(1, Update::new().inc("n", 1)).await?;
    assert_eq!(take(&mut abreast, 1).await?, json!([["update", 1, 4]]));
    Ok(())
}

async fn history_follows_its_collection(site: &Site) -> Result<()> {
    let db = site.open().await?;
    three_versions(&db).await?.rename("things").await?;
    let things = db.collection("things");
    things.delete(1).await?;
    assert_eq!(
        (values(&things, 1).await?, values(&db.collection("items"), 1).await?),
        (json!([3, 2, 1]), json!([]))
    );
    things.drop().await?;
    assert_eq!(values(&things, 1).await?, json!([]));
    Ok(())
}

async fn an_object_under_a_long_name_is_one_difference(site: &Site) -> Result<()> {
    let (items, name) = (site.open().await?.collection("items"), "x".repeat(2000));
    items.keep_history().await?;
    for n in 0..2 {
        items.put(1, json!({&name: {"a": n, "b": n}})).await?;
    }
    let differences = versions(&items, 1).await?.remove(0).differences;
    assert_eq!(Vec::from_iter(differences.iter().map(|it| &it.field)), [&name]);
    Ok(())
}
