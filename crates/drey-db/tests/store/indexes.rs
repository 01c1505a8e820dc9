use drey_db::{ErrorKind, Index, Result, Update, field};
use serde_json::{Value, json};

use crate::support::{Site, ids, numbered, refused};

on_every_engine!(
    creating_twice_is_fine_unless_the_definitions_differ,
    bad_definitions_are_refused,
    paths_and_names_stay_text,
    each_kind_of_unique_index_refuses_its_duplicates,
    a_document_does_not_collide_with_itself,
    a_unique_index_over_duplicates_is_not_created,
    a_sparse_index_never_loses_documents,
    arrays_with_very_many_combinations_are_still_found,
    a_bad_hint_is_refused,
);

async fn creating_twice_is_fine_unless_the_definitions_differ(site: &Site) -> Result<()> {
    let items = site.items(json!([])).await?;
    let index = items.create_index("a,-b").await?;
    assert_eq!((index.name(), index.fields().to_string().as_str()), ("a_1_b_-1", "a,-b"));
    items.create_index("a,-b").await?;
    refused(items.create_index(Index::new("a,-b").unique()).await, ErrorKind::AlreadyExists);
    let second = items.create_index(Index::all_paths()).await?;
    assert_eq!(items.indexes().await?, [index, second.clone()]);
    assert_eq!([items.drop_index("a_1_b_-1").await?, items.drop_index("a_1_b_-1").await?], [true, false]);
    assert_eq!(items.indexes().await?, [second]);
    Ok(())
}

async fn bad_definitions_are_refused(site: &Site) -> Result<()> {
    let items = site.items(json!([])).await?;
    for index in ["".into(), "a,a".into(), "a..b".into(), "a,$**".into(), Index::all_paths().unique()] {
        refused(items.create_index(index).await, ErrorKind::InvalidQuery);
    }
    for name in ["", "_id", "a\0"] {
        refused(items.create_index(Index::new("a").named(name)).await, ErrorKind::InvalidName);
    }
    assert_eq!(items.indexes().await?, []);
    Ok(())
}

async fn paths_and_names_stay_text(site: &Site) -> Result<()> {
    let names = ["a", "A", "^a", "'); DROP TABLE x; --", "\"`[\\", "$1 ?1 %s {}", "$$", "é😀"];
    let items = site.items(json!([Value::from_iter(names.map(|name| (name, name)))])).await?;
    for name in names {
        items.create_index(Index::new(name).unique().sparse().named(name)).await?;
    }
    for name in names {
        assert_eq!(items.find(field(name).eq(name)).hint(name).sort(name).ids().await?.len(), 1, "{name}");
        refused(items.insert(json!({name: name})).await, ErrorKind::DuplicateKey);
        assert!(items.drop_index(name).await?);
    }
    Ok(())
}

async fn each_kind_of_unique_index_refuses_its_duplicates(site: &Site) -> Result<()> {
    let long = |end: &str| "x".repeat(50_000) + end;
    let on = |fields: &str| Index::new(fields).unique();
    // The index, documents that can stand together, and documents that each clash with one of those.
    let rows = [
        (
            on("a"),
            json!([{"a": 1}, {"a": "1"}, {"a": true}, {}, {"a": []}]),
            json!([{"a": 1.0}, {"a": null}, {}, {"a": []}]),
        ),
        (on("a").sparse(), json!([{}, {}, {"a": null}]), json!([{"a": null}])),
        (
            on("a").nulls_distinct(),
            json!([{}, {"a": null}, {"a": null}, {"a": 1}]),
            json!([{"a": [null, 1]}]),
        ),
        (on("-a"), json!([{"a": [1, 1, 2]}, {"a": [3]}, {"a": [[1]]}]), json!([{"a": 2}, {"a": [4, 3]}])),
        (
            on("a,-b"),
            json!([{"a": 1, "b": 1}, {"a": 1, "b": 2}, {"a": 1}]),
            json!([{"a": [0, 1], "b": [2, 3]}, {"a": 1}]),
        ),
        (on("a.b"), json!([{"a": [{"b": 1}, {"b": 2}]}, {"a": {"b": 3}}]), json!([{"a": {"b": 2}}])),
        (on("a"), json!([{"a": {"x": 1, "y": 2}}]), json!([{"a": {"y": 2, "x": 1}}])),
        (on("a"), json!([{"a": long("1")}, {"a": long("2")}]), json!([{"a": long("2")}])),
    ];
    let items = site.items(json!([])).await?;
    for (index, fitting, clashing) in rows {
        items.create_index(index.clone()).await?;
        items.insert_many(fitting.as_array().unwrap()).await?;
        for document in clashing.as_array().unwrap() {
            let message = refused(items.insert(document).await, ErrorKind::DuplicateKey).to_string();
            assert!(message.contains(index.name()) && message.len() < 500, "{message}");
        }
        items.drop().await?;
    }
    Ok(())
}

