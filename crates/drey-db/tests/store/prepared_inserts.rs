//! An insert is validated and gets its index keys before the lock, by a definition that may be outdated.

use std::time::Duration;

use drey_db::{ErrorKind, Index, Options, Result, Schema, field};
use serde_json::{Value, json};

use crate::support::{Site, ids, refused};

on_every_engine!(
    an_invalid_document_does_not_wait_for_the_lock,
    an_outdated_schema_leaves_no_trace,
    an_insert_returns_what_it_stored,
    keys_follow_the_indexes_as_they_change,
);

async fn an_invalid_document_does_not_wait_for_the_lock(site: &Site) -> Result<()> {
    let db = site.open_with(Options::new().lock_timeout(Duration::from_secs(5))).await?;
    let items = db.collection("items");
    items.set_schema(&Schema::new(json!({"required": ["n"]}))?).await?;
    items.insert(json!({"n": 1})).await?;
    let _writer = db.begin().await?;
    refused(items.insert(json!({})).await, ErrorKind::Invalid);
    Ok(())
}

async fn an_outdated_schema_leaves_no_trace(site: &Site) -> Result<()> {
    const GIVEN: &str = "2020-01-02T03:04:05+01:00";
    let items = site.open().await?.collection("items");
    let timed = Schema::new(
        json!({"required": ["at"], "properties": {"at": {"format": "date-time", "expires": "1d"}}}),
    )?;
    // The first is valid by the outdated schema, and the second is not.
    for document in [json!({"at": GIVEN}), json!({"at": [GIVEN, "soon"]})] {
        items.set_schema(&timed).await?;
        let stored = items.insert(json!({"at": "2100-01-01T01:00:00+01:00"})).await?;
        assert_eq!(stored["_expires_at"], "2100-01-02T00:00:00.000000Z");
        items.remove_schema().await?;
        let stored = items.insert(&document).await?;
        assert_eq!((&stored["at"], &stored["_expires_at"]), (&document["at"], &Value::Null));
        assert_eq!(items.get(stored.id().unwrap()).await?, Some(stored));
    }
    items.set_schema(&Schema::new(json!({"required": ["n"]}))?).await?;
    refused(items.insert(json!({})).await, ErrorKind::Invalid);
    Ok(())
}

async fn an_insert_returns_what_it_stored(site: &Site) -> Result<()> {
    let items = site.open().await?.collection("items");
    let schema = json!({"properties": {"at": {"format": "date-time"}, "parent": {"link": "items"}}});
    items.set_schema(&Schema::new(schema)?).await?;
    items.insert(json!({"_id": 0})).await?;
    for (id, at) in [(1, "2020-01-02T03:04:05+01:00"), (2, "2020-01-02T02:04:05.000000Z")] {
        let stored = items.insert(json!({"_id": id, "at": at, "parent": 0})).await?;
        assert_eq!((&stored["at"], stored.rev()), (&json!("2020-01-02T02:04:05.000000Z"), Some(1)));
        assert_eq!(items.get(id).await?, Some(stored));
    }
    refused(items.insert(json!({"parent": 7})).await, ErrorKind::Invalid);
    refused(items.insert(json!({"parent": true})).await, ErrorKind::Invalid);
    Ok(())
}

async fn keys_follow_the_indexes_as_they_change(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    let generations = [
        vec![Index::new("a"), Index::text("title"), Index::new("-_created_at,a"), Index::all_paths()],
        // The same names, with other fields.
        vec![Index::new("b").named("a_1").unique(), Index::text("body,_created_at"), Index::new("_rev")],
    ];
    let mut id = 0;
    for indexes in generations {
        for old in items.indexes().await? {
            items.drop_index(old.name()).await?;
        }
        for index in indexes {
            items.create_index(index).await?;
        }
        for _ in 0..3 {
            id += 1;
            items
                .insert(json!({"_id": id, "a": [id, 0], "b": -id, "title": "red fox", "body": "old dog"}))
                .await?;
        }
        assert_eq!(db.check().await?, []);
    }
    assert_eq!(ids(items.find(field("b").lt(-4))).await?, json!([5, 6]));
    assert_eq!(items.all().search("dog").count().await?, 6);
    refused(items.insert(json!({"b": -6})).await, ErrorKind::DuplicateKey);
    Ok(())
}
