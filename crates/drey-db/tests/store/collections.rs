use drey_db::{Db, ErrorKind, Index, Result, Update, field};
use serde_json::json;

use crate::support::{Site, contents, ids, refused};

on_every_engine!(
    one_that_does_not_exist_reads_as_empty,
    one_appears_on_its_first_write_or_index,
    names_differ_by_case_and_may_be_any_letters,
    bad_names_are_refused,
    rename_moves_documents_and_indexes,
    drop_forgets_all_and_clear_keeps_the_indexes,
    all_is_there_after_reopening,
    a_closed_database_refuses_work,
    an_unknown_url_parameter_is_refused,
);

async fn one_that_does_not_exist_reads_as_empty(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let nothing = db.collection("nothing");
    assert_eq!(nothing.get(1).await?, None);
    assert_eq!(nothing.all().sort("a").all().await?, []);
    assert_eq!(nothing.all().count().await?, 0);
    assert_eq!(nothing.aggregate(json!([{"$count": "n"}])).all().await?, []);
    assert_eq!(nothing.all().update(Update::new().set("a", 1)).await?.matched, 0);
    assert_eq!((nothing.clear().await?, nothing.stats().await?.documents), (0, 0));
    assert_eq!(
        [nothing.delete(1).await?, nothing.drop().await?, nothing.drop_index("a_1").await?],
        [false; 3]
    );
    assert!(!nothing.exists().await? && db.collections().await?.is_empty());
    Ok(())
}

async fn one_appears_on_its_first_write_or_index(site: &Site) -> Result<()> {
    let db = site.open().await?;
    db.collection("written").insert(json!({})).await?;
    db.collection("indexed").create_index("a").await?;
    assert_eq!([db.collection("made").create().await?, db.collection("made").create().await?], [true, false]);
    refused(
        db.collection("failed").insert_many([json!({"_id": 1}), json!({"_id": 1})]).await,
        ErrorKind::DuplicateKey,
    );
    assert_eq!(db.collections().await?, ["indexed", "made", "written"]);
    Ok(())
}

async fn names_differ_by_case_and_may_be_any_letters(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let long = ["a", "b"].map(|end| "x".repeat(63) + end);
    let names = ["1-a_b", "Books", "books", "changes", "meta", "select", &long[0], &long[1], "Ж", "ж", "本"];
    for name in names {
        db.collection(name).insert(json!({"_id": 1, "in": name})).await?;
        db.collection(name).create_index(Index::new("in").unique()).await?;
    }
    assert_eq!(db.collections().await?, names);
    for name in names {
        assert_eq!(contents(&db.collection(name)).await?, json!([{"_id": 1, "in": name}]));
    }
    Ok(())
}

async fn bad_names_are_refused(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let good = db.collection("good");
    good.create().await?;
    for name in ["", "_changes", "a b", "a.b", "../a", "a\"; DROP TABLE x", "a\0", &"x".repeat(65)] {
        let bad = db.collection(name);
        refused(bad.insert(json!({})).await, ErrorKind::InvalidName);
        refused(bad.get(1).await, ErrorKind::InvalidName);
        refused(bad.all().count().await, ErrorKind::InvalidName);
        refused(good.rename(name).await, ErrorKind::InvalidName);
        let lookup = json!([{"$lookup": {"from": name, "localField": "a", "foreignField": "a", "as": "b"}}]);
        refused(good.aggregate(lookup).all().await, ErrorKind::InvalidName);
    }
    assert_eq!(db.collections().await?, ["good"]);
    Ok(())
}

async fn rename_moves_documents_and_indexes(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let (old, new) = (db.collection("old"), db.collection("Old"));
    let stored = old.insert(json!({"_id": 1, "a": 5})).await?;
    let index = old.create_index(Index::new("a").unique()).await?;
    assert!(old.get(1).await?.is_some() && new.get(1).await?.is_none());
    old.rename("Old").await?;
    assert_eq!((old.get(1).await?, new.get(1).await?), (None, Some(stored)));
    assert_eq!(new.indexes().await?, [index]);
    refused(new.insert(json!({"a": 5})).await, ErrorKind::DuplicateKey);
    refused(old.rename("other").await, ErrorKind::NotFound);

    old.insert(json!({"_id": 2, "a": 5})).await?;
    old.create_index("a").await?;
    refused(old.rename("Old").await, ErrorKind::AlreadyExists);
    assert_eq!(ids(new.find(field("a").eq(5))).await?, json!([1]));
    assert_eq!(ids(old.find(field("a").eq(5))).await?, json!([2]));
    Ok(())
}

async fn drop_forgets_all_and_clear_keeps_the_indexes(site: &Site) -> Result<()> {
    let items = site.items(json!([{"a": 1}, {"a": 2, "text": "some words"}])).await?;
    let index = items.create_index(Index::new("a").unique()).await?;
    let stats = items.stats().await?;
    assert_eq!((stats.documents, &stats.indexes), (2, &vec![index.clone()]));
    assert!((50..2000).contains(&stats.bytes), "{stats:?}");

    assert_eq!(items.clear().await?, 2);
    assert_eq!((items.stats().await?.bytes, items.indexes().await?), (0, vec![index]));
    items.insert(json!({"a": 1})).await?;

    assert!(items.drop().await? && !items.exists().await?);
    items.insert_many([json!({"a": 1}), json!({"a": 1})]).await?;
    assert_eq!((items.all().count().await?, items.indexes().await?), (2, vec![]));
    Ok(())
}

async fn all_is_there_after_reopening(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let index =
        db.collection("items").create_index(Index::new("a,-b").unique().sparse().named("pair")).await?;
    let stored = db.collection("items").insert(json!({"a": [1, 2.5], "b": u64::MAX})).await?;
    let items = site.reopen(db).await?.collection("items");
    assert_eq!(items.find(field("a").eq(2.5)).hint("pair").all().await?, [stored]);
    assert_eq!(items.indexes().await?, [index]);
    refused(items.insert(json!({"a": 1, "b": u64::MAX})).await, ErrorKind::DuplicateKey);
    Ok(())
}

async fn a_closed_database_refuses_work(site: &Site) -> Result<()> {
    let db = site.open().await?;
    let items = db.collection("items");
    db.close().await?;
    refused(items.insert(json!({})).await, ErrorKind::Misuse);
    refused(items.get(1).await, ErrorKind::Misuse);
    refused(items.all().count().await, ErrorKind::Misuse);
    db.close().await
}

async fn an_unknown_url_parameter_is_refused(site: &Site) -> Result<()> {
    let url = format!("{}{}snyc=normal", site.url, if site.url.contains('?') { '&' } else { '?' });
    assert!(refused(Db::open(&url).await, ErrorKind::InvalidUrl).to_string().contains("snyc"));
    Ok(())
}