async fn a_document_does_not_collide_with_itself(site: &Site) -> Result<()> {
    let items = site.items(numbered(3, |id| json!({"n": id, "t": [id, id + 10]}))).await?;
    items.create_index(Index::new("n").unique()).await?;
    items.create_index(Index::new("t").unique()).await?;
    items.update(0, Update::new().set("other", 1).push("t", 0)).await?;
    items.replace(1, json!({"n": 1.0, "t": 11})).await?;
    refused(items.update(1, Update::new().set("n", 2)).await, ErrorKind::DuplicateKey);
    assert_eq!(
        items.all().update(Update::new().inc("n", 1)).await?.modified,
        3,
        "each takes a key that another frees"
    );
    items.delete(2).await?;
    items.insert(json!({"_id": 3, "n": 3, "t": [1, 2]})).await?;
    assert_eq!(ids(items.find(field("n").gte(2))).await?, json!([1, 3]));
    Ok(())
}

async fn a_unique_index_over_duplicates_is_not_created(site: &Site) -> Result<()> {
    let items = site.items(numbered(3, |id| json!({"email": format!("{}@example.com", id % 2)}))).await?;
    let error = refused(items.create_index(Index::new("email").unique()).await, ErrorKind::DuplicateKey);
    assert!(error.to_string().contains("0@example.com"), "{error}");
    assert_eq!(items.indexes().await?, []);
    items.insert(json!({"email": "1@example.com"})).await?;
    items.create_index("email").await?;
    assert_eq!(items.find(field("email").eq("1@example.com")).count().await?, 2);
    Ok(())
}

async fn a_sparse_index_never_loses_documents(site: &Site) -> Result<()> {
    let items = site.items(json!([{"_id": 0, "a": 1}, {"_id": 1}, {"_id": 2, "a": null}])).await?;
    items.create_index(Index::new("a").sparse()).await?;
    for (filter, expected) in [
        (json!({}), json!([1, 2, 0])),
        (json!({"a": null}), json!([1, 2])),
        (json!({"a": {"$in": [null, 1]}}), json!([1, 2, 0])),
        (json!({"a": {"$ne": 1}}), json!([1, 2])),
        (json!({"a": {"$exists": false}}), json!([1])),
    ] {
        assert_eq!(ids(items.find(&filter).sort("a")).await?, expected, "{filter}");
        refused(items.find(&filter).hint("a_1").all().await, ErrorKind::InvalidQuery);
    }
    assert_eq!(ids(items.find(field("a").exists(true)).hint("a_1")).await?, json!([0, 2]));
    Ok(())
}

async fn arrays_with_very_many_combinations_are_still_found(site: &Site) -> Result<()> {
    let many = Vec::from_iter(0..2000);
    let items = site.items(json!([{"_id": 0, "a": 5, "b": 7}, {"_id": 1, "a": many, "b": many}])).await?;
    items.create_index("a,b").await?;
    assert_eq!(ids(items.find(json!({"a": 5, "b": 7}))).await?, json!([0, 1]));
    assert_eq!(items.find(json!({"a": 5, "b": -1})).count().await?, 0);
    refused(items.create_index(Index::new("b,a").unique()).await, ErrorKind::TooLarge);
    Ok(())
}

async fn a_bad_hint_is_refused(site: &Site) -> Result<()> {
    let items = site.items(json!([{"a": 1}])).await?;
    assert!(
        refused(items.all().hint("nope").count().await, ErrorKind::InvalidQuery).to_string().contains("nope")
    );
    refused(items.all().hint("nope").delete().await, ErrorKind::InvalidQuery);
    assert_eq!(items.all().hint("_id").count().await?, 1);
    Ok(())
}
